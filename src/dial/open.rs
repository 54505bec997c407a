//! On from the login to an open connection, and after redirects.

use std::{sync::Arc, time::Duration};

use super::{
    Dialer, Progress,
    hosts::{Failure, search},
    redial,
    url::{Host, authority, uri},
    visit::Visit,
};
use crate::{
    Error, Step,
    connection::{Connection, ConnectionError, ConnectionOptions, ErrorCondition, Redirect},
};

impl Dialer {
    /// Connects, logs in by AMQP 1.0, and opens the connection.
    ///
    /// What `options` leaves unset is taken from the address: the
    /// [hostname](super::Url::open_hostname), the idle time-out, the frame size and the highest
    /// channel.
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
    /// Those of [`connect`](Self::connect) as [`ConnectionError::Transport`], and those of
    /// [`ConnectionOptions::open`].
    pub async fn open(&self, options: &ConnectionOptions) -> Result<Connection, ConnectionError> {
        search(self, |visit| open_or_follow(visit, options)).await
    }
}

async fn open_or_follow(
    mut visit: Visit<'_>,
    options: &ConnectionOptions,
) -> Result<Connection, ConnectionError> {
    let limit = visit.dialer.max_redirects;
    let attempt = |visit| redial::attempt(visit, |visit| open(visit, options));
    if limit == 0 {
        return attempt(visit).await;
    }
    let mut result = attempt(visit.clone()).await;
    let mut followed = 0;
    loop {
        let refusal = match unless_redirected(result, &visit).await {
            Err(ConnectionError::Peer(refusal)) => refusal,
            other => return other,
        };
        let next = match refusal.redirect() {
            None => return Err(ConnectionError::Peer(refusal)),
            Some(_) if followed == limit => Err("there are too many redirects"),
            Some(redirect) => follow(&visit.host, redirect),
        };
        visit.host = next.map_err(|why| not_followed(&refusal, why))?;
        visit.address = None;
        visit.report(Progress::Redirected(&visit.host.to_string()));
        result = open(visit.clone(), options).await;
        followed += 1;
    }
}

/// By the standard, a broker redirects with an ordinary open and then a close, and only some say
/// in the open that the close is coming.
async fn unless_redirected(
    opened: Result<Connection, ConnectionError>,
    visit: &Visit<'_>,
) -> Result<Connection, ConnectionError> {
    const GRACE: Duration = Duration::from_millis(500);

    let connection = opened?;
    if let Ok(closed) =
        visit.deadline.share(0.5, Some(GRACE)).bound(connection.monitor().closed()).await
    {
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
    mut visit: Visit<'_>,
    options: &ConnectionOptions,
) -> Result<Connection, ConnectionError> {
    let (transport, connector) = visit.reach().await?;
    let (options, context) = (filled_in(options, &visit.host), transport.context());
    let in_one_flight = visit.expected_offer.is_some()
        && connector.best(&context).is_ok_and(|best| best.properties.is_single_message());
    let opened = if in_one_flight {
        visit.deadline.bound(Box::pin(options.open_pipelined(&connector, transport, context))).await
    } else {
        let stream = visit.log_in(transport, &connector).await?;
        if !visit.host.skip_sasl {
            visit.report(Progress::LoggedIn);
        }
        visit.deadline.bound(options.open(stream)).await
    };
    let opened = opened.map_err(|_| Error::timeout(Step::Open, visit.deadline))?;
    opened.map_err(|error| with_hint(error, &visit.host))
}

fn filled_in(options: &ConnectionOptions, host: &Host) -> ConnectionOptions {
    let (chosen, mut options) = (options.chosen, options.clone());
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
    options
}

/// The connection layer knows a virtual host only by RabbitMQ's prefix.
fn with_hint(error: ConnectionError, host: &Host) -> ConnectionError {
    match error.ours() {
        Some(&Error::HungUp { step: step @ Step::Open, mid_frame, hint: None })
            if host.virtual_host.is_some() =>
        {
            let hint = Some("the virtual host may not exist, or be closed to this user");
            Error::HungUp { step, mid_frame, hint }.into()
        }
        _ => error,
    }
}

/// Where a redirect from `from` leads, or why we do not go there.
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
    // AMQP 1.0, section 2.8.16. A virtual host of the user's own choosing stays.
    if let Some(hostname) = redirect.hostname() {
        host.tls_name = authority::host(hostname).ok();
        if host.virtual_host.is_none() {
            host.hostname = Some(hostname.into());
        }
    }
    Ok(host)
}

impl Failure for ConnectionError {
    fn wrap(error: Error) -> Self {
        error.into()
    }

    fn ours(&self) -> Option<&Error> {
        let Self::Transport(error) = self else { return None };
        Some(error)
    }

    fn ours_mut(&mut self) -> Option<&mut Error> {
        let Self::Transport(error) = self else { return None };
        Arc::get_mut(error)
    }

    fn may_pass(&self) -> bool {
        self.is_retryable()
    }

    fn ends_search(&self) -> bool {
        match self {
            // Artemis, for one, checks a password only now.
            Self::Peer(error) => error.condition() == "amqp:unauthorized-access",
            Self::Transport(error) => error.ends_search(),
            _ => matches!(self, Self::Unsendable(_)),
        }
    }
}
