use std::{
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::rustls::{self, ServerConfig, pki_types::CertificateDer};

use super::{
    Mode, Transport,
    context::{accepted_context, describe, end_point},
    opening::{Action, open, tls_step},
    resumption::{self, SessionStore},
};
use crate::{
    Error, RejectedCertificate, Step,
    codec::{Preamble, ProtocolHeader},
    deadline::Deadline,
    login::settings::DEFAULT_TIMEOUT,
    mechanism::ChannelBinding,
    stream::Replay,
};

/// A slot in which our verifier stores the certificate that it rejects, since rustls's error does
/// not name it.
pub(super) type Rejected = Arc<OnceLock<Box<RejectedCertificate>>>;

/// Starts TLS with clients. Cheap to clone, and made to be reused.
///
/// A client's TLS session is not resumed once a certificate in its chain has expired. The client
/// gets a full handshake instead. The expiry is kept in the configuration's session store. If the
/// store has lost it, a client that resumes with a ticket after the expiry is refused.
#[derive(Clone)]
pub struct TlsAcceptor {
    pub(super) config: Arc<ServerConfig>,
    /// If set, this replaces the configuration's verifier. Each handshake gets its own copy.
    #[cfg(any(feature = "certificates", feature = "dial-lite"))]
    pub(super) verifier: Option<super::certificates::ClientVerifier>,
    pub(super) end_point: Option<Arc<ChannelBinding>>,
    pub(super) mode: Mode,
    pub(super) timeout: Duration,
}

impl std::fmt::Debug for TlsAcceptor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let mut fields = f.debug_struct("TlsAcceptor");
        fields.field("mode", &self.mode).field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

impl TlsAcceptor {
    /// An acceptor that presents, and asks for, certificates as `config` says.
    pub fn new(config: Arc<ServerConfig>) -> Self {
        Self {
            config,
            #[cfg(any(feature = "certificates", feature = "dial-lite"))]
            verifier: None,
            end_point: None,
            mode: Mode::Direct,
            timeout: DEFAULT_TIMEOUT,
        }
    }

    /// Tells the acceptor which certificate its configuration presents, since rustls does not
    /// expose that. Without this call there is no `tls-server-end-point` channel binding.
    #[must_use]
    pub fn end_point_certificate(mut self, certificate: CertificateDer<'static>) -> Self {
        self.end_point = end_point(&certificate).map(Arc::new);
        self
    }

    /// Sets how TLS begins. The default is [`Mode::Direct`]. A client that begins in another way is
    /// refused.
    #[must_use]
    pub fn mode(mut self, mode: Mode) -> Self {
        self.mode = mode;
        self
    }

    /// Sets how long a client may take over its header and the handshake. The default is 30 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// The value of [`mode`](Self::mode).
    pub fn get_mode(&self) -> Mode {
        self.mode
    }

    /// The value of [`timeout`](Self::timeout).
    pub fn get_timeout(&self) -> Duration {
        self.timeout
    }

    /// Starts TLS over `io`.
    ///
    /// # Errors
    ///
    /// If the handshake fails, or the client begins in another way than the mode says.
    pub async fn accept<T>(&self, io: T) -> Result<Transport<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let deadline = Deadline::after(self.timeout);
        let classify = |first: &Preamble| match (self.mode, first) {
            (Mode::Direct, Preamble::TlsRecord) => Ok((Action::Keep, ())),
            (Mode::InBand | Mode::InBandNoEcho, &Preamble::Header(ProtocolHeader::TLS)) => {
                Ok((self.on_header(), ()))
            }
            _ => Err(ProtocolHeader::TLS),
        };
        let (io, ()) =
            open(io, Step::ClientHeader, ProtocolHeader::TLS, deadline, classify).await?;
        self.handshake(io, deadline).await
    }

    pub(super) fn on_header(&self) -> Action {
        if self.mode == Mode::InBandNoEcho { Action::Take } else { Action::Echo }
    }

    pub(super) async fn handshake<T: AsyncRead + AsyncWrite + Unpin>(
        &self,
        io: Replay<T>,
        deadline: Deadline,
    ) -> Result<Transport<T>, Error> {
        let rejected = Rejected::default();
        #[cfg(any(feature = "certificates", feature = "dial-lite"))]
        let mut config = self.configure(&rejected)?;
        #[cfg(not(any(feature = "certificates", feature = "dial-lite")))]
        let mut config = ServerConfig::clone(&self.config);
        let sessions = SessionStore::wrap(&mut config);

        let accepting = tokio_rustls::TlsAcceptor::from(Arc::new(config)).accept(io);
        let stream = tls_step(deadline, accepting.into_fallible()).await;
        let stream = stream.map_err(|error| attach_certificate(error, rejected.get().cloned()))?;
        let session = stream.get_ref().1;
        sessions.store_expiry(session);
        if let Err(expired) = resumption::check(session) {
            let cause = io::Error::new(io::ErrorKind::InvalidData, rustls::Error::from(expired));
            let name = session.peer_certificates().and_then(|chain| describe(chain.first()?));
            return Err(attach_certificate(Error::transport(Step::Tls, false, cause), name));
        }
        let context = accepted_context(&stream, self.end_point.as_deref().cloned());
        Ok(Transport::tls(context, stream.into()))
    }
}

fn attach_certificate(mut error: Error, name: Option<Box<RejectedCertificate>>) -> Error {
    if let Error::Tls { certificate, .. } = &mut error {
        *certificate = name;
    }
    error
}
