//! Memory follows the work.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

use amqp_sasl::{codec::FrameError, connection::*};
use tokio::time::sleep;

use crate::peer::*;

thread_local!(static LIVE: Cell<isize> = const { Cell::new(0) });

/// Counts by thread, so that tests which run side by side do not see each other.
struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes to the system allocator with its arguments unchanged.
#[expect(unsafe_code)]
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE.set(LIVE.get() + layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        LIVE.set(LIVE.get() - layout.size() as isize);
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// What the two directions of a pair's pipe can grow to.
const PIPE: isize = 2 * 8192;

#[tokio::test(start_paused = true)]
async fn an_idle_connection_gives_back_the_room_of_any_burst() {
    for (size, frames, sessions) in [(3 << 20, 1, 1), (9, 9999, 1), (9, 1, 250)] {
        let (client, server) = pair(&options().max_frame_size(4 << 20)).await;
        let (before, mut open) = (LIVE.get(), Vec::new());
        for _ in 0..sessions {
            let (near, far) = session(&client, &server).await;
            let send = async {
                for _ in 0..frames {
                    near.send(transfer(size)).await.unwrap();
                }
            };
            let receive = async {
                for _ in 0..frames {
                    far.recv().await.unwrap();
                }
            };
            tokio::join!(send, receive);
            open.push((near, far));
        }
        let _one_stays = open.swap_remove(0);
        drop(open);
        sleep(SECOND).await;
        let kept = LIVE.get() - before;
        assert!(kept < PIPE, "{kept} bytes after {frames} of {size} on {sessions}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_small_frame_keeps_little_memory_alive() {
    let (client, server) = pair(&options()).await;
    let (near, far) = session(&client, &server).await;
    let (mut kept, before) = (Vec::with_capacity(100), LIVE.get());
    for _ in 0..100 {
        near.send(transfer(9)).await.unwrap();
        kept.push(far.recv().await.unwrap());
        sleep(SECOND).await;
    }
    assert!(LIVE.get() - before < 100 * 128);
}

#[tokio::test(start_paused = true)]
async fn the_size_that_a_frame_claims_is_not_allocated() {
    let (_connection, mut peer) = Peer::opened(options().max_frame_size(u32::MAX), &[]).await;
    let before = LIVE.get();
    peer.write(&[&b"\x7f\0\0\0\x02\0\0\0"[..], &[0; 9999]].concat()).await;
    sleep(MILLISECOND).await;
    assert!(LIVE.get() - before < 256 * 1024);
    sleep(SECOND).await;
    assert!(LIVE.get() - before < 10_000 + PIPE);
}

#[tokio::test(start_paused = true)]
async fn values_that_take_no_bytes_are_limited() {
    for code in 0x40..=0x45 {
        assert!(Value::decode(&[0xe0, 2, 64, code]).is_ok());
        assert_eq!(Value::decode(&[0xe0, 2, 65, code]), Err(FrameError::TooManyValues(64)));
    }
    let nested = b"\xe0\x08\x02\xe0\x02\x40\x40\x02\x40\x40";
    assert_eq!(Value::decode(nested), Err(FrameError::TooManyValues(64)));

    let (io, mut peer) = Peer::new();
    let nulls = b"\xc1\x0e\x02\xa3\x01k\xf0\0\0\0\x05\0\0\x1f\xf0\x40";
    let open = open(&[NULL, NULL, NULL, NULL, NULL, NULL, NULL, nulls]);
    peer.write(&[HEADER, &frame(0, &open)].concat()).await;
    assert!(matches!(options().listen(io).await, Err(ConnectionError::Violation(_))));
}
