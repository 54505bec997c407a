//! From whatever a broker's console shows to an authenticated stream.
//!
//! ```no_run
//! use amqp_sasl::dial::Dialer;
//!
//! # async fn f() -> Result<(), amqp_sasl::Error> {
//! let stream = Dialer::new("amqps://alice:secret@broker.example".parse()?).connect().await?;
//! # Ok(()) }
//! ```
//!
//! [`Url`] lists the forms of address. With the feature `connection`, `Dialer::open` goes on to an
//! open connection, and with `lapin`, `Dialer::open_lapin` to one of that crate's.

// What the user gives.
mod dialer;
mod progress;
mod url;

// What the user asks for.
mod connect;
#[cfg(feature = "lapin")]
mod lapin;
#[cfg(feature = "connection")]
mod open;

// The steps, each of which calls those after it.
mod hosts;

mod back_off;
mod redial;
mod visit;

mod credentials;
mod files;
mod proxy;
mod tcp;
mod trust;

pub use dialer::Dialer;
pub use progress::Progress;
pub use proxy::Proxy;
pub use url::Url;
