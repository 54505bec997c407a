//! The caps and the throttle. Linux only, for its many loopback addresses.

#![cfg(target_os = "linux")]

use std::time::Duration;

use amqp_sasl::listen::Listener;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::{Instant, timeout},
};

use crate::{Server, log_in, loopback::*};

/// A client that the listener is known to hold, since it has answered.
async fn lingerer(server: &Server, host: u8) -> TcpStream {
    let mut tcp = server.connect_from(host).await;
    tcp.write_all(b"AMQP\x03\x01\0\0").await.unwrap();
    tcp.read_u64().await.unwrap();
    tcp
}

async fn is_dropped(tcp: &mut TcpStream) -> bool {
    timeout(Duration::from_millis(200), tcp.read_to_end(&mut Vec::new())).await.is_ok()
}

#[tokio::test]
async fn at_the_cap_the_longest_waiting_gives_way() {
    let mut server = Server::start(Listener::new(acceptor()).max_pending(2)).await;
    let (mut oldest, mut newer) = (lingerer(&server, 2).await, lingerer(&server, 3).await);
    log_in(server.connect_from(4).await, "secret").await.unwrap();
    assert_says(server.failure().await, "127.0.0.2 - -: dropped to make room: the limit is 2");
    assert!(is_dropped(&mut oldest).await && !is_dropped(&mut newer).await);
}

#[tokio::test]
async fn a_source_at_its_cap_displaces_only_its_own() {
    let mut server = Server::start(Listener::new(acceptor()).max_pending_per_source(1)).await;
    let (mut other, mut own) = (lingerer(&server, 2).await, lingerer(&server, 3).await);
    log_in(server.connect_from(3).await, "secret").await.unwrap();
    assert_says(server.failure().await, "127.0.0.3 - -: dropped to make room: the limit is 1");
    assert!(is_dropped(&mut own).await && !is_dropped(&mut other).await);
}

#[tokio::test]
async fn clients_that_are_not_taken_are_bounded_and_never_dropped() {
    let mut server = Server::start(Listener::new(acceptor()).max_pending(2)).await;
    let _first = log_in(server.connect_from(1).await, "secret").await.unwrap();
    let _second = log_in(server.connect_from(2).await, "secret").await.unwrap();
    let mut third = Box::pin(log_in(server.connect_from(3).await, "secret"));
    assert!(timeout(Duration::from_millis(200), &mut third).await.is_err());

    assert_eq!(server.clients.accept().await.unwrap().address().ip().to_string(), "127.0.0.1");
    third.await.unwrap();
    assert_eq!(server.clients.accept().await.unwrap().address().ip().to_string(), "127.0.0.2");
    assert!(server.failures.is_empty());
}

#[tokio::test]
async fn a_source_that_keeps_being_refused_waits_even_if_it_connected_before() {
    let mut server = Server::start(Listener::new(acceptor())).await;
    let mut early = lingerer(&server, 2).await;
    for _ in 0..6 {
        log_in(server.connect_from(2).await, "wrong").await.unwrap_err();
    }
    let start = Instant::now();
    early
        .write_all(
            b"\0\0\0\x24\x02\x01\0\0\0\x53\x41\xc0\x17\x02\xa3\x05PLAIN\xa0\x0d\0alice\0secret",
        )
        .await
        .unwrap();
    assert_eq!(server.clients.accept().await.unwrap().identity().user(), Some("alice"));
    assert!(start.elapsed() >= Duration::from_millis(200));
}
