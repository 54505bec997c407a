//! What a connection's task and its handles have in common.

use std::{
    mem,
    sync::{Mutex, MutexGuard, OnceLock, PoisonError},
    time::{Instant, SystemTime},
};

use tokio::sync::Notify;

use super::{
    ConnectionError,
    line::Line,
    machine::{Machine, Wake},
};

pub(super) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}

pub(super) struct Shared {
    machine: Mutex<Machine>,
    pub(super) line: Line,
    /// Anything that a handle may wait for, except frames, room and a flush.
    pub(super) changed: Notify,
    flushed: Notify,
    pub(super) login_expiry: OnceLock<SystemTime>,
}

impl Shared {
    pub(super) fn new(machine: Machine) -> Self {
        Self {
            machine: Mutex::new(machine),
            line: Line::new(),
            changed: Notify::new(),
            flushed: Notify::new(),
            login_expiry: OnceLock::new(),
        }
    }

    /// Runs `change`, and then wakes those whom it concerns.
    #[inline]
    pub(super) fn update<R>(&self, change: impl FnOnce(&mut Machine) -> R) -> R {
        let mut machine = self.machine.lock().unwrap_or_else(PoisonError::into_inner);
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
        let closes_line = wake.handles && machine.has_stopped_sending();
        drop(machine);
        if let Some(task) = task {
            task.wake();
        }
        if closes_line {
            self.line.close();
        }
        if wake.handles {
            self.changed.notify_waiters();
        }
        if wake.handles || wake.flushed {
            self.flushed.notify_waiters();
        }
    }

    pub(super) fn wake_task(&self) {
        self.update(|machine| machine.wake.task = true);
    }

    /// Tries `attempt` now, and again after each `signal`, until it gives a result.
    pub(super) async fn wait<R>(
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

    pub(super) async fn flush(&self) -> Result<(), ConnectionError> {
        let position = self.update(|machine| machine.promised);
        self.wait(&self.flushed, |machine| machine.flushed_to(position)).await
    }
}
