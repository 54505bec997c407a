use std::{sync::Arc, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::rustls::{ServerConfig, pki_types::CertificateDer};

use super::{
    Mode, Transport,
    context::{accepted_context, end_point},
    opening::{Action, open, tls_step},
};
use crate::{
    Error, Step,
    codec::{Preamble, ProtocolHeader},
    deadline::Deadline,
    login::settings::DEFAULT_TIMEOUT,
    mechanism::ChannelBinding,
    stream::Replay,
};

/// Starts TLS with clients. Cheap to clone, and made to be reused.
#[derive(Clone, Debug)]
pub struct TlsAcceptor {
    config: Arc<ServerConfig>,
    end_point: Option<Arc<ChannelBinding>>,
    mode: Mode,
    timeout: Duration,
}

impl TlsAcceptor {
    /// An acceptor that presents, and asks for, certificates as `config` says.
    pub fn new(config: Arc<ServerConfig>) -> Self {
        Self { config, end_point: None, mode: Mode::Direct, timeout: DEFAULT_TIMEOUT }
    }

    /// Names the certificate that we present, which rustls does not tell. By default there is
    /// none, and so no `tls-server-end-point` binding.
    #[must_use]
    pub fn end_point_certificate(mut self, certificate: CertificateDer<'static>) -> Self {
        self.end_point = end_point(&certificate).map(Arc::new);
        self
    }

    /// Sets how TLS begins. The default is [`Mode::Direct`]; a client that differs is refused.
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
        let judge = |first: &Preamble| match (self.mode, first) {
            (Mode::Direct, Preamble::TlsRecord) => Ok((Action::Keep, ())),
            (Mode::InBand | Mode::InBandNoEcho, &Preamble::Header(ProtocolHeader::TLS)) => {
                Ok((self.on_header(), ()))
            }
            _ => Err(ProtocolHeader::TLS),
        };
        let (io, ()) = open(io, Step::ClientHeader, ProtocolHeader::TLS, deadline, judge).await?;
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
        let acceptor = tokio_rustls::TlsAcceptor::from(self.config.clone());
        let stream = tls_step(deadline, acceptor.accept(io).into_fallible()).await?;
        Ok(Transport::tls(
            accepted_context(&stream, self.end_point.as_deref().cloned()),
            stream.into(),
        ))
    }
}
