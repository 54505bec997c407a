use std::{sync::Arc, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_rustls::rustls::{ClientConfig, pki_types::ServerName};

use super::{
    Mode, Transport, client_context,
    opening::{Action, open, tls_step},
};
use crate::{
    Error, Step,
    codec::{Preamble, ProtocolHeader},
    deadline::Deadline,
    login::settings::DEFAULT_TIMEOUT,
    stream::Replay,
};

/// Starts TLS with servers. Cheap to clone, and made to be reused.
#[derive(Clone, Debug)]
pub struct TlsConnector {
    config: Arc<ClientConfig>,
    mode: Mode,
    timeout: Duration,
}

impl TlsConnector {
    /// A connector that validates certificates as `config` says.
    pub fn new(config: Arc<ClientConfig>) -> Self {
        Self { config, mode: Mode::Direct, timeout: DEFAULT_TIMEOUT }
    }

    /// Sets how TLS begins. The default is [`Mode::Direct`]; few brokers know the others.
    #[must_use]
    pub fn mode(mut self, mode: Mode) -> Self {
        self.mode = mode;
        self
    }

    /// Sets the deadline for the headers and the TLS handshake together. The default is 30 s.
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

    /// Starts TLS over `io` with a server whose certificate must be for `name`.
    ///
    /// # Errors
    ///
    /// [`Error::Tls`] if the certificate or the handshake is at fault.
    pub async fn connect<T>(&self, name: &str, io: T) -> Result<Transport<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.connect_with_deadline(name, io, Deadline::after(self.timeout)).await
    }

    pub(crate) async fn connect_with_deadline<T>(
        &self,
        name: &str,
        io: T,
        deadline: Deadline,
    ) -> Result<Transport<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let name = ServerName::try_from(name.to_owned()).map_err(|_| {
            Error::invalid("TLS name", "it is neither a DNS name nor an IP address")
        })?;
        let header = ProtocolHeader::TLS;
        let io = match self.mode {
            Mode::Direct => Replay::new(io),
            Mode::InBand => {
                let classify = |first: &Preamble| match first {
                    &Preamble::Header(ProtocolHeader::TLS) => Ok((Action::Take, ())),
                    _ => Err(header),
                };
                open(io, Step::ServerHeader, header, deadline, classify).await?.0
            }
            Mode::InBandNoEcho => {
                let mut io = Replay::new(io);
                let send = async {
                    match io.write_all(&header.to_bytes()).await {
                        Ok(()) => Ok(io),
                        Err(cause) => Err((cause, io)),
                    }
                };
                tls_step(deadline, send).await?
            }
        };
        let connector = tokio_rustls::TlsConnector::from(self.config.clone());
        let stream = tls_step(deadline, connector.connect(name, io).into_fallible()).await?;
        Ok(Transport::tls(client_context(&stream), stream.into()))
    }
}
