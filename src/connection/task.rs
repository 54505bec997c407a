//! The one task that moves a connection's bytes, and what it shares with the handles.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io::{self, IoSlice},
    mem,
    pin::{Pin, pin},
    sync::{Arc, Mutex, PoisonError},
    task::{Context, Poll},
    time::Instant,
};

use bytes::{Buf, Bytes, BytesMut};
use futures::task::AtomicWaker;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Notify,
    time::{self, Sleep},
};
use tokio_util::io::poll_read_buf;
use tracing::Instrument;

use super::machine::Machine;
use crate::{
    Error,
    login::driver::{LINGER, shut_down},
};

const READ_SIZE: usize = 16 * 1024;

pub(super) fn now() -> Instant {
    time::Instant::now().into_std()
}

pub(super) struct Shared {
    machine: Mutex<Machine>,
    task: AtomicWaker,
    /// Anything that a handle may wait for, except an endpoint's frames.
    pub(super) changed: Notify,
}

impl Shared {
    pub(super) fn spawn<T>(machine: Machine, io: T) -> Arc<Self>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let shared = Arc::new(Self {
            machine: Mutex::new(machine),
            task: AtomicWaker::new(),
            changed: Notify::new(),
        });
        let task = Task {
            shared: shared.clone(),
            io,
            input: BytesMut::new(),
            output: VecDeque::new(),
            unflushed: false,
        };
        tokio::spawn(task.run().instrument(tracing::debug_span!("connection")));
        shared
    }

    pub(super) fn update<R>(&self, change: impl FnOnce(&mut Machine) -> R) -> R {
        let mut machine = self.machine.lock().unwrap_or_else(PoisonError::into_inner);
        let result = change(&mut machine);
        let wake = mem::take(&mut machine.wake);
        drop(machine);
        if wake.task {
            self.task.wake();
        }
        if wake.handles {
            self.changed.notify_waiters();
        }
        result
    }

    /// Tries `attempt` now, and again after each `signal`, until it gives a result.
    pub(super) async fn wait<R>(
        &self,
        signal: &Notify,
        mut attempt: impl FnMut(&mut Machine) -> Option<R>,
    ) -> R {
        loop {
            let signalled = signal.notified();
            match self.update(&mut attempt) {
                Some(result) => return result,
                None => signalled.await,
            }
        }
    }
}

struct Task<T> {
    shared: Arc<Shared>,
    io: T,
    input: BytesMut,
    output: VecDeque<Bytes>,
    unflushed: bool,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Task<T> {
    async fn run(mut self) {
        let mut timer = pin!(time::sleep(LINGER));
        let result = poll_fn(|cx| self.poll(cx, timer.as_mut())).await;
        self.shared.update(|machine| match result {
            Ok(()) => machine.finish(),
            Err(cause) => {
                machine.receive_rest(&mut self.input, now());
                machine.fail(|step| Error::transport(step, !self.input.is_empty(), cause))
            }
        });
        let _ = time::timeout(LINGER, shut_down(&mut self.io)).await;
    }

    fn poll(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<io::Result<()>> {
        self.shared.task.register(cx.waker());
        let mut drained = false;
        // Bounded, so that a transport which is always ready cannot starve other tasks.
        for _ in 0..32 {
            let (now, idle) = (now(), self.output.is_empty() && !self.unflushed);
            let (reading, over, finished, next_tick) = self.shared.update(|machine| {
                machine.receive(&mut self.input, now);
                machine.tick(now, drained);
                if idle {
                    let was_reading = machine.wants_input();
                    machine.take_output(&mut self.output, now);
                    // Taking the output can lift back-pressure, with frames left in `input`.
                    machine.wake.task = machine.wants_input() != was_reading;
                } else {
                    machine.wake.task = false;
                }
                (
                    machine.wants_input(),
                    machine.state().is_final(),
                    machine.finished,
                    machine.next_tick(),
                )
            });
            if finished || (over && idle && self.output.is_empty()) {
                return Poll::Ready(Ok(()));
            }
            // Reading comes first: the peer's close explains more than the failed write after it.
            let read = if reading { self.try_read(cx) } else { Ok(false) };
            // A peer that has only closed its own side can still take our last frames.
            drained = !read.inspect_err(|_| _ = self.try_write(cx))?;
            let wrote = match self.try_write(cx) {
                Err(_) if !drained => false,
                wrote => wrote?,
            };
            let due = next_tick.is_some_and(|at| {
                if timer.deadline() != at.into() {
                    timer.as_mut().reset(at.into());
                }
                timer.as_mut().poll(cx).is_ready()
            });
            if drained && !wrote && !due {
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Returns whether any bytes came.
    fn try_read(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        if self.input.capacity() - self.input.len() < READ_SIZE / 4 {
            self.input.reserve(self.input.len().max(READ_SIZE));
        }
        match poll_read_buf(Pin::new(&mut self.io), cx, &mut self.input)? {
            Poll::Ready(0) => Err(io::ErrorKind::UnexpectedEof.into()),
            poll => Ok(poll.is_ready()),
        }
    }

    /// Returns whether this finished writing and flushing a batch.
    fn try_write(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        while !self.output.is_empty() {
            let mut slices = [IoSlice::new(&[]); 32];
            slices
                .iter_mut()
                .zip(&self.output)
                .for_each(|(slice, chunk)| *slice = IoSlice::new(chunk));
            let slices = &slices[..self.output.len().min(32)];
            let mut written = match Pin::new(&mut self.io).poll_write_vectored(cx, slices)? {
                Poll::Pending => return Ok(false),
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => written,
            };
            self.unflushed = true;
            while let Some(chunk) = self.output.front_mut() {
                if written < chunk.len() {
                    chunk.advance(written);
                    break;
                }
                written -= chunk.len();
                self.output.pop_front();
            }
        }
        let flushed = self.unflushed && Pin::new(&mut self.io).poll_flush(cx)?.is_ready();
        self.unflushed &= !flushed;
        Ok(flushed)
    }
}

/// Tells the handles if the runtime shuts down under them.
impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        let cause = || io::Error::other("the connection's task was cancelled");
        self.shared.update(|machine| machine.fail(|step| Error::Io { step, cause: cause() }));
    }
}
