//! Refusals, and a server that looks before it answers.

use amqp_sasl::connection::*;
use tokio::{
    io::{AsyncWriteExt, duplex},
    time::{Instant, sleep},
};

use crate::peer::*;

fn announcing_failure() -> Vec<u8> {
    let hint = b"\xc1\x28\x02\xa3\x24amqp:connection-establishment-failed\x41";
    open(&[NULL, NULL, NULL, NULL, NULL, NULL, NULL, hint])
}

/// Broker-J's.
fn of_zeros() -> Vec<u8> {
    open(&[b"\x43", b"\x60\0\0"])
}

#[tokio::test(start_paused = true)]
async fn open_fails_with_the_reason_in_the_close_that_follows() {
    for (open, millis) in [(announcing_failure(), 9000), (of_zeros(), 500), (open(&[]), 0)] {
        let (io, mut peer) = Peer::new();
        peer.write(&[HEADER, &frame(0, &open)].concat()).await;
        let close = async {
            if millis > 0 {
                sleep(millis * MILLISECOND).await;
            }
            peer.write(&close_with(&[FORCED])).await;
        };
        let options = options();
        let error = tokio::join!(options.open(io), close).0.unwrap_err();
        assert!(matches!(error, ConnectionError::Peer(_)) && error.is_retryable(), "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_that_is_never_explained_still_fails() {
    for (open, seconds, words) in
        [(announcing_failure(), 30, "the peer's close"), (of_zeros(), 1, "less than 512")]
    {
        let ((io, mut peer), start) = (Peer::new(), Instant::now());
        peer.write(&[HEADER, &frame(0, &open)].concat()).await;
        let error = options().open(io).await.unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
        assert_eq!(start.elapsed().as_secs(), seconds);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hang_up_in_place_of_open_names_the_virtual_host() {
    for (hostname, opens, named) in
        [("vhost:a", false, true), ("a", false, false), ("vhost:a", true, false)]
    {
        let (io, mut peer) = Peer::new();
        let connection = options().hostname(hostname).start(io).unwrap();
        peer.write(HEADER).await;
        if opens {
            peer.send(0, &open(&[])).await;
        }
        drop(peer);
        let error = connection.monitor().closed().await.unwrap_err();
        assert_eq!(error.to_string().contains("virtual host"), named, "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_large_open_is_taken_up_to_our_maximum_unless_we_are_strict() {
    let cases = [
        (options(), true),
        (options().strict(true), false),
        (options().max_frame_size(600), false),
    ];
    for (options, taken) in cases {
        let (io, mut peer) = Peer::new();
        peer.write(&[HEADER, &frame(0, &[open(&[]), vec![0; 600]].concat())].concat()).await;
        assert_eq!(options.listen(io).await.is_ok(), taken);
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_can_fit_its_open_to_the_clients_and_keeps_what_came_meanwhile() {
    let (io, mut peer) = Peer::new();
    let frames = [open(&[b"\x70\0\0\x04\0"]), begin(None), TRANSFER.into()];
    peer.write(&[HEADER.into(), frames.map(|body| frame(0, &body)).concat()].concat()).await;
    let pending = options().read_open(io).await.unwrap();
    // Neither the wait for open nor the idle time-out runs while the server makes up its mind.
    sleep(MINUTE).await;
    let fitted = options().max_frame_size(pending.peer_open().max_frame_size());
    let connection = pending.answer(&fitted.idle_timeout(SECOND)).unwrap();
    assert_eq!(peer.header_and_open().await.max_frame_size.0, 1024);
    let endpoint = connection.accept().await.unwrap();
    sleep(SECOND).await;
    peer.send(0, &[TRANSFER, &[0; 1024]].concat()).await;
    assert!(matches!(count(&endpoint, MILLISECOND).await, (1, ConnectionError::Violation(_))));
}

#[tokio::test(start_paused = true)]
async fn a_client_that_has_half_closed_still_gets_the_servers_answer() {
    let (io, mut peer) = Peer::new();
    peer.write(&[HEADER, &frame(0, &open(&[])), &frame(0, CLOSE)].concat()).await;
    peer.0.shutdown().await.unwrap();
    let pending = options().read_open(io).await.unwrap();
    sleep(SECOND).await;
    pending.refuse(ErrorCondition::new("amqp:not-found")).await.unwrap();
    let open = peer.header_and_open().await;
    assert!(open.properties.unwrap().contains_key("amqp:connection-establishment-failed"));
    assert_eq!(peer.close().await.unwrap(), "amqp:not-found");
}

#[tokio::test(start_paused = true)]
async fn a_refused_client_gets_the_condition_and_a_dropped_one_an_internal_error() {
    let (near, far) = duplex(4096);
    let (client, reason) = (options().hostname("heron"), ErrorCondition::new("amqp:not-found"));
    let server = async {
        let pending = options().read_open(far).await?;
        assert_eq!(pending.peer_open().hostname(), Some("heron"));
        pending.refuse(reason.clone()).await
    };
    let (opened, refused) = tokio::join!(client.open(near), server);
    assert!(matches!(opened, Err(ConnectionError::Peer(error)) if *error == reason));
    refused.unwrap();

    let (io, mut peer) = Peer::new();
    peer.write(&[HEADER, &frame(0, &open(&[]))].concat()).await;
    drop(options().read_open(io).await.unwrap());
    peer.header_and_open().await;
    assert_eq!(
        (peer.close().await, peer.rest().await),
        (Some("amqp:internal-error".into()), vec![])
    );
}
