use std::{collections::VecDeque, time::Duration};

use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    Connection, ConnectionError, Open, Value,
    machine::Machine,
    performative,
    task::{Shared, now},
};
use crate::{
    SaslConnector,
    codec::{DEFAULT_MAX_FRAME_SIZE, envelope::MIN_MAX_FRAME_SIZE},
    handshake::Tracer,
    login::settings::DEFAULT_TIMEOUT,
    mechanism::Context,
};

/// Our `open` and our limits. Makes connections in both roles, and can be reused.
///
/// The `open` must fit in 512 bytes. Each way of making a connection fails if it does not, and
/// panics outside a Tokio runtime that has timers enabled.
#[derive(Clone, Debug)]
pub struct ConnectionOptions {
    pub(super) open: Open,
    pub(super) timeout: Duration,
    pub(super) heartbeat_ratio: f64,
    pub(super) min_peer_idle_timeout: Duration,
    pub(super) queue_size: usize,
    pub(super) tracer: Tracer,
}

macro_rules! symbol_lists {
    ($($(#[$doc:meta])* $field:ident,)*) => {$(
        $(#[$doc])*
        #[must_use]
        pub fn $field(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
            self.open.$field = names.into_iter().map(Into::into).collect();
            self
        }
    )*};
}

impl ConnectionOptions {
    /// Options for the container of this name, which should be unique among a broker's clients.
    pub fn new(container_id: impl Into<String>) -> Self {
        let max_frame_size = Some(DEFAULT_MAX_FRAME_SIZE as u32);
        Self {
            open: Open { max_frame_size, ..Open::new(container_id.into()) },
            timeout: DEFAULT_TIMEOUT,
            heartbeat_ratio: 0.5,
            min_peer_idle_timeout: Duration::from_millis(100),
            queue_size: 32,
            tracer: Tracer(true),
        }
    }

    /// Sets the host that we want. By default there is none. RabbitMQ takes `vhost:NAME`.
    #[must_use]
    pub fn hostname(mut self, hostname: impl Into<String>) -> Self {
        self.open.hostname = Some(hostname.into());
        self
    }

    /// Sets the largest frame that we take. The default is 64 KiB; less than 512 counts as 512.
    /// Each queued frame can hold this much memory.
    #[must_use]
    pub fn max_frame_size(mut self, bytes: u32) -> Self {
        self.open.max_frame_size = Some(bytes.max(MIN_MAX_FRAME_SIZE as u32));
        self
    }

    /// Sets the highest channel, which bounds the number of sessions. The default is 65535.
    #[must_use]
    pub fn channel_max(mut self, channel: u16) -> Self {
        self.open.channel_max = Some(channel);
        self
    }

    /// Asks the peer for a frame at least this often, and closes the connection after twice as
    /// long without one. By default, or with zero, a dead peer goes unnoticed until TCP gives up.
    #[must_use]
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.open.idle_millis =
            Some(timeout.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u32::MAX));
        self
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
    pub fn property(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        performative::insert(&mut self.open.properties, key.into(), value.into());
        self
    }

    /// Sets how long to wait for the peer's open, and for its close. The default is 30 s. The wait
    /// for close includes writing what is still queued.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets after what part of the peer's idle time-out we send an empty frame. The default is 0.5;
    /// more leaves less room for delay.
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

    /// Sets the shortest idle time-out that a peer may ask for. The default is 100 ms; less lets a
    /// peer keep us busy with heartbeats.
    #[must_use]
    pub fn min_peer_idle_timeout(mut self, timeout: Duration) -> Self {
        self.min_peer_idle_timeout = timeout;
        self
    }

    /// Sets how many frames may wait for one endpoint, and how many endpoints for
    /// [`accept`](Connection::accept), before we stop reading. The default is 32.
    #[must_use]
    pub fn queue_size(mut self, size: usize) -> Self {
        self.queue_size = size;
        self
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

    /// As the client: sends our header and open in one write, and waits for the peer's.
    ///
    /// # Errors
    ///
    /// As [`Connection::opened`].
    pub async fn open<T>(&self, io: T) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        once_opened(self.start(io)?).await
    }

    /// Like [`open`](Self::open), but returns at once, so that small frames on channel 0 and even
    /// `close` can follow before the peer has answered.
    pub fn start<T>(&self, io: T) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        Ok(Connection(Shared::spawn(Machine::new(self, now())?.initiate(), io)))
    }

    /// Logs in and opens in one round trip, by [`SaslConnector::connect_pipelined`], whose
    /// cautions hold.
    pub async fn open_pipelined<T>(
        &self,
        connector: &SaslConnector,
        io: T,
        context: Context,
    ) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let (mut machine, mut flight) = (Machine::new(self, now())?.initiate(), VecDeque::new());
        machine.take_output(&mut flight, now());
        let stream =
            connector.connect_pipelined(io, context, &flight.make_contiguous().concat()).await?;
        machine.restart_clock(now());
        once_opened(Connection(Shared::spawn(machine, stream))).await
    }

    /// As the server: waits for the client's header and open, and answers each.
    ///
    /// # Errors
    ///
    /// As [`Connection::opened`].
    pub async fn listen<T>(&self, io: T) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        once_opened(Connection(Shared::spawn(Machine::new(self, now())?, io))).await
    }
}

async fn once_opened(connection: Connection) -> Result<Connection, ConnectionError> {
    connection.opened().await.map(|_| connection)
}
