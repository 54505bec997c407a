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

/// Takes a client from an address to an authenticated stream. Made to be reused: it keeps SCRAM's
/// keys and TLS sessions.
///
/// With a password it uses [the strongest password mechanism](SaslConnector::with_password).
/// Without one it uses EXTERNAL if it has a client certificate, and otherwise ANONYMOUS. Sockets
/// have `TCP_NODELAY`, and keep-alive after 60 s.
///
/// Of several hosts it takes the first that works. A refused credential ends the search, lest it
/// lock the account.
///
/// Only the address starts TLS. Without TLS, a client certificate or an in-band mode is an error,
/// and the other TLS settings are not used. Where a setting and a parameter of the address say the
/// same thing, the setting wins; two sources of certificates are an error.
#[derive(Clone)]
pub struct Dialer {
    /// Never empty.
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

    /// Drops what is cached for each host, after a change to the settings that it was made from.
    fn with_fresh_hosts(mut self) -> Self {
        let rebuild =
            |host_state: &Arc<HostState>| HostState::new(host_state.host.clone(), &self.settings);
        self.host_states = self.host_states.iter().map(rebuild).collect();
        self
    }

    /// Takes the password or token from `source`, in place of any in the address.
    ///
    /// It is fetched before each attempt, and nothing is dialled without it. After a refusal the
    /// source is asked once more, and again at each [retry](Self::retries). When the source lets a
    /// refused secret be sent again, that round begins with the host after the one that refused.
    ///
    /// With no user name it is sent as a token: by PLAIN, as RabbitMQ takes a JWT, or else by
    /// XOAUTH2 or OAUTHBEARER.
    #[must_use]
    pub fn secret_source(mut self, source: SecretSource) -> Self {
        self.settings_mut().secret_source = Some(source);
        self.with_fresh_hosts()
    }

    /// Sets the name that the broker shows for the connection: the property `connection_name` of
    /// `start-ok` and of `open`, unless you set that yourself. By default there is none.
    #[must_use]
    pub fn connection_name(mut self, name: impl Into<String>) -> Self {
        self.settings_mut().connection_name = Some(name.into());
        self
    }

    /// Logs in with this connector, in place of the URL's credentials. Its time-out gives way to
    /// the dialer's.
    #[must_use]
    pub fn connector(mut self, connector: SaslConnector) -> Self {
        self.settings_mut().connector = Some(connector);
        self
    }

    /// Connects to this host and port in place of the URL's, as through a tunnel.
    #[must_use]
    pub fn address(mut self, host: impl Into<String>, port: u16) -> Self {
        self.settings_mut().connect_to = Some((host.into(), port));
        self
    }

    /// Sets the name that the certificate must have. The default is the URL's host.
    #[must_use]
    pub fn tls_name(mut self, name: impl Into<String>) -> Self {
        self.settings_mut().tls_name = Some(name.into());
        self
    }

    /// Sets the hostname in `sasl-init` and `open`. The default for `sasl-init` is the connector's,
    /// or else `amqp.vhost`, or else the URL's host unless that is an address. For `open` it is
    /// [`Url::open_hostname`].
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

    /// Like [`roots`](Self::roots), with the CAs that `loader` reads. Its files are read for each
    /// attempt, off the executor, so the next dial uses a file that has changed.
    #[must_use]
    pub fn roots_from(mut self, loader: CertificateLoader) -> Self {
        self.settings_mut().roots_loader = Some(loader);
        self.tls_mut().roots = None;
        self.with_fresh_hosts()
    }

    /// Refuses the brokers whose certificates these lists revoke. By default none is checked.
    ///
    /// Each CA in a broker's chain then needs a list, or the broker is refused. Of several from one
    /// CA the newest counts. One that is past its next update still counts.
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
    /// Its files are read for each attempt, as those of [`roots_from`](Self::roots_from) are.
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

    /// Uses your own rustls configuration, with which [`roots`](Self::roots),
    /// [`revocation_lists`](Self::revocation_lists) and [`certificate`](Self::certificate) are
    /// errors. By default one is built on the process's
    /// crypto provider, or on aws-lc-rs if none is installed.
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

    /// Sets the deadline for one pass over the hosts, from DNS to the login or `open`. The default
    /// is 30 s, or more if the address's `connection_timeout` needs it.
    ///
    /// Each host has an equal share of what is left when its turn comes, but 5 s for its verdict on
    /// the credentials. That may prolong a pass, unless it is the last.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.settings_mut().timeout = Some(timeout);
        self
    }

    /// Lets a password or token cross an unencrypted link to another machine, where anyone on the
    /// path can read it. Off by default. Through a proxy, a link is local only if both the proxy
    /// and the broker are.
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

    /// Uses the first of these mechanisms that is offered, and none that is not named. Any built-in
    /// one will do; for XOAUTH2 and OAUTHBEARER the password is the token.
    #[must_use]
    pub fn order(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.settings_mut().order =
            Some(names.into_iter().map(|name| name.into().to_ascii_uppercase()).collect());
        self
    }

    /// Does without SASL, for an AMQP 1.0 broker that has it switched off. Off by default. With
    /// credentials, which would go unused, it is an error.
    #[must_use]
    pub fn skip_sasl(mut self, skip: bool) -> Self {
        self.settings_mut().skip_sasl = Some(skip);
        self
    }

    /// Goes through this proxy. By default there is none, whatever the environment says; to obey
    /// that, pass [`Proxy::from_env`].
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
    /// The value is treated as a password. Without TLS it goes to another machine only with
    /// [`allow_cleartext`](Self::allow_cleartext), and no redirect takes it to another host or port.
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

    /// Sets how many more passes over the hosts to make while the error
    /// [is retryable](crate::Error::is_retryable). The default is none. Each pass has the whole
    /// [`timeout`](Self::timeout).
    #[must_use]
    pub fn retries(mut self, retries: u32) -> Self {
        let policy = &mut self.settings_mut().retries;
        (policy.count, policy.count_after_a_loss) = (retries, None);
        self
    }

    /// Sets the wait before the first retry, which then doubles up to `longest`. The defaults are
    /// 250 ms and 30 s. Each wait is cut by up to half, at random.
    #[must_use]
    pub fn back_off(mut self, first: Duration, longest: Duration) -> Self {
        let back_off = &mut self.settings_mut().retries.back_off;
        (back_off.first, back_off.longest) = (first, longest);
        self
    }

    /// Sets how many redirects [`open`](Self::open) follows from one host. The default is none,
    /// since the credentials go wherever the broker says. None is followed from TLS to plaintext.
    ///
    /// With any, `open` takes half a second longer, in case a redirect follows the peer's open.
    #[cfg(feature = "connection")]
    #[must_use]
    pub fn max_redirects(mut self, redirects: u32) -> Self {
        self.settings_mut().max_redirects = redirects;
        self
    }

    /// Remembers the offer of each host that it reaches by TLS, and on the next attempt sends the
    /// AMQP 1.0 login, and `open` if it can, without waiting for it. Off by default.
    ///
    /// If the offer has changed, or the peer hangs up, stalls for 5 s or asks for the login again,
    /// the dialer connects again and takes a step at a time.
    /// A wrong password may then have been tried twice.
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
