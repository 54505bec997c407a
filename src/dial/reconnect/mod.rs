//! The loop that keeps a service connected.
//!
//! `machine` decides what to do, and `driver` does it. The `run_` methods differ only in how they
//! dial.

use std::{error::Error as StdError, fmt, future::pending, sync::Arc, time::Duration};

use futures::future::BoxFuture;
use tokio::sync::watch;

use self::status::StatusSender;
use super::Dialer;

#[cfg(feature = "connection")]
mod connection;
mod driver;
mod machine;
#[cfg(test)]
mod simulation;
mod status;
mod stream;

#[cfg(feature = "lapin")]
pub(super) use driver::{Connected, wait_for_next_secret};
pub use status::Status;
pub use stream::WatchedStream;

pub(super) type BoxError = Box<dyn StdError + Send + Sync>;

/// The heartbeat for an address that names none. RabbitMQ recommends 5 to 20 s, and Broker-J
/// proposes no heartbeat at all.
const DEFAULT_IDLE_TIMEOUT: Duration = Duration::from_secs(10);

/// Keeps a service connected. It dials, runs your work on the connection, and does both again
/// whenever the connection or the work ends.
///
/// ```no_run
/// use amqp_sasl::dial::{CancellationToken, Dialer, Reconnector, WatchedStream};
///
/// async fn work(stream: WatchedStream, finish: CancellationToken) -> std::io::Result<()> {
///     // Open the connection, attach your links, and use them until...
///     finish.cancelled().await;
///     // ...and then close the connection.
///     Ok(())
/// }
///
/// # async fn f(dialer: Dialer) -> Result<(), amqp_sasl::Error> {
/// Reconnector::new(dialer).run_stream(work).await
/// # }
/// ```
///
/// `run_lapin` and `run_connection` do the same for lapin and for this crate's own connection.
///
/// - Before the first connection, a dial's error is returned unless it
///   [is retryable](crate::Error::is_retryable). After the first connection, no error ends the
///   loop.
/// - To end the loop, use [`stop_on`](Self::stop_on), or drop its future. Dropping closes the
///   connection at once.
/// - The work runs again whatever it returns, and never twice at the same time.
/// - The pauses between dials follow the dialer's [`back_off`](Dialer::back_off). The dialer's
///   `retries` are not used.
/// - A connection that lasts 10 s resets the back-off. After a shorter connection, the next host is
///   tried first.
/// - A secret source that has no usable secret is asked again within 5 s. A refused password is
///   sent again after 10 s, and then after 1, 4 and every 15 minutes.
/// - If a secret is due to expire and cannot be renewed in place, the loop does a *switchover*. It
///   logs in again with the source's next secret, and only then asks the work on the old connection
///   to finish.
/// - When the connection is lost, the work is asked to finish, and is dropped a second later.
/// - If the address names no `heartbeat`, the loop uses one of 10 s.
pub struct Reconnector {
    pub(super) dialer: Dialer,
    stop: BoxFuture<'static, ()>,
    finish_timeout: Duration,
    status: StatusSender,
}

impl Reconnector {
    /// A loop that dials with `dialer`. Nothing happens until a `run_` method is awaited.
    pub fn new(mut dialer: Dialer) -> Self {
        Arc::make_mut(&mut dialer.settings).default_idle_timeout = Some(DEFAULT_IDLE_TIMEOUT);
        dialer.last_host = Arc::default();
        Self {
            dialer,
            stop: Box::pin(pending()),
            finish_timeout: Duration::from_secs(5),
            status: StatusSender::new(),
        }
    }

    /// Stops gracefully when `signal` resolves: the work is asked to finish, and the loop then
    /// returns `Ok`. By default the loop runs until it is dropped.
    #[must_use]
    pub fn stop_on(mut self, signal: impl Future + Send + 'static) -> Self {
        self.stop = Box::pin(async { drop(signal.await) });
        self
    }

    /// Sets how long the work may take to finish, at a stop or a switchover, before it is dropped.
    /// The default is 5 s.
    ///
    /// During a switchover, the new connection waits for up to this long. If it waits 10 s without
    /// sending `open`, RabbitMQ drops it, and the loop must dial again.
    #[must_use]
    pub fn finish_timeout(mut self, timeout: Duration) -> Self {
        self.finish_timeout = timeout;
        self
    }

    /// Returns a receiver of the loop's state, for example for a readiness check.
    ///
    /// ```
    /// # use amqp_sasl::dial::{Dialer, Reconnector};
    /// let reconnector = Reconnector::new(Dialer::new("amqp://localhost".parse()?));
    /// let status = reconnector.status();
    /// assert!(!status.borrow().is_connected());
    /// # Ok::<(), amqp_sasl::Error>(())
    /// ```
    pub fn status(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }
}

impl fmt::Debug for Reconnector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Reconnector").field("dialer", &self.dialer).finish_non_exhaustive()
    }
}
