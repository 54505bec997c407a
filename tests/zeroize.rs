//! Looks for the secret in every block of memory that is freed. It is a binary of its own because
//! it replaces the allocator.

#![cfg(unix)]

use std::{
    alloc::{GlobalAlloc, Layout, System},
    slice,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
};

use amqp_sasl::{amqp091, tls::Detector};
use futures::SinkExt;
use pairs::every_pair;
// Its buffers are in the kernel, so every copy in this process is ours.
use tokio::net::UnixStream;
use tokio_util::codec::FramedWrite;

#[path = "sasl/support/pairs.rs"]
mod pairs;

const MARK: &str = "Qz7-secret";

static FOUND: AtomicUsize = AtomicUsize::new(0);

struct Searching;

#[global_allocator]
static ALLOCATOR: Searching = Searching;

// SAFETY: blocks come from the system allocator and go back to it; each is zeroed first, and read
// only within its layout.
#[expect(unsafe_code)]
unsafe impl GlobalAlloc for Searching {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let block = unsafe { slice::from_raw_parts(pointer, layout.size()) };
        if block.windows(MARK.len()).any(|window| window == MARK.as_bytes()) {
            FOUND.fetch_add(1, SeqCst);
        }
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[tokio::test]
async fn no_freed_memory_holds_the_secret() {
    drop(std::hint::black_box(MARK.to_owned()));
    assert_eq!(FOUND.swap(0, SeqCst), 1, "the search finds a plain copy");

    // The long one makes every buffer grow.
    let long: &str = [MARK; 300].concat().leak();
    for known in [MARK, long] {
        for (connector, acceptor, [near, far]) in every_pair("alice", known) {
            for (secret, pipeline) in [(MARK, false), (MARK, true), (long, false), (long, true)] {
                let connector = connector(secret).pipeline(pipeline);
                let name = connector.get_mechanisms().collect::<String>();

                let (client, server) = UnixStream::pair().unwrap();
                let server = async {
                    acceptor.accept_with(Detector::new().accept(server).await?.1, far.clone()).await
                };
                let login = tokio::join!(connector.connect_with(client, near.clone()), server);
                assert_eq!(login.0.is_ok(), secret == known);
                drop(login);
                assert_eq!(FOUND.load(SeqCst), 0, "{name}, pipelined: {pipeline}");

                let (client, server) = UnixStream::pair().unwrap();
                let server = async {
                    let acceptor = amqp091::Acceptor::new(acceptor.clone());
                    if let Ok((stream, _)) = acceptor.accept_with(server, far.clone()).await {
                        let tune = amqp091::Frame::Tune(amqp091::Tune::new(0, 0, 0));
                        FramedWrite::new(stream, amqp091::Codec::new()).send(tune).await.unwrap();
                    }
                };
                let connector = amqp091::Connector::new(connector);
                let (login, ()) =
                    tokio::join!(connector.connect_with(client, near.clone()), server);
                assert_eq!(login.is_ok(), secret == known);
                drop((login, connector));
                assert_eq!(FOUND.load(SeqCst), 0, "{name} over 0-9-1");
            }
        }
    }
    assert_eq!(FOUND.load(SeqCst), 0, "the servers' own copies");

    use tokio_util::codec::{Decoder, Encoder};
    let (mut codec, mut wire) = (amqp091::Codec::new(), bytes::BytesMut::new());
    codec.encode(amqp091::Frame::UpdateSecret(long.into(), "x".repeat(255)), &mut wire).unwrap();
    assert!(codec.decode(&mut wire).unwrap().is_some());
    drop(wire);
    assert_eq!(FOUND.load(SeqCst), 0, "a renewal");
}
