//! TLS under SASL (AMQP 1.0, section 5.2), and one port for every kind of client.
//!
//! You supply the rustls configuration, and so choose the crypto provider and the trusted roots.
//!
//! ```no_run
//! use amqp_sasl::{SaslConnector, tls::TlsConnector};
//!
//! # async fn f(tls: TlsConnector, sasl: SaslConnector, tcp: tokio::net::TcpStream)
//! # -> Result<(), amqp_sasl::Error> {
//! let transport = tls.connect("broker.example", tcp).await?;
//! let context = transport.context();
//! let stream = sasl.connect_with(transport, context).await?;
//! # Ok(()) }
//! ```

mod acceptor;
mod alt_name;
#[cfg_attr(not(any(feature = "certificates", feature = "dial-lite")), expect(dead_code))]
mod asn1;
#[cfg(any(feature = "certificates", feature = "dial-lite"))]
pub(crate) mod certificates;
mod connector;
mod context;
mod detector;
mod opening;
mod resumption;
mod transport;

pub use acceptor::TlsAcceptor;
pub use alt_name::AltName;
#[cfg(any(feature = "certificates", feature = "dial-lite"))]
pub use certificates::{CertificateLoader, ClientCertificates};
pub use connector::TlsConnector;
#[cfg(feature = "dial-lite")]
pub(crate) use context::subject;
pub use context::{client_context, server_context};
pub use detector::{Detector, Protocol};
pub use tokio_rustls::rustls;
pub use transport::Transport;

/// How TLS begins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// TLS begins with the first byte, as on an `amqps` port.
    #[default]
    Direct,
    /// TLS begins after both sides have sent the AMQP header with protocol id 2.
    InBand,
    /// TLS begins after the client alone has sent the AMQP header with protocol id 2. Qpid Proton
    /// expects this.
    InBandNoEcho,
}
