//! A stream that another crate reads and writes, while the reconnecting loop watches for its end
//! and can close it.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::oneshot,
    time::Instant,
};

use super::steps::Io;
use crate::{SaslStream, codec::ProtocolHeader, deadline::Deadline, sync::Mutex};

const CLOSED_ABOVE: &str = "the connection was closed by the crate that uses the stream";

pub(super) struct SharedIo(Arc<Shared>);

struct Shared(Mutex<State>);

struct State {
    /// `None` once the stream is closed.
    stream: Option<SaslStream<Io>>,
    /// Set while a read is pending.
    reader: Option<Waker>,
    /// Set while a write or a flush is pending.
    writer: Option<Waker>,
    bytes_read: usize,
    /// When a byte was last read or written.
    last_progress: Instant,
    opened: Option<oneshot::Sender<()>>,
    /// Tells the `Watcher` why the stream ended. Only the first reason is sent.
    ended: Option<oneshot::Sender<io::Error>>,
}

impl SharedIo {
    pub(super) fn new(stream: SaslStream<Io>) -> Self {
        Self(Arc::new(Shared(Mutex::new(State {
            stream: Some(stream),
            reader: None,
            writer: None,
            bytes_read: 0,
            last_progress: Instant::now(),
            opened: None,
            ended: None,
        }))))
    }

    pub(super) fn watcher(&self) -> Watcher {
        Watcher(self.0.clone())
    }

    /// Runs one read or write. Remembers the waker if it is pending, and the error if it fails.
    fn poll<R>(
        &self,
        cx: &mut Context<'_>,
        waker_slot: fn(&mut State) -> &mut Option<Waker>,
        operation: impl FnOnce(Pin<&mut SaslStream<Io>>, &mut Context<'_>) -> Poll<io::Result<R>>,
    ) -> Poll<io::Result<R>> {
        let mut state = self.0.0.lock();
        let Some(stream) = &mut state.stream else {
            let reason = "the reconnecting loop has closed this connection";
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::ConnectionAborted, reason)));
        };
        let result = operation(Pin::new(stream), cx);
        *waker_slot(&mut state) = result.is_pending().then(|| cx.waker().clone());
        drop(state);
        if let Poll::Ready(Err(error)) = &result {
            self.0.end(io::Error::new(error.kind(), error.to_string()));
        }
        result
    }
}

impl AsyncRead for SharedIo {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buf.remaining();
        ready!(self.poll(cx, |state| &mut state.reader, |io, cx| io.poll_read(cx, buf)))?;
        let mut state = self.0.0.lock();
        state.bytes_read = state.bytes_read.saturating_add(room - buf.remaining());
        state.last_progress = Instant::now();
        if state.bytes_read > ProtocolHeader::LEN
            && let Some(opened) = state.opened.take()
        {
            let _ = opened.send(());
        }
        drop(state);
        if room > 0 && buf.remaining() == room {
            self.0.end(io::Error::new(io::ErrorKind::UnexpectedEof, "the broker hung up"));
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for SharedIo {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written =
            ready!(self.poll(cx, |state| &mut state.writer, |io, cx| io.poll_write(cx, buf)))?;
        self.0.0.lock().last_progress = Instant::now();
        Poll::Ready(Ok(written))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll(cx, |state| &mut state.writer, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = self.poll(cx, |state| &mut state.writer, AsyncWrite::poll_shutdown);
        // Report the end even if the shutdown is pending, because with a frozen broker it never
        // completes.
        self.0.end(io::Error::other(CLOSED_ABOVE));
        result
    }
}

impl Drop for SharedIo {
    fn drop(&mut self) {
        self.0.close();
        self.0.end(io::Error::other(CLOSED_ABOVE));
    }
}

impl Shared {
    fn end(&self, reason: io::Error) {
        if let Some(ended) = self.0.lock().ended.take() {
            let _ = ended.send(reason);
        }
    }

    /// Closes the socket, and wakes whoever waits for it.
    fn close(&self) {
        let mut state = self.0.lock();
        state.stream = None;
        let waiting = [state.reader.take(), state.writer.take()];
        drop(state);
        for waker in waiting.into_iter().flatten() {
            waker.wake();
        }
    }
}

/// Watches a `SharedIo`. Dropping the watcher closes the socket, even if another crate still holds
/// the stream.
pub(super) struct Watcher(Arc<Shared>);

impl Watcher {
    /// Returns a future that resolves shortly after the broker's AMQP 1.0 `open` begins to arrive.
    /// The short delay leaves time for a refusal, which is an `open` followed by a `close`.
    pub(super) fn opened(&self) -> impl Future<Output = ()> + use<> {
        let (sender, opened) = oneshot::channel();
        self.0.0.lock().opened = Some(sender);
        async {
            let _ = opened.await;
            tokio::time::sleep(Duration::from_millis(250)).await;
        }
    }

    /// Returns a future that says why the stream has ended. Call this before the stream is used.
    ///
    /// The stream also counts as ended if no byte moves for `stall_limit` while a write is pending,
    /// or before the broker's `open`. fe2o3-amqp may run no idle timer in those two cases.
    pub(super) fn ended(&self, stall_limit: Duration) -> impl Future<Output = io::Error> + use<> {
        let (shared, (sender, mut reason)) = (self.0.clone(), oneshot::channel());
        shared.0.lock().ended = Some(sender);
        async move {
            let mut since = Instant::now();
            loop {
                if let Ok(reason) = Deadline::starting(since, stall_limit).bound(&mut reason).await
                {
                    return reason.unwrap_or_else(io::Error::other);
                }
                let state = shared.0.lock();
                if state.last_progress > since {
                    since = state.last_progress;
                } else if state.writer.is_some() || state.bytes_read <= ProtocolHeader::LEN {
                    let reason = format!("the broker has not responded for {stall_limit:?}");
                    return io::Error::new(io::ErrorKind::TimedOut, reason);
                } else {
                    since = Instant::now();
                }
            }
        }
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.close();
    }
}
