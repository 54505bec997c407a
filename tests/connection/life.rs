//! Opening, idling and closing.

use std::time::Duration;

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    connection::{State::*, *},
    mechanism::{Anonymous, AnonymousServer},
};
use tokio::{
    runtime::Handle,
    time::{Instant, sleep},
};

use crate::peer::*;

async fn states(mut monitor: Monitor) -> Vec<State> {
    let mut states = Vec::new();
    while let Some(state) = monitor.changed().await {
        states.push(state);
    }
    states
}

#[tokio::test(start_paused = true)]
async fn all_ten_fields_of_open_are_sent_and_read() {
    let full = options()
        .hostname("h")
        .max_frame_size(999)
        .channel_max(9)
        .idle_timeout(Duration::from_secs(7))
        .outgoing_locales(["de"])
        .incoming_locales(["fr", "nl"])
        .offered_capabilities(["o"])
        .desired_capabilities(["d"])
        .property("k", "v");
    let (io, mut peer) = Peer::new();
    let _connection = full.start(io).unwrap();
    let open = peer.header_and_open().await;
    assert_eq!(
        (open.max_frame_size.0, open.channel_max.0, open.idle_time_out),
        (999, 9, Some(7000))
    );
    assert_eq!(
        (open.incoming_locales.as_ref().unwrap().len(), open.properties.as_ref().unwrap().len()),
        (2, 1)
    );

    let (io, mut peer) = Peer::new();
    peer.write(&[HEADER, &frame(0, &serde_amqp::to_vec(&open).unwrap())].concat()).await;
    assert_eq!(*options().listen(io).await.unwrap().peer_open().unwrap(), *full.get_open());
}

#[tokio::test(start_paused = true)]
async fn an_open_over_512_bytes_is_not_sent() {
    let (io, mut peer) = Peer::new();
    assert!(matches!(
        options().property("k", "x".repeat(500)).open(io).await,
        Err(ConnectionError::Unsendable(_))
    ));
    assert_eq!(peer.rest().await, b"");
}

#[tokio::test(start_paused = true)]
async fn open_and_close_can_be_pipelined_before_the_peer_says_anything() {
    let (io, mut peer) = Peer::new();
    let connection = options().start(io).unwrap();
    let monitor = connection.monitor();
    assert_eq!(monitor.state(), OpenPipe);
    let script = async {
        peer.header_and_open().await;
        assert_eq!(peer.close().await, None);
        peer.write(&[HEADER, &frame(0, &open(&[])), &frame(0, CLOSE)].concat()).await;
    };
    tokio::join!(connection.close(), script).0.unwrap();
    assert_eq!(states(monitor).await, [OcPipe, ClosePipe, CloseSent, End]);
}

#[tokio::test(start_paused = true)]
async fn a_listener_answers_a_whole_pipelined_connection_however_it_is_cut() {
    // Bytes after the performative of open and close are ignored.
    let flight = [
        HEADER,
        &frame(0, &[&open(&[]), &b"xx"[..]].concat()),
        &frame(0, b""),
        &frame(3, &[CLOSE, b"xx"].concat()),
    ]
    .concat();
    for cut in 0..flight.len() {
        let (io, mut peer) = Peer::new();
        let server = tokio::spawn(async { options().listen(io).await?.monitor().closed().await });
        peer.write(&flight[..cut]).await;
        sleep(Duration::from_millis(1)).await;
        peer.write(&flight[cut..]).await;
        peer.header_and_open().await;
        assert_eq!((peer.close().await, peer.rest().await), (None, vec![]));
        server.await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_wrong_header_gets_ours_and_nothing_else() {
    let (io, mut peer) = Peer::new();
    peer.write(b"AMQP\0\x02\0\0").await;
    assert!(options().listen(io).await.unwrap_err().to_string().contains("2.0.0"));
    assert_eq!(peer.rest().await, HEADER);

    let (io, mut peer) = Peer::new();
    peer.write(b"AMQP\x03\x01\0\0").await;
    assert!(options().open(io).await.unwrap_err().to_string().contains("requires a SASL login"));
}

#[tokio::test(start_paused = true)]
async fn simultaneous_closes_each_answer_the_other() {
    let (near, far) = tokio::io::duplex(4096);
    let options = options();
    let (client, server) = tokio::try_join!(options.open(near), options.listen(far)).unwrap();
    let monitor = client.monitor();
    tokio::try_join!(client.close(), server.close()).unwrap();
    assert_eq!(states(monitor).await, [CloseSent, End]);
}

#[tokio::test(start_paused = true)]
async fn a_redirect_can_be_read_and_reaches_every_endpoint() {
    let (near, far) = tokio::io::duplex(4096);
    let options = options();
    let (client, server) = tokio::try_join!(options.open(near), options.listen(far)).unwrap();
    let endpoints = [client.endpoint().unwrap(), client.endpoint().unwrap()];
    let monitor = endpoints[0].monitor();
    let redirect = ErrorCondition::new("amqp:connection:redirect")
        .with_description("\x1b")
        .with_info("port", Value::Ushort(1));
    server.close_with(redirect.clone()).await.unwrap();
    for endpoint in endpoints {
        let error = endpoint.recv().await.unwrap_err();
        assert!(error.to_string().ends_with(r"redirect: \u{1b}") && !error.is_retryable());
        assert!(matches!(error, ConnectionError::Peer(error) if *error == redirect));
    }
    assert_eq!(states(monitor).await, [CloseRcvd, End]);
}

#[tokio::test(start_paused = true)]
async fn an_error_too_large_for_the_peer_is_shortened() {
    let (connection, mut peer) = Peer::opened(options(), &[b"\x70\0\0\x02\0"]).await;
    let error = ErrorCondition::new("amqp:not-found").with_description("x".repeat(600));
    assert_eq!(
        tokio::join!(connection.close_with(error), peer.close()).1.unwrap(),
        "amqp:not-found"
    );
}

#[tokio::test(start_paused = true)]
async fn the_waits_for_header_open_and_close_time_out() {
    for (sent, words) in [(&b""[..], "protocol header"), (HEADER, "peer's open")] {
        let ((io, mut peer), start) = (Peer::new(), Instant::now());
        peer.write(sent).await;
        assert!(options().open(io).await.unwrap_err().to_string().ends_with(words));
        assert_eq!(start.elapsed().as_secs(), 30);
    }
    let (connection, _peer) = Peer::opened(options(), &[]).await;
    assert!(
        connection
            .close()
            .await
            .unwrap_err()
            .to_string()
            .ends_with("30s while waiting for the peer's close")
    );
}

#[tokio::test(start_paused = true)]
async fn a_hang_up_reaches_every_endpoint() {
    let (connection, peer) = Peer::opened(options(), &[]).await;
    let endpoint = connection.endpoint().unwrap();
    drop(peer);
    assert!(matches!(endpoint.recv().await, Err(ConnectionError::Transport(_))));
    assert!(matches!(
        endpoint.send(Frame::new(begin(None))).await,
        Err(ConnectionError::Transport(_))
    ));
    assert_eq!(endpoint.monitor().state(), Error);
}

#[tokio::test(start_paused = true)]
async fn empty_frames_go_out_at_the_set_part_of_the_peers_time_out() {
    for (options, period) in [(options(), 100), (options().heartbeat_ratio(0.25), 50)] {
        let (_connection, mut peer) = Peer::opened(options, &[NULL, NULL, b"\x52\xc8"]).await;
        let start = Instant::now();
        for beat in 1..5 {
            assert_eq!(
                (peer.raw().await, start.elapsed().as_millis()),
                ((0, vec![]), beat * period)
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_falls_silent_is_closed_after_twice_our_time_out() {
    let (connection, mut peer) =
        Peer::opened(options().idle_timeout(Duration::from_secs(1)), &[]).await;
    let start = Instant::now();
    for _ in 0..4 {
        sleep(Duration::from_millis(1500)).await;
        peer.send(0, b"").await;
    }
    assert_eq!(
        (peer.close().await.unwrap(), start.elapsed().as_secs()),
        ("amqp:resource-limit-exceeded".into(), 8)
    );
    let error = connection.monitor().closed().await.unwrap_err();
    assert!(matches!(error, ConnectionError::IdleTimeout(_)) && error.is_retryable());
}

#[tokio::test(start_paused = true)]
async fn dropping_the_connection_sends_close_and_leaves_no_task() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let _endpoint = connection.endpoint().unwrap();
    drop(connection);
    assert_eq!(peer.close().await, None);
    sleep(Duration::from_millis(1210)).await;
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_pipelined_login_carries_the_open() {
    let (near, far) = tokio::io::duplex(4096);
    let server = async {
        // Longer than the wait for open, which must not begin until the login is over.
        sleep(Duration::from_secs(3)).await;
        let stream = SaslAcceptor::new(AnonymousServer::new()).accept(far).await.unwrap();
        options().listen(stream).await
    };
    let (client, connector) = (
        ConnectionOptions::new("client").timeout(Duration::from_secs(2)),
        SaslConnector::new(Anonymous::new()),
    );
    let (client, server) =
        tokio::try_join!(client.open_pipelined(&connector, near, Default::default()), server)
            .unwrap();
    assert_eq!(server.peer_open().unwrap().container_id(), "client");
    client.close().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn cancelling_a_pipelined_open_ends_the_transport_and_leaves_no_task() {
    const LOGGED_IN: &[u8] =
        b"AMQP\x03\x01\0\0\0\0\0\x19\x02\x01\0\0\0\x53\x40\xc0\x0c\x01\xa3\x09ANONYMOUS\
        \0\0\0\x10\x02\x01\0\0\0\x53\x44\xc0\x03\x01\x50\0";
    let (options, connector) = (options(), SaslConnector::new(Anonymous::new()));
    for cut in 0..=LOGGED_IN.len() {
        let (io, mut peer) = Peer::new();
        peer.write(&LOGGED_IN[..cut]).await;
        let open = options.open_pipelined(&connector, io, Default::default());
        tokio::time::timeout(Duration::from_secs(1), open).await.unwrap_err();
        assert_eq!(peer.rest().await.ends_with(CLOSE), cut == LOGGED_IN.len());
        sleep(Duration::from_secs(1)).await;
        assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_expires_only_at_the_last_date_that_it_was_given() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let now = std::time::SystemTime::now();
    connection.expire_at(now + 60 * MINUTE);
    connection.expire_at(std::time::UNIX_EPOCH + std::time::Duration::from_secs(i64::MAX as u64));
    tokio::time::sleep(120 * MINUTE).await;
    assert_eq!(connection.monitor().state(), State::Opened);

    connection.expire_at(std::time::SystemTime::now() + 20 * MILLISECOND);
    assert_eq!(peer.close().await.unwrap(), "amqp:unauthorized-access");
    assert!(now.elapsed().unwrap() >= 20 * MILLISECOND);
    // The peer need not answer.
    assert!(matches!(connection.monitor().closed().await, Err(ConnectionError::Expired)));
}

#[tokio::test]
async fn a_client_that_holds_back_its_open_ends_at_its_expiry() {
    for early in [&[][..], HEADER] {
        let (io, mut client) = Peer::new();
        client.write(early).await;
        let options = options().expire_at(std::time::SystemTime::now() + 20 * MILLISECOND);
        assert!(matches!(options.listen(io).await, Err(ConnectionError::Expired)));
    }
}
