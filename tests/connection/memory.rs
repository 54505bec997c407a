//! Memory follows the work.

use std::{
    alloc::{GlobalAlloc, Layout, System},
    cell::Cell,
};

use amqp_sasl::{codec::FrameError, connection::*};
use tokio::time::sleep;

use crate::peer::*;

thread_local!(pub static LIVE: Cell<isize> = const { Cell::new(0) });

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

/// Has the peer write `flights` until it is held back, and gives the memory that they take.
async fn held(peer: &mut Peer, flights: impl Iterator<Item = Vec<u8>>) -> isize {
    let before = LIVE.get();
    for flight in flights {
        if tokio::time::timeout(SECOND, peer.write(&flight)).await.is_err() {
            break;
        }
    }
    LIVE.get() - before
}

/// The budget, the two read buffers, and a relay's outbox.
const MOST: isize = (1 << 20) + 2 * 192 * 1024 + 4 * 128 * 1024;

#[tokio::test(start_paused = true)]
async fn frames_of_all_sessions_share_one_budget_of_real_memory() {
    // Empty frames fill the read buffers around each frame that is kept.
    for (size, padding, is_relayed) in [
        (60_000, 0, false),
        (9, 0, false),
        (60_000, 0, true),
        (9, 0, true),
        (9, 9000, true),
        (9, 9000, false),
    ] {
        let (io, far) = tokio::io::duplex(256 * 1024);
        let mut peer = Peer(far);
        peer.write(&[HEADER, &frame(0, &open(&[]))].concat()).await;
        peer.write(&frame(0, &[]).repeat(30_000)).await;
        let connection = options().max_queued_bytes(1 << 20).listen(io).await.unwrap();
        let (up, _broker) = Peer::opened(options(), &[]).await;
        let reader = tokio::spawn(async move {
            if is_relayed {
                return relay(connection, up).await;
            }
            let mut unread = Vec::new();
            loop {
                unread.push(connection.accept().await?);
            }
        });
        let count = if size == 9 && padding == 0 { 999 } else { 3 };
        let flights = (0..if padding == 0 { 250 } else { 30 }).map(|channel| {
            let transfer = [
                frame(channel, &[TRANSFER, &vec![0; size]].concat()),
                frame(0, &[]).repeat(padding),
            ];
            [frame(channel, &begin(None)), transfer.concat().repeat(count)].concat()
        });
        let held = held(&mut peer, flights).await;
        assert!(
            held < MOST + 256 * 1024 && !reader.is_finished(),
            "{held} for {size} and {padding}"
        );
        reader.abort();
        sleep(MINUTE).await;
    }
}
