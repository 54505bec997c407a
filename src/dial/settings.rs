//! What the user has set on a dialer. Where a setting is `None`, the address decides.

use std::{sync::Arc, time::Duration};

use super::{Progress, Proxy, tls_settings::TlsSettings, url::Retries};
use crate::{
    SaslConnector,
    mechanism::SecretSource,
    tls::{CertificateLoader, Mode},
};

#[derive(Clone, Default)]
pub(super) struct Settings {
    /// Starts with the values from the address, which apply to all its hosts.
    pub(super) retries: Retries,
    pub(super) timeout: Option<Duration>,
    pub(super) observer: Option<Arc<Observer>>,
    // The path to the broker.
    pub(super) connect_to: Option<(String, u16)>,
    pub(super) proxy: Option<Proxy>,
    #[cfg(feature = "websocket")]
    pub(super) max_message_size: Option<usize>,
    #[cfg(feature = "websocket")]
    pub(super) websocket_headers: Vec<(String, crate::Secret)>,
    #[cfg(feature = "connection")]
    pub(super) max_redirects: u32,
    // TLS.
    pub(super) tls_name: Option<String>,
    pub(super) tls: TlsSettings,
    pub(super) roots_loader: Option<CertificateLoader>,
    pub(super) certificate_loader: Option<CertificateLoader>,
    pub(super) mode: Mode,
    // The login.
    pub(super) connector: Option<SaslConnector>,
    pub(super) secret_source: Option<SecretSource>,
    pub(super) order: Option<Vec<String>>,
    pub(super) skip_sasl: Option<bool>,
    pub(super) hostname: Option<String>,
    pub(super) allow_cleartext: Option<bool>,
    pub(super) pipeline_redials: bool,
    pub(super) connection_name: Option<String>,
    /// The idle time-out to announce to a host whose address names none.
    pub(super) default_idle_timeout: Option<Duration>,
}

type Observer = dyn Fn(Progress<'_>) + Send + Sync;

impl Settings {
    pub(super) fn report(&self, progress: Progress<'_>) {
        if let Some(observer) = &self.observer {
            observer(progress);
        }
    }

    /// Returns the secret source for logins. It was given either to the dialer, or to a mechanism
    /// of the user's connector.
    pub(super) fn secret_source(&self) -> Option<&SecretSource> {
        match &self.connector {
            Some(given) => given.candidates().find_map(|one| one.mechanism.secret_source()),
            None => self.secret_source.as_ref(),
        }
    }
}
