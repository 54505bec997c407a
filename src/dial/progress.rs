use std::{error::Error, fmt, net::SocketAddr};

use tokio_rustls::rustls::CommonState;

use crate::codec::SaslMechanisms;

/// A step that a [`Dialer`](super::Dialer) has completed.
#[non_exhaustive]
pub enum Progress<'a> {
    /// The host, or the proxy, has these addresses.
    Resolved(&'a [SocketAddr]),
    /// The TCP connection to this address is established.
    Connected(SocketAddr),
    /// TLS is established.
    Secured(&'a CommonState),
    /// The server offers these mechanisms.
    Offered(&'a SaslMechanisms),
    /// The dialer has chosen this mechanism.
    Chosen(&'a str),
    /// The proxy has connected us to this host and port.
    Tunnelled(&'a str),
    /// The WebSocket is open.
    Upgraded,
    /// The login has succeeded, and the dialer goes on to open the connection.
    LoggedIn,
    /// The broker has redirected us to this host and port, and the dialer goes there.
    Redirected(&'a str),
    /// The attempt on this host and port has failed, and another attempt follows.
    Failed(&'a str, &'a (dyn Error + Send + Sync + 'static)),
}

impl fmt::Debug for Progress<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resolved(addresses) => write!(f, "Resolved({addresses:?})"),
            Self::Connected(address) => write!(f, "Connected({address})"),
            Self::Secured(tls) => write!(f, "Secured({:?})", tls.protocol_version()),
            Self::Offered(offer) => write!(f, "Offered({offer:?})"),
            Self::Chosen(name) => write!(f, "Chosen({name})"),
            Self::Tunnelled(host) => write!(f, "Tunnelled({host})"),
            Self::Upgraded => f.write_str("Upgraded"),
            Self::LoggedIn => f.write_str("LoggedIn"),
            Self::Redirected(host) => write!(f, "Redirected({host})"),
            Self::Failed(host, error) => write!(f, "Failed({host}, {error})"),
        }
    }
}
