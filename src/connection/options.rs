use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use super::frame::{Open, Value, performative};
use crate::{
    codec::{DEFAULT_MAX_FRAME_SIZE, envelope::MIN_MAX_FRAME_SIZE},
    handshake::Tracer,
    login::settings::DEFAULT_TIMEOUT,
};

const QUEUED_BYTES: usize = 4 << 20;

/// Our `open` and our limits. Makes connections in both roles, and can be reused.
///
/// The `open` must fit in 512 bytes. Each way of making a connection fails if it does not, and
/// panics outside a Tokio runtime that has timers enabled.
#[derive(Clone, Debug)]
pub struct ConnectionOptions {
    pub(super) open: Arc<Open>,
    pub(crate) explicitly_set: ExplicitlySet,
    /// True if the hostname is a virtual host, even if it lacks RabbitMQ's prefix `vhost:`.
    pub(crate) names_virtual_host: bool,
    timeout: Duration,
    heartbeat_ratio: f64,
    min_peer_idle_timeout: Duration,
    queue_size: usize,
    max_queued_bytes: Option<usize>,
    /// Our open as it was before `mirror`. If a later setting needs room in the open, the mirrored
    /// fields are dropped.
    unmirrored: Option<Box<Open>>,
    strict: bool,
    defer_close: bool,
    tracer: Tracer,
    pub(super) expiry: Option<SystemTime>,
}

/// Which settings the user has made. The dialer fills in the others from its address.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ExplicitlySet {
    pub(crate) max_frame_size: bool,
    pub(crate) channel_max: bool,
    pub(crate) idle_timeout: bool,
}

/// The options that a running connection needs.
pub(crate) struct Settings {
    pub(super) max_frame_size: u32,
    pub(super) channel_max: u16,
    pub(super) idle_timeout: Option<Duration>,
    pub(super) names_virtual_host: bool,
    pub(super) timeout: Duration,
    pub(super) heartbeat_ratio: f64,
    pub(super) min_peer_idle_timeout: Duration,
    pub(super) queue_size: usize,
    pub(super) max_queued_bytes: usize,
    /// The limit that applies in place of `max_queued_bytes` once a relay starts.
    pub(super) max_relayed_bytes: usize,
    pub(super) strict: bool,
    pub(super) defer_close: bool,
    pub(super) tracer: Tracer,
}

macro_rules! symbol_lists {
    ($($(#[$doc:meta])* $field:ident,)*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $field(self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
            let names: Vec<_> = names.into_iter().map(Into::into).collect();
            self.with_open(|open| open.$field.clone_from(&names))
        }
    )*};
}

impl ConnectionOptions {
    /// Makes options with this container id, which should be unique among a broker's clients.
    pub fn new(container_id: impl Into<String>) -> Self {
        let max_frame_size = Some(DEFAULT_MAX_FRAME_SIZE as u32);
        Self {
            open: Arc::new(Open { max_frame_size, ..Open::new(container_id.into()) }),
            explicitly_set: ExplicitlySet::default(),
            names_virtual_host: false,
            timeout: DEFAULT_TIMEOUT,
            heartbeat_ratio: 0.5,
            min_peer_idle_timeout: Duration::from_millis(100),
            queue_size: 32,
            max_queued_bytes: None,
            unmirrored: None,
            strict: false,
            defer_close: false,
            tracer: Tracer(true),
            expiry: None,
        }
    }

    fn with_open(mut self, change: impl Fn(&mut Open)) -> Self {
        let open = Arc::make_mut(&mut self.open);
        change(open);
        if let Some(own) = &mut self.unmirrored {
            change(own);
            open.make_room(own);
        }
        self
    }

    pub(super) fn settings(&self) -> Settings {
        let two_queues =
            self.queue_size.saturating_mul(2).saturating_mul(self.open.max_frame_size() as usize);
        Settings {
            max_frame_size: self.open.max_frame_size(),
            channel_max: self.open.channel_max(),
            idle_timeout: self.open.idle_timeout(),
            names_virtual_host: self.names_virtual_host
                || self.open.hostname().is_some_and(|name| name.starts_with("vhost:")),
            timeout: self.timeout,
            heartbeat_ratio: self.heartbeat_ratio,
            min_peer_idle_timeout: self.min_peer_idle_timeout,
            queue_size: self.queue_size,
            max_queued_bytes: self.max_queued_bytes.unwrap_or(two_queues.max(QUEUED_BYTES)),
            max_relayed_bytes: self.max_queued_bytes.unwrap_or(QUEUED_BYTES),
            strict: self.strict,
            defer_close: self.defer_close,
            tracer: self.tracer,
        }
    }

    /// Sets the hostname in `open`. By default there is none. RabbitMQ selects a virtual host by
    /// `vhost:NAME`.
    #[must_use]
    pub fn hostname(self, hostname: impl Into<String>) -> Self {
        let hostname = Some(hostname.into());
        self.with_open(|open| open.hostname.clone_from(&hostname))
    }

    /// Sets the largest frame to receive. The default is 64 KiB; less than 512 counts as 512. Each
    /// queued frame can hold this much memory.
    #[must_use]
    pub fn max_frame_size(mut self, bytes: u32) -> Self {
        self.explicitly_set.max_frame_size = true;
        self.with_open(|open| open.max_frame_size = Some(bytes.max(MIN_MAX_FRAME_SIZE as u32)))
    }

    /// Sets the highest channel, which bounds the number of sessions. The default is 65535.
    #[must_use]
    pub fn channel_max(mut self, channel: u16) -> Self {
        self.explicitly_set.channel_max = true;
        self.with_open(|open| open.channel_max = Some(channel))
    }

    /// Asks the peer for a frame at least this often, and closes the connection after twice as
    /// long without a byte. While a full queue has paused reading, each successful write also resets
    /// the timer.
    ///
    /// By default, or with zero, there is no idle time-out. A dead peer then goes unnoticed until TCP
    /// gives up, and two sides that both stop reading wait for ever.
    #[must_use]
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.explicitly_set.idle_timeout = true;
        let millis = timeout.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u32::MAX);
        self.with_open(|open| open.idle_millis = Some(millis))
    }

    symbol_lists! {
        /// Sets the languages that we can write texts in. The default is only `en-US`.
        outgoing_locales,
        /// Sets the languages that we want texts in, most preferred first. The default is `en-US`.
        incoming_locales,
        /// Sets the extensions that we support. By default there are none.
        offered_capabilities,
        /// Sets the extensions that we will use if they are offered. By default there are none.
        desired_capabilities,
    }

    /// Sets a connection property, such as `product`. By default there are none.
    #[must_use]
    pub fn property(self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        let (key, value) = (key.into(), value.into());
        self.with_open(|open| {
            performative::insert(&mut open.properties, key.clone(), value.clone())
        })
    }

    /// Sets how long to wait for the peer's open, and how long a close may go without progress. The
    /// default is 30 s.
    ///
    /// A close makes progress while our frames are written or the peer's frames arrive. Heartbeats
    /// do not count. A peer that keeps sending frames in place of its close gets ten times this long.
    ///
    /// The same limit applies to sessions that nobody accepts, and to a
    /// [deferred close](Self::defer_close).
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets the fraction of the peer's idle time-out after which we send a heartbeat. The default is
    /// 0.5. A higher ratio leaves less room for network delay.
    ///
    /// # Panics
    ///
    /// Unless `ratio` is from 0.01 to 1.
    #[must_use]
    pub fn heartbeat_ratio(mut self, ratio: f64) -> Self {
        assert!((0.01..=1.0).contains(&ratio), "the heartbeat ratio must be from 0.01 to 1");
        self.heartbeat_ratio = ratio;
        self
    }

    /// Sets the shortest idle time-out that a peer may ask for. The default is 100 ms. A lower limit
    /// lets a peer keep us busy with heartbeats.
    #[must_use]
    pub fn min_peer_idle_timeout(mut self, timeout: Duration) -> Self {
        self.min_peer_idle_timeout = timeout;
        self
    }

    /// Sets how many frames may wait for one endpoint, and how many endpoints for
    /// [`accept`](super::Connection::accept), before we stop reading. The default is 32. Small frames
    /// may exceed it, until they take 32 KiB.
    #[must_use]
    pub fn queue_size(mut self, size: usize) -> Self {
        self.queue_size = size;
        self
    }

    /// Sets how much memory the frames that wait for all endpoints together, or for a relay, may take
    /// before we stop reading. The default is 4 MiB. Without a relay it is raised, if need be, to hold
    /// two full queues of the largest frames.
    #[must_use]
    pub fn max_queued_bytes(mut self, bytes: usize) -> Self {
        self.max_queued_bytes = Some(bytes);
        self
    }

    /// Sets whether a server limits the client's open to 512 bytes, as the standard does. Off by
    /// default, because Azure's clients send larger opens. The limit is then our
    /// [`max_frame_size`](Self::max_frame_size).
    #[must_use]
    pub fn strict(mut self, strict: bool) -> Self {
        self.strict = strict;
        self
    }

    /// Sets whether the peer's close waits for your answer. By default we answer it at once.
    ///
    /// When on, endpoints can still send after `recv` and `accept` have reported the close, and so
    /// answer the frames that came ahead of it. Our close goes out when you close or drop the
    /// connection, or after the [`timeout`](Self::timeout).
    #[must_use]
    pub fn defer_close(mut self, defer: bool) -> Self {
        self.defer_close = defer;
        self
    }

    /// Closes the connection with `amqp:unauthorized-access` at `expiry`, also before the peer's
    /// open and under [`relay`](super::relay). By default, or with `None`, it never expires.
    ///
    /// The expiry follows the wall clock. If that clock is set forward, we notice within 10 s.
    ///
    /// ```no_run
    /// # use amqp_sasl::{SaslStream, connection::ConnectionOptions};
    /// # async fn f(stream: SaslStream<tokio::net::TcpStream>) -> std::io::Result<()> {
    /// let options = ConnectionOptions::new("my-broker").expire_at(stream.negotiated().expiry());
    /// let connection = options.listen(stream).await?;
    /// # Ok(()) }
    /// ```
    #[must_use]
    pub fn expire_at(mut self, expiry: impl Into<Option<SystemTime>>) -> Self {
        self.expiry = expiry.into();
        self
    }

    /// For a proxy: copies the open of the peer on the proxy's other side into our open.
    ///
    /// - Our frame size and highest channel are lowered to the peer's, so that every frame that we
    ///   receive can be passed on.
    /// - The peer's container id, capabilities and locales replace ours, and its properties are added.
    /// - Whatever would take our open beyond 512 bytes is left out. Of the properties, `product` and
    ///   `version` are kept first. A later setting, such as the dialer's hostname, takes precedence.
    /// - The peer's idle time-out is copied if we have set none.
    /// - The peer's hostname is not copied, since it names the proxy.
    /// - The property `failover-server-list` is not copied, since a client would use it to bypass
    ///   the proxy.
    ///
    /// This also turns on [`defer_close`](Self::defer_close), for [`relay`](super::relay).
    #[must_use]
    pub fn mirror(mut self, open: &Open) -> Self {
        self.unmirrored.get_or_insert_with(|| Open::clone(&self.open).into());
        Arc::make_mut(&mut self.open).mirror(open);
        (self.explicitly_set.max_frame_size, self.explicitly_set.channel_max) = (true, true);
        self.explicitly_set.idle_timeout |= self.open.idle_timeout().is_some();
        self.defer_close(true)
    }

    /// Sets whether each frame gives a `tracing` event, at the level TRACE and without its payload.
    /// On by default.
    #[must_use]
    pub fn trace_frames(mut self, trace: bool) -> Self {
        self.tracer = Tracer(trace);
        self
    }

    /// The `open` that these options send.
    pub fn get_open(&self) -> &Open {
        &self.open
    }
}
