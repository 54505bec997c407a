//! Carries any handshake over a transport: reading, writing, the deadline's error, and closing.

use std::{
    future::poll_fn,
    io,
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

use crate::{
    Error, Secret, Step,
    handshake::Handshake,
    login::settings::Settings,
    mechanism::{BoxFuture, Mailbox, MechanismError, Turn},
    secret,
    stream::Replay,
};

// The three buffers are cut from one allocation, which holds a typical login.
const INPUT: usize = 256;
const OUTPUT: usize = 192;
const SCRATCH: usize = 64;

/// How long a failure waits for the peer to take our last bytes and hang up.
pub(crate) const LINGER: Duration = Duration::from_millis(200);

pub(crate) struct Driver<T, H> {
    io: T,
    pub(crate) handshake: H,
    buffers: Buffers,
    unflushed: bool,
    /// What holds us up, when it is not the step of the handshake.
    stalled: Option<Step>,
    max_frame_size: usize,
    timeout: Duration,
}

/// Either may hold credentials.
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
    pub(crate) fn new(io: T, handshake: H, settings: &Settings) -> Self {
        let mut input = BytesMut::with_capacity(INPUT + OUTPUT + SCRATCH);
        let output = input.split_off(INPUT);
        Self {
            io,
            handshake,
            buffers: Buffers { input, output },
            unflushed: false,
            stalled: None,
            max_frame_size: settings.max_frame_size,
            timeout: settings.timeout,
        }
    }

    /// Lets the handshake queue bytes, which go out before the next wait.
    pub(crate) fn queue<R>(&mut self, write: impl FnOnce(&mut H, &mut BytesMut) -> R) -> R {
        write(&mut self.handshake, &mut self.buffers.output)
    }

    /// A mailbox for the mechanism of this handshake.
    pub(crate) fn mailbox(&mut self) -> Mailbox {
        let output = &mut self.buffers.output;
        let keep = output.capacity().saturating_sub(SCRATCH).max(output.len());
        Mailbox::new(output.split_off(keep))
    }

    /// The next event. Bytes that are here already are used first, so that the replies to a
    /// pipelined flight leave in one write.
    pub(crate) fn next(&mut self) -> impl Future<Output = Result<H::Event, Error>> {
        poll_fn(|cx| {
            loop {
                let Buffers { input, output } = &mut self.buffers;
                if !input.is_empty()
                    && let Some(event) = self.handshake.advance(input, output)?
                {
                    return Poll::Ready(Ok(event));
                }
                ready!(self.poll_flush(cx))?;
                ready!(self.poll_fill(cx))?;
            }
        })
    }

    /// Waits for the mechanism's next turn.
    pub(crate) fn turn<R>(
        &mut self,
        mailbox: &Mailbox,
        mechanism: &mut BoxFuture<'_, Result<R, MechanismError>>,
    ) -> impl Future<Output = Result<Turn<R>, Error>> {
        poll_fn(move |cx| self.poll_local(cx, |cx| mailbox.poll_turn(mechanism, cx)))
    }

    /// Polls work of our own, and sends what is queued if that has to wait.
    pub(crate) fn poll_local<R>(
        &mut self,
        cx: &mut Context<'_>,
        work: impl FnOnce(&mut Context<'_>) -> Poll<R>,
    ) -> Poll<Result<R, Error>> {
        if let Poll::Ready(result) = work(cx) {
            return Poll::Ready(Ok(result));
        }
        ready!(self.poll_flush(cx))?;
        self.stalled = Some(Step::Mechanism);
        Poll::Pending
    }

    pub(crate) fn flush(&mut self) -> impl Future<Output = Result<(), Error>> {
        poll_fn(|cx| self.poll_flush(cx))
    }

    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        self.stalled = Some(Step::Send);
        while !self.buffers.output.is_empty() {
            self.unflushed = true;
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.buffers.output)) {
                Ok(0) => return Poll::Ready(Err(self.broken(io::ErrorKind::WriteZero.into()))),
                Ok(n) if n >= self.buffers.output.len() => {
                    secret::truncate(&mut self.buffers.output, 0)
                }
                Ok(n) => {
                    self.buffers.output[..n].zeroize();
                    self.buffers.output.advance(n);
                }
                Err(error) => return Poll::Ready(Err(self.broken(error))),
            }
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.io).poll_flush(cx)).map_err(|error| self.broken(error))?;
            self.unflushed = false;
        }
        self.stalled = None;
        Poll::Ready(Ok(()))
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>> {
        let input = &mut self.buffers.input;
        if input.len() == input.capacity() {
            // Grow with what has arrived, never with what a size field promises.
            let room = self.max_frame_size.saturating_sub(input.len());
            secret::reserve(input, input.len().min(room).max(INPUT));
        }
        Poll::Ready(match ready!(poll_read_buf(Pin::new(&mut self.io), cx, input)) {
            Ok(0) => Err(self.broken(io::ErrorKind::UnexpectedEof.into())),
            Ok(_) => Ok(()),
            Err(error) => Err(self.broken(error)),
        })
    }

    #[cold]
    fn broken(&self, cause: io::Error) -> Error {
        let reading = self.stalled.is_none();
        Error::transport(self.handshake.step(), reading && !self.buffers.input.is_empty(), cause)
    }

    /// Passes on the result of work done under the deadline; on failure, closes the transport.
    pub(crate) async fn settle<R>(
        &mut self,
        result: Result<Result<R, Error>, Elapsed>,
    ) -> Result<R, Error> {
        match self.in_time(result) {
            Ok(value) => Ok(value),
            Err(error) => Err(self.fail(error).await),
        }
    }

    /// Names the step at which the deadline passed, if it did.
    pub(crate) fn in_time<R>(&self, result: Result<Result<R, Error>, Elapsed>) -> Result<R, Error> {
        result.unwrap_or_else(|_| {
            let step = self.stalled.unwrap_or(self.handshake.step());
            Err(Error::Timeout { step, limit: self.timeout })
        })
    }

    /// Sends what the peer is still owed, and closes the transport.
    pub(crate) async fn fail(&mut self, error: Error) -> Error {
        let error = self.handshake.abort(error, &mut self.buffers.output);
        tracing::debug!(%error, "handshake failed");
        // Boxed, to keep the future of every waiting handshake small.
        Box::pin(self.close()).await;
        error
    }

    pub(crate) async fn close(&mut self) {
        let closing = async {
            let _ = self.flush().await;
            shut_down(&mut self.io).await;
        };
        let _ = timeout(LINGER, closing).await;
    }

    /// The transport, with the bytes that were read past the handshake put back.
    pub(crate) fn finish(self) -> (Replay<T>, H) {
        // A copy, so that the stream keeps none of the handshake's memory.
        (Replay { io: self.io, unread: Secret::from(&self.buffers.input) }, self.handshake)
    }
}

/// Shuts down the write side, then reads until the peer does the same (AMQP 1.0, section 5.1).
///
/// Closing a socket with unread bytes would send a reset, which can overtake our last frame. The
/// caller bounds the time.
pub(crate) async fn shut_down(io: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    // A transport that is always ready never lets a time-out fire.
    const MAX_READS: usize = 1024;

    let _ = io.shutdown().await;
    let mut sink = Zeroizing::new(vec![0; 1024]);
    for _ in 0..MAX_READS {
        if !matches!(io.read(&mut sink).await, Ok(1..)) {
            break;
        }
    }
}
