//! Parses an address. Nothing here connects or opens a file.

use std::{fmt, net::IpAddr, path::PathBuf, str::FromStr, time::Duration};

use super::back_off::BackOff;
use crate::{Error, Secret};

pub(super) mod authority;
mod azure;
mod failover;
mod parameters;
mod query;
mod show;
pub(super) mod uri;

const MAX_LENGTH: usize = 256 * 1024;
const MAX_HOSTS: usize = 64;

/// The address of a broker, as its console shows it.
///
/// | form | example |
/// |---|---|
/// | AMQP | `amqps://alice:secret@broker:5671/vhost?heartbeat=30`; also `amqp`, `amqp+ssl` |
/// | WebSocket | `wss://broker/path`; also `ws`, `amqpws`, `amqpwss` |
/// | several hosts | `failover:(amqps://a,amqps://b)?jms.username=alice&jms.password=secret` |
/// | Azure | `Endpoint=sb://NAME.servicebus.windows.net/;SharedAccessKeyName=..;SharedAccessKey=..` |
///
/// The dialer applies the parameters of RabbitMQ and Qpid JMS for logins, TLS, limits and failover.
/// It also applies `connection_name` and `allow_cleartext`. Parameters for sessions and links are
/// [kept for you to read](Self::parameters). Any other parameter is an error that names it.
///
/// **An address can name local files**, which the dialer reads: `cacertfile`, `certfile`,
/// `keyfile`, a key store or a trust store. Do not dial an address from someone you do not trust.
///
/// The user, the password and the virtual host are percent-decoded once. `Display`, `Debug` and
/// parse errors show no secret. With the feature `serde`, a `Url` deserializes from a string.
///
/// An address has at most 256 KiB and 64 hosts. The getters describe the first host.
///
/// ```
/// let url: amqp_sasl::dial::Url = "amqps://alice:p%40ss@[::1]".parse()?;
/// assert_eq!((url.user(), url.host(), url.port()), ("alice", "::1", 5671));
/// # Ok::<(), amqp_sasl::Error>(())
/// ```
#[derive(Clone)]
pub struct Url {
    /// There is always at least one host.
    pub(super) hosts: Vec<Host>,
    pub(super) retries: Retries,
}

/// In which order, and how often, the hosts are tried.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Retries {
    pub(super) shuffle: bool,
    pub(super) count: u32,
    /// The number of retries after a lost connection, if the address sets that apart from `count`.
    pub(super) count_after_a_loss: Option<u32>,
    pub(super) back_off: BackOff,
}

impl Retries {
    #[cfg(feature = "lapin")]
    pub(super) fn after_a_loss(self) -> Self {
        Self { count: self.count_after_a_loss.unwrap_or(self.count), ..self }
    }

    /// Returns the pause before each retry.
    pub(super) fn pauses(self) -> impl Iterator<Item = Duration> {
        (0..self.count).map(move |retry| self.back_off.delay(retry))
    }
}

/// All that an address says of one host.
#[derive(Clone, Default)]
pub(super) struct Host {
    pub(super) name: String,
    pub(super) port: u16,
    pub(super) tls: bool,
    pub(super) websocket_path: Option<String>,
    pub(super) user: String,
    pub(super) password: Option<Secret>,
    /// The password is an Azure access key, which must be sent by PLAIN.
    pub(super) password_is_a_key: bool,
    pub(super) mechanisms: Vec<String>,
    /// Use the first of `mechanisms` that is offered, rather than the strongest.
    pub(super) mechanisms_are_ranked: bool,
    pub(super) skip_sasl: bool,
    pub(super) virtual_host: Option<String>,
    /// The hostname to send in `sasl-init` and `open`, with no `vhost:` prefix added.
    pub(super) hostname: Option<String>,
    pub(super) tls_name: Option<String>,
    pub(super) files: Files,
    pub(super) timeout: Option<Duration>,
    /// Zero switches heartbeats off.
    pub(super) idle_timeout: Option<Duration>,
    pub(super) channel_max: Option<u16>,
    pub(super) max_frame_size: Option<u32>,
    pub(super) connection_name: Option<String>,
    pub(super) allow_cleartext: bool,
    kept: Vec<(String, Secret)>,
}

#[derive(Clone, Default)]
pub(super) struct Files {
    pub(super) ca: Option<PathBuf>,
    pub(super) ca_password: Option<Secret>,
    pub(super) certificate: Option<PathBuf>,
    pub(super) key: Option<PathBuf>,
    pub(super) key_password: Option<Secret>,
}

impl Url {
    /// Sets the password for every host. Use this if you keep the password out of the address.
    #[must_use]
    pub fn with_password(mut self, password: impl Into<Secret>) -> Self {
        let password = password.into();
        for host in &mut self.hosts {
            host.password = Some(password.clone());
        }
        self
    }

    /// Like [`with_password`](Self::with_password), but only for the hosts that name a user or a
    /// mechanism and have no password.
    #[must_use]
    pub fn with_default_password(mut self, password: impl Into<Secret>) -> Self {
        let password = password.into();
        for host in &mut self.hosts {
            if !host.user.is_empty() || !host.mechanisms.is_empty() {
                host.password.get_or_insert_with(|| password.clone());
            }
        }
        self
    }

    /// Sets the password for the files in `certfile`, `keyfile` and `cacertfile`. Use this if you
    /// keep that password out of the address. A trust store whose password is in the address keeps
    /// that password.
    #[must_use]
    pub fn with_key_password(mut self, password: impl Into<Secret>) -> Self {
        let password = password.into();
        for host in &mut self.hosts {
            if host.files.ca_password.is_none() || host.files.ca_password == host.files.key_password
            {
                host.files.ca_password = Some(password.clone());
            }
            host.files.key_password = Some(password.clone());
        }
        self
    }

    /// Returns a separate `Url` for each host, in the order in which they are listed.
    pub fn hosts(&self) -> impl Iterator<Item = Self> {
        self.hosts.iter().cloned().map(Self::of)
    }

    /// Whether TLS is used.
    pub fn is_tls(&self) -> bool {
        self.first().tls
    }

    /// The user name, or Azure's `SharedAccessKeyName`. Empty if there is none.
    pub fn user(&self) -> &str {
        &self.first().user
    }

    /// The password, or Azure's key.
    pub fn password(&self) -> Option<&Secret> {
        self.first().password.as_ref()
    }

    /// The host name, or an address without brackets.
    pub fn host(&self) -> &str {
        &self.first().name
    }

    /// The port: by default 5672, or 5671 with TLS; for WebSocket 80 or 443.
    pub fn port(&self) -> u16 {
        self.first().port
    }

    /// The virtual host: the path of an AMQP URL without its first slash, or the parameter
    /// `amqp.vhost`. `None` if both are empty.
    pub fn virtual_host(&self) -> Option<&str> {
        self.first().virtual_host.as_deref()
    }

    /// The hostname to send in AMQP 1.0's `open`.
    ///
    /// It is `amqp.vhost` if that is set. For a virtual host in the path, it is `vhost:NAME`, as
    /// RabbitMQ expects. Otherwise it is the host.
    pub fn open_hostname(&self) -> String {
        self.first().open_hostname()
    }

    /// Returns the `tune-ok` for a server's `tune` in AMQP 0-9-1. Each limit is the lower of the
    /// server's and the address's. The heartbeat is the address's, if it has one.
    #[cfg(feature = "amqp091")]
    pub fn tune(&self, server: crate::amqp091::Tune) -> crate::amqp091::Tune {
        self.first().tune(server)
    }

    /// The idle time-out to announce: `heartbeat`, or half of `amqp.idleTimeout`. Zero means no
    /// heartbeats.
    pub fn idle_timeout(&self) -> Option<Duration> {
        self.first().idle_timeout
    }

    /// The highest channel: `channel_max`.
    pub fn channel_max(&self) -> Option<u16> {
        self.first().channel_max
    }

    /// The largest frame to receive: `frame_max` or `amqp.maxFrameSize`.
    pub fn max_frame_size(&self) -> Option<u32> {
        self.first().max_frame_size
    }

    /// The time limit for connecting and logging in to this host: `connection_timeout` or
    /// `transport.connectTimeout`.
    pub fn connection_timeout(&self) -> Option<Duration> {
        self.first().timeout
    }

    /// The name for the broker to show: `connection_name`.
    pub fn connection_name(&self) -> Option<&str> {
        self.first().connection_name.as_deref()
    }

    /// The parameters that belong to the layer above, such as `heartbeat`,
    /// `jms.prefetchPolicy.all` or Azure's `EntityPath`. A value may be a secret.
    pub fn parameters(&self) -> impl Iterator<Item = (&str, &str)> {
        let kept = self.first().kept.iter();
        kept.map(|(name, value)| (name.as_str(), value.to_str().unwrap_or_default()))
    }

    /// The value of one of the [`parameters`](Self::parameters). Letter case does not matter.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        self.parameters().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    fn first(&self) -> &Host {
        &self.hosts[0]
    }

    pub(super) fn of(host: Host) -> Self {
        Self { hosts: vec![host], retries: Retries::default() }
    }
}

impl Host {
    pub(super) fn default_port(&self) -> u16 {
        match (self.tls, &self.websocket_path) {
            (false, None) => 5672,
            (true, None) => 5671,
            (false, Some(_)) => 80,
            (true, Some(_)) => 443,
        }
    }

    pub(super) fn open_hostname(&self) -> String {
        match (&self.hostname, &self.virtual_host) {
            (Some(hostname), _) => hostname.clone(),
            (None, Some(name)) => format!("vhost:{name}"),
            (None, None) => self.name.clone(),
        }
    }

    /// Returns the host's name, or `None` if it is an IP address.
    pub(super) fn dns_name(&self) -> Option<&str> {
        self.name.parse::<IpAddr>().is_err().then_some(&self.name)
    }

    #[cfg(feature = "amqp091")]
    pub(super) fn tune(&self, server: crate::amqp091::Tune) -> crate::amqp091::Tune {
        // 4096 is the smallest frame size that AMQP 0-9-1 allows.
        let frame_max = self.max_frame_size.map_or(0, |size| size.max(4096));
        let ours = crate::amqp091::Tune::new(self.channel_max.unwrap_or(0), frame_max, 0);
        let mut tune = server.within(ours);
        if let Some(idle) = self.idle_timeout {
            tune.heartbeat = idle.as_millis().div_ceil(1000).try_into().unwrap_or(u16::MAX);
        }
        tune
    }
}

impl fmt::Display for Host {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&authority::join(&self.name, self.port))
    }
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        parse(text.trim()).map_err(|reason| Error::invalid("URL", reason))
    }
}

/// Why an address is invalid. The text never quotes a value, or a name that could be part of a
/// password.
type Reason = String;

fn parse(text: &str) -> Result<Url, Reason> {
    if text.len() > MAX_LENGTH {
        return Err("it is longer than 256 KiB".into());
    }
    if text.starts_with(['"', '\'']) {
        return Err("it is in quotes, as an env file can leave them: take them away".into());
    }
    if azure::is_connection_string(text) {
        return Ok(Url::of(azure::parse(text)?));
    }
    failover::parse(text)
}

fn strip_prefix_in_any_case<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    let (head, rest) = text.split_at_checked(prefix.len())?;
    head.eq_ignore_ascii_case(prefix).then_some(rest)
}
