//! Shares one `Admission` among tasks: takes the lock, supplies the time, and wakes tasks.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    net::IpAddr,
    sync::{Arc, Weak},
    task::{Context, Poll, Waker},
};

use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout_at},
};

use super::{
    Counters,
    admission::{Admission, CheckResult, Id, Limits, Room, Stage},
};
use crate::sync::Mutex;

pub(super) struct Gate {
    state: Mutex<State>,
    /// Wakes the accept loop while it waits for a free slot.
    changed: Notify,
}

struct State {
    admission: Admission,
    wakers: BTreeMap<Id, Waker>,
    /// Only the running totals are kept here. The other counters come from `admission`.
    totals: Counters,
    /// Tells the timer task when to call `handle_timeout`.
    next_timeout: watch::Sender<Option<Instant>>,
}

impl Gate {
    /// Makes the gate, and spawns its timer task. That task lives as long as the gate, because open
    /// connections still need it for renewals after the port has closed.
    pub(super) fn start(limits: Limits) -> Arc<Self> {
        let (admission, (next_timeout, timeouts)) = (Admission::new(limits), watch::channel(None));
        let state =
            State { admission, wakers: BTreeMap::new(), totals: Counters::default(), next_timeout };
        let gate = Arc::new(Self { state: Mutex::new(state), changed: Notify::new() });
        tokio::spawn(run_timers(Arc::downgrade(&gate), timeouts));
        gate
    }

    /// Waits until `max_pending` allows one more client.
    pub(super) async fn room(&self) {
        while let Room::Full(retry) = self.update(None, Admission::make_room) {
            wait_until(retry, self.changed.notified()).await;
        }
    }

    pub(super) fn enter(self: &Arc<Self>) -> Slot {
        Slot { id: self.update(None, Admission::enter), gate: self.clone() }
    }

    pub(super) fn note_shortage(&self) {
        self.update(None, Admission::note_shortage);
    }

    pub(super) fn count(&self, add: impl FnOnce(&mut Counters)) {
        add(&mut self.state.lock().totals);
    }

    pub(super) fn counters(&self) -> Counters {
        let state = self.state.lock();
        let roster = state.admission.roster();
        let (checking, untaken) = (roster.checking, roster.logged_in);
        Counters { waiting: roster.len() - checking - untaken, checking, untaken, ..state.totals }
    }

    /// Applies `change`, and wakes each client whose stage has changed, except the `caller`.
    fn update<R>(
        &self,
        caller: Option<Id>,
        change: impl FnOnce(&mut Admission, Instant) -> R,
    ) -> R {
        let State { admission, wakers, next_timeout, .. } = &mut *self.state.lock();
        let timeout = admission.next_timeout();
        let result = change(admission, Instant::now());
        for id in admission.drain_moved() {
            if Some(id) != caller
                && let Some(waker) = wakers.get(&id)
            {
                waker.wake_by_ref();
            }
        }
        if admission.next_timeout() != timeout {
            next_timeout.send_replace(admission.next_timeout());
        }
        result
    }
}

async fn run_timers(gate: Weak<Gate>, mut timeouts: watch::Receiver<Option<Instant>>) {
    loop {
        let next = *timeouts.borrow_and_update();
        wait_until(next, timeouts.changed()).await;
        let Some(gate) = gate.upgrade() else { return };
        gate.update(None, Admission::handle_timeout);
        gate.changed.notify_one();
    }
}

/// Waits for `event`, but not beyond `deadline`.
async fn wait_until(deadline: Option<Instant>, event: impl Future) {
    match deadline {
        Some(at) => _ = timeout_at(at, event).await,
        None => _ = event.await,
    }
}

/// One client's share of `max_pending`. Dropping this frees the slot.
pub(super) struct Slot {
    gate: Arc<Gate>,
    id: Id,
}

impl Slot {
    /// Returns the client's stage. The current task will be woken when another task changes that
    /// stage.
    pub(super) fn stage(&self, cx: &Context<'_>) -> Option<Stage> {
        let mut state = self.gate.state.lock();
        state.wakers.entry(self.id).or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        state.admission.stage(self.id)
    }

    pub(super) fn identify(&self, address: IpAddr, exempt: bool) {
        self.update(|admission, id, now| admission.identify(id, address, exempt, now));
    }

    /// Waits until `max_pending_per_source` allows this client.
    pub(super) async fn leave_queue(&self) {
        poll_fn(|cx| match self.stage(cx) {
            Some(Stage::Queued { .. } | Stage::EvictedWaiting { .. }) => Poll::Pending,
            _ => Poll::Ready(()),
        })
        .await
    }

    pub(super) fn note_progress(&self) {
        self.update(Admission::note_progress);
    }

    /// Ready once a check of the credentials for `name` may begin.
    pub(super) fn poll_begin_check(&self, cx: &Context<'_>, name: Option<&str>) -> Poll<()> {
        let is_new = self.update(|admission, id, now| {
            let is_new = admission.stage(id).is_some_and(Stage::waits_for_client);
            is_new.then(|| admission.request_check(id, name, now)).is_some()
        });
        if matches!(self.stage(cx), Some(Stage::Checking { .. })) {
            return Poll::Ready(());
        }
        if is_new {
            self.gate.count(|counters| counters.throttled += 1);
        }
        Poll::Pending
    }

    pub(super) fn end_check(&self, result: CheckResult) {
        self.update(|admission, id, now| admission.end_check(id, result, now));
    }

    pub(super) fn note_login(&self, proven_name: Option<&str>) {
        self.update(|admission, id, now| admission.note_login(id, proven_name, now));
    }

    pub(super) fn gate(&self) -> &Arc<Gate> {
        &self.gate
    }

    fn update<R>(&self, change: impl FnOnce(&mut Admission, Id, Instant) -> R) -> R {
        let result = self.gate.update(Some(self.id), |it, now| change(it, self.id, now));
        self.gate.changed.notify_one();
        result
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.update(Admission::leave);
        self.gate.state.lock().wakers.remove(&self.id);
    }
}
