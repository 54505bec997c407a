//! Combines the dialer's settings with one host of the address.

use std::sync::Arc;

use super::{offer_cache::OfferCache, settings::Settings, tls_files::TlsFileCache, url::Host};
use crate::{
    SaslConnector,
    mechanism::{ClientSecret, SecretSource},
};

/// One host of the address, with the caches that are kept between attempts on that host.
pub(super) struct HostState {
    pub(super) host: Host,
    pub(super) password: Option<ClientSecret<SecretSource>>,
    /// The default connector for `password`. It is built once for each host, so that SCRAM's
    /// derived keys are cached across dials.
    pub(super) with_password: Option<SaslConnector>,
    pub(super) offers: OfferCache,
    pub(super) files: TlsFileCache,
}

impl HostState {
    pub(super) fn new(host: Host, settings: &Settings) -> Arc<Self> {
        let password = settings.secret_source.clone().map(ClientSecret::Fetched);
        let password = password.or_else(|| host.password.clone().map(ClientSecret::Fixed));
        let with_password = password.as_ref().map(|it| SaslConnector::preset(&host.user, it));
        let (offers, files) = (OfferCache::default(), TlsFileCache::default());
        Arc::new(Self { host, password, with_password, offers, files })
    }
}

/// Everything needed to dial one host. A plan never changes once it is made.
pub(super) struct Plan {
    pub(super) settings: Arc<Settings>,
    pub(super) host_state: Arc<HostState>,
    /// The host from the address, with the dialer's settings applied.
    pub(super) host: Host,
    /// The host as `name:port`, for logs and errors.
    pub(super) host_port: String,
    /// The host and port to open the socket to. `Dialer::address` can make this differ from `host`.
    pub(super) connect_to: (String, u16),
}

impl Plan {
    pub(super) fn new(settings: &Arc<Settings>, host_state: &Arc<HostState>) -> Arc<Self> {
        Self::join(settings, host_state, host_state.host.clone(), settings.connect_to.clone())
    }

    /// Returns the plan for a redirect's target. `Dialer::address` is not applied, because it leads
    /// to the host that sent the redirect.
    #[cfg(feature = "connection")]
    pub(super) fn redirected(&self, to: Host) -> Arc<Self> {
        Self::join(&self.settings, &self.host_state, to, None)
    }

    /// Applies `settings` to `host`. A setting overrides both the address and a redirect.
    fn join(
        settings: &Arc<Settings>,
        host_state: &Arc<HostState>,
        mut host: Host,
        connect_to: Option<(String, u16)>,
    ) -> Arc<Self> {
        host.tls_name = settings.tls_name.clone().or(host.tls_name);
        host.hostname = settings.hostname.clone().or(host.hostname);
        host.connection_name = settings.connection_name.clone().or(host.connection_name);
        host.idle_timeout = host.idle_timeout.or(settings.default_idle_timeout);
        host.skip_sasl = settings.skip_sasl.unwrap_or(host.skip_sasl);
        host.allow_cleartext = settings.allow_cleartext.unwrap_or(host.allow_cleartext);
        if let Some(order) = &settings.order {
            (host.mechanisms, host.mechanisms_are_ranked) = (order.clone(), true);
        }
        Arc::new(Self {
            settings: settings.clone(),
            host_state: host_state.clone(),
            host_port: host.to_string(),
            connect_to: connect_to.unwrap_or_else(|| (host.name.clone(), host.port)),
            host,
        })
    }

    /// Whether the user has given anything to log in with, other than a certificate.
    pub(super) fn has_login(&self) -> bool {
        self.settings.connector.is_some()
            || self.host_state.password.is_some()
            || !self.host.user.is_empty()
            || !self.host.mechanisms.is_empty()
    }

    /// Whether there is a secret with no user name, which must be a token.
    pub(super) fn has_token(&self) -> bool {
        let source_gives_user =
            self.settings.secret_source.as_ref().is_some_and(|it| it.gives_user());
        self.host_state.password.is_some() && self.host.user.is_empty() && !source_gives_user
    }

    /// Whether a redial may send the credentials before the broker has spoken. That needs TLS,
    /// which proves that the peer is the broker we know.
    pub(super) fn pipelines_redials(&self) -> bool {
        self.settings.pipeline_redials && self.host.tls
    }
}
