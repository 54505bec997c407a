//! A login in either role: the connector and the acceptor, the course that each takes, and the
//! driver that carries it over a transport.

mod acceptor;
mod client;
mod connector;
pub(crate) mod driver;
#[cfg(feature = "scram")]
mod presets;
pub(crate) mod settings;

pub use acceptor::SaslAcceptor;
pub(crate) use client::{Flight, OfferHook};
pub use connector::SaslConnector;
