use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    TlsAcceptor, Transport,
    opening::{Action, open},
};
use crate::{
    Error, Step,
    codec::{Preamble, ProtocolHeader},
    deadline::Deadline,
    login::settings::DEFAULT_TIMEOUT,
};

/// What a client speaks, inside TLS if there is any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// The SASL layer of AMQP 1.0.
    Sasl,
    /// AMQP 1.0 with no login.
    Amqp,
    /// AMQP 0-9-1.
    Amqp091,
}

/// Finds out what a client speaks, so that one port can serve them all.
#[derive(Clone, Debug)]
pub struct Detector {
    tls: Option<TlsAcceptor>,
    require_tls: bool,
    require_sasl: bool,
    amqp091: bool,
    timeout: Duration,
}

impl Default for Detector {
    fn default() -> Self {
        Self::new()
    }
}

impl Detector {
    /// A detector that admits only SASL, with no TLS.
    pub fn new() -> Self {
        let timeout = DEFAULT_TIMEOUT;
        Self { tls: None, require_tls: false, require_sasl: true, amqp091: false, timeout }
    }

    /// Serves both direct and in-band TLS. By default there is no TLS.
    ///
    /// The acceptor's mode only decides whether the in-band header is echoed. The detector's
    /// time-out replaces the acceptor's.
    #[must_use]
    pub fn tls(mut self, acceptor: TlsAcceptor) -> Self {
        self.tls = Some(acceptor);
        self
    }

    /// Refuses clients that do not use TLS. Off by default. If [`tls`](Self::tls) is not set, this
    /// refuses every client.
    #[must_use]
    pub fn require_tls(mut self, require: bool) -> Self {
        self.require_tls = require;
        self
    }

    /// Refuses AMQP 1.0 clients that skip SASL. On by default; when off, they get in with no login.
    #[must_use]
    pub fn require_sasl(mut self, require: bool) -> Self {
        self.require_sasl = require;
        self
    }

    /// Admits AMQP 0-9-1 clients. Off by default.
    #[must_use]
    pub fn amqp091(mut self, serve: bool) -> Self {
        self.amqp091 = serve;
        self
    }

    /// Sets how long a client may take over TLS and its headers together. The default is 30 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Does the TLS handshake if the client starts one, and detects the protocol. The client's
    /// protocol header is left on the returned transport, for the next layer to read.
    ///
    /// # Errors
    ///
    /// [`Error::WrongHeader`] if this detector does not allow the client's protocol, or requires
    /// TLS and the client has none. That client is sent the protocol header that we expect.
    pub async fn accept<T>(&self, io: T) -> Result<(Protocol, Transport<T>), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let deadline = Deadline::after(self.timeout);
        let transport = self.strip_tls(io, deadline).await?;
        Self::peek_preamble(transport, deadline, |first| self.admit(first)).await
    }

    /// Starts TLS if the client asks for it.
    pub(crate) async fn strip_tls<T: AsyncRead + AsyncWrite + Unpin>(
        &self,
        io: T,
        deadline: Deadline,
    ) -> Result<Transport<T>, Error> {
        let ours = if self.require_tls { ProtocolHeader::TLS } else { ProtocolHeader::SASL };
        let classify = |first: &Preamble| match (first, &self.tls) {
            (Preamble::TlsRecord, Some(tls)) => Ok((Action::Keep, Some(tls))),
            (&Preamble::Header(ProtocolHeader::TLS), Some(tls)) => Ok((tls.on_header(), Some(tls))),
            (Preamble::Header(other), Some(_)) if other.id() == ProtocolHeader::TLS.id() => {
                Err(ProtocolHeader::TLS)
            }
            _ if self.require_tls => Err(ours),
            _ => Ok((Action::Keep, None)),
        };
        match open(io, Step::ClientHeader, ours, deadline, classify).await? {
            (io, Some(tls)) => Box::pin(tls.handshake(io, deadline)).await,
            (io, None) => Ok(Transport::replaying(io)),
        }
    }

    /// Calls `admit` with the next bytes on `transport`, without consuming them.
    pub(crate) async fn peek_preamble<T: AsyncRead + AsyncWrite + Unpin, R>(
        transport: Transport<T>,
        deadline: Deadline,
        admit: impl Fn(&Preamble) -> Result<R, ProtocolHeader>,
    ) -> Result<(R, Transport<T>), Error> {
        let classify = |first: &Preamble| Ok((Action::Keep, admit(first)?));
        let (io, found) =
            open(transport, Step::ClientHeader, ProtocolHeader::SASL, deadline, classify).await?;
        Ok((found, Transport::flatten(io)))
    }

    /// Returns the client's protocol if it is allowed. Otherwise returns the header to refuse the
    /// client with.
    pub(crate) fn admit(&self, first: &Preamble) -> Result<Protocol, ProtocolHeader> {
        let &Preamble::Header(header) = first else { return Err(ProtocolHeader::SASL) };
        match header {
            ProtocolHeader::SASL => Ok(Protocol::Sasl),
            ProtocolHeader::AMQP if !self.require_sasl => Ok(Protocol::Amqp),
            _ if header.asks_for_091() && self.amqp091 => Ok(Protocol::Amqp091),
            _ if header.is_before_1_0() && self.amqp091 => Err(ProtocolHeader::AMQP_091),
            _ if header.id() == 0 && !self.require_sasl => Err(ProtocolHeader::AMQP),
            _ => Err(ProtocolHeader::SASL),
        }
    }
}
