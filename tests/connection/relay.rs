//! A proxy between two pairs of connections.

use amqp_sasl::connection::*;
use tokio::{
    io::{DuplexStream, duplex},
    task::JoinHandle,
    time::sleep,
};

use crate::peer::*;

type Proxy = JoinHandle<Result<(), ConnectionError>>;

/// Starts a proxy for this client, and returns the broker's end of its upstream.
fn proxy(from_client: DuplexStream) -> (Proxy, DuplexStream) {
    let (to_broker, at_broker) = duplex(4096);
    let proxy = tokio::spawn(async {
        let options = ConnectionOptions::new("proxy");
        let client = options.read_open(from_client).await?;
        let broker = options.clone().mirror(client.peer_open()).open(to_broker).await?;
        let client = client.answer(&options.mirror(&*broker.opened().await?))?;
        relay(client, broker).await
    });
    (proxy, at_broker)
}

async fn chain(
    client: ConnectionOptions,
    broker: ConnectionOptions,
) -> (Connection, Proxy, Connection) {
    let (near, far) = duplex(4096);
    let (proxy, at_broker) = proxy(far);
    let (client, broker) = tokio::try_join!(client.open(near), broker.listen(at_broker)).unwrap();
    (client, proxy, broker)
}

#[tokio::test(start_paused = true)]
async fn each_side_sees_the_others_open_within_the_limits_of_both() {
    let client = ConnectionOptions::new("client")
        .hostname("the-proxy")
        .max_frame_size(1 << 20)
        .channel_max(7)
        .idle_timeout(MINUTE)
        .desired_capabilities(["wanted"])
        .property("product", "c");
    let broker = ConnectionOptions::new("broker").max_frame_size(999).offered_capabilities(["had"]);
    let (client, _proxy, broker) = chain(client, broker).await;
    let (up, down) = (broker.peer_open().unwrap(), client.peer_open().unwrap());
    assert_eq!(
        (up.container_id(), up.hostname(), up.max_frame_size(), up.channel_max()),
        ("client", None, 65536, 7)
    );
    assert_eq!((up.idle_timeout(), up.property("product")), (Some(MINUTE), Some(&"c".into())));
    assert_eq!((down.container_id(), down.max_frame_size()), ("broker", 999));
    assert_eq!([up.desired_capabilities(), down.offered_capabilities()], [["wanted"], ["had"]]);
}

#[test]
fn a_mirror_leaves_out_what_does_not_fit() {
    let large = ConnectionOptions::new("x".repeat(600))
        .property("user-agent", "y".repeat(600))
        .property("product", "p");
    let mirror = options().mirror(large.get_open());
    assert_eq!(mirror.get_open().container_id(), "us");
    assert_eq!(mirror.get_open().properties(), [("product".into(), "p".into())]);
}

#[tokio::test(start_paused = true)]
async fn a_client_that_pipelines_is_answered_by_its_own_channel_numbers() {
    let (io, mut client) = Peer::new();
    let frames = [frame(0, &open(&[])), frame(9, &begin(None)), frame(9, TRANSFER)];
    client.write(&[HEADER, &frames.concat(), &frame(0, CLOSE)].concat()).await;
    let (proxy, at_broker) = proxy(io);
    sleep(SECOND).await;
    let broker = options().defer_close(true).listen(at_broker).await.unwrap();
    let endpoint = broker.accept().await.unwrap();
    assert!(matches!(count(&endpoint, SECOND).await, (1, ConnectionError::Closed)));
    assert_eq!(endpoint.incoming_channel(), Some(9));
    let answer = list(0x11, &[b"\x60\0\x09", b"\x52\x01", b"\x52\x02", b"\x52\x03", b"\x52\x04"]);
    endpoint.send(Frame::new(answer)).await.unwrap();
    endpoint.send(transfer(9)).await.unwrap();
    broker.close().await.unwrap();

    client.header_and_open().await;
    let Performative::Begin(begin) = client.next().await.1 else { panic!("no begin") };
    assert_eq!((begin.remote_channel, begin.next_outgoing_id, begin.handle_max.0), (Some(9), 1, 4));
    assert!(client.raw().await.1.starts_with(TRANSFER));
    assert_eq!(client.close().await, None);
    proxy.await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn sessions_of_both_sides_carry_every_frame_both_ways_up_to_the_close() {
    let (client, proxy, broker) = chain(options(), options().defer_close(true)).await;
    let (first, second) = (session(&client, &broker).await, session(&broker, &client).await);
    let send = async |endpoints: [&Endpoint; 2]| {
        for size in 0..500 {
            for endpoint in endpoints {
                endpoint.send(transfer(size * 9)).await.unwrap();
            }
        }
    };
    let endpoints = [&first.0, &first.1, &second.0, &second.1];
    let (client_side, broker_side, counts) = tokio::join!(
        async {
            send([&first.0, &second.1]).await;
            client.close().await
        },
        async {
            send([&first.1, &second.0]).await;
            broker.accept().await.unwrap_err();
            broker.close().await
        },
        futures::future::join_all(endpoints.map(|endpoint| count(endpoint, MILLISECOND))),
    );
    assert!(counts.iter().all(|end| matches!(end, (500, ConnectionError::Closed))), "{counts:?}");
    client_side.and(broker_side).and(proxy.await.unwrap()).unwrap();
}

#[tokio::test(start_paused = true)]
async fn channels_come_free_as_sessions_end() {
    let (client, _proxy, broker) = chain(options(), options().channel_max(0)).await;
    for _ in 0..9 {
        let (near, far) = session(&client, &broker).await;
        far.send(Frame::new(END)).await.unwrap();
        assert_eq!(near.recv().await.unwrap(), Some(Frame::new(END)));
        near.send(Frame::new(END)).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_with_an_error_reaches_the_other_side_after_the_frames() {
    for from_broker in [false, true] {
        let (client, proxy, broker) = chain(options(), options()).await;
        let (one, other) = if from_broker { (broker, client) } else { (client, broker) };
        let (near, far) = session(&one, &other).await;
        let reason = ErrorCondition::new("x").with_description("y").with_info("z", true);
        let close = async {
            for _ in 0..300 {
                near.send(transfer(1000)).await.unwrap();
            }
            one.close_with(reason.clone()).await.unwrap();
        };
        let ((), (frames, error)) = tokio::join!(close, count(&far, MILLISECOND));
        assert!(matches!((frames, error), (300, ConnectionError::Peer(error)) if *error == reason));
        assert!(matches!(proxy.await.unwrap(), Err(ConnectionError::Peer(_))));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hang_up_closes_the_other_side_with_an_error() {
    let (io, mut client) = Peer::new();
    client.write(&[HEADER, &frame(0, &open(&[]))].concat()).await;
    let (proxy, at_broker) = proxy(io);
    let broker = options().listen(at_broker).await.unwrap();
    drop(client);
    let error = broker.monitor().closed().await.unwrap_err();
    assert!(error.to_string().contains("amqp:connection:forced"), "{error}");
    assert!(matches!(proxy.await.unwrap(), Err(ConnectionError::Transport(_))));
}

#[tokio::test(start_paused = true)]
async fn what_does_not_fit_the_other_side_is_refused_aloud() {
    let (client, down) = pair(&options()).await;
    let (up, broker) = pair(&options().max_frame_size(512).channel_max(0)).await;
    let proxy = tokio::spawn(relay(down, up));
    let (near, _far) = session(&client, &broker).await;

    let one_too_many = begun(&client).await;
    one_too_many.recv().await.unwrap();
    let end = one_too_many.recv().await.unwrap().unwrap();
    let end = serde_amqp::from_slice(end.performative()).unwrap();
    assert!(matches!(end, Performative::End(end) if end.error.is_some()));

    near.send(transfer(600)).await.unwrap();
    for connection in [client, broker] {
        let error = connection.monitor().closed().await.unwrap_err();
        assert!(error.to_string().contains("cannot relay"), "{error}");
    }
    assert!(matches!(proxy.await.unwrap(), Err(ConnectionError::Unsendable(_))));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_has_stopped_reading_does_not_keep_the_relay_when_the_broker_has_gone() {
    let (client, proxy, broker) = chain(options().queue_size(1), options()).await;
    let (_unread, far) = session(&client, &broker).await;
    while tokio::time::timeout(SECOND, far.send(transfer(9999))).await.is_ok() {}
    drop(broker);
    sleep(2 * SECOND).await;
    // The proxy is not reading from the broker, and so finds out when it writes.
    let _probe = begun(&client).await;
    tokio::time::timeout(2 * MINUTE, proxy).await.unwrap().unwrap().unwrap_err();
}

#[tokio::test]
async fn an_expiry_ends_both_sides() {
    let ((client, down), (up, broker)) = (pair(&options()).await, pair(&options()).await);
    down.expire_at(std::time::SystemTime::now() + 20 * MILLISECOND);
    assert!(matches!(relay(down, up).await, Err(ConnectionError::Expired)));
    for (end, condition) in
        [(client, "amqp:unauthorized-access"), (broker, "amqp:connection:forced")]
    {
        let said = end.monitor().closed().await.unwrap_err().to_string();
        assert!(said.contains(condition) && said.contains("have expired"), "{said}");
    }
}

/// Scripted peers on both sides of a relay, whose opens have these fields.
async fn scripted(client: &[&[u8]], broker: &[&[u8]]) -> (Peer, Proxy, Peer) {
    let (down, client) = Peer::opened(options(), client).await;
    let (up, broker) = Peer::opened(options(), broker).await;
    (client, tokio::spawn(relay(down, up)), broker)
}

#[tokio::test(start_paused = true)]
async fn frames_keep_their_order_and_channels_even_if_they_came_before_the_relay() {
    let (down, mut client) = Peer::opened(options().channel_max(7), &[]).await;
    let (up, mut broker) = Peer::opened(options().channel_max(7), &[]).await;
    let mut frames = vec![(7, begin(None)), (2, begin(None))];
    frames.extend([2, 7, 7, 2].map(|channel| (channel, TRANSFER.into())));
    frames.extend([(7, END.into()), (2, END.into())]);
    let flight: Vec<_> = frames.iter().flat_map(|(channel, body)| frame(*channel, body)).collect();
    client.write(&flight).await;
    sleep(SECOND).await;
    tokio::spawn(relay(down, up));
    // Far more sessions than channels, and none is answered yet.
    for _ in 0..20 {
        for (channel, body) in &frames {
            assert_eq!(broker.raw().await, (u16::from(*channel), body.clone()));
        }
        client.write(&flight).await;
    }
    broker.send(5, &begin(Some(7))).await;
    assert_eq!(client.raw().await, (5, begin(Some(7))));
}

#[tokio::test(start_paused = true)]
async fn a_session_of_the_proxys_own_goes_on_and_the_relayed_one_moves_aside() {
    let (down, mut client) = Peer::opened(options(), &[]).await;
    let (up, mut broker) = Peer::opened(options(), &[]).await;
    let own = begun(&up).await;
    tokio::spawn(relay(down, up));
    client.send(0, &begin(None)).await;
    assert_eq!([broker.raw().await.0, broker.raw().await.0], [0, 1]);
    broker.write(&[frame(3, &begin(Some(1))), frame(4, &begin(Some(0)))].concat()).await;
    assert_eq!(client.raw().await, (3, begin(Some(0))));
    assert_eq!(own.recv().await.unwrap(), Some(Frame::new(begin(Some(0)))));
}

#[tokio::test(start_paused = true)]
async fn a_frame_with_no_session_is_a_violation_under_a_relay_too() {
    for stray in [frame(0, TRANSFER), frame(0, &begin(Some(0))), frame(0, &begin(None)).repeat(2)] {
        let (mut client, _proxy, mut broker) = scripted(&[], &[]).await;
        client.write(&stray).await;
        assert_eq!(client.close().await.unwrap(), "amqp:not-allowed");
        assert!(broker.rest().await.windows(6).any(|word| word == b"forced"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_is_not_answered_cleanly_while_frames_are_held() {
    for broker_closes_too in [false, true] {
        let (mut client, proxy, mut broker) = scripted(&[], &[]).await;
        let transfers = frame(0, &[TRANSFER, &[0; 9999]].concat()).repeat(40);
        client.write(&[frame(0, &begin(None)), transfers, frame(0, CLOSE)].concat()).await;
        if broker_closes_too {
            broker.send(0, CLOSE).await;
        }
        assert_eq!(client.close().await.unwrap(), "amqp:connection:forced");
        proxy.await.unwrap().unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn a_relay_that_is_cancelled_says_so_to_both() {
    for is_polled in [false, true] {
        let (down, client) = Peer::opened(options(), &[]).await;
        let (up, broker) = Peer::opened(options(), &[]).await;
        let relaying = relay(down, up);
        if is_polled {
            tokio::time::timeout(SECOND, relaying).await.unwrap_err();
        } else {
            drop(relaying);
        }
        for mut peer in [client, broker] {
            assert_eq!(peer.close().await.unwrap(), "amqp:connection:forced");
        }
    }
}

#[test]
fn a_mirror_makes_room_for_a_hostname() {
    let many = (0..40).fold(options(), |options, n| options.property(format!("key-{n}"), "value"));
    let long = ConnectionOptions::new("x".repeat(400));
    for other in [many, long] {
        let mirror = options().property("own", "kept").mirror(other.get_open());
        let mirror = mirror.hostname("h".repeat(255)).property("connection_name", "name");
        assert!(mirror.get_open().property("own").is_some());
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        runtime.block_on(async { mirror.start(duplex(1).0).unwrap() });
    }
}
