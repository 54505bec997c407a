use std::{
    fmt,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use tokio::{net::TcpStream, time::timeout};
use tokio_rustls::rustls::{
    ClientConfig, CommonState,
    pki_types::{CertificateDer, PrivateKeyDer},
};

use super::{Url, tcp, trust::Trust};
use crate::{
    Error, SaslConnector, SaslStream, Step,
    codec::SaslMechanisms,
    deadline::Deadline,
    login::settings::DEFAULT_TIMEOUT,
    mechanism::{Anonymous, External},
    tls::{Mode, TlsConnector, Transport},
};

/// A step that a [`Dialer`] has completed.
#[non_exhaustive]
pub enum Progress<'a> {
    /// The host has these addresses.
    Resolved(&'a [SocketAddr]),
    /// TCP is connected to this one.
    Connected(SocketAddr),
    /// TLS is established.
    Secured(&'a CommonState),
    /// The server offers these mechanisms.
    Offered(&'a SaslMechanisms),
    /// We use this one.
    Chosen(&'a str),
}

impl fmt::Debug for Progress<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Resolved(addresses) => write!(f, "Resolved({addresses:?})"),
            Self::Connected(address) => write!(f, "Connected({address})"),
            Self::Secured(tls) => write!(f, "Secured({:?})", tls.protocol_version()),
            Self::Offered(offer) => write!(f, "Offered({offer:?})"),
            Self::Chosen(name) => write!(f, "Chosen({name})"),
        }
    }
}

type Observer = Arc<dyn Fn(Progress<'_>) + Send + Sync>;

/// Resolves, connects, starts TLS and logs in, under one deadline. Made to be reused.
///
/// With a password it uses [the strongest password mechanism](SaslConnector::with_password).
/// Without one it uses EXTERNAL if it has a client certificate, and otherwise ANONYMOUS. Sockets
/// have `TCP_NODELAY`, and keep-alive after 60 s.
///
/// Only an `amqps` URL starts TLS. With an `amqp` URL, a client certificate or an in-band mode is
/// an error, and the other TLS settings are not used.
#[derive(Clone)]
pub struct Dialer {
    url: Url,
    sasl: Option<SaslConnector>,
    address: Option<(String, u16)>,
    tls_name: Option<String>,
    hostname: Option<String>,
    trust: Trust,
    mode: Mode,
    timeout: Duration,
    allow_cleartext: bool,
    observer: Observer,
}

impl Dialer {
    /// A dialer for `url`, which trusts the platform's roots.
    pub fn new(url: Url) -> Self {
        Self {
            sasl: url.password().map(|password| SaslConnector::with_password(url.user(), password)),
            url,
            address: None,
            tls_name: None,
            hostname: None,
            trust: Trust::default(),
            mode: Mode::Direct,
            timeout: DEFAULT_TIMEOUT,
            allow_cleartext: false,
            observer: Arc::new(|_| ()),
        }
    }

    /// Logs in with this connector, in place of the URL's credentials. Its time-out gives way to
    /// the dialer's.
    #[must_use]
    pub fn connector(mut self, connector: SaslConnector) -> Self {
        self.sasl = Some(connector);
        self
    }

    /// Connects to this host and port in place of the URL's, as through a tunnel.
    #[must_use]
    pub fn address(mut self, host: impl Into<String>, port: u16) -> Self {
        self.address = Some((host.into(), port));
        self
    }

    /// Sets the name that the certificate must have. The default is the URL's host.
    #[must_use]
    pub fn tls_name(mut self, name: impl Into<String>) -> Self {
        self.tls_name = Some(name.into());
        self
    }

    /// Sets the hostname in `sasl-init`. The default is the connector's, or else the URL's host
    /// unless that is an address.
    #[must_use]
    pub fn hostname(mut self, hostname: impl Into<String>) -> Self {
        self.hostname = Some(hostname.into());
        self
    }

    /// Trusts only these CAs, in place of the platform's.
    #[must_use]
    pub fn roots(mut self, roots: impl IntoIterator<Item = CertificateDer<'static>>) -> Self {
        (self.trust.roots, self.trust.built) = (Some(roots.into_iter().collect()), Arc::default());
        self
    }

    /// Presents this client certificate, leaf first. By default there is none.
    #[must_use]
    pub fn certificate(
        mut self,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Self {
        (self.trust.identity, self.trust.built) = (Some(Arc::new((chain, key))), Arc::default());
        self
    }

    /// Uses your own rustls configuration, with which [`roots`](Self::roots) and
    /// [`certificate`](Self::certificate) are errors. By default one is built on the process's
    /// crypto provider, or on aws-lc-rs if none is installed.
    #[must_use]
    pub fn tls_config(mut self, config: Arc<ClientConfig>) -> Self {
        self.trust.given = Some(config);
        self
    }

    /// Sets how TLS begins for an `amqps` URL. The default is [`Mode::Direct`].
    #[must_use]
    pub fn tls_mode(mut self, mode: Mode) -> Self {
        self.mode = mode;
        self
    }

    /// Sets the deadline over DNS, TCP, TLS and SASL together. The default is 30 s.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Lets a password or token cross an unencrypted link to another machine, where anyone on the
    /// path can read it. Off by default.
    #[must_use]
    pub fn allow_cleartext(mut self, allow: bool) -> Self {
        self.allow_cleartext = allow;
        self
    }

    /// Calls `observer` as each step is completed. It must not block.
    #[must_use]
    pub fn on_progress(mut self, observer: impl Fn(Progress<'_>) + Send + Sync + 'static) -> Self {
        self.observer = Arc::new(observer);
        self
    }

    /// Connects and logs in by AMQP 1.0.
    ///
    /// # Errors
    ///
    /// If any step fails; the error says which.
    pub async fn connect(&self) -> Result<SaslStream<Transport<TcpStream>>, Error> {
        let (transport, connector) = self.reach().await?;
        let context = transport.context();
        connector.connect_with(transport, context).await
    }

    /// Like [`connect`](Self::connect), by AMQP 0-9-1.
    #[cfg(feature = "amqp091")]
    pub async fn connect_091(
        &self,
    ) -> Result<(SaslStream<Transport<TcpStream>>, crate::amqp091::Start), Error> {
        let (transport, connector) = self.reach().await?;
        let context = transport.context();
        crate::amqp091::Connector::new(connector).connect_with(transport, context).await
    }

    /// Does all but the login, for those who pipeline, hand over, or only ask for the offer.
    ///
    /// The connector is for this transport alone: it has the rest of the deadline, and knows
    /// whether cleartext is safe here.
    pub async fn reach(&self) -> Result<(Transport<TcpStream>, SaslConnector), Error> {
        let deadline = Deadline::after(self.timeout);
        let config = match self.url.is_tls() {
            true => Some(
                timeout(deadline.left(), self.trust.config())
                    .await
                    .map_err(|_| Error::timeout(Step::Tls, deadline))??,
            ),
            false if self.mode != Mode::Direct || self.trust.identity.is_some() => {
                let reason = "a client certificate or a TLS mode needs the scheme amqps";
                return Err(Error::invalid("URL", reason));
            }
            false => None,
        };
        let connector =
            self.sasl.clone().map_or_else(|| self.without_password(config.as_deref()), Ok)?;

        let (host, port) = self
            .address
            .as_ref()
            .map_or((self.url.host(), self.url.port()), |(host, port)| (host, *port));
        let addresses = tcp::resolve(host, port, deadline).await?;
        (self.observer)(Progress::Resolved(&addresses));
        let (tcp, address) = tcp::connect(&addresses, deadline).await?;
        (self.observer)(Progress::Connected(address));

        let transport = match config {
            Some(config) => {
                let name = self.tls_name.as_deref().unwrap_or(self.url.host());
                TlsConnector::new(config).mode(self.mode).connect_by(name, tcp, deadline).await?
            }
            None => Transport::plain(tcp),
        };
        transport.tls_state().into_iter().for_each(|tls| (self.observer)(Progress::Secured(tls)));
        Ok((transport, self.fit(connector, address.ip(), deadline)))
    }

    fn without_password(&self, tls: Option<&ClientConfig>) -> Result<SaslConnector, Error> {
        let anonymous = SaslConnector::new(Anonymous::new());
        match (
            tls.is_some_and(|config| config.client_auth_cert_resolver.has_certs()),
            self.url.user(),
        ) {
            (true, "") => Ok(anonymous.mechanism(External::new())),
            (true, _) => Ok(SaslConnector::new(External::new())),
            (false, "") => Ok(anonymous),
            (false, _) => Err(Error::invalid("URL", "it names a user, but there is no password")),
        }
    }

    /// Sets up `connector` for a connection to `peer`.
    fn fit(&self, mut connector: SaslConnector, peer: IpAddr, deadline: Deadline) -> SaslConnector {
        if !(self.url.is_tls() || peer.to_canonical().is_loopback() || self.allow_cleartext) {
            connector = connector.allow_cleartext(false);
        }
        let from_url = Some(self.url.host())
            .filter(|host| host.parse::<IpAddr>().is_err() && connector.get_hostname().is_none());
        if let Some(hostname) = self.hostname.as_deref().or(from_url) {
            connector = connector.hostname(hostname);
        }
        let observer = self.observer.clone();
        connector.for_transport(deadline, self.url.is_tls(), move |offer, chosen| {
            observer(Progress::Offered(offer));
            if let Some(name) = chosen {
                observer(Progress::Chosen(name));
            }
        })
    }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Dialer")
            .field("url", &self.url)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn cleartext_needs_tls_loopback_or_permission() {
        let allowed = |scheme, peer: &str, permitted| {
            let dialer = Dialer::new(format!("{scheme}://a:b@localhost").parse().unwrap())
                .allow_cleartext(permitted);
            let deadline = Deadline::after(dialer.timeout);
            dialer
                .fit(dialer.sasl.clone().unwrap(), peer.parse().unwrap(), deadline)
                .get_allow_cleartext()
        };
        assert!(
            !allowed("amqp", "192.0.2.1", false) && !allowed("amqp", "::ffff:192.0.2.1", false)
        );
        assert!(allowed("amqp", "192.0.2.1", true) && allowed("amqps", "192.0.2.1", false));
        assert!(
            ["127.0.0.9", "::1", "::ffff:127.0.0.1"]
                .iter()
                .all(|peer| allowed("amqp", peer, false))
        );
    }
}
