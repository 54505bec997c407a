//! The listener's defaults and limits, each at its edge. Linux only, for its many loopback
//! addresses.

#![cfg(target_os = "linux")]

use std::{env, fs::File, iter, process::Command, thread, time::Duration};

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    dial::Dialer,
    listen::{Counters, Listener},
    mechanism::*,
    tls::{Detector, Mode, TlsConnector},
};
use futures::SinkExt;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, duplex},
    net::TcpStream,
    task::yield_now,
    time::advance,
};
use tokio_tungstenite::{client_async, tungstenite::ClientRequestBuilder};

use crate::{
    Directory, HEADER, INIT, Server, WRONG_INIT, authority::Authority, log_in, loopback::*,
};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

/// Like `Server::until`, with no timer.
async fn until(server: &Server, holds: impl Fn(Counters) -> bool) {
    let start = std::time::Instant::now();
    while !holds(server.counters()) {
        assert!(start.elapsed() < 60 * SECOND, "{:?}", server.counters());
        yield_now().await;
    }
}

/// Moves the held clock on by `time`, and asserts that `holds` comes true in its last millisecond.
async fn assert_takes(time: Duration, server: &Server, holds: impl Fn(Counters) -> bool) {
    advance(time - MILLISECOND).await;
    for _ in 0..100 {
        yield_now().await;
    }
    assert!(!holds(server.counters()), "too early: {:?}", server.counters());
    advance(MILLISECOND).await;
    until(server, holds).await;
}

async fn send_logins(server: &Server, init: &[u8], count: usize) -> Vec<TcpStream> {
    let mut clients = Vec::new();
    for _ in 0..count {
        clients.push(server.sent(2, &[HEADER, init]).await);
    }
    clients
}

/// A server that has just refused 127.0.0.2 `count` times, and whose next checks never end.
async fn after_refusals(set: fn(Listener) -> Listener, count: usize) -> Server {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(set(listener)).await;
    let guesses = send_logins(&server, WRONG_INIT, count).await;
    until(&server, |now| now.checking == count).await;
    directory.answers.add_permits(count);
    drop(guesses);
    until(&server, |now| now.waiting + now.checking == 0).await;
    while server.failures.try_recv().is_ok() {}
    server
}

/// Runs this test again in a process with so many descriptors, and says whether we are that one.
fn has_descriptors(count: usize) -> bool {
    if env::var_os("DESCRIPTORS").is_some() {
        return true;
    }
    let script = r#"ulimit -n "$DESCRIPTORS" && exec "$0" --exact "$1""#;
    let mut shell = Command::new("sh");
    shell.args(["-c", script]).arg(env::current_exe().unwrap());
    shell.arg(thread::current().name().unwrap()).env("DESCRIPTORS", count.to_string());
    let output = shell.output().unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(said.contains(" 1 passed"), "{said}{}", String::from_utf8_lossy(&output.stderr));
    false
}

#[tokio::test(start_paused = true)]
async fn the_caps_are_4096_clients_and_1024_of_one_source() {
    if !has_descriptors(4200) {
        return;
    }
    let _hold = hold_clock();
    for (cap, sources) in [(1024, 1), (4096, 8)] {
        let mut server = Server::start(Directory::new(cap).0).await;
        for host in (1..=sources).cycle().take(cap - 1) {
            let _client = server.sent(host, &[HEADER, INIT]).await;
            let admitted = server.counters().admitted;
            until(&server, |now| now.admitted > admitted).await;
        }
        let _silent = server.connect_from(1).await;
        until(&server, |now| now.waiting == 1).await;
        advance(SECOND).await;
        let _newcomer = server.connect_from(1).await;
        until(&server, |now| now.dropped == 1).await;
        assert_says(server.failure().await, &format!("the limit is {cap}"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_has_500_ms_for_its_first_byte_and_3_s_for_a_step_unless_grace_is_set() {
    let _hold = hold_clock();
    let default = Listener::new(acceptor()).max_pending(1);
    let set = default.clone().grace(SECOND);
    for (listener, first_byte, step) in [(default, SECOND / 2, 3 * SECOND), (set, SECOND, SECOND)] {
        let server = Server::start(listener.clone()).await;
        let _clients = [server.connect_from(2).await, server.connect_from(3).await];
        until(&server, |now| now.waiting == 1).await;
        assert_takes(first_byte, &server, |now| now.dropped == 1).await;

        let server = Server::start(listener).await;
        let _clients = [server.lingerer(2).await, server.connect_from(3).await];
        assert_takes(step, &server, |now| now.dropped == 1).await;
    }
}

#[tokio::test(start_paused = true)]
async fn an_accept_error_pauses_the_listener_for_50_ms() {
    if !has_descriptors(64) {
        return;
    }
    let _hold = hold_clock();
    let server = Server::start(Listener::new(acceptor())).await;
    let _silent = server.lingerer(2).await;
    advance(3 * SECOND).await;
    let _next = std::net::TcpStream::connect(server.at).unwrap();
    let files: Vec<_> = iter::from_fn(|| File::open("/dev/null").ok()).collect();
    until(&server, |now| now.dropped == 1).await;
    drop(files);
    assert_takes(50 * MILLISECOND, &server, |now| now.waiting == 1).await;
}

#[tokio::test(start_paused = true)]
async fn an_empty_bucket_gains_a_token_in_400_ms() {
    let _hold = hold_clock();
    let server = after_refusals(|listener| listener, 30).await;
    let _client = send_logins(&server, INIT, 1).await;
    until(&server, |now| now.throttled == 1).await;
    assert_takes(400 * MILLISECOND, &server, |now| now.checking == 1).await;
}

#[tokio::test(start_paused = true)]
async fn a_throttled_client_is_turned_away_after_three_quarters_of_the_time_out() {
    let _hold = hold_clock();
    let mut server = after_refusals(|listener| listener, 99).await;
    let _clients = send_logins(&server, INIT, 30).await;
    until(&server, |now| now.throttled == 30).await;
    assert_takes(30 * SECOND * 3 / 4, &server, |now| now.failed > 99).await;
    assert_says(server.failure().await, "holding the client back");
}

#[tokio::test(start_paused = true)]
async fn each_refusal_throttles_its_address_for_400_ms() {
    let _hold = hold_clock();
    let server = after_refusals(|listener| listener, 60).await;
    advance(60 * 400 * MILLISECOND - 100 * MILLISECOND).await;
    let _clients = send_logins(&server, INIT, 20).await;
    until(&server, |now| (now.checking, now.throttled) == (5, 15)).await;
    assert_takes(100 * MILLISECOND, &server, |now| now.checking == 20).await;
}

#[tokio::test(start_paused = true)]
async fn each_port_counts_its_own_clients_and_refusals() {
    let _hold = hold_clock();
    let listener = Directory::new(99).0.max_pending(1);
    let (one, other) = (Server::start(listener.clone()).await, Server::start(listener).await);
    for _ in 0..5 {
        log_in(one.connect_from(2).await, "wrong").await.unwrap_err();
    }
    let _throttled = send_logins(&one, INIT, 1).await;
    until(&one, |now| now.throttled == 1).await;
    let _client = send_logins(&other, INIT, 1).await;
    until(&other, |now| now.admitted == 1).await;
    assert_eq!((one.counters().dropped, other.counters().throttled), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn tls_alone_and_a_detector_wait_for_30_seconds() {
    let ca = Authority::new("CA");
    let [(a, _a), (b, _b), (c, _c)] = [duplex(4096), duplex(4096), duplex(4096)];
    let connector = TlsConnector::new(ca.client(ca.issue("alice")));
    assert_says(connector.connect("localhost", a).await.unwrap_err(), "after 30s");
    assert_says(ca.acceptor().accept(b).await.unwrap_err(), "after 30s");
    assert_says(Detector::new().accept(c).await.unwrap_err(), "after 30s");
}

#[tokio::test]
async fn a_websocket_message_keeps_to_the_limit_that_is_set() {
    let listener = Listener::new(acceptor()).websocket(true);
    for (listener, limit) in
        [999, 300_000].map(|limit| (listener.clone().max_message_size(limit), limit))
    {
        let mut server = Server::start(listener).await;
        let request = ClientRequestBuilder::new("ws://localhost/".parse().unwrap());
        let opening = client_async(request.with_sub_protocol("amqp"), server.connect_from(1).await);
        let mut socket = opening.await.unwrap().0;
        socket.send([HEADER, INIT].concat().into()).await.unwrap();
        let mut stream = server.clients.accept().await.unwrap().into_stream();
        let _sending = tokio::spawn(async move {
            for len in [limit, limit + 1] {
                let _ = socket.send(vec![7; len].into()).await;
            }
            socket
        });
        stream.read_exact(&mut vec![0; limit]).await.unwrap();
        assert_says(stream.read_u8().await.unwrap_err(), &format!("the limit is {limit}"));
    }
}

#[tokio::test]
async fn a_websocket_request_may_have_16_kib() {
    let mut server = Server::start(Listener::new(acceptor()).websocket(true)).await;
    let head = "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
                Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\
                Sec-WebSocket-Protocol: amqp\r\nCookie: ";
    let request = |len: usize| format!("{head:x<0$}\r\n\r\n", len - 4).into_bytes();
    let (mut fitting, mut answer) = (server.sent(1, &[&request(16 << 10)]).await, [0; 12]);
    fitting.read_exact(&mut answer).await.unwrap();
    assert_eq!(&answer, b"HTTP/1.1 101");
    let _longer = server.sent(1, &[&request((16 << 10) + 1)]).await;
    assert_says(server.failure().await, "too long");
}

const PROXY: u8 = 0x21;
const LOCAL: u8 = 0x20;

fn field(kind: u8, value: &[u8]) -> Vec<u8> {
    [&[kind][..], &(value.len() as u16).to_be_bytes(), value].concat()
}

/// A PROXY header of version 2, which has 28 bytes before its `fields`.
fn header(command: u8, fields: &[u8]) -> Vec<u8> {
    let rest = [b"\x7f\0\0\x01\x7f\0\0\x01\0\x07\0\x08", fields].concat();
    [&b"\r\n\r\n\0\r\nQUIT\n"[..], &[command], &field(0x11, &rest)].concat()
}

async fn behind_a_balancer() -> Server {
    let listener = Listener::new(acceptor().mechanism(ExternalServer::new()));
    Server::start(listener.proxy_protocol(|_| true).trust_proxy_certificates(true)).await
}

#[tokio::test]
async fn a_proxy_header_may_have_107_bytes_or_4096_in_version_2() {
    let mut server = behind_a_balancer().await;
    let v1 = |len: usize| format!("{:x<1$}\r\n", "PROXY UNKNOWN ", len - 2).into_bytes();
    let v2 = |len: usize| header(PROXY, &field(0x04, &vec![0; len - 31]));
    for (fitting, longer) in [(v1(107), v1(108)), (v2(4096), v2(4097))] {
        log_in(server.sent(1, &[&fitting]).await, "secret").await.unwrap();
        log_in(server.sent(1, &[&longer]).await, "secret").await.unwrap_err();
        assert_says(server.failure().await, "too long");
    }
}

#[tokio::test]
async fn a_proxy_header_may_have_a_wrong_checksum_but_no_name_twice() {
    let mut server = behind_a_balancer().await;
    let checksum = header(PROXY, &field(0x03, &[0; 4]));
    log_in(server.sent(1, &[&checksum]).await, "secret").await.unwrap();

    let common_names = [vec![0b111, 0, 0, 0, 0], field(0x22, b"alice").repeat(2)].concat();
    for fields in [field(0x02, b"mq.example").repeat(2), field(0x20, &common_names)] {
        log_in(server.sent(1, &[&header(PROXY, &fields)]).await, "secret").await.unwrap_err();
        assert_says(server.failure().await, "malformed");
    }
}

#[tokio::test]
async fn a_balancers_own_check_is_reported_if_it_tries_to_log_in() {
    let mut server = behind_a_balancer().await;
    log_in(server.sent(1, &[&header(LOCAL, &[])]).await, "wrong").await.unwrap_err();
    assert_says(server.failure().await, "PLAIN alice");
}

#[tokio::test]
async fn a_certificate_gives_no_expiry_from_a_balancer_or_beside_a_password() {
    let mut server = behind_a_balancer().await;
    let verified = [vec![0b111, 0, 0, 0, 0], field(0x22, b"alice")].concat();
    let tcp = server.sent(1, &[&header(PROXY, &field(0x20, &verified))]).await;
    SaslConnector::new(External::new()).connect(tcp).await.unwrap();
    assert_eq!(server.clients.accept().await.unwrap().identity().expiry(), None);

    let ca = Authority::new("CA");
    let mut server = Server::start(Listener::new(acceptor()).tls(ca.acceptor())).await;
    let tls = TlsConnector::new(ca.client(ca.issue("alice")));
    let io = tls.connect("localhost", server.connect_from(1).await).await.unwrap();
    SaslConnector::new(Plain::new("alice", "secret")).connect(io).await.unwrap();
    let client = server.clients.accept().await.unwrap();
    assert!(client.link().peer_certificate().is_some() && client.identity().expiry().is_none());
}

#[tokio::test]
async fn a_client_that_skips_sasl_does_not_pass_through_map_identity() {
    let nobody = acceptor().map_identity(|_, _| async { Err(MechanismError::wrong_credentials()) });
    let mut server = Server::start(Listener::new(nobody).require_sasl(false)).await;
    let mut tcp = server.connect_from(1).await;
    tcp.write_all(b"AMQP\0\x01\0\0").await.unwrap();
    server.until(|now| now.admitted == 1).await;
    assert_eq!(server.clients.accept().await.unwrap().identity().user(), None);
}

#[tokio::test]
async fn tls_is_served_in_band_too() {
    let (tls, certificate) = tls();
    let mut server = Server::start(Listener::new(acceptor()).tls(tls)).await;
    let dialer = Dialer::new(format!("amqps://alice:secret@{}", server.at).parse().unwrap());
    dialer.roots([certificate]).tls_mode(Mode::InBand).connect().await.unwrap();
    assert!(server.clients.accept().await.unwrap().link().is_encrypted());
}

#[tokio::test]
async fn forbidding_cleartext_leaves_mssbcbs_but_no_legacy_or_token_mechanism() {
    let anyone = |_| async { Ok(Identity::new("alice")) };
    let acceptor = SaslAcceptor::new(MssbcbsServer::new())
        .mechanism(LoginServer::new(anyone))
        .mechanism(CramMd5Server::new(|_, _| async { Ok(None) }))
        .mechanism(OAuthBearerServer::new(anyone));
    let server = Server::start(Listener::new(acceptor).allow_cleartext(false)).await;
    let dialer = Dialer::new(format!("amqp://{}", server.at).parse().unwrap());
    assert_eq!(dialer.offer().await.unwrap().iter().collect::<Vec<_>>(), ["MSSBCBS"]);
}
