//! The two directions end apart, and no frame is lost in silence.

use std::{io::ErrorKind, time::Duration};

use amqp_sasl::connection::*;
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, sleep, timeout},
};

use crate::{
    peer::*,
    pipe::{Lane, pipe},
};

/// An open connection with one session, and the lanes from and to its peer.
async fn faulty(options: ConnectionOptions) -> (Connection, Endpoint, Lane, Lane) {
    let (io, far) = pipe(4096);
    let (from_peer, to_peer) = (far.outgoing.clone(), far.incoming.clone());
    tokio::spawn(async move {
        let _kept_open = far;
        std::future::pending::<()>().await;
    });
    from_peer.feed(&[HEADER, &frame(0, &open(&[]))].concat());
    let connection = options.open(io).await.unwrap();
    let endpoint = begun(&connection).await;
    from_peer.feed(&frame(0, &begin(Some(0))));
    endpoint.recv().await.unwrap();
    endpoint.flush().await.unwrap();
    (connection, endpoint, from_peer, to_peer)
}

fn transfers(count: usize) -> Vec<u8> {
    frame(0, &[TRANSFER, &[0; 1000]].concat()).repeat(count)
}

fn break_writes(lane: &Lane) {
    lane.change(|lane| lane.write_error = Some(ErrorKind::BrokenPipe));
}

#[tokio::test(start_paused = true)]
async fn after_a_failed_write_a_slow_reader_gets_all_that_the_peer_sent() {
    let (connection, endpoint, from_peer, to_peer) = faulty(options()).await;
    break_writes(&to_peer);
    endpoint.send(transfer(1)).await.unwrap();
    from_peer.feed(&[transfers(3000), close_with(&[FORCED])].concat());
    assert!(matches!(count(&endpoint, SECOND).await, (3000, ConnectionError::Peer(_))));
    assert!(matches!(connection.close().await, Err(ConnectionError::Peer(_))));
}

#[tokio::test(start_paused = true)]
async fn the_peers_close_explains_a_failed_write_though_it_is_read_later() {
    let (_connection, endpoint, from_peer, to_peer) = faulty(options()).await;
    break_writes(&to_peer);
    endpoint.send(transfer(1)).await.unwrap();
    sleep(MILLISECOND).await;
    let late = async {
        sleep(50 * MILLISECOND).await;
        from_peer.feed(&close_with(&[FORCED]));
    };
    let (sent, flushed, ()) = tokio::join!(endpoint.send(transfer(1)), endpoint.flush(), late);
    assert!(matches!(sent, Err(ConnectionError::Peer(_))), "{sent:?}");
    assert!(matches!(flushed, Err(ConnectionError::Peer(_))), "{flushed:?}");
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_with_a_silent_peer_ends_the_connection() {
    let (connection, endpoint, _, to_peer) = faulty(options()).await;
    break_writes(&to_peer);
    let start = Instant::now();
    endpoint.send(transfer(1)).await.unwrap();
    assert!(endpoint.flush().await.is_err() && endpoint.send(transfer(1)).await.is_err());
    assert!(start.elapsed() < SECOND);
    let error = connection.monitor().closed().await.unwrap_err();
    assert!(error.to_string().contains("sending to the peer") && error.is_retryable(), "{error}");
    assert_eq!(start.elapsed().as_secs(), 30);
}

#[tokio::test(start_paused = true)]
async fn close_is_ok_only_if_every_frame_was_written() {
    for lost in [false, true] {
        let (connection, endpoint, from_peer, to_peer) = faulty(options()).await;
        break_writes(&to_peer);
        if lost {
            endpoint.send(transfer(1)).await.unwrap();
        }
        from_peer.feed(&frame(0, CLOSE));
        assert_eq!(connection.close().await.is_err(), lost);
        assert_eq!(connection.flush().await.is_err(), lost);
    }
}

#[tokio::test(start_paused = true)]
async fn flush_waits_for_the_transports_flush_and_not_for_later_frames() {
    let (connection, endpoint, _, to_peer) = faulty(options()).await;
    to_peer.change(|lane| lane.stalled = true);
    endpoint.send(transfer(1)).await.unwrap();
    let mut flush = std::pin::pin!(connection.flush());
    timeout(MINUTE, &mut flush).await.unwrap_err();
    endpoint.send(transfer(9999)).await.unwrap();
    to_peer.change(|lane| lane.stalled = false);
    flush.await.unwrap();
    timeout(MINUTE, endpoint.flush()).await.unwrap_err();
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_half_closes_gets_what_was_queued_and_our_close() {
    for closes in [false, true] {
        let (connection, mut peer) = Peer::opened(options(), &[]).await;
        let endpoint = begun(&connection).await;
        for _ in 0..100 {
            endpoint.send(transfer(1000)).await.unwrap();
        }
        if closes {
            peer.send(0, CLOSE).await;
        }
        peer.0.shutdown().await.unwrap();
        sleep(5 * SECOND).await;
        for _ in 0..=100 {
            peer.raw().await;
        }
        assert_eq!((peer.close().await, peer.rest().await), (None, vec![]));
        assert_eq!(connection.close().await.is_ok(), closes);
        connection.flush().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn while_we_close_a_reader_that_keeps_up_gets_every_frame() {
    let (connection, endpoint, from_peer, _) = faulty(options()).await;
    from_peer.feed(&[transfers(5000), frame(0, CLOSE)].concat());
    let (closed, read) = tokio::join!(connection.close(), count(&endpoint, MILLISECOND));
    assert!(matches!((&closed, &read), (Ok(()), (5000, ConnectionError::Closed))), "{read:?}");
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_comes_after_the_close_gets_a_mebibyte_and_is_told_of_more() {
    for (sent, all) in [(900, true), (5000, false)] {
        let (connection, endpoint, from_peer, _) = faulty(options()).await;
        from_peer.feed(&[transfers(sent), frame(0, CLOSE)].concat());
        timeout(2 * SECOND, connection.close()).await.unwrap().unwrap();
        let (got, error) = count(&endpoint, Duration::ZERO).await;
        assert_eq!((got == sent, matches!(error, ConnectionError::FramesDropped)), (all, !all));
    }
}

#[tokio::test(start_paused = true)]
async fn frames_that_are_discarded_after_our_error_are_reported() {
    let (connection, endpoint, from_peer, _) = faulty(options()).await;
    let untouched = begun(&connection).await;
    from_peer.feed(&[transfers(1), frame(4, &begin(None)), frame(0, CLOSE)].concat());
    connection.close_with(ErrorCondition::new("x")).await.unwrap();
    assert!(matches!(endpoint.recv().await, Err(ConnectionError::FramesDropped)));
    assert!(matches!(connection.accept().await, Err(ConnectionError::FramesDropped)));
    assert!(matches!(untouched.recv().await, Err(ConnectionError::Closed)));
}

/// A server with a deferred close, to which a client has sent all it has in one flight.
async fn after_a_pipelined_close() -> (Connection, Peer) {
    let (io, mut peer) = Peer::new();
    let frames = [open(&[]), begin(None), TRANSFER.into(), CLOSE.into()];
    peer.write(&[HEADER.into(), frames.map(|body| frame(0, &body)).concat()].concat()).await;
    peer.0.shutdown().await.unwrap();
    let connection = options().defer_close(true).listen(io).await.unwrap();
    peer.header_and_open().await;
    (connection, peer)
}

#[tokio::test(start_paused = true)]
async fn a_server_can_answer_the_frames_ahead_of_a_pipelined_close() {
    let (connection, mut peer) = after_a_pipelined_close().await;
    let endpoint = connection.accept().await.unwrap();
    assert!(matches!(count(&endpoint, SECOND).await, (1, ConnectionError::Closed)));
    assert_eq!(connection.monitor().state(), State::CloseRcvd);
    endpoint.send(Frame::new(begin(Some(0)))).await.unwrap();
    endpoint.send(transfer(1)).await.unwrap();
    connection.close_with(ErrorCondition::new("amqp:not-found")).await.unwrap();
    assert!(matches!(peer.next().await.1, Performative::Begin(_)));
    assert!(peer.raw().await.1.starts_with(TRANSFER));
    assert_eq!(peer.close().await.unwrap(), "amqp:not-found");
}

#[tokio::test(start_paused = true)]
async fn a_deferred_close_is_answered_after_the_time_out() {
    let ((connection, mut peer), start) = (after_a_pipelined_close().await, Instant::now());
    assert_eq!((peer.close().await, start.elapsed().as_secs()), (None, 30));
    connection.monitor().closed().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_time_out_names_the_time_that_was_waited() {
    for (before_drop, words) in [(0, "after 1s"), (9, "after 10s")] {
        let (connection, _peer) = Peer::opened(options(), &[]).await;
        let monitor = connection.monitor();
        timeout(before_drop * SECOND, connection.close()).await.unwrap_err();
        drop(connection);
        let error = monitor.closed().await.unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_gets_past_a_budget_that_nobody_frees_and_the_loss_is_told() {
    let options = options().max_queued_bytes(0).queue_size(9999);
    let (connection, endpoint, incoming, _) = faulty(options).await;
    incoming.feed(&[transfers(3000), frame(0, CLOSE)].concat());
    connection.close().await.unwrap();
    assert!(matches!(count(&endpoint, MILLISECOND).await, (1.., ConnectionError::FramesDropped)));
}
