//! The line in which senders wait for room in the outbox.

use std::{
    future::poll_fn,
    pin::pin,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    task::Poll,
};

use tokio::sync::{Semaphore, SemaphorePermit};

use super::Frame;
use crate::codec::envelope::HEADER_LEN;

/// The bytes that may wait to be written.
const CAPACITY: usize = 128 * 1024;

/// Room is set aside for each sender in turn, so one that is not polled holds up no other.
pub(super) struct Line {
    room: Semaphore,
    /// Senders that are in line, or have been woken and have yet to run.
    waiting: AtomicUsize,
}

impl Line {
    pub(super) fn new() -> Self {
        Self { room: Semaphore::new(CAPACITY), waiting: AtomicUsize::new(0) }
    }

    /// The room that a frame takes. However large, it leaves some for another.
    #[inline]
    pub(super) fn cost(frame: &Frame) -> u32 {
        (HEADER_LEN + frame.performative().len() + frame.payload().len()).min(CAPACITY / 2) as u32
    }

    /// Takes room, if there is some and nobody is ahead.
    #[inline]
    pub(super) fn try_enter(&self, cost: u32) -> Option<SemaphorePermit<'_>> {
        if self.waiting.load(Relaxed) > 0 {
            return None;
        }
        self.room.try_acquire_many(cost).ok()
    }

    /// Waits for room. `None` once the line is closed.
    pub(super) async fn enter(&self, cost: u32) -> Option<SemaphorePermit<'_>> {
        let _place = Place::take(&self.waiting);
        let mut acquire = pin!(self.room.acquire_many(cost));
        match futures::future::poll_immediate(&mut acquire).await {
            // Without this, the first sender to be woken would use all the room that the others
            // have not been promised.
            Some(room) => {
                let_others_run().await;
                room.ok()
            }
            None => acquire.await.ok(),
        }
    }

    pub(super) fn give_back(&self, room: usize) {
        self.room.add_permits(room);
    }

    pub(super) fn close(&self) {
        self.room.close();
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
