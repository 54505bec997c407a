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

// Each module below uses only the modules listed before it.
mod frame;

mod error;
mod options;

mod machine;

mod task;

mod handle;

mod relay;

pub use error::ConnectionError;
pub use frame::{Array, ErrorCondition, Frame, Open, Redirect, Value};
pub use handle::{Connection, Endpoint, Monitor, PendingConnection};
pub use machine::State;
pub use options::ConnectionOptions;
pub use relay::{relay, relay_until};
