//! The dialer's settings.

use std::{
    fmt,
    sync::{Arc, atomic::AtomicUsize},
    time::Duration,
};

use tokio_rustls::rustls::{
    ClientConfig,
    pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer},
};

use super::{Progress, Proxy, Url, plan::HostState, settings::Settings, tls_settings::TlsSettings};
use crate::{
    SaslConnector,
    mechanism::SecretSource,
    tls::{CertificateLoader, Mode},
};

/// Connects to a broker and logs in, given the broker's address. Reuse a dialer, because it caches
/// SCRAM's keys and TLS sessions.
///
/// With a password, the dialer uses
/// [the strongest password mechanism](SaslConnector::with_password). Without a password, it uses
/// EXTERNAL if it has a client certificate, and otherwise ANONYMOUS. Sockets have `TCP_NODELAY`,
/// and TCP keep-alive after 60 s.
///
/// If the address has several hosts, the dialer uses the first that works. If a host refuses the
/// credentials, no further host is tried, because more failures could lock the account.
///
/// Only the scheme of the address switches TLS on. Without TLS, it is an error to set a client
/// certificate or an in-band mode, and the other TLS settings are ignored.
///
/// A setting here overrides the same parameter in the address. The exception is certificates:
/// giving them in both places is an error.
#[derive(Clone)]
pub struct Dialer {
    /// One entry for each host of the address, so there is at least one.
    pub(super) host_states: Arc<[Arc<HostState>]>,
    pub(super) settings: Arc<Settings>,
    /// The index of the host that last accepted or refused a login.
    pub(super) last_host: Arc<AtomicUsize>,
}

impl Dialer {
    /// A dialer for `url`, which trusts the platform's roots.
    pub fn new(url: Url) -> Self {
        let settings = Arc::new(Settings { retries: url.retries, ..Settings::default() });
        let host_states =
            url.hosts.into_iter().map(|host| HostState::new(host, &settings)).collect();
        Self { host_states, settings, last_host: Arc::default() }
    }

    fn settings_mut(&mut self) -> &mut Settings {
        Arc::make_mut(&mut self.settings)
    }

    fn tls_mut(&mut self) -> &mut TlsSettings {
        let tls = &mut self.settings_mut().tls;
        tls.built = Arc::default();
        tls
    }

    /// Clears what is cached for each host. Call this after changing a setting that the caches
    /// depend on.
    fn with_fresh_hosts(mut self) -> Self {
        let rebuild =
            |host_state: &Arc<HostState>| HostState::new(host_state.host.clone(), &self.settings);
        self.host_states = self.host_states.iter().map(rebuild).collect();
        self
    }

    /// Takes the password or token from `source`, in place of any in the address.
    ///
    /// The secret is fetched before each attempt. If the fetch fails and the source has no earlier
    /// secret to use, no host is dialled. After a refusal, the dialer asks the source once more for
    /// a new secret, and again at each [retry](Self::retries). A round that resends a refused
    /// secret begins with the host after the one that refused it.
    ///
    /// If there is no user name, the secret is sent as a token. The dialer then prefers PLAIN,
    /// which is how RabbitMQ takes a JWT, to XOAUTH2 and OAUTHBEARER.
    #[must_use]
    pub fn secret_source(mut self, source: SecretSource) -> Self {
        self.settings_mut().secret_source = Some(source);
        self.with_fresh_hosts()
    }

    /// Sets the name that the broker shows for the connection. By default there is none.
    ///
    /// The name is sent as the property `connection_name` in `start-ok` and `open`, unless you set
    /// that property yourself.
    #[must_use]
    pub fn connection_name(mut self, name: impl Into<String>) -> Self {
        self.settings_mut().connection_name = Some(name.into());
        self
    }

    /// Logs in with this connector, in place of the URL's credentials. The dialer's time-out
    /// replaces the connector's.
    #[must_use]
    pub fn connector(mut self, connector: SaslConnector) -> Self {
        self.settings_mut().connector = Some(connector);
        self
    }

    /// Connects to this host and port in place of the URL's, for example to go through an SSH
    /// tunnel. TLS and the login still use the URL's host name.
    #[must_use]
    pub fn address(mut self, host: impl Into<String>, port: u16) -> Self {
        self.settings_mut().connect_to = Some((host.into(), port));
        self
    }

    /// Sets the name that the broker's certificate must have. The default is the URL's host.
    #[must_use]
    pub fn tls_name(mut self, name: impl Into<String>) -> Self {
        self.settings_mut().tls_name = Some(name.into());
        self
    }

    /// Sets the hostname in `sasl-init` and `open`.
    ///
    /// By default, `open` has [`Url::open_hostname`]. `sasl-init` has the first of these that
    /// exists: the connector's hostname, `amqp.vhost`, or the URL's host if that is not an IP
    /// address.
    #[must_use]
    pub fn hostname(mut self, hostname: impl Into<String>) -> Self {
        self.settings_mut().hostname = Some(hostname.into());
        self
    }

    /// Trusts only these CAs, in place of the platform's.
    #[must_use]
    pub fn roots(mut self, roots: impl IntoIterator<Item = CertificateDer<'static>>) -> Self {
        self.settings_mut().roots_loader = None;
        self.tls_mut().roots = Some(roots.into_iter().collect());
        self
    }

    /// Like [`roots`](Self::roots), with the CAs that `loader` reads. The loader's files are read
    /// on another thread for each attempt, so the next dial picks up a changed file.
    #[must_use]
    pub fn roots_from(mut self, loader: CertificateLoader) -> Self {
        self.settings_mut().roots_loader = Some(loader);
        self.tls_mut().roots = None;
        self.with_fresh_hosts()
    }

    /// Refuses a broker whose certificate is revoked by one of these lists. By default, revocation
    /// is not checked.
    ///
    /// Each CA in a broker's chain then needs a list, or the broker is refused. If a CA has several
    /// lists, the newest is used. A list is still used after the date of its next update.
    #[must_use]
    pub fn revocation_lists(
        mut self,
        lists: impl IntoIterator<Item = CertificateRevocationListDer<'static>>,
    ) -> Self {
        self.tls_mut().revocation_lists = Some(lists.into_iter().collect());
        self
    }

    /// Presents this client certificate, leaf first. By default there is none.
    #[must_use]
    pub fn certificate(
        mut self,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Self {
        self.settings_mut().certificate_loader = None;
        self.tls_mut().client_cert = Some(Arc::new((chain, key.into())));
        self
    }

    /// Like [`certificate`](Self::certificate), with the certificate and key that `loader` reads.
    /// The loader's files are read again for each attempt.
    ///
    /// ```
    /// use amqp_sasl::{dial::Dialer, tls::CertificateLoader};
    ///
    /// let dialer = Dialer::new("amqps://broker.example".parse()?)
    ///     .roots_from(CertificateLoader::new().file("/tls/ca.crt"))
    ///     .certificate_from(CertificateLoader::new().file("/tls/tls.crt").file("/tls/tls.key"));
    /// # Ok::<(), amqp_sasl::Error>(())
    /// ```
    #[must_use]
    pub fn certificate_from(mut self, loader: CertificateLoader) -> Self {
        self.settings_mut().certificate_loader = Some(loader);
        self.tls_mut().client_cert = None;
        self.with_fresh_hosts()
    }

    /// Uses your own rustls configuration. It is then an error to also set [`roots`](Self::roots),
    /// [`revocation_lists`](Self::revocation_lists) or [`certificate`](Self::certificate).
    ///
    /// By default, the dialer builds a configuration on the process's crypto provider, or on
    /// aws-lc-rs if no provider is installed.
    #[must_use]
    pub fn tls_config(mut self, config: Arc<ClientConfig>) -> Self {
        self.tls_mut().user_config = Some(config);
        self
    }

    /// Sets how TLS begins for an `amqps` URL. The default is [`Mode::Direct`].
    #[must_use]
    pub fn tls_mode(mut self, mode: Mode) -> Self {
        self.settings_mut().mode = mode;
        self
    }

    /// Sets the time limit for one round over the hosts, from DNS to the login or `open`. The
    /// default is 30 s. That default is raised if it is too short to give every host the address's
    /// `connection_timeout`.
    ///
    /// The time that is left is shared equally among the hosts not yet tried. A host that has been
    /// sent the credentials gets 5 s to answer, even if its share is smaller. That can make a round
    /// overrun `timeout`, except for the last round. By default there is only one round.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings_mut().timeout = Some(timeout);
        self
    }

    /// Allows sending a password or token to another machine without TLS, where anyone on the path
    /// can read it. Off by default.
    ///
    /// Cleartext to this machine needs no such permission, but a [connector](Self::connector) can
    /// forbid it. With a proxy, both the proxy and the broker must be on this machine.
    #[must_use]
    pub fn allow_cleartext(mut self, allow: bool) -> Self {
        self.settings_mut().allow_cleartext = Some(allow);
        self
    }

    /// Calls `observer` as each step is completed. It must not block.
    #[must_use]
    pub fn on_progress(mut self, observer: impl Fn(Progress<'_>) + Send + Sync + 'static) -> Self {
        self.settings_mut().observer = Some(Arc::new(observer));
        self
    }

    /// Uses the first of these mechanisms that the broker offers, and no mechanism that is not
    /// named. You can name any built-in mechanism. For XOAUTH2 and OAUTHBEARER, the password is the
    /// token.
    #[must_use]
    pub fn order(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings_mut().order =
            Some(names.into_iter().map(|name| name.into().to_ascii_uppercase()).collect());
        self
    }

    /// Skips SASL, for an AMQP 1.0 broker that has it switched off. Off by default. It is an error
    /// to also give credentials, since they would go unused.
    #[must_use]
    pub fn skip_sasl(mut self, skip: bool) -> Self {
        self.settings_mut().skip_sasl = Some(skip);
        self
    }

    /// Connects through this proxy. By default no proxy is used, and environment variables such as
    /// `https_proxy` are ignored. To obey them, pass [`Proxy::from_env`].
    #[must_use]
    pub fn proxy(mut self, proxy: impl Into<Option<Proxy>>) -> Self {
        self.settings_mut().proxy = proxy.into();
        self
    }

    /// Sets the largest WebSocket message to receive. By default there is no limit, and none is
    /// needed to save memory, since a message is passed on as it arrives. Broker-J puts a whole
    /// backlog into one message.
    #[cfg(feature = "websocket")]
    #[must_use]
    pub fn max_message_size(mut self, bytes: usize) -> Self {
        self.settings_mut().max_message_size = Some(bytes);
        self
    }

    /// Adds an HTTP header, such as `Authorization`, to the request that opens a WebSocket.
    ///
    /// The value is treated as a password. Without TLS, it is sent to another machine only with
    /// [`allow_cleartext`](Self::allow_cleartext). It is not sent after a redirect to another host
    /// or port.
    #[cfg(feature = "websocket")]
    #[must_use]
    pub fn websocket_header(
        mut self,
        name: impl Into<String>,
        value: impl Into<crate::Secret>,
    ) -> Self {
        self.settings_mut().websocket_headers.push((name.into(), value.into()));
        self
    }

    /// Tries the hosts in a random order, which spreads clients over them. By default they are
    /// tried as they are listed.
    #[must_use]
    pub fn shuffle(mut self, shuffle: bool) -> Self {
        self.settings_mut().retries.shuffle = shuffle;
        self
    }

    /// Sets how many more rounds over the hosts to make while the error
    /// [is retryable](crate::Error::is_retryable). The default is none. Each round has the whole
    /// [`timeout`](Self::timeout).
    #[must_use]
    pub fn retries(mut self, retries: u32) -> Self {
        let policy = &mut self.settings_mut().retries;
        (policy.count, policy.count_after_a_loss) = (retries, None);
        self
    }

    /// Sets the wait before the first retry, which then doubles up to `longest`. The defaults are
    /// 250 ms and 30 s. Random jitter shortens each wait by up to half.
    #[must_use]
    pub fn back_off(mut self, first: Duration, longest: Duration) -> Self {
        let back_off = &mut self.settings_mut().retries.back_off;
        (back_off.first, back_off.longest) = (first, longest);
        self
    }

    /// Sets how many redirects [`open`](Self::open) follows from one host. The default is none,
    /// since the credentials go wherever the broker says. A redirect from TLS to plaintext is never
    /// followed.
    ///
    /// If this is above zero, `open` takes half a second longer, because it waits to see whether a
    /// redirect follows the peer's open.
    #[cfg(feature = "connection")]
    #[must_use]
    pub fn max_redirects(mut self, redirects: u32) -> Self {
        self.settings_mut().max_redirects = redirects;
        self
    }

    /// Saves round trips when reconnecting over TLS. Off by default.
    ///
    /// The dialer remembers which mechanisms each host offered. The next attempt sends the AMQP 1.0
    /// login without waiting for the offer, and also sends `open` if the mechanism allows that.
    ///
    /// The dialer connects again without pipelining if the offer has changed, or if the peer hangs
    /// up, stalls for 5 s or asks for the login again. A wrong password may then have been tried
    /// twice.
    #[must_use]
    pub fn pipeline_redials(mut self, pipeline: bool) -> Self {
        self.settings_mut().pipeline_redials = pipeline;
        self
    }
}

impl fmt::Debug for Dialer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let hosts: Vec<_> =
            self.host_states.iter().map(|host_state| host_state.host.to_string()).collect();
        f.debug_struct("Dialer")
            .field("hosts", &hosts)
            .field("timeout", &self.round_timeout())
            .finish_non_exhaustive()
    }
}
