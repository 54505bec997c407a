//! Opens an AMQP 1.0 connection after the login, and follows redirects.

use std::{error::Error as StdError, sync::Arc, time::Duration};

use tokio::time::Instant;

use super::{
    Dialer, Progress,
    attempt::Attempt,
    attempt_error::AttemptError,
    deadlines,
    pipelining::pipelined_if_known,
    retry::RetryPolicy,
    steps::{self, Purpose},
    url::{Host, authority, uri},
};
use crate::{
    Error, Step,
    connection::{Connection, ConnectionError, ConnectionOptions, ErrorCondition, Redirect},
};

impl Dialer {
    /// Connects, logs in by AMQP 1.0, and opens the connection.
    ///
    /// What `options` leaves unset is taken from the address: the
    /// [hostname](super::Url::open_hostname), the idle time-out, the frame size, the highest
    /// channel and the connection's name.
    ///
    /// ```no_run
    /// use amqp_sasl::{connection::ConnectionOptions, dial::Dialer};
    ///
    /// # async fn f() -> std::io::Result<()> {
    /// let dialer = Dialer::new("amqps://alice:secret@broker.example/orders".parse()?);
    /// let connection = dialer.open(&ConnectionOptions::new("my-client")).await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// The errors of [`connect`](Self::connect), wrapped in [`ConnectionError::Transport`], and the
    /// errors of [`ConnectionOptions::open`].
    pub async fn open(&self, options: &ConnectionOptions) -> Result<Connection, ConnectionError> {
        self.retry(RetryPolicy::of(self), |attempt| open_or_follow(attempt, options)).await
    }
}

pub(super) async fn open_or_follow(
    mut attempt: Attempt,
    options: &ConnectionOptions,
) -> Result<Connection, ConnectionError> {
    let limit = attempt.plan.settings.max_redirects;
    let mut result = pipelined_if_known(attempt.clone(), |attempt| open(attempt, options)).await;
    if limit == 0 {
        return result;
    }
    let mut followed = 0;
    loop {
        let refusal = match unless_redirected(result, &attempt).await {
            Err(ConnectionError::Peer(refusal)) => refusal,
            other => return other,
        };
        let next = match refusal.redirect() {
            None => return Err(ConnectionError::Peer(refusal)),
            Some(_) if followed == limit => Err("there are too many redirects"),
            Some(redirect) => follow(&attempt.plan.host, redirect),
        };
        attempt.plan = attempt.plan.redirected(next.map_err(|why| not_followed(&refusal, why))?);
        tracing::info!(to = attempt.plan.host_port, "following a redirect");
        attempt.report(Progress::Redirected(&attempt.plan.host_port));
        result = open(attempt.clone(), options).await;
        followed += 1;
    }
}

/// Waits briefly for a close after the peer's open, and returns its error. A broker redirects by
/// sending a normal open and then a close, and only some brokers announce that close in the open.
async fn unless_redirected(
    opened: Result<Connection, ConnectionError>,
    attempt: &Attempt,
) -> Result<Connection, ConnectionError> {
    const REDIRECT_WAIT: Duration = Duration::from_millis(500);

    let connection = opened?;
    let wait = deadlines::share(attempt.time.share, 2, REDIRECT_WAIT, Instant::now());
    if let Ok(closed) = wait.bound(connection.monitor().closed()).await {
        closed?;
    }
    Ok(connection)
}

fn not_followed(redirect: &ErrorCondition, why: &str) -> ConnectionError {
    let theirs = redirect.description().map(|text| format!("; {text}")).unwrap_or_default();
    ConnectionError::Peer(
        redirect.clone().with_description(format!("not followed: {why}{theirs}")).into(),
    )
}

async fn open(
    attempt: Attempt,
    options: &ConnectionOptions,
) -> Result<Connection, ConnectionError> {
    let (io, connector) = steps::open_transport(&attempt, Purpose::LogIn).await?;
    let (options, context) = (filled_in(options, &attempt.plan.host), io.context());
    let pipelines = attempt.expected_offer.is_some();
    let mut deadline = connector.settings.deadline();
    let opened = if pipelines
        && connector.best(&context).is_ok_and(|best| best.properties.is_single_message())
    {
        deadline.bound(Box::pin(options.open_pipelined(&connector, io, context))).await
    } else {
        let stream = steps::log_in(&attempt, io, &connector).await?;
        if !attempt.plan.host.skip_sasl {
            attempt.report(Progress::LoggedIn);
        }
        if !pipelines {
            deadline = attempt.time.for_open();
        }
        let expiry = stream.negotiated().expiry();
        deadline.bound(async { Ok(options.open(stream).await?.logged_in_until(expiry)) }).await
    };
    opened.map_err(|_| Error::timeout(Step::Open, deadline))?
}

fn filled_in(options: &ConnectionOptions, host: &Host) -> ConnectionOptions {
    let (chosen, mut options) = (options.explicitly_set, options.clone());
    if options.get_open().hostname().is_none() {
        options = options.hostname(host.open_hostname());
    }
    if let Some(timeout) = host.idle_timeout.filter(|idle| !chosen.idle_timeout && !idle.is_zero())
    {
        options = options.idle_timeout(timeout);
    }
    if let Some(size) = host.max_frame_size.filter(|_| !chosen.max_frame_size) {
        options = options.max_frame_size(size);
    }
    if let Some(channel) = host.channel_max.filter(|_| !chosen.channel_max) {
        options = options.channel_max(channel);
    }
    if let Some(name) = &host.connection_name
        && options.get_open().property("connection_name").is_none()
    {
        options = options.property("connection_name", name.as_str());
    }
    options.names_virtual_host = host.virtual_host.is_some();
    options
}

/// Returns the host that a redirect from `from` leads to, or the reason not to follow it.
fn follow(from: &Host, redirect: Redirect<'_>) -> Result<Host, &'static str> {
    let mut host = from.clone();
    host.name = authority::host(redirect.network_host()).map_err(|_| "its host is invalid")?;
    if let Some(scheme) = redirect.scheme() {
        let (tls, websocket) = uri::scheme(scheme).ok_or("its scheme is unknown")?;
        if from.tls && !tls {
            return Err("it leads from TLS to plaintext");
        }
        host.tls = tls;
        host.websocket_path = websocket.then(|| host.websocket_path.take().unwrap_or("/".into()));
    }
    if let (Some(old), Some(new)) = (&mut host.websocket_path, redirect.path()) {
        *old = format!("/{}", new.trim_start_matches('/'));
    }
    host.port = redirect.port().unwrap_or(host.default_port());
    // The redirect's hostname is for TLS, `sasl-init` and `open` (AMQP 1.0, section 2.8.16). If the
    // user named a virtual host, that is kept for `sasl-init` and `open`.
    if let Some(hostname) = redirect.hostname() {
        host.tls_name = authority::host(hostname).ok();
        if host.virtual_host.is_none() {
            host.hostname = Some(hostname.into());
        }
    }
    Ok(host)
}

impl AttemptError for ConnectionError {
    fn as_crate_error(&self) -> Option<&Error> {
        let Self::Transport(error) = self else { return None };
        Some(error)
    }

    fn as_crate_error_mut(&mut self) -> Option<&mut Error> {
        let Self::Transport(error) = self else { return None };
        Arc::get_mut(error)
    }

    fn is_retryable(&self) -> bool {
        self.is_retryable()
    }

    fn is_late_refusal(&self) -> bool {
        matches!(self, Self::Peer(error) if error.condition() == "amqp:unauthorized-access")
    }

    fn is_same_on_every_host(&self) -> bool {
        self.is_late_refusal()
            || matches!(self, Self::Unsendable(_))
            || self.as_crate_error().is_some_and(Error::is_same_on_every_host)
    }

    fn as_dyn(&self) -> &(dyn StdError + Send + Sync + 'static) {
        self
    }

    fn into_dyn(self) -> Box<dyn StdError + Send + Sync> {
        self.into()
    }
}
