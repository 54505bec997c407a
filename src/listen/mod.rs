//! Accepts TCP connections, logs the clients in, and yields those that succeed.
//!
//! ```no_run
//! use amqp_sasl::{SaslAcceptor, listen::Listener};
//! use tokio::net::TcpListener;
//!
//! # async fn f(acceptor: SaslAcceptor) -> std::io::Result<()> {
//! let mut clients = Listener::new(acceptor).listen(TcpListener::bind("0.0.0.0:5672").await?);
//! loop {
//!     let client = clients.accept().await?;
//!     println!("{:?} from {}", client.identity(), client.address());
//!     let stream = client.into_stream();
//!     // Serve `stream` in a task of its own.
//! }
//! # }
//! ```

// The public types.
mod client;
mod counters;
mod failure;
mod link;
mod listener;

// Each module below uses only the modules listed after it.
mod clients;

#[cfg(feature = "amqp091")]
mod renewal;
mod steps;

mod incoming;

mod gate;

mod admission;
mod proxy_header;

pub use client::Client;
pub use clients::{Clients, Monitor};
pub use counters::Counters;
pub use failure::Failure;
pub use link::Link;
pub use listener::Listener;
