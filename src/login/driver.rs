//! Runs any handshake over a transport. The driver reads, writes, names the step in a time-out, and
//! closes the transport after a failure.

use std::{
    future::poll_fn,
    io, mem,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    time::{error::Elapsed, timeout},
};
use tokio_util::io::poll_read_buf;
use zeroize::{Zeroize, Zeroizing};

use super::settings::Settings;
use crate::{
    Error, Secret, Step, deadline::Deadline, handshake::Handshake, secret, stream::Replay,
};

// The initial sizes of the two buffers. They share one allocation, which is enough for a typical
// login.
const INPUT: usize = 256;
const OUTPUT: usize = 192;

/// After a failure, how long to wait for the peer to read our last bytes and hang up.
pub(crate) const LINGER: Duration = Duration::from_millis(200);
/// Limits the reads during `LINGER`. A transport that is always ready would never let the time-out
/// fire.
const LINGER_READS: usize = 1024;

pub(crate) struct Driver<T, H> {
    io: T,
    pub(crate) handshake: H,
    buffers: Buffers,
    unflushed: bool,
    has_grown: bool,
    /// The step to name in the error, if the deadline passes now.
    waiting_for: Step,
    max_frame_size: usize,
    deadline: Deadline,
}

/// Both buffers may hold credentials, so they are zeroized on drop.
struct Buffers {
    input: BytesMut,
    output: BytesMut,
}

impl Drop for Buffers {
    fn drop(&mut self) {
        self.input[..].zeroize();
        self.output[..].zeroize();
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin, H: Handshake> Driver<T, H> {
    /// The deadline starts now, unless `settings` has a `shared_deadline`.
    pub(crate) fn new(io: T, handshake: H, settings: &Settings) -> Self {
        let mut input = BytesMut::with_capacity(INPUT + OUTPUT);
        let output = input.split_off(INPUT);
        Self {
            io,
            waiting_for: handshake.step(),
            handshake,
            buffers: Buffers { input, output },
            unflushed: false,
            has_grown: false,
            max_frame_size: settings.max_frame_size,
            deadline: settings.deadline(),
        }
    }

    pub(crate) fn deadline(&self) -> Deadline {
        self.deadline
    }

    pub(super) fn extend_to(&mut self, deadline: Deadline) {
        self.deadline = self.deadline.max(deadline);
    }

    /// Lets the handshake queue bytes, which go out before the next wait.
    pub(crate) fn queue<R>(&mut self, write: impl FnOnce(&mut H, &mut BytesMut) -> R) -> R {
        write(&mut self.handshake, &mut self.buffers.output)
    }

    /// Splits off unused capacity from the output buffer. The mechanism builds its first message
    /// there, which keeps a login at three allocations.
    pub(super) fn take_spare_capacity(&mut self) -> BytesMut {
        let output = &mut self.buffers.output;
        output.split_off(output.len().max(output.capacity() * 2 / 3))
    }

    /// Returns the handshake's next event. Buffered input is processed before any flush, so that
    /// all replies to a pipelining peer go out in one write.
    pub(crate) fn next(&mut self) -> impl Future<Output = Result<H::Event, Error>> {
        poll_fn(|cx| {
            loop {
                if let Some(event) = self.advance()? {
                    if self.has_grown {
                        self.shrink_input();
                    }
                    return Poll::Ready(Ok(event));
                }
                ready!(self.poll_flush(cx))?;
                ready!(self.poll_fill(cx))?;
            }
        })
    }

    #[inline]
    fn advance(&mut self) -> Result<Option<H::Event>, Error> {
        let Buffers { input, output } = &mut self.buffers;
        if input.is_empty() {
            return Ok(None);
        }
        self.handshake.advance(input, output)
    }

    /// Waits for local work, such as a mechanism. While that work is pending, queued bytes are
    /// flushed.
    pub(super) fn wait_for<R>(
        &mut self,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<R>,
    ) -> impl Future<Output = Result<R, Error>> {
        poll_fn(move |cx| {
            if let Poll::Ready(result) = work(cx) {
                return Poll::Ready(Ok(result));
            }
            ready!(self.poll_flush(cx))?;
            self.waiting_for = Step::Mechanism;
            Poll::Pending
        })
    }

    /// Like [`wait_for`](Self::wait_for), but finishes the work even if the peer hangs up. A wrong
    /// password then counts as a guess whether or not the client stays. The next flush reports the
    /// hang-up.
    pub(super) fn finish_despite_hang_up<R>(
        &mut self,
        mut work: impl FnMut(&mut Context<'_>) -> Poll<R>,
    ) -> impl Future<Output = R> {
        poll_fn(move |cx| {
            let result = work(cx);
            if result.is_pending() {
                let _ = self.poll_write_all(cx);
                self.waiting_for = Step::Mechanism;
            }
            result
        })
    }

    /// Waits until `permit` allows a credential check to begin. Fails early if the peer hangs up
    /// meanwhile.
    pub(super) fn wait_for_permit(
        &mut self,
        mut permit: impl FnMut(&mut Context<'_>) -> Poll<()>,
    ) -> impl Future<Output = Result<(), Error>> {
        poll_fn(move |cx| {
            if permit(cx).is_ready() {
                return Poll::Ready(Ok(()));
            }
            ready!(self.poll_flush(cx))?;
            if self.buffers.input.is_empty() {
                let _ =
                    self.poll_read(cx).map_err(|e| Error::transport(Step::Admission, false, e))?;
            }
            self.waiting_for = Step::Admission;
            Poll::Pending
        })
    }

    pub(crate) fn flush(&mut self) -> impl Future<Output = Result<(), Error>> {
        poll_fn(|cx| self.poll_flush(cx))
    }

    /// Like [`flush`](Self::flush), but if `is_pipelined`, also reads while the flush is pending. A
    /// server writes its offer before it reads more, so both sides could otherwise block. A read
    /// error is ignored, since the next read meets it again.
    pub(super) fn flush_reading(
        &mut self,
        is_pipelined: bool,
    ) -> impl Future<Output = Result<(), Error>> {
        poll_fn(move |cx| {
            let flushed = self.poll_flush(cx);
            while is_pipelined
                && flushed.is_pending()
                && self.buffers.input.len() < self.max_frame_size
            {
                let Poll::Ready(Ok(())) = self.poll_read(cx) else { break };
            }
            flushed
        })
    }

    #[inline]
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.poll_write_all(cx).map_err(|cause| Error::transport(Step::Send, false, cause))
    }

    fn poll_write_all(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.waiting_for = Step::Send;
        let output = &mut self.buffers.output;
        while !output.is_empty() {
            self.unflushed = true;
            match ready!(Pin::new(&mut self.io).poll_write(cx, output))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                n if n >= output.len() => secret::truncate(output, 0),
                n => {
                    output[..n].zeroize();
                    output.advance(n);
                }
            }
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.io).poll_flush(cx))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.waiting_for = self.handshake.step();
        self.poll_read(cx).map_err(|cause| {
            let error = Error::transport(self.waiting_for, !self.buffers.input.is_empty(), cause);
            self.handshake.explain_failed_read(error)
        })
    }

    fn poll_read(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let input = &mut self.buffers.input;
        if input.len() == input.capacity() {
            // Grow the buffer in proportion to the bytes that have arrived. Never trust a frame's
            // size field for this.
            let room = self.max_frame_size.saturating_sub(input.len());
            secret::reserve(input, input.len().min(room).max(INPUT));
            self.has_grown = true;
        }
        match ready!(poll_read_buf(Pin::new(&mut self.io), cx, input))? {
            0 => Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
            _ => Poll::Ready(Ok(())),
        }
    }

    /// Frees the memory that a large frame needed, so that it is not held during a slow credential
    /// check.
    #[cold]
    fn shrink_input(&mut self) {
        let rest = BytesMut::from(&self.buffers.input[..]);
        mem::replace(&mut self.buffers.input, rest)[..].zeroize();
        self.has_grown = false;
    }

    /// If `error` is a failed write, reads what the peer had sent, and returns any better reason
    /// found there.
    ///
    /// A peer that refuses us and hangs up makes our next write fail, while its refusal or TLS
    /// alert is still waiting to be read.
    pub(super) async fn find_reason(&mut self, error: Error) -> Error {
        if !matches!(
            error,
            Error::HungUp { step: Step::Send, .. } | Error::Io { step: Step::Send, .. }
        ) {
            return error;
        }
        let read_on = async {
            for _ in 0..LINGER_READS {
                if self.advance()?.is_none() {
                    poll_fn(|cx| self.poll_fill(cx)).await?;
                }
            }
            Ok(())
        };
        match timeout(LINGER, read_on).await {
            Ok(Err(Error::Refused(refusal))) if !refusal.is_probable() => Error::Refused(refusal),
            Ok(Err(reason @ (Error::Tls { .. } | Error::WrongHeader { .. }))) => reason,
            _ => error,
        }
    }

    /// Flattens the result of `Deadline::bound`. A time-out becomes an error that names the current
    /// step.
    pub(crate) fn map_timeout<R>(
        &self,
        result: Result<Result<R, Error>, Elapsed>,
    ) -> Result<R, Error> {
        result.unwrap_or_else(|_| Err(Error::timeout(self.waiting_for, self.deadline)))
    }

    /// Like [`map_timeout`](Self::map_timeout), but a failure also closes the transport.
    #[cfg(any(feature = "rustls", feature = "amqp091"))]
    pub(crate) async fn close_on_error<R>(
        &mut self,
        result: Result<Result<R, Error>, Elapsed>,
    ) -> Result<R, Error> {
        match self.map_timeout(result) {
            Ok(value) => Ok(value),
            Err(error) => {
                let error = Box::pin(self.find_reason(error)).await;
                Err(Box::pin(self.fail(error)).await)
            }
        }
    }

    /// Sends the handshake's last bytes, such as a refusal, and closes the transport.
    pub(super) async fn fail(&mut self, error: Error) -> Error {
        self.handshake.abort(&error, &mut self.buffers.output);
        tracing::debug!(%error, "handshake failed");
        self.close().await;
        error
    }

    /// Like [`fail`](Self::fail), but sends nothing and does not wait for the peer.
    pub(super) async fn fail_at_once(&mut self, error: Error) -> Error {
        tracing::debug!(%error, "handshake failed");
        let _ = poll_fn(|cx| Poll::Ready(Pin::new(&mut self.io).poll_shutdown(cx))).await;
        error
    }

    pub(super) async fn close(&mut self) {
        let closing = async {
            let _ = self.flush().await;
            shut_down(&mut self.io).await;
        };
        let _ = timeout(LINGER, closing).await;
    }

    /// Returns the transport and the handshake. Bytes that were read past the handshake are put
    /// back.
    pub(crate) fn finish(self) -> (Replay<T>, H) {
        // Copy the unread bytes, so that the stream does not keep the handshake's buffer alive.
        (Replay { io: self.io, unread: Secret::from(&self.buffers.input) }, self.handshake)
    }
}

/// Shuts down the write side, then reads until the peer does the same (AMQP 1.0, section 5.1).
///
/// Closing a socket with unread bytes would send a reset, which can overtake our last frame. The
/// caller bounds the time.
pub(crate) async fn shut_down(io: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let _ = io.shutdown().await;
    let mut sink = Zeroizing::new(vec![0; 1024]);
    for _ in 0..LINGER_READS {
        if !matches!(io.read(&mut sink).await, Ok(1..)) {
            break;
        }
    }
}
