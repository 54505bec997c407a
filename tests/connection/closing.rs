//! The one deadline of a close, and what the peers are told.

use amqp_sasl::connection::*;
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, sleep},
};

use crate::peer::*;

#[tokio::test(start_paused = true)]
async fn a_close_does_not_time_out_while_the_peer_takes_our_frames() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let session = begun(&connection).await;
    for _ in 0..20 {
        session.send(transfer(5000)).await.unwrap();
    }
    let read = async {
        while peer.raw().await.1 != CLOSE {
            sleep(20 * SECOND).await;
        }
        peer.send(0, CLOSE).await;
    };
    tokio::join!(connection.close(), read).0.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_peers_frames_prolong_a_close_tenfold_at_most_and_its_heartbeats_not_at_all() {
    for (body, seconds) in [(TRANSFER, 290..=300), (&[][..], 30..=30)] {
        let (connection, mut peer) = Peer::opened(options(), &[]).await;
        let _session = begun(&connection).await;
        peer.send(0, &begin(Some(0))).await;
        tokio::spawn(async move {
            while peer.0.write_all(&frame(0, body)).await.is_ok() {
                sleep(7 * SECOND).await;
            }
        });
        let start = Instant::now();
        assert!(connection.close().await.unwrap_err().to_string().contains("timed out"));
        assert!(seconds.contains(&start.elapsed().as_secs()), "{:?}", start.elapsed());
    }
}

#[tokio::test(start_paused = true)]
async fn our_own_heartbeats_do_not_prolong_a_deferred_close() {
    let idle_second: [&[u8]; 3] = [NULL, NULL, b"\x70\0\0\x03\xe8"];
    let (_connection, mut peer) = Peer::opened(options().defer_close(true), &idle_second).await;
    peer.send(0, CLOSE).await;
    let start = Instant::now();
    while peer.raw().await.1.is_empty() {
        assert!(start.elapsed() <= 30 * SECOND);
    }
    assert_eq!(start.elapsed().as_secs(), 30);
}

#[tokio::test(start_paused = true)]
async fn a_peer_whose_header_never_comes_gets_a_close_behind_our_open() {
    let (io, mut peer) = Peer::new();
    options().open(io).await.unwrap_err();
    peer.header_and_open().await;
    assert_eq!(peer.close().await.unwrap(), "amqp:resource-limit-exceeded");
}

#[tokio::test(start_paused = true)]
async fn the_peers_error_can_be_read_though_another_failure_came_first() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    peer.send(0, TRANSFER).await;
    peer.write(&close_with(&[FORCED])).await;
    let monitor = connection.monitor();
    assert!(matches!(monitor.closed().await, Err(ConnectionError::Violation(_))));
    assert_eq!(monitor.peer_error().unwrap().condition(), "amqp:connection:forced");
}
