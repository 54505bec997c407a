//! Shares one `Admission` among tasks: it locks, tells the time, and wakes whom a change concerns.

use std::{
    collections::BTreeMap,
    future::poll_fn,
    net::IpAddr,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    task::{Context, Poll, Waker},
};

use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};

use super::{
    Counters,
    admission::{Admission, Id, Limits, Room, Stage, Verdict},
};

pub(super) struct Gate {
    state: Mutex<State>,
    /// For the accept loop, while it waits for room.
    changed: Notify,
    timeout_moved: Notify,
}

struct State {
    admission: Admission,
    wakers: BTreeMap<Id, Waker>,
    /// Only the totals. The admission knows who is where.
    totals: Counters,
}

impl Gate {
    pub(super) fn new(limits: Limits) -> Arc<Self> {
        let admission = Admission::new(limits);
        let state = State { admission, wakers: BTreeMap::new(), totals: Counters::default() };
        Arc::new(Self { state: state.into(), changed: Notify::new(), timeout_moved: Notify::new() })
    }

    /// Waits until there is room for one more.
    pub(super) async fn room(&self) {
        while let Room::Taken { retry } = self.update(None, Admission::make_room) {
            wait(&self.changed, retry).await;
        }
    }

    pub(super) fn enter(self: &Arc<Self>) -> Place {
        Place { id: self.update(None, Admission::enter), gate: self.clone() }
    }

    pub(super) fn note_shortage(&self) {
        self.update(None, Admission::note_shortage);
    }

    /// Ends graces and pauses, for as long as it is polled.
    pub(super) async fn keep_time(&self) {
        loop {
            let next = self.update(None, |admission, now| {
                admission.handle_timeout(now);
                admission.next_timeout()
            });
            wait(&self.timeout_moved, next).await;
            self.changed.notify_one();
        }
    }

    pub(super) fn count(&self, add: impl FnOnce(&mut Counters)) {
        add(&mut self.lock().totals);
    }

    pub(super) fn counters(&self) -> Counters {
        let state = self.lock();
        let roster = state.admission.roster();
        let (checking, untaken) = (roster.checking(), roster.logged_in());
        Counters { waiting: roster.len() - checking - untaken, checking, untaken, ..state.totals }
    }

    /// Wakes every client that `change` moves, except the `caller`, which is awake.
    fn update<R>(
        &self,
        caller: Option<Id>,
        change: impl FnOnce(&mut Admission, Instant) -> R,
    ) -> R {
        let State { admission, wakers, .. } = &mut *self.lock();
        let timeout = admission.next_timeout();
        let result = change(admission, Instant::now());
        for id in admission.take_moved() {
            if Some(id) != caller
                && let Some(waker) = wakers.get(&id)
            {
                waker.wake_by_ref();
            }
        }
        if admission.next_timeout() != timeout {
            self.timeout_moved.notify_one();
        }
        result
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

async fn wait(event: &Notify, until: Option<Instant>) {
    match until {
        Some(at) => _ = timeout_at(at, event.notified()).await,
        None => event.notified().await,
    }
}

/// A client's place. Dropping it frees the place.
pub(super) struct Place {
    gate: Arc<Gate>,
    id: Id,
}

impl Place {
    /// The client's stage. The task is woken when others change it.
    pub(super) fn stage(&self, cx: &Context<'_>) -> Option<Stage> {
        let mut state = self.gate.lock();
        state.wakers.entry(self.id).or_insert_with(|| cx.waker().clone()).clone_from(cx.waker());
        state.admission.stage(self.id)
    }

    pub(super) fn identify(&self, address: IpAddr, exempt: bool) {
        self.update(|admission, id, now| admission.identify(id, address, exempt, now));
    }

    /// Waits until the client's source has a place for it.
    pub(super) async fn leave_queue(&self) {
        poll_fn(|cx| match self.stage(cx) {
            Some(Stage::Queued { .. } | Stage::Dismissed { .. }) => Poll::Pending,
            _ => Poll::Ready(()),
        })
        .await
    }

    pub(super) fn note_progress(&self) {
        self.update(Admission::note_progress);
    }

    pub(super) fn poll_begin_check(&self, cx: &Context<'_>) -> Poll<()> {
        let is_new = self.stage(cx).is_some_and(Stage::waits_for_client);
        if is_new {
            self.update(Admission::request_check);
        }
        if matches!(self.stage(cx), Some(Stage::Checking { .. })) {
            return Poll::Ready(());
        }
        if is_new {
            self.gate.count(|counters| counters.throttled += 1);
        }
        Poll::Pending
    }

    pub(super) fn end_check(&self, verdict: Verdict) {
        self.update(|admission, id, now| admission.end_check(id, verdict, now));
    }

    pub(super) fn note_login(&self) {
        self.update(Admission::note_login);
        self.gate.count(|counters| counters.admitted += 1);
    }

    pub(super) fn gate(&self) -> &Arc<Gate> {
        &self.gate
    }

    fn update(&self, change: impl FnOnce(&mut Admission, Id, Instant)) {
        self.gate.update(Some(self.id), |admission, now| change(admission, self.id, now));
        self.gate.changed.notify_one();
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.update(Admission::leave);
        self.gate.lock().wakers.remove(&self.id);
    }
}
