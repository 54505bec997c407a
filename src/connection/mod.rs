//! The AMQP 1.0 connection layer: open, close, limits, heartbeats and channels.
//!
//! Build sessions on its [`Endpoint`]s. Their performatives pass through as bytes, for a crate
//! such as fe2o3-amqp-types to encode; the example `send_receive` does so.
//!
//! ```no_run
//! use amqp_sasl::{SaslStream, connection::ConnectionOptions, mechanism::Plain};
//!
//! # async fn f(tcp: tokio::net::TcpStream) -> std::io::Result<()> {
//! let stream = SaslStream::connect(tcp, Plain::new("alice", "secret")).await?;
//! let connection = ConnectionOptions::new("my-client").open(stream).await?;
//! println!("connected to {:?}", connection.opened().await?.container_id());
//! connection.close().await?;
//! # Ok(()) }
//! ```

// Frames.
mod condition;
mod cut;
mod open;
mod performative;
mod redirect;
mod value;

// Protocol logic, with no I/O.
mod channels;
mod inbox;
mod machine;
mod outbox;
mod state;

// The task.
mod input;
mod line;
mod output;
mod shared;
mod task;

// The handles on it.
mod endpoint;
mod error;
mod handle;
mod monitor;
mod options;
mod pending;
mod relay;
mod start;

pub use condition::ErrorCondition;
pub use endpoint::{Endpoint, Frame};
pub use error::ConnectionError;
pub use handle::Connection;
pub use monitor::Monitor;
pub use open::Open;
pub use options::ConnectionOptions;
pub use pending::PendingConnection;
pub use redirect::Redirect;
pub use relay::relay;
pub use state::State;
pub use value::{Array, Value};
