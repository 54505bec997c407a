//! A login in either role: the connector and the acceptor, the steps that each takes, and the
//! driver that does their I/O.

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
