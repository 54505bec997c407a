//! The state that a connection's task shares with its handles.

use std::{
    future::poll_fn,
    mem,
    sync::{MutexGuard, OnceLock},
    task::Poll,
    time::{Instant, SystemTime},
};

use tokio::sync::Notify;

use crate::{
    connection::{
        ConnectionError,
        machine::{Machine, Ticket, Wake},
    },
    sync::Mutex,
};

pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub(crate) struct Shared {
    machine: Mutex<Machine>,
    /// Signals any change that a handle may wait for, except a new frame, outbox room or a flush.
    pub(crate) changed: Notify,
    flushed: Notify,
    pub(crate) login_expiry: OnceLock<SystemTime>,
}

impl Shared {
    pub(crate) fn new(machine: Machine) -> Self {
        Self {
            machine: Mutex::new(machine),
            changed: Notify::new(),
            flushed: Notify::new(),
            login_expiry: OnceLock::new(),
        }
    }

    /// Runs `change`, and then wakes the tasks that the change concerns.
    #[inline]
    pub(crate) fn update<R>(&self, change: impl FnOnce(&mut Machine) -> R) -> R {
        let mut machine = self.machine.lock();
        let result = change(&mut machine);
        let Wake { task, handles, flushed } = machine.wake;
        if handles || flushed || (task && machine.task.is_some()) {
            self.wake(machine);
        }
        result
    }

    fn wake(&self, mut machine: MutexGuard<'_, Machine>) {
        let wake = mem::take(&mut machine.wake);
        let task = machine.task.take_if(|_| wake.task);
        drop(machine);
        if let Some(task) = task {
            task.wake();
        }
        if wake.handles {
            self.changed.notify_waiters();
        }
        if wake.handles || wake.flushed {
            self.flushed.notify_waiters();
        }
    }

    /// Like [`update`](Self::update), for a change that may start a deadline.
    pub(crate) fn update_now<R>(&self, change: impl FnOnce(&mut Machine) -> R) -> R {
        self.update(|machine| {
            machine.set_time(now());
            change(machine)
        })
    }

    /// Runs `send` once a frame of `size` may be queued, or once the connection can no longer send.
    #[inline]
    pub(crate) fn when_sendable<R>(
        &self,
        size: usize,
        mut send: impl FnMut(&mut Machine) -> R,
    ) -> impl Future<Output = R> {
        let mut guard = SendQueueGuard { shared: self, ticket: None };
        poll_fn(move |cx| {
            let SendQueueGuard { shared, ticket } = &mut guard;
            shared.update(|machine| {
                *ticket = machine.wait_to_send(*ticket, size, cx.waker());
                if ticket.is_some() { Poll::Pending } else { Poll::Ready(send(machine)) }
            })
        })
    }

    /// Tries `attempt` now, and again after each `signal`, until it gives a result.
    pub(crate) async fn wait<R>(
        &self,
        signal: &Notify,
        mut attempt: impl FnMut(&mut Machine) -> Option<R>,
    ) -> R {
        if let Some(result) = self.update(&mut attempt) {
            return result;
        }
        loop {
            let signalled = signal.notified();
            match self.update(&mut attempt) {
                Some(result) => return result,
                None => signalled.await,
            }
        }
    }

    pub(crate) async fn flush(&self) -> Result<(), ConnectionError> {
        let position = self.update(|machine| machine.sent_up_to);
        self.wait(&self.flushed, |machine| machine.flushed_to(position)).await
    }
}

/// Removes a cancelled sender from the queue of waiting senders.
struct SendQueueGuard<'a> {
    shared: &'a Shared,
    ticket: Option<Ticket>,
}

impl Drop for SendQueueGuard<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(ticket) = self.ticket {
            self.shared.update(|machine| machine.stop_waiting(ticket));
        }
    }
}
