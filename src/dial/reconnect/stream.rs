//! The reconnecting loop, on streams for any AMQP 1.0 crate.

use std::{
    fmt,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures::FutureExt;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::CancellationToken;

use super::{
    BoxError, Reconnector,
    driver::{Connected, wait_for_next_secret},
};
use crate::{
    Error, Negotiated,
    dial::{Url, attempt::Attempt, pipelining::pipelined_if_known, shared_io::SharedIo, steps},
    stream::delegate_write,
};

impl Reconnector {
    /// Runs `work` on one AMQP 1.0 stream after another, each logged in as by
    /// [`Dialer::connect`](crate::dial::Dialer::connect).
    ///
    /// The work sends the `open`. So a refusal of the `open`, as for a wrong virtual host, is an
    /// error of the work, and is retried even on the first connection.
    ///
    /// Announce the [`idle_timeout`](Url::idle_timeout) of [`WatchedStream::url`] in your
    /// `open`, or a frozen broker may go unnoticed.
    ///
    /// # Errors
    ///
    /// Only if a dial fails before the first login, with an error that is not retryable.
    pub async fn run_stream<F, E>(
        self,
        work: impl FnMut(WatchedStream, CancellationToken) -> F,
    ) -> Result<(), Error>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let dialer = self.dialer.clone();
        self.run(|round| dialer.dial_round(dialer.settings.secret_source(), round, dial), work)
            .await
    }
}

async fn dial(attempt: Attempt) -> Result<Connected<WatchedStream>, Error> {
    let (url, lease) = (Url::of(attempt.plan.host.clone()), attempt.lease.clone());
    let stream = pipelined_if_known(attempt, steps::connect).await?;
    let negotiated = stream.negotiated().clone();
    let io = SharedIo::new(stream);
    let watcher = io.watcher();
    let idle_timeout = url.idle_timeout().filter(|idle| !idle.is_zero());
    let stall_limit = idle_timeout.map_or(Duration::MAX, |idle| 2 * idle);
    Ok(Connected {
        opened: Some(watcher.opened().boxed()),
        ended: watcher.ended(stall_limit).map(BoxError::from).boxed(),
        secret_changed: wait_for_next_secret(lease.filter(|_| negotiated.expiry().is_some()))
            .boxed(),
        closer: Box::new(watcher),
        connection: WatchedStream { io, negotiated, url },
    })
}

/// A stream that has logged in, from [`Reconnector::run_stream`].
///
/// The loop sees when this stream ends. Once the loop has dropped the work, reads and writes fail.
pub struct WatchedStream {
    io: SharedIo,
    negotiated: Negotiated,
    url: Url,
}

impl WatchedStream {
    /// The result of the login, such as the mechanism.
    pub fn negotiated(&self) -> &Negotiated {
        &self.negotiated
    }

    /// The address of the host that this stream leads to, with the [hostname](Url::open_hostname)
    /// and the limits for your `open`.
    pub fn url(&self) -> &Url {
        &self.url
    }
}

impl AsyncRead for WatchedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for WatchedStream {
    delegate_write!();
}

impl fmt::Debug for WatchedStream {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { negotiated, url, .. } = self;
        f.debug_struct("WatchedStream")
            .field("url", url)
            .field("negotiated", negotiated)
            .finish_non_exhaustive()
    }
}
