use std::{fmt, net::SocketAddr};

use tokio::net::TcpStream;

use super::Link;
#[cfg(feature = "amqp091")]
use crate::amqp091::{Renewal, StartOk};
use crate::{
    Negotiated, SaslStream,
    mechanism::Identity,
    tls::{Protocol, Transport},
};

/// A client that has logged in.
pub struct Client {
    pub(super) stream: SaslStream<Transport<TcpStream>>,
    pub(super) protocol: Protocol,
    pub(super) link: Link,
    /// Present only for a client of AMQP 0-9-1.
    #[cfg(feature = "amqp091")]
    pub(super) login_091: Option<Box<(StartOk, Renewal)>>,
}

impl Client {
    pub(super) fn new(
        stream: SaslStream<Transport<TcpStream>>,
        protocol: Protocol,
        link: Link,
    ) -> Self {
        Self {
            stream,
            protocol,
            link,
            #[cfg(feature = "amqp091")]
            login_091: None,
        }
    }

    /// The client's protocol. In AMQP 1.0 the client next sends its header and `open`. In
    /// AMQP 0-9-1, **you send `connection.tune`**.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// Who the client is.
    pub fn identity(&self) -> &Identity {
        self.negotiated().identity().expect("a server's login settles an identity")
    }

    /// The mechanism and the hostname of the login.
    pub fn negotiated(&self) -> &Negotiated {
        self.stream.negotiated()
    }

    /// What was known of the client before its login.
    pub fn link(&self) -> &Link {
        &self.link
    }

    /// Short for [`Link::address`].
    pub fn address(&self) -> SocketAddr {
        self.link.address()
    }

    /// Short for [`Link::server_name`].
    pub fn server_name(&self) -> Option<&str> {
        self.link.server_name()
    }

    /// The `connection.start-ok` of an AMQP 0-9-1 client, with its properties.
    #[cfg(feature = "amqp091")]
    pub fn start_ok(&self) -> Option<&StartOk> {
        self.login_091.as_deref().map(|(start_ok, _)| start_ok)
    }

    /// Returns the `Renewal` that checks `update-secret` for a client of AMQP 0-9-1. Call this once
    /// and keep the result, because each call starts again from the identity of the login.
    #[cfg(feature = "amqp091")]
    pub fn renewal(&self) -> Option<Renewal> {
        self.login_091.as_deref().map(|(_, renewal)| renewal.clone())
    }

    /// The stream, for a connection crate to use.
    pub fn into_stream(self) -> SaslStream<Transport<TcpStream>> {
        self.stream
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client")
            .field("protocol", &self.protocol)
            .field("address", &self.address())
            .field("negotiated", self.negotiated())
            .finish_non_exhaustive()
    }
}
