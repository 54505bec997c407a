//! A login in either role: the connector and the acceptor, the course that each takes, and the
//! driver that carries it over a transport.

// What both roles share.
pub(crate) mod driver;
#[cfg(feature = "scram")]
mod presets;
pub(crate) mod settings;

// A client.
mod client;
mod client_hooks;
mod connector;
mod flight;

// A server.
mod acceptor;
mod approval;
mod server;
mod server_hooks;

pub use acceptor::SaslAcceptor;
pub(crate) use client::ClientLogin;
pub(crate) use client_hooks::ClientHooks;
pub use connector::SaslConnector;
pub(crate) use flight::Flight;
pub(crate) use server::ServerLogin;
pub(crate) use server_hooks::ServerHooks;
