//! Where the relay, the budget and the queue of senders meet a close, a cancellation or each other.

use std::{io::ErrorKind, time::Duration};

use amqp_sasl::connection::*;
use futures::FutureExt;
use tokio::{
    io::duplex,
    time::{sleep, timeout},
};

use crate::{memory::LIVE, peer::*, pipe::pipe};

fn transfers(channel: u8, size: usize, count: usize) -> Vec<u8> {
    frame(channel, &[TRANSFER, &vec![0; size]].concat()).repeat(count)
}

/// An open connection whose pipe holds a whole read buffer, and has grown to its full size.
async fn wide(options: ConnectionOptions) -> (Connection, Peer) {
    let (io, far) = duplex(256 * 1024);
    let mut peer = Peer(far);
    peer.write(&[HEADER, &frame(0, &open(&[]))].concat()).await;
    let connection = options.open(io).await.unwrap();
    peer.header_and_open().await;
    peer.write(&frame(0, &[]).repeat(100_000)).await;
    sleep(SECOND).await;
    (connection, peer)
}

/// The broker has stopped reading, and closes first.
#[tokio::test(start_paused = true)]
async fn a_brokers_close_is_not_passed_on_cleanly_while_the_clients_frames_are_held() {
    let (client, down) = pair(&options()).await;
    let (up, mut broker) = Peer::opened(options(), &[]).await;
    let proxy = tokio::spawn(relay(down, up));
    let endpoint = begun(&client).await;
    for _ in 0..100 {
        endpoint.send(transfer(10_000)).await.unwrap();
    }
    sleep(SECOND).await;
    broker.send(0, CLOSE).await;
    let closed = client.monitor().closed().await;
    let relayed = proxy.await.unwrap();
    let arrived = broker.transfers().await;
    assert!(closed.is_err() || arrived == 100, "{closed:?}, {arrived} of 100, relay {relayed:?}");
}

/// The write that fails is a heartbeat, so the broker's connection itself has lost no frame.
#[tokio::test(start_paused = true)]
async fn a_relay_that_has_already_dropped_frames_does_not_close_cleanly() {
    let (down, mut client) = Peer::opened(options(), &[]).await;
    let (io, broker) = pipe(4096);
    broker.outgoing.feed(&[HEADER, &frame(0, &open(&[NULL, NULL, b"\x52\xc8"]))].concat());
    let up = options().open(io).await.unwrap();
    let proxy = tokio::spawn(relay(down, up));
    client.send(0, &begin(None)).await;
    sleep(MILLISECOND).await;
    broker.incoming.change(|lane| lane.write_error = Some(ErrorKind::BrokenPipe));
    sleep(SECOND).await;
    client.write(&transfers(0, 9, 20)).await;
    sleep(SECOND).await;
    broker.outgoing.feed(&frame(0, CLOSE));
    let condition = client.close().await;
    client.send(0, CLOSE).await;
    let relayed = proxy.await.unwrap();
    assert!(condition.is_some(), "a clean close after 20 frames were dropped; relay {relayed:?}");
}

/// The small sender is the future of `block_on`, as the body of `main` is.
#[tokio::test(start_paused = true)]
async fn a_busy_task_does_not_starve_a_sender_in_main() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let (bulk, small) = (begun(&connection).await, begun(&connection).await);
    tokio::spawn(async move {
        for _ in 0..2000 {
            bulk.send(transfer(16 * 1024)).await.unwrap();
        }
        std::future::pending::<()>().await;
    });
    let reader = tokio::spawn(async move {
        let mut ahead = 0;
        while peer.raw().await.1 != DETACH {
            ahead += 1;
            sleep(MILLISECOND).await;
        }
        ahead
    });
    sleep(5 * MILLISECOND).await;
    small.send(Frame::new(DETACH)).await.unwrap();
    let ahead = reader.await.unwrap();
    assert!(ahead < 100, "{ahead} frames went ahead of one small frame");
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_is_cancelled_once_woken_leaves_an_idle_connection_ready() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let endpoint = begun(&connection).await;
    while timeout(SECOND, endpoint.send(transfer(60_000))).await.is_ok() {}
    let mut parked = endpoint.send(transfer(9)).boxed();
    assert!((&mut parked).now_or_never().is_none());
    tokio::spawn(async move { peer.rest().await });
    sleep(SECOND).await;
    drop(parked);
    let mut sent = 0;
    for _ in 0..100 {
        sleep(SECOND).await;
        sent += usize::from(endpoint.send(transfer(9)).now_or_never().is_some());
    }
    assert!(sent > 0, "none of 100 tries was taken, with nothing queued and nobody waiting");
}

/// From 2 KiB up, a relayed frame waits in the outbox as a slice of its read buffer.
#[tokio::test(start_paused = true)]
async fn frames_in_a_relays_outbox_keep_no_read_buffers() {
    let (down, mut client) = wide(options().max_queued_bytes(1 << 20)).await;
    let (up, _broker) = Peer::opened(options(), &[]).await;
    let _proxy = tokio::spawn(relay(down, up));
    client.send(0, &begin(None)).await;
    let flight = [transfers(0, 2048, 1), frame(0, &[]).repeat(24_000)].concat();
    let before = LIVE.get();
    for _ in 0..70 {
        client.write(&flight).await;
    }
    sleep(MINUTE).await;
    let held = LIVE.get() - before;
    assert!(held < 2 << 20, "{} KiB held for 70 frames of 2 KiB", held >> 10);
}

#[tokio::test(start_paused = true)]
async fn a_queue_that_is_nearly_drained_counts_its_room_or_gives_it_back() {
    let (connection, mut peer) = wide(options().max_queued_bytes(1 << 20)).await;
    let (before, mut endpoints) = (LIVE.get(), Vec::new());
    for channel in 0..100 {
        peer.write(&[frame(channel, &begin(None)), transfers(channel, 0, 2000)].concat()).await;
        let endpoint = connection.accept().await.unwrap();
        sleep(SECOND).await;
        peer.send(0, &[]).await;
        sleep(SECOND).await;
        for _ in 0..2000 {
            endpoint.recv().await.unwrap();
        }
        endpoints.push(endpoint);
    }
    let held = LIVE.get() - before;
    assert!(held < 2 << 20, "{} KiB held for 100 frames of 15 bytes", held >> 10);
}

#[tokio::test(start_paused = true)]
async fn an_idle_connection_gives_its_buffers_back_though_a_frame_waits() {
    let (connection, mut peer) = wide(options()).await;
    peer.write(&[frame(0, &begin(None)), frame(1, &begin(None))].concat()).await;
    let (_behind, bulk) = (connection.accept().await.unwrap(), connection.accept().await.unwrap());
    tokio::spawn(async move { while let Ok(Some(_)) = bulk.recv().await {} });
    let flight = [transfers(1, 60_000, 20), frame(0, DETACH)].concat();
    let before = LIVE.get();
    peer.write(&flight).await;
    sleep(MINUTE).await;
    let held = LIVE.get() - before;
    assert!(held < 32 * 1024, "{} KiB held after a minute, for one small frame", held >> 10);
}

/// No queue is over `queue_size`. Only the readers that take nothing should lose frames.
#[tokio::test(start_paused = true)]
async fn while_we_close_a_reader_that_keeps_up_does_not_pay_for_those_that_do_not() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let mut endpoints = Vec::new();
    for channel in 0..4 {
        peer.send(channel, &begin(None)).await;
        endpoints.push(connection.accept().await.unwrap());
    }
    tokio::spawn(async move {
        peer.close().await;
        for channel in 1..4 {
            peer.write(&transfers(channel, 60_000, 30)).await;
        }
        peer.write(&[transfers(0, 9, 100), frame(0, CLOSE)].concat()).await;
    });
    let (closed, read) = tokio::join!(connection.close(), count(&endpoints[0], Duration::ZERO));
    assert!(matches!(read, (100, ConnectionError::Closed)), "{read:?}, and close gave {closed:?}");
}

/// 300 KB on the wire, as the dispositions of a batch would be.
#[tokio::test(start_paused = true)]
async fn a_reader_that_comes_after_the_close_gets_a_mebibyte_of_small_frames_too() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    peer.send(0, &begin(None)).await;
    let endpoint = connection.accept().await.unwrap();
    tokio::spawn(async move {
        peer.close().await;
        peer.write(&[transfers(0, 0, 20_000), frame(0, CLOSE)].concat()).await;
    });
    connection.close().await.unwrap();
    let read = count(&endpoint, Duration::ZERO).await;
    assert!(matches!(read, (20_000, ConnectionError::Closed)), "{read:?}");
}

/// The broker allows fewer channels than the proxy told the client.
#[tokio::test(start_paused = true)]
async fn a_session_that_moves_does_not_take_a_channel_that_has_just_ended() {
    let (down, mut client) = Peer::opened(options(), &[]).await;
    let (up, mut broker) = Peer::opened(options(), &[NULL, b"\x60\0\x3f"]).await;
    let _proxy = tokio::spawn(relay(down, up));
    let mut upstream = Vec::new();
    for channel in 64..68 {
        client.write(&[frame(channel, &begin(None)), frame(channel, END)].concat()).await;
        let theirs = broker.raw().await.0 as u8;
        broker.raw().await;
        broker.write(&[frame(theirs, &begin(Some(theirs))), frame(theirs, END)].concat()).await;
        client.raw().await;
        client.raw().await;
        upstream.push(theirs);
    }
    assert!(upstream.windows(2).all(|two| two[0] != two[1]), "{upstream:?}");
}

#[tokio::test(start_paused = true)]
async fn a_relay_refuses_no_session_while_the_brokers_open_is_on_its_way() {
    let (down, mut client) = Peer::opened(options(), &[]).await;
    let (io, mut broker) = Peer::new();
    let _proxy = tokio::spawn(relay(down, options().start(io).unwrap()));
    client.write(&[frame(0, &begin(None)), frame(1, &begin(None))].concat()).await;
    sleep(SECOND).await;
    broker.write(&[HEADER, &frame(0, &open(&[]))].concat()).await;
    let answer = timeout(SECOND, async { [client.next().await, client.next().await] }).await;
    assert!(answer.is_err(), "{answer:?}");
}

/// The open that answers a client has no hostname, and these fit in 512 bytes.
#[test]
fn a_mirror_keeps_the_capabilities_that_fit() {
    let capabilities = (0..10).map(|n| format!("com.example:feature-{n}"));
    let broker = ConnectionOptions::new("broker").offered_capabilities(capabilities);
    let mirror = options().mirror(broker.get_open());
    assert_eq!(mirror.get_open().offered_capabilities().len(), 10);
}

#[tokio::test(start_paused = true)]
async fn a_mirror_makes_room_for_an_idle_time_out_after_the_hostname() {
    let many = (0..40).fold(options(), |options, n| options.property(format!("key-{n}"), "value"));
    let fails = |len: &usize| {
        let mirror = options().mirror(many.get_open()).hostname("h".repeat(*len));
        mirror.idle_timeout(MINUTE).start(duplex(1).0).is_err()
    };
    assert_eq!((20..40).filter(fails).collect::<Vec<_>>(), [0; 0], "lengths of the hostname");
}
