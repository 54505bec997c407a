//! The PROXY protocol. The first header of each version is one that HAProxy 3.0 sent.

use std::net::SocketAddr;

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    listen::Listener,
    mechanism::{External, ExternalServer, Identity, Plain, PlainServer},
    tls::{TlsConnector, Transport},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{Server, authority::Authority, log_in, loopback::*};

const V1: &[u8] = b"PROXY TCP4 127.0.0.1 127.0.0.1 33032 19744\r\n";
const V2: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x7f\0\0\x01\x7f\0\0\x01\xa8\x58\x4d\x21";
const LOCAL: &[u8] = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\0";

fn field(kind: u8, value: &[u8]) -> Vec<u8> {
    [&[kind][..], &(value.len() as u16).to_be_bytes(), value].concat()
}

/// From a balancer that has ended TLS.
fn after_tls(flags: u8, verify: u8, common_name: &str) -> Vec<u8> {
    let tls = [&[flags, 0, 0, 0, verify][..], &field(0x22, common_name.as_bytes())].concat();
    let mut header = [V2, &field(0x02, b"mq.example"), &field(0x20, &tls)].concat();
    header[15] = header.len() as u8 - 16;
    header
}

/// Takes the address that the check sees for the user's name.
fn behind_a_balancer() -> Listener {
    let plain = PlainServer::new(|login| async move {
        Ok(Identity::new(login.context().data::<SocketAddr>().unwrap().to_string()))
    });
    Listener::new(SaslAcceptor::new(plain).mechanism(ExternalServer::new()))
        .proxy_protocol(|peer| peer.is_loopback())
}

async fn announced(server: &Server, header: &[u8]) -> TcpStream {
    server.sent(1, &[header]).await
}

#[tokio::test]
async fn the_real_address_reaches_the_check_and_the_result() {
    let mut server = Server::start(behind_a_balancer()).await;
    for (header, real) in [
        (V1, Some("127.0.0.1:33032")),
        (V2, Some("127.0.0.1:43096")),
        (b"PROXY TCP6 2001:db8::1 ::1 7 8\r\n", Some("[2001:db8::1]:7")),
        (b"PROXY UNKNOWN a b c d e f g\r\n", None),
        (b"\r\n\r\n\0\r\nQUIT\n\x20\xff\0\0", None),
        (LOCAL, None),
    ] {
        for piece in [1, 99] {
            let mut tcp = server.connect_from(1).await;
            tcp.set_nodelay(true).unwrap();
            for bytes in header.chunks(piece) {
                tcp.write_all(bytes).await.unwrap();
                tokio::task::yield_now().await;
            }
            let real = real.map_or(tcp.local_addr().unwrap().to_string(), Into::into);
            log_in(tcp, "secret").await.unwrap();
            let client = server.clients.accept().await.unwrap();
            assert_eq!(
                (client.identity().user(), client.address().to_string()),
                (Some(&*real), real.clone())
            );
        }
    }
}

#[tokio::test]
async fn the_caps_go_by_the_real_address() {
    let mut server = Server::start(behind_a_balancer().max_pending_per_source(1)).await;
    let mut held = Vec::new();
    for source in ["2001:db8:1::1", "2001:db8:2::1", "2001:db8:2::2"] {
        let header = format!("PROXY TCP6 {source} ::1 7 8\r\nAMQP\x03\x01\0\0");
        let mut tcp = announced(&server, header.as_bytes()).await;
        tcp.read_u64().await.unwrap();
        held.push(tcp);
    }
    assert_says(server.failure().await, "2001:db8:2::1 - -: dropped to make room");
    assert!(server.failures.is_empty());
}

#[tokio::test]
async fn only_a_balancer_may_send_a_header_and_it_must() {
    let mut untrusting =
        Server::start(behind_a_balancer().proxy_protocol(|peer| !peer.is_loopback())).await;
    for header in [V1, V2] {
        log_in(announced(&untrusting, header).await, "secret").await.unwrap_err();
        assert_says(untrusting.failure().await, "PROXY protocol header");
    }
    log_in(untrusting.connect_from(1).await, "secret").await.unwrap();

    let mut server = Server::start(behind_a_balancer()).await;
    let endless = [b"PROXY ", &[b'x'; 200][..]].concat();
    let mut twice = [after_tls(0b111, 0, "alice"), field(0x20, &[0; 5])].concat();
    twice[15] += 8;
    for (header, words) in [
        (&twice[..], "malformed"),
        (&b""[..], "must begin with a PROXY header"),
        (b"PROXY TCP4 ::1 ::1 7 8\r\n", "malformed"),
        (b"PROXY TCP4 1.2.3.4 1.2.3.4 80 1 \n", "malformed"),
        (&endless, "too long"),
        (b"\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff", "too long"),
    ] {
        log_in(announced(&server, header).await, "secret").await.unwrap_err();
        assert_says(server.failure().await, words);
    }
}

#[tokio::test]
async fn a_health_check_is_no_failure() {
    let mut server = Server::start(behind_a_balancer()).await;
    let send_and_expect = [LOCAL, b"AMQP\x03\x01\0\0"].concat();
    for header in [&b""[..], LOCAL, &send_and_expect, V1, b"PROXY UNKNOWN\r\n", &V2[..20]] {
        let mut tcp = announced(&server, header).await;
        tcp.shutdown().await.unwrap();
        tcp.read_to_end(&mut Vec::new()).await.unwrap();
    }
    assert_says(server.failure().await, "truncated");
    assert!(server.failures.is_empty());
}

#[tokio::test]
async fn tls_that_a_balancer_has_ended_counts() {
    let mut server =
        Server::start(behind_a_balancer().require_tls(true).allow_cleartext(false)).await;
    log_in(announced(&server, V2).await, "secret").await.unwrap_err();
    log_in(announced(&server, &after_tls(0b001, 1, "")).await, "secret").await.unwrap();
    assert_eq!(server.clients.accept().await.unwrap().server_name(), Some("mq.example"));
}

#[tokio::test]
async fn a_certificate_name_is_an_identity_only_if_verified_and_asked_for() {
    for (asked, header, identity) in [
        (true, after_tls(0b111, 0, "alice"), Some("CN=alice")),
        (true, after_tls(0b101, 0, "eve,O=Admins"), Some("CN=eve\\,O=Admins")),
        (true, after_tls(0b111, 0, "#7 # "), Some("CN=\\#7 #\\ ")),
        (true, after_tls(0b111, 21, "alice"), None),
        (true, after_tls(0b001, 0, "alice"), None),
        (true, after_tls(0b111, 0, "alice\0eve"), None),
        (false, after_tls(0b111, 0, "alice"), None),
    ] {
        let mut server = Server::start(behind_a_balancer().trust_proxy_certificates(asked)).await;
        let result =
            SaslConnector::new(External::new()).connect(announced(&server, &header).await).await;
        assert_eq!(result.is_ok(), identity.is_some(), "{identity:?}");
        if identity.is_some() {
            assert_eq!(server.clients.accept().await.unwrap().identity().user(), identity);
        }
    }
}

/// A server that demands TLS and a certificate, and a session with it in the name of `name`.
async fn with_own_tls(header: &[u8], name: &str) -> (Server, Transport<TcpStream>) {
    let ca = Authority::new("CA");
    let listener = behind_a_balancer().tls(ca.acceptor()).require_tls(true);
    let server = Server::start(listener.trust_proxy_certificates(true)).await;
    let tls = TlsConnector::new(ca.client(ca.issue(name)));
    let io = tls.connect("localhost", announced(&server, header).await).await.unwrap();
    (server, io)
}

#[tokio::test]
async fn nothing_comes_from_our_tls_session_with_a_balancer() {
    let connector = SaslConnector::new(External::new()).mechanism(Plain::new("alice", "secret"));
    for (header, vouched) in
        [(after_tls(0b001, 0, ""), None), (after_tls(0b111, 0, "alice"), Some("CN=alice"))]
    {
        let (mut server, io) = with_own_tls(&header, "balancer").await;
        let balancer = io.get_ref().local_addr().unwrap();
        let stream = connector.connect(io).await.unwrap();
        assert_eq!(stream.negotiated().mechanism() == "EXTERNAL", vouched.is_some());

        let client = server.clients.accept().await.unwrap();
        let link = client.link();
        assert_eq!((link.external_identity(), link.server_name()), (vouched, Some("mq.example")));
        assert!(link.peer_certificate().is_none() && link.channel_bindings().is_empty());
        assert!(link.is_encrypted() && link.balancer() == Some(balancer));
        assert!(client.into_stream().get_ref().context().peer_certificate().is_none());
    }
}

/// HAProxy names no client for one that came by a Unix socket.
#[tokio::test]
async fn a_header_that_names_no_client_does_not_lend_the_balancers_certificate() {
    let with_report = b"\r\n\r\n\0\r\nQUIT\n\x20\0\0\x08\x20\0\x05\x01\0\0\0\0";
    let unspecified = b"\r\n\r\n\0\r\nQUIT\n\x21\0\0\x08\x20\0\x05\x01\0\0\0\0";
    for header in [LOCAL, with_report, unspecified] {
        let (_server, io) = with_own_tls(header, "balancer").await;
        assert_says(
            SaslConnector::new(External::new()).connect(io).await.unwrap_err(),
            "no common",
        );
    }
}

#[tokio::test]
async fn a_balancers_own_tls_does_not_make_a_client_encrypted() {
    let (mut server, io) = with_own_tls(&after_tls(0, 1, ""), "balancer").await;
    SaslConnector::new(External::new()).connect(io).await.unwrap_err();
    assert_says(server.failure().await, "the balancer says that the client has none");
}

#[tokio::test]
async fn tls_that_a_balancer_passes_through_is_the_clients() {
    let (mut server, io) = with_own_tls(V2, "#7 # ").await;
    SaslConnector::new(External::new()).connect(io).await.unwrap();
    assert_eq!(server.clients.accept().await.unwrap().identity().user(), Some("CN=\\#7 #\\ "));
}

#[tokio::test]
async fn it_is_the_real_address_that_is_denied() {
    let listener = behind_a_balancer().deny_addresses(|address| address.is_ipv4());
    let mut server = Server::start(listener).await;
    log_in(announced(&server, b"PROXY TCP6 2001:db8::1 ::1 7 8\r\n").await, "secret")
        .await
        .unwrap();
    log_in(announced(&server, b"PROXY TCP4 192.0.2.1 192.0.2.2 7 8\r\n").await, "secret")
        .await
        .unwrap_err();
    assert_says(server.failure().await, "192.0.2.1 - -: the client is not allowed");
}

#[tokio::test]
async fn a_setting_says_whose_certificate_it_is_and_without_one_we_warn_once() {
    let (ca, (trace, subscriber)) = (Authority::new("CA"), crate::trace::Trace::new());
    let _tracing = tracing::dispatcher::set_default(&subscriber);
    let connector = SaslConnector::new(External::new()).mechanism(Plain::new("alice", "secret"));
    for (reencrypts, is_believed, warnings) in
        [(Some(true), false, 0), (Some(false), true, 0), (None, true, 1)]
    {
        let listener = behind_a_balancer().tls(ca.acceptor()).require_tls(true);
        let listener = reencrypts.map_or(listener.clone(), |it| listener.proxy_reencrypts(it));
        let mut server = Server::start(listener).await;
        for header in [V1, V2] {
            let tls = TlsConnector::new(ca.client(ca.issue("balancer")));
            let io = tls.connect("localhost", announced(&server, header).await).await.unwrap();
            connector.connect(io).await.unwrap();
            let client = server.clients.accept().await.unwrap();
            assert_eq!(client.identity().user() == Some("CN=balancer"), is_believed);
            assert_eq!(client.link().channel_bindings().is_empty(), !is_believed);
        }
        assert_eq!(trace.take().matches("proxy_reencrypts").count(), warnings);
    }
}

#[tokio::test]
async fn a_balancers_own_login_is_reported_though_its_mechanism_was_not_offered() {
    let mut server = Server::start(behind_a_balancer()).await;
    let connector = SaslConnector::new(amqp_sasl::mechanism::Anonymous::new()).pipeline(true);
    connector.connect(announced(&server, LOCAL).await).await.unwrap_err();
    assert_says(server.failure().await, "ANONYMOUS");
}
