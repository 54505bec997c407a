//! From a TCP listener to the clients that have logged in.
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

// What the user gives and gets.
mod client;
mod counters;
mod failure;
mod link;
mod listener;

// Each of these uses those after it.
mod clients;

#[cfg(feature = "amqp091")]
mod renewal;
mod steps;

mod attempt;

mod gate;

mod admission;
mod proxy_header;

pub use client::Client;
pub use clients::{Clients, Monitor};
pub use counters::Counters;
pub use failure::Failure;
pub use link::Link;
pub use listener::Listener;
