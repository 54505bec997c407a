//! The AMQP security layer for Tokio.
//!
//! [`SaslStream::connect`] exchanges protocol headers, negotiates SASL, and yields a transparent
//! stream for an AMQP connection crate to use. It runs over TCP, tokio-rustls, or any other
//! `AsyncRead + AsyncWrite`. [`SaslAcceptor`] is the server's side.
//!
//! # What do I do with the stream?
//!
//! The login is done, and the AMQP connection has not begun: the next thing that either side sends
//! is the header `AMQP\0\x01\0\0`. Hand the stream to a connection crate **with that crate's own
//! SASL switched off**, or it will try to log in a second time. In fe2o3-amqp, that means
//! `open_with_stream` with no SASL profile.
//!
//! SASL encrypts nothing, and PLAIN sends the password in cleartext. Outside a trusted network, put
//! TLS underneath.
//!
//! # Guides
//!
//! The [`manual`] has a guide for [clients](manual::client) and one for [servers](manual::server).
//! If a login fails, see [troubleshooting](manual::troubleshooting).
//!
//! # Features
//!
//! No feature is on by default. The README lists them all, and says which to take for which job.
//!
//! - `dial` connects and logs in from a broker's address. `dial-lite` is a lighter form of it.
//! - `listen` accepts clients on a port, and logs them in.
//! - `scram`, `gssapi` and `legacy` add [mechanisms](mechanism). `legacy` also changes which
//!   mechanisms `with_password` may pick, and any crate in your build can switch it on.
//! - `rustls`, `websocket`, `connection` and `amqp091` each add a layer.
//! - `lapin` lets the dialer open connections of the lapin crate.
//! - `full` is every feature except `gssapi`.
//!
//! # A client
//!
//! ```no_run
//! use amqp_sasl::{SaslStream, mechanism::Plain};
//! use tokio::{io::AsyncWriteExt, net::TcpStream};
//!
//! # async fn f() -> std::io::Result<()> {
//! let tcp = TcpStream::connect("localhost:5672").await?;
//! let mut stream = SaslStream::connect(tcp, Plain::new("alice", "secret")).await?;
//! stream.write_all(b"AMQP\0\x01\0\0").await?;
//! # Ok(()) }
//! ```
//!
//! # A server
//!
//! ```no_run
//! use amqp_sasl::{SaslAcceptor, mechanism::{Identity, MechanismError, PlainServer}};
//!
//! # async fn f(tcp: tokio::net::TcpStream) -> std::io::Result<()> {
//! let acceptor = SaslAcceptor::new(PlainServer::new(|login| async move {
//!     if login.user() != "alice" || login.secret() != "secret" {
//!         return Err(MechanismError::wrong_credentials());
//!     }
//!     Ok(Identity::new("alice"))
//! }));
//! let stream = acceptor.accept(tcp).await?;
//! println!("{:?} logged in", stream.negotiated().identity());
//! # Ok(()) }
//! ```

#![cfg_attr(docsrs, feature(doc_cfg))]
#![forbid(unsafe_code)]

// Helpers for every layer.
mod deadline;
mod error;
mod file_reader;
mod secret;
#[cfg(all(test, any(feature = "dial-lite", feature = "listen")))]
mod seeded_rng;
#[cfg(any(feature = "dial-lite", feature = "listen"))]
mod socket;
mod sync;
mod text;

// The layers. Each one uses only the layers listed before it.
pub mod codec;

pub mod mechanism;

mod handshake;

mod stream;

mod login;

pub use error::{Error, HostFailure, Refusal, RejectedCertificate, Step, TlsErrorKind};
pub use login::{SaslAcceptor, SaslConnector};
pub use secret::Secret;
pub use stream::{Negotiated, SaslStream};

// The optional layers.
#[cfg(feature = "amqp091")]
pub mod amqp091;
#[cfg(feature = "connection")]
pub mod connection;
#[cfg(feature = "rustls")]
pub mod tls;
#[cfg(feature = "websocket")]
#[cfg(any(feature = "dial-lite", feature = "listen"))]
mod websocket;

// The dialer and the listener, which combine the layers.
#[cfg(feature = "dial-lite")]
#[cfg_attr(docsrs, doc(auto_cfg = false), doc(cfg(any(feature = "dial", feature = "dial-lite"))))]
pub mod dial;
#[cfg(feature = "listen")]
pub mod listen;

// The manual's code needs other AMQP crates, so the package in tests/ compiles it.
#[cfg(all(doc, not(doctest)))]
#[cfg_attr(docsrs, doc(auto_cfg = false))]
pub mod manual;
