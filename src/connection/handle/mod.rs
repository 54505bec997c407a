//! The public handles to a connection.

mod connection;
mod endpoint;
mod monitor;
mod pending;
mod start;

pub use connection::Connection;
pub use endpoint::Endpoint;
pub use monitor::Monitor;
pub use pending::PendingConnection;
