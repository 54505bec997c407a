//! The same login for AMQP 0-9-1, which carries SASL in `connection.start` and `secure`.
//!
//! ```no_run
//! use amqp_sasl::{SaslConnector, amqp091::{Codec, Connector}, mechanism::Plain};
//! use tokio_util::codec::Framed;
//!
//! # async fn f(tcp: tokio::net::TcpStream) -> Result<(), amqp_sasl::Error> {
//! let connector = Connector::new(SaslConnector::new(Plain::new("alice", "secret")));
//! let (stream, start) = connector.connect(tcp).await?;
//! println!("logged in to {:?}", start.properties().get("product"));
//! // The first frame is `connection.tune`.
//! let frames = Framed::new(stream, Codec::new());
//! # Ok(()) }
//! ```

mod codec;
mod frame;
mod method;
mod table;

mod handshake;

mod acceptor;
mod connector;
#[cfg(feature = "lapin")]
mod frames;
mod hand_over;
mod renewal;

pub use acceptor::Acceptor;
pub use codec::Codec;
pub use connector::Connector;
pub use frame::{Close, Frame, Start, StartOk, Tune};
pub use hand_over::HandOver;
pub use renewal::Renewal;
pub use table::{FieldTable, FieldValue};
#[cfg(feature = "lapin")]
pub(crate) use {frames::Frames, hand_over::CLIENT_CRATE_OFFER};
