//! The line in which senders wait for room in the outbox.

use std::{
    future::poll_fn,
    mem,
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::Poll,
    time::{Duration, Instant},
};

use tokio::sync::{Semaphore, SemaphorePermit};

use super::Frame;
use crate::codec::envelope::HEADER_LEN;

/// The bytes that may wait to be written.
const CAPACITY: usize = 128 * 1024;
/// How long room stays set aside for senders that do not come for it, while others wait.
const RESERVED_FOR: Duration = Duration::from_millis(10);

/// Room is set aside for each sender in turn.
pub(super) struct Line {
    room: Semaphore,
    /// Senders that are in line, or have been woken and have yet to run.
    waiting: AtomicUsize,
}

impl Line {
    pub(super) fn new() -> Self {
        Self { room: Semaphore::new(CAPACITY), waiting: AtomicUsize::new(0) }
    }

    /// The room that a frame takes. However large, three can go in one write.
    #[inline]
    pub(super) fn cost(frame: &Frame) -> u32 {
        (HEADER_LEN + frame.performative().len() + frame.payload().len()).min(CAPACITY / 3) as u32
    }

    /// Takes room, if there is some and nobody is ahead.
    #[inline]
    pub(super) fn try_enter(&self, cost: u32) -> Option<SemaphorePermit<'_>> {
        if self.waiting.load(Relaxed) > 0 {
            return None;
        }
        self.room.try_acquire_many(cost).ok()
    }

    /// Waits for room, and calls `on_full` if there is none yet. `None` once the line is closed.
    pub(super) async fn enter(
        &self,
        cost: u32,
        on_full: impl FnOnce(),
    ) -> Option<SemaphorePermit<'_>> {
        let _place = Place::take(&self.waiting);
        let mut acquire = pin!(self.room.acquire_many(cost));
        match futures::future::poll_immediate(&mut acquire).await {
            // Without this, the first sender to be woken would use all the room that the others
            // have not been promised.
            Some(room) => {
                let_others_run().await;
                room.ok()
            }
            None => {
                on_full();
                acquire.await.ok()
            }
        }
    }

    /// Never gives more than the capacity, which takes back what the [`Usher`] has added.
    pub(super) fn give_back(&self, room: usize) {
        self.room.add_permits(room.min(CAPACITY.saturating_sub(self.room.available_permits())));
    }

    pub(super) fn close(&self) {
        self.room.close();
    }
}

/// The task's watch on the line.
#[derive(Default)]
pub(super) struct Usher {
    /// The room that was in use at the last look.
    used: usize,
    stuck_since: Option<Instant>,
}

impl Usher {
    /// Whether senders are busy taking turns, so that a write now would carry only a frame of each.
    pub(super) fn expects_more(&mut self, line: &Line) -> bool {
        let used = CAPACITY.saturating_sub(line.room.available_permits());
        let before = mem::take(&mut self.used);
        if line.waiting.load(Relaxed) > 0 && used > before && used < CAPACITY / 2 {
            self.used = used;
        }
        self.used > 0
    }

    /// With nothing to write, a full line means that its room went to futures that are no longer
    /// polled. This then adds more, or returns when to call again for that.
    pub(super) fn unblock(&mut self, line: &Line, writing: bool, now: Instant) -> Option<Instant> {
        if self.stuck_since.take_if(|since| now >= *since + RESERVED_FOR).is_some() && !writing {
            line.give_back(CAPACITY);
        }
        let stuck =
            !writing && line.waiting.load(Relaxed) > 0 && line.room.available_permits() == 0;
        self.stuck_since = stuck.then(|| self.stuck_since.unwrap_or(now));
        Some(self.stuck_since? + RESERVED_FOR)
    }
}

struct Place<'a>(&'a AtomicUsize);

impl<'a> Place<'a> {
    fn take(waiting: &'a AtomicUsize) -> Self {
        waiting.fetch_add(1, Relaxed);
        Self(waiting)
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

/// Goes to the back of the executor's queue. Tokio's `yield_now` would also wait for a poll of the
/// sockets, and does not keep the order of those that yield.
async fn let_others_run() {
    let mut yielded = false;
    poll_fn(|cx| {
        if yielded {
            return Poll::Ready(());
        }
        yielded = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}
