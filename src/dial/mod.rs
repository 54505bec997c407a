//! From a URL to an authenticated stream.
//!
//! ```no_run
//! use amqp_sasl::dial::Dialer;
//!
//! # async fn f() -> Result<(), amqp_sasl::Error> {
//! let stream = Dialer::new("amqps://alice:secret@broker.example".parse()?).connect().await?;
//! # Ok(()) }
//! ```

mod dialer;
mod tcp;
mod trust;
mod url;

pub use dialer::{Dialer, Progress};
pub use url::Url;
