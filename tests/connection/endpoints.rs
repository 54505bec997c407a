use std::time::Duration;

use amqp_sasl::connection::*;
use tokio::time::{sleep, timeout};

use crate::peer::*;

#[tokio::test(start_paused = true)]
async fn endpoints_take_the_channel_that_is_free_for_longest_up_to_the_peers_maximum() {
    let (connection, _peer) = Peer::opened(options(), &[NULL, b"\x60\0\x02"]).await;
    let endpoint = || connection.endpoint().unwrap();
    let (a, b, _c) = (endpoint(), endpoint(), endpoint());
    assert!(matches!(connection.endpoint(), Err(ConnectionError::NoFreeChannel)));
    drop((b, a));
    let (first, second) = (endpoint(), endpoint());
    assert_eq!((first.outgoing_channel(), second.outgoing_channel()), (1, 0));

    let (connection, _peer) = Peer::opened(options(), &[NULL, b"\x60\x01\0"]).await;
    let _kept = connection.endpoint().unwrap();
    let taken = (0..999).map(|_| connection.endpoint().unwrap().outgoing_channel());
    assert!(taken.eq((1..=256).cycle().take(999)));
}

#[tokio::test(start_paused = true)]
async fn begin_binds_the_incoming_channel_and_both_ends_release_it() {
    let (connection, mut peer) = Peer::opened(options().channel_max(7), &[NULL, b"\x60\0\0"]).await;
    let endpoint = connection.endpoint().unwrap();
    let payload: Vec<u8> = (0..60_000).map(|i| i as u8).collect();
    let big = Frame::new(DETACH).with_payload(payload.clone());
    for frame in [Frame::new(begin(None)), big.clone(), Frame::new(END)] {
        endpoint.send(frame.clone()).await.unwrap();
        assert_eq!(peer.raw().await, (0, [&frame.performative()[..], frame.payload()].concat()));
    }
    assert!(matches!(connection.endpoint(), Err(ConnectionError::NoFreeChannel)));

    peer.write(
        &[frame(7, &begin(Some(0))), frame(7, &[DETACH, &payload].concat()), frame(7, END)]
            .concat(),
    )
    .await;
    for frame in [Some(Frame::new(begin(Some(0)))), Some(big), Some(Frame::new(END)), None] {
        assert_eq!(endpoint.recv().await.unwrap(), frame);
    }
    assert_eq!(
        (endpoint.incoming_channel(), connection.endpoint().unwrap().outgoing_channel()),
        (Some(7), 0)
    );
}

#[tokio::test(start_paused = true)]
async fn dropping_an_endpoint_that_the_peer_began_answers_and_ends_it() {
    let (connection, mut peer) = Peer::opened(options(), &[NULL, b"\x60\0\0"]).await;
    peer.send(5, &begin(None)).await;
    assert_eq!(connection.accept().await.unwrap().incoming_channel(), Some(5));
    assert!(
        matches!(peer.next().await, (0, Performative::Begin(begin)) if begin.remote_channel == Some(5))
    );
    assert!(matches!(peer.next().await, (0, Performative::End(_))));

    peer.write(&[frame(5, DETACH), frame(5, END), frame(5, &begin(None))].concat()).await;
    assert_eq!(connection.accept().await.unwrap().outgoing_channel(), 0);
}

#[tokio::test(start_paused = true)]
async fn our_own_frames_are_held_to_the_limits_before_and_after_open() {
    let (io, mut peer) = Peer::new();
    let connection = options().start(io).unwrap();
    let endpoint = connection.endpoint().unwrap();
    let sized = |size: usize| Frame::new(DETACH).with_payload(vec![0; size - 8 - DETACH.len()]);
    let refused =
        async |frame| matches!(endpoint.send(frame).await, Err(ConnectionError::Unsendable(_)));
    assert!(connection.endpoint().is_err() && refused(sized(100)).await);
    endpoint.send(Frame::new(begin(None))).await.unwrap();
    assert!(refused(sized(513)).await && !refused(sized(512)).await);

    peer.write(&[HEADER, &frame(0, &open(&[b"\x70\0\0\x04\0"]))].concat()).await;
    connection.opened().await.unwrap();
    assert!(refused(sized(1025)).await && !refused(sized(1024)).await);
    for performative in [CLOSE.to_vec(), begin(None), NULL.into(), [END, NULL].concat()] {
        assert!(refused(Frame::new(performative)).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_holds_the_peer_back_with_no_false_idle_time_out() {
    let options = options().queue_size(2).idle_timeout(Duration::from_secs(1));
    let (connection, mut peer) = Peer::opened(options, &[]).await;
    peer.send(0, &begin(None)).await;
    let endpoint = connection.accept().await.unwrap();
    let writer = tokio::spawn(async move {
        peer.write(&frame(0, &[DETACH, &[0; 1000]].concat()).repeat(100)).await;
        peer
    });
    sleep(MINUTE).await;
    assert!(!writer.is_finished());
    for _ in 0..=100 {
        endpoint.recv().await.unwrap().unwrap();
    }
    assert_eq!(connection.monitor().state(), State::Opened);
}

#[tokio::test(start_paused = true)]
async fn close_gets_past_a_full_queue() {
    let (connection, mut peer) = Peer::opened(options().queue_size(1), &[]).await;
    peer.write(&[frame(0, &begin(None)), frame(0, DETACH).repeat(20), frame(0, CLOSE)].concat())
        .await;
    sleep(MINUTE).await;
    connection.close().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_does_not_read_holds_senders_back() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let endpoint = connection.endpoint().unwrap();
    endpoint.send(Frame::new(begin(None))).await.unwrap();
    let send =
        || timeout(MINUTE, endpoint.send(Frame::new(DETACH).with_payload(vec![0; 32 * 1024])));
    let mut queued = 0;
    while send().await.is_ok() {
        queued += 1;
        assert!(queued < 10);
    }
    let drain = async {
        for _ in 0..queued + 2 {
            peer.raw().await;
        }
    };
    tokio::join!(send(), drain).0.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_does_not_lose_what_had_arrived() {
    let (connection, mut peer) =
        Peer::opened(options().queue_size(1), &[NULL, NULL, b"\x52\xc8"]).await;
    let close = list(0x18, &[&list(0x1d, &[b"\xa3\x01x"])]);
    peer.write(&[frame(0, &begin(None)), frame(0, DETACH).repeat(9), frame(0, &close)].concat())
        .await;
    drop(peer);
    assert!(matches!(connection.monitor().closed().await, Err(ConnectionError::Peer(_))));
}

#[tokio::test(start_paused = true)]
async fn a_close_that_leaves_our_frames_unwritten_is_not_clean() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let endpoint = connection.endpoint().unwrap();
    endpoint.send(Frame::new(begin(None)).with_payload(vec![0; 9999])).await.unwrap();
    peer.send(0, CLOSE).await;
    assert!(
        connection
            .monitor()
            .closed()
            .await
            .unwrap_err()
            .to_string()
            .contains("sending to the peer")
    );
}

#[tokio::test(start_paused = true)]
async fn cancelling_recv_in_the_middle_of_a_frame_loses_nothing() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    peer.send(0, &begin(None)).await;
    let endpoint = connection.accept().await.unwrap();
    endpoint.recv().await.unwrap();
    for byte in frame(0, DETACH) {
        timeout(MINUTE, endpoint.recv()).await.unwrap_err();
        peer.write(&[byte]).await;
    }
    assert_eq!(endpoint.recv().await.unwrap(), Some(Frame::new(DETACH)));
}

#[tokio::test(start_paused = true)]
async fn a_large_payload_is_written_from_its_own_memory() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let (endpoint, payload) = (connection.endpoint().unwrap(), bytes::Bytes::from(vec![7; 20_000]));
    endpoint.send(Frame::new(begin(None))).await.unwrap();
    endpoint.send(Frame::new(DETACH).with_payload(payload.clone())).await.unwrap();
    // The pipe is too small for it, so the connection holds on to it until the peer reads.
    sleep(MINUTE).await;
    assert!(!payload.is_unique());
    peer.raw().await;
    assert!(peer.raw().await.1.ends_with(&payload) && payload.is_unique());
}

#[tokio::test(start_paused = true)]
async fn frames_are_traced_on_request_and_their_payloads_never() {
    let (trace, subscriber) = crate::trace::Trace::new();
    let _guard = tracing::dispatcher::set_default(&subscriber);
    for on in [false, true] {
        let (connection, mut peer) = Peer::opened(options().trace_frames(on), &[]).await;
        let endpoint = connection.endpoint().unwrap();
        endpoint.send(Frame::new(begin(None))).await.unwrap();
        endpoint.send(Frame::new(DETACH).with_payload("Qz7")).await.unwrap();
        peer.send(0, &[&begin(Some(0))[..], b"Qz7"].concat()).await;
        endpoint.recv().await.unwrap();
        let seen = trace.take();
        for words in ["sending", "received", "Open {", "begin", "detach"] {
            assert_eq!(seen.contains(words), on, "{words}: {seen}");
        }
        assert!(!seen.contains("Qz7") && !seen.contains("81, 122"), "{seen}");
    }
}
