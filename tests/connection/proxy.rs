//! What a relay meets from real peers and on slow networks, and its graceful stop.

use std::{future::pending, time::Duration};

use amqp_sasl::connection::*;
use tokio::{
    io::AsyncWriteExt,
    task::JoinHandle,
    time::{Instant, sleep, timeout},
};

use crate::peer::*;

type Proxy = JoinHandle<Result<(), ConnectionError>>;

/// A relay between two scripted peers, which is stopped after `stop_after`.
async fn relayed(options: ConnectionOptions, stop_after: Option<Duration>) -> (Peer, Proxy, Peer) {
    let (down, one) = Peer::opened(options.clone(), &[]).await;
    let (up, other) = Peer::opened(options, &[]).await;
    let stop = async move {
        let Some(time) = stop_after else { return pending().await };
        sleep(time).await;
        ErrorCondition::new("amqp:not-allowed")
    };
    (one, tokio::spawn(relay_until(down, up, stop)), other)
}

fn transfers(count: usize, size: usize) -> Vec<u8> {
    frame(0, &[TRANSFER, &vec![0; size]].concat()).repeat(count)
}

/// Reads a frame every `gap` until a close, and answers that. Returns the number of transfers, and
/// whether the close was clean.
async fn read_slowly(peer: &mut Peer, gap: Duration) -> (usize, bool) {
    let mut count = 0;
    loop {
        let body = peer.raw().await.1;
        if body.starts_with(&CLOSE[..3]) {
            let _ = peer.0.write_all(&frame(0, CLOSE)).await;
            return (count, body.len() < 10);
        }
        count += usize::from(body.starts_with(TRANSFER));
        sleep(gap).await;
    }
}

#[tokio::test(start_paused = true)]
async fn frames_behind_an_end_are_dropped_until_the_next_begin_with_or_without_a_relay() {
    let flight =
        [&begin(None), END, DETACH, TRANSFER, END, &begin(None), DETACH].map(|it| frame(7, it));

    let (mut client, _proxy, mut broker) = relayed(options(), None).await;
    client.write(&flight.concat()).await;
    for expected in [&begin(None), END, &begin(None), DETACH] {
        assert_eq!(broker.raw().await, (7, expected.to_vec()));
    }

    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    peer.write(&flight.concat()).await;
    for expected in [END, DETACH] {
        let session = connection.accept().await.unwrap();
        session.recv().await.unwrap();
        assert_eq!(session.recv().await.unwrap().unwrap().performative(), expected);
    }
    assert_eq!(connection.monitor().state(), State::Opened);
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_gets_every_frame_and_both_peers_a_clean_close() {
    for gap in [200 * MILLISECOND, 20 * SECOND] {
        let (mut sender, proxy, mut reader) = relayed(options(), None).await;
        let send = async {
            sender
                .write(&[frame(0, &begin(None)), transfers(600, 10_000), frame(0, CLOSE)].concat())
                .await;
            sender.close().await
        };
        assert_eq!(tokio::join!(send, read_slowly(&mut reader, gap)), (None, (600, true)));
        proxy.await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_that_has_closed_first_gets_the_other_peers_backlog() {
    let (mut sender, proxy, mut reader) = relayed(options().idle_timeout(5 * SECOND), None).await;
    sender.send(0, &begin(None)).await;
    reader.send(0, CLOSE).await;
    let answer = async {
        assert_eq!(sender.close().await, None);
        sender.write(&[transfers(900, 10_000), frame(0, CLOSE)].concat()).await;
    };
    assert_eq!(tokio::join!(answer, read_slowly(&mut reader, 2 * SECOND)).1, (900, true));
    proxy.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_stops_costs_one_time_out_and_the_relay_its_ok() {
    let (mut sender, proxy, _reader) = relayed(options(), None).await;
    sender.write(&[frame(0, &begin(None)), transfers(99, 10_000), frame(0, CLOSE)].concat()).await;
    let start = Instant::now();
    assert_eq!(sender.close().await.unwrap(), "amqp:connection:forced");
    assert!(proxy.await.unwrap().unwrap_err().to_string().contains("timed out after 30s"));
    assert!(start.elapsed() < 35 * SECOND);
}

#[tokio::test(start_paused = true)]
async fn a_stop_passes_on_the_frames_that_were_taken_and_then_gives_both_peers_its_reason() {
    let (mut sender, proxy, mut reader) = relayed(options(), Some(SECOND)).await;
    sender.write(&[frame(0, &begin(None)), transfers(200, 10_000)].concat()).await;
    let send_late = async {
        sleep(2 * SECOND).await;
        sender.write(&transfers(1, 10)).await;
        let condition = sender.close().await;
        sender.send(0, CLOSE).await;
        condition.unwrap()
    };
    let (condition, read) = tokio::join!(send_late, read_slowly(&mut reader, SECOND));
    assert_eq!((&*condition, read), ("amqp:not-allowed", (200, false)));
    assert!(matches!(proxy.await.unwrap(), Err(ConnectionError::RelayStopped)));
}

#[tokio::test(start_paused = true)]
async fn a_stop_that_loses_frames_says_so_and_ends() {
    let (mut sender, proxy, _reader) = relayed(options(), Some(SECOND)).await;
    sender.write(&[frame(0, &begin(None)), transfers(200, 10_000)].concat()).await;
    let error = timeout(2 * MINUTE, proxy).await.unwrap().unwrap().unwrap_err();
    assert!(error.to_string().contains("timed out"), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_redirect_does_not_cross_a_relay() {
    let (mut client, _proxy, mut broker) = relayed(options(), None).await;
    broker.write(&close_with(&[b"\xa3\x18amqp:connection:redirect"])).await;
    assert_eq!(client.close().await.unwrap(), "amqp:connection:forced");
}

#[tokio::test(start_paused = true)]
async fn an_extended_header_does_not_cross_a_relay() {
    let (mut client, _proxy, mut broker) = relayed(options(), None).await;
    let mut extended = frame(3, &[CLOSE, &begin(None)].concat());
    extended[4] = 3;
    client.write(&[extended, frame(3, DETACH)].concat()).await;
    assert_eq!([broker.raw().await, broker.raw().await], [(3, begin(None)), (3, DETACH.into())]);
}

#[tokio::test(start_paused = true)]
async fn a_relays_default_budget_does_not_grow_with_the_frame_size() {
    let (mut sender, _proxy, _reader) = relayed(options().max_frame_size(1 << 20), None).await;
    sender.send(0, &begin(None)).await;
    let mut taken = 0;
    while timeout(SECOND, sender.write(&transfers(1, 1_000_000))).await.is_ok() {
        taken += 1;
    }
    assert!((4..=8).contains(&taken), "{taken} MB");
}

#[test]
fn a_mirror_keeps_what_identifies_the_peer_before_its_notices() {
    let name = "n".repeat(90);
    let properties = [
        ("node", &*name),
        ("cluster_name", &name),
        ("copyright", &name[..60]),
        ("information", &name[..57]),
    ];
    let broker = properties
        .into_iter()
        .fold(ConnectionOptions::new(&name), |it, (key, value)| it.property(key, value));
    let broker = broker.property("product", "RabbitMQ").property("version", "4.0.5");
    let keys = |options: &ConnectionOptions| -> Vec<_> {
        options.get_open().properties().iter().map(|(key, _)| key.clone()).collect()
    };
    let mirror = options().mirror(broker.get_open());
    assert_eq!(keys(&mirror), ["node", "cluster_name", "copyright", "product", "version"]);
    assert_eq!(
        keys(&mirror.hostname("h".repeat(150))),
        ["node", "copyright", "product", "version"]
    );
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_sends_and_never_reads_does_not_keep_an_ending_relay() {
    let (mut broker, proxy, mut client) = relayed(options(), None).await;
    broker.write(&[frame(0, &begin(None)), transfers(99, 10_000)].concat()).await;
    client.send(0, &begin(Some(0))).await;
    drop(broker);
    tokio::spawn(async move {
        while client.0.write_all(&transfers(1, 10)).await.is_ok() {
            sleep(10 * SECOND).await;
        }
    });
    timeout(6 * MINUTE, proxy).await.unwrap().unwrap().unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn a_stop_lets_a_peer_finish_its_write_before_it_reads() {
    let (mut broker, proxy, mut client) = relayed(options(), Some(SECOND)).await;
    broker.write(&[frame(0, &begin(None)), transfers(99, 10_000)].concat()).await;
    tokio::spawn(async move { read_slowly(&mut broker, Duration::ZERO).await });
    sleep(2 * SECOND).await;
    let start = Instant::now();
    client.write(&[frame(0, &begin(Some(0))), transfers(500, 10_000)].concat()).await;
    assert_eq!(read_slowly(&mut client, Duration::ZERO).await, (99, false));
    assert!(matches!(proxy.await.unwrap(), Err(ConnectionError::RelayStopped)));
    assert!(start.elapsed() < SECOND);
}

#[tokio::test(start_paused = true)]
async fn an_unread_endpoint_of_the_proxys_own_does_not_keep_an_ending_relay() {
    let options = options().max_queued_bytes(100_000);
    let (down, mut client) = Peer::opened(options.clone(), &[]).await;
    let (up, mut broker) = Peer::opened(options, &[]).await;
    broker.send(0, &begin(None)).await;
    let _unread = up.accept().await.unwrap();
    let proxy = tokio::spawn(relay(down, up));
    client.send(0, CLOSE).await;
    assert_eq!(broker.close().await, None);
    tokio::spawn(async move {
        let _ = broker.0.write_all(&[transfers(28, 60_000), frame(0, CLOSE)].concat()).await;
        broker.rest().await
    });
    assert!(timeout(2 * MINUTE, proxy).await.is_ok());
}

#[test]
fn a_mirror_keeps_the_product_when_it_replaces_our_own_capabilities() {
    let own = options().offered_capabilities((0..16).map(|n| format!("{n:025}")));
    let peer = ConnectionOptions::new("peer").property("product", "p".repeat(60));
    assert!(own.mirror(peer.get_open()).get_open().property("product").is_some());
}
