//! Connects to a broker and logs in, given the address that the broker's console shows.
//!
//! ```no_run
//! use amqp_sasl::dial::Dialer;
//!
//! # async fn f() -> Result<(), amqp_sasl::Error> {
//! let stream = Dialer::new("amqps://alice:secret@broker.example".parse()?).connect().await?;
//! # Ok(()) }
//! ```
//!
//! [`Url`] lists the forms of address. With the feature `connection`, `Dialer::open` also opens the
//! AMQP 1.0 connection. With the feature `lapin`, `Dialer::open_lapin` opens a lapin connection. A
//! [`Reconnector`] keeps a service connected.

// The user's settings.
mod back_off;
mod dialer;
mod progress;
mod proxy;
mod settings;
mod tls_settings;
mod url;

// The settings and caches of one host.
mod offer_cache;
mod plan;
mod tls_files;

// One attempt on one host.
mod attempt;
mod credentials;
mod pipelining;
mod steps;
mod tcp;

// Which attempt comes next, and how long it has.
mod attempt_error;
mod deadlines;
mod retry;
mod round;
mod search;

// The public calls.
mod connect;
#[cfg(feature = "lapin")]
mod lapin;
#[cfg(feature = "connection")]
mod open;

// The loop that keeps a service connected.
mod reconnect;
mod shared_io;

pub use dialer::Dialer;
pub use progress::Progress;
pub use proxy::Proxy;
pub use reconnect::{Reconnector, Status, WatchedStream};
#[doc(no_inline)]
pub use tokio_util::sync::CancellationToken;
pub use url::Url;
