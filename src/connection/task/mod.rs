//! The one task that moves a connection's bytes.

use std::{
    future::poll_fn,
    io, mem,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, Waker},
    time::Instant,
};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{self, Sleep},
};
use tracing::Instrument;

use self::input::Input;
use super::machine::{Batch, Machine, Written};
use crate::{
    deadline::next_expiry_check,
    login::driver::{LINGER, shut_down},
};

mod input;
mod output;
mod shared;

pub(super) use shared::{Shared, now};

pub(crate) fn spawn<T>(machine: Machine, io: T) -> Arc<Shared>
where
    T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let shared = Arc::new(Shared::new(machine));
    let mut task =
        Task { shared: shared.clone(), io, input: Input::default(), input_end: None, output: None };
    let run = async move {
        {
            let mut timer = pin!(time::sleep(LINGER));
            poll_fn(|cx| task.poll(cx, timer.as_mut())).await;
        }
        (task.input, task.output) = (Input::default(), None);
        // Box this future, or the task of every idle connection would reserve space for it.
        let _ = Box::pin(time::timeout(LINGER, shut_down(&mut task.io))).await;
    };
    tokio::spawn(run.instrument(tracing::debug_span!("connection")));
    shared
}

struct Task<T> {
    shared: Arc<Shared>,
    io: T,
    input: Input,
    /// The error or EOF that ended the input, kept while the client's open awaits its answer.
    input_end: Option<io::Error>,
    output: Option<Batch>,
}

/// The results of one round of I/O.
struct Events {
    read: bool,
    written: io::Result<Written>,
    due: bool,
}

impl Events {
    const NONE: Self = Self { read: false, written: Ok(Written::Nothing), due: false };
}

/// The I/O that the machine asks for in the next round.
struct NextIo {
    read: bool,
    tick: Option<Instant>,
    /// The task should yield: senders have been woken, or readers have a full buffer of frames.
    lets_others_run: bool,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Task<T> {
    fn poll(&mut self, cx: &mut Context<'_>, mut timer: Pin<&mut Sleep>) -> Poll<()> {
        // Limit the rounds, so that a transport which is always ready cannot starve other tasks.
        let (mut events, mut rounds) = (Events::NONE, 32);
        loop {
            let Some(next_io) = self.report(events, cx.waker()) else { return Poll::Ready(()) };
            if rounds == 0 || next_io.lets_others_run {
                // Write before yielding. Otherwise a steady flow of senders would delay the batch for ever.
                let written = self.write(cx);
                self.shared.update_now(|machine| machine.wrote(written));
                cx.waker().wake_by_ref();
                return Poll::Pending;
            }
            rounds -= 1;
            // Poll the timer before the transport. A task that was delayed then sees any bytes that
            // have arrived meanwhile, and does not time the peer out wrongly.
            events = Events {
                due: next_io.tick.is_some_and(|at| is_due(timer.as_mut(), at.into(), cx)),
                read: next_io.read && self.read(cx),
                written: self.write(cx),
            };
            if let Events { read: false, written: Ok(Written::Nothing), due: false } = events {
                return Poll::Pending;
            }
        }
    }

    /// Tells the machine what has happened. Returns `None` once the connection has finished.
    fn report(&mut self, events: Events, waker: &Waker) -> Option<NextIo> {
        let now = now();
        let next_io = self.shared.update(|machine| {
            machine.set_time(now);
            if events.read {
                machine.on_bytes_read();
            }
            machine.wrote(events.written);
            if mem::take(&mut self.input.has_dropped_a_buffer) {
                machine.copy_out();
            }
            let expiry = machine.check_expiry(next_expiry_check);
            let input = &mut self.input.buffer;
            machine.receive(input);
            if let Some(cause) = self.input_end.take_if(|_| !machine.awaits_answer()) {
                machine.read_failed(input, cause);
            }
            if events.due {
                machine.tick(input);
            }
            // The task is awake and has seen every change so far.
            machine.wake.task = false;
            machine.task.get_or_insert_with(|| waker.clone()).clone_from(waker);
            if self.output.is_none() {
                self.output = machine.take_output();
            }
            let lets_others_run = machine.wake_senders() || (events.read && self.input.is_busy());
            let read = self.input_end.is_none() && machine.wants_input();
            let tick = machine.next_tick().into_iter().chain(expiry).min();
            (!machine.try_finish()).then_some(NextIo { read, tick, lets_others_run })
        })?;
        let was_busy = self.input.has_buffers();
        let tick = next_io.tick.into_iter().chain(self.input.trim(now)).min();
        if was_busy && !self.input.has_buffers() {
            self.shared.update(Machine::copy_out);
        }
        Some(NextIo { tick, ..next_io })
    }

    /// Returns whether the read gave bytes, an EOF or an error.
    fn read(&mut self, cx: &mut Context<'_>) -> bool {
        let Poll::Ready(result) = self.input.poll_read(&mut self.io, cx) else { return false };
        self.input_end = result.err();
        true
    }

    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<Written> {
        let Some(batch) = &mut self.output else { return Ok(Written::Nothing) };
        let written = batch.write(&mut self.io, cx);
        if matches!(written, Ok(Written::Flushed(_)) | Err(_)) {
            self.output = None;
        }
        written
    }
}

fn is_due(mut timer: Pin<&mut Sleep>, at: time::Instant, cx: &mut Context<'_>) -> bool {
    // Do not reset the timer for a later deadline until it fires. Most deadlines are postponed many
    // times, and one early wake-up is cheaper than a reset each time.
    if at < timer.deadline() || (at > timer.deadline() && timer.is_elapsed()) {
        timer.as_mut().reset(at);
    }
    timer.poll(cx).is_ready()
}

/// Tells the handles that the task has ended, also when the runtime shuts down.
impl<T> Drop for Task<T> {
    fn drop(&mut self) {
        self.shared.update(Machine::cancel);
    }
}
