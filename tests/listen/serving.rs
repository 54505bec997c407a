use std::{sync::Arc, time::Duration};

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    amqp091::{self, Codec, FieldTable, Frame, Tune},
    dial::Dialer,
    listen::Listener,
    mechanism::{AmqPlainServer, AnonymousServer, Identity, PlainServer, XOAuth2Server},
    tls::Protocol,
};
use futures::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    runtime::Handle,
};
use tokio_util::codec::Framed;

use crate::{Server, log_in, loopback::*};

fn dialer(scheme: &str, server: &Server) -> Dialer {
    Dialer::new(format!("{scheme}://alice:secret@localhost:{}", server.at.port()).parse().unwrap())
}

#[tokio::test]
async fn one_port_serves_each_protocol_on_each_transport() {
    let (tls, certificate) = tls();
    let listener = Listener::new(acceptor()).tls(tls).websocket(true).amqp091(true);
    let mut server =
        Server::start(listener.properties_091(FieldTable::new().with("product", "ours"))).await;
    for (scheme, name) in
        [("amqp", None), ("amqps", Some("localhost")), ("ws", None), ("wss", Some("localhost"))]
    {
        let dialer = dialer(scheme, &server).roots([certificate.clone()]);
        let stream = dialer.connect().await.unwrap();
        let client = server.clients.next().await.unwrap();
        assert_eq!(client.address(), stream.get_ref().get_ref().local_addr().unwrap());
        assert_eq!((client.protocol(), client.server_name()), (Protocol::Sasl, name));
        assert!(client.identity().user() == Some("alice") && client.start_ok().is_none());
        assert!(client.into_stream().get_ref().get_ref().nodelay().unwrap());

        let tune = async {
            let client = server.clients.accept().await.unwrap();
            assert_eq!((client.protocol(), client.server_name()), (Protocol::Amqp091, name));
            assert!(client.start_ok().unwrap().properties().get("product").is_some());
            let mut frames = Framed::new(client.into_stream(), Codec::new());
            frames.send(Frame::Tune(Tune::new(1, 4096, 0))).await.unwrap();
            frames
        };
        let (_, start) = tokio::join!(dialer.connect_091(), tune).0.unwrap();
        assert_eq!(start.properties().get("product").unwrap().as_str(), Some("ours"));
    }
}

#[tokio::test]
async fn all_else_is_off_until_asked_for() {
    let (mut server, certificate) = (Server::start(Listener::new(acceptor())).await, tls().1);
    for (scheme, words) in [("amqps", "a TLS record"), ("ws", "HTTP")] {
        dialer(scheme, &server).roots([certificate.clone()]).connect().await.unwrap_err();
        assert_says(server.failure().await, words);
    }
    dialer("amqp", &server).connect_091().await.unwrap_err();
    assert_says(server.failure().await, "AMQP 0-9-1");
    server.connect_from(1).await.write_all(b"AMQP\0\x01\0\0").await.unwrap();
    assert_says(server.failure().await, "requires SASL");

    let mut server =
        Server::start(Listener::new(acceptor()).websocket(true).require_tls(true)).await;
    for scheme in ["amqp", "ws"] {
        dialer(scheme, &server).connect().await.unwrap_err();
        assert_says(server.failure().await, "requires TLS");
    }
}

#[tokio::test]
async fn a_websocket_needs_a_subprotocol_of_amqp() {
    let mut server = Server::start(Listener::new(acceptor()).websocket(true)).await;
    let tcp = server.connect_from(1).await;
    assert_says(tokio_tungstenite::client_async("ws://localhost/", tcp).await.unwrap_err(), "400");
    assert_says(server.failure().await, "neither subprotocol");
}

#[tokio::test]
async fn a_websocket_request_may_come_a_byte_at_a_time() {
    // The key and its answer are those of RFC 6455, section 1.3.
    let request = "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
                   Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\
                   Sec-WebSocket-Protocol: chat, AMQPWSB10\r\n\r\n";
    let server = Server::start(Listener::new(acceptor()).websocket(true)).await;
    let (mut tcp, mut answer) = (server.connect_from(1).await, String::new());
    tcp.set_nodelay(true).unwrap();
    for byte in request.bytes() {
        tcp.write_u8(byte).await.unwrap();
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    while !answer.ends_with("\r\n\r\n") {
        answer.push(tcp.read_u8().await.unwrap().into());
    }
    assert!(
        answer.contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo=") && answer.contains("AMQPWSB10"),
        "{answer}"
    );
}

#[tokio::test]
async fn what_reveals_a_secret_can_be_kept_to_tls() {
    let anyone = |_| async { Ok(Identity::new("alice")) };
    let acceptor =
        acceptor().mechanism(AmqPlainServer::new(anyone)).mechanism(XOAuth2Server::new(anyone));
    let ((tls, certificate), acceptor) =
        (tls(), acceptor.mechanism(Arc::new(AnonymousServer::new())));
    let mut server =
        Server::start(Listener::new(acceptor).tls(tls).amqp091(true).allow_cleartext(false)).await;

    let safe = ["SCRAM-SHA-512", "SCRAM-SHA-256", "SCRAM-SHA-1", "ANONYMOUS"];
    assert!(dialer("amqp", &server).offer().await.unwrap().iter().eq(safe));
    assert!(dialer("amqp", &server).offer_091().await.unwrap().mechanisms().iter().eq(safe));
    let pipelining =
        SaslConnector::with_password("alice", "secret").order(["PLAIN"]).pipeline(true);
    pipelining.connect(server.connect_from(1).await).await.unwrap_err();

    dialer("amqps", &server).roots([certificate]).order(["plain"]).connect().await.unwrap();
    assert!(server.clients.accept().await.unwrap().server_name().is_some());
}

#[tokio::test]
async fn the_channel_binding_follows_a_replaced_certificate() {
    let ((old, old_certificate), (new, new_certificate)) = (tls(), tls());
    let listener = Listener::new(acceptor()).tls(old);
    let server = Server::start(listener.clone()).await;
    let trusting_old = dialer("amqps", &server).roots([old_certificate]);
    let (begun, connector) = trusting_old.reach().await.unwrap();

    listener.replace_tls(new);
    assert!(trusting_old.clone().roots([tls().1]).connect().await.is_err());
    let (fresh, _) = dialer("amqps", &server).roots([new_certificate]).reach().await.unwrap();
    for transport in [begun, fresh] {
        // The hash of the certificate, and not the exporter, which would follow by itself.
        let binding = transport.context().channel_bindings().last().unwrap().clone();
        assert_eq!(binding.name(), "tls-server-end-point");
        let context = amqp_sasl::mechanism::Context::new().with_channel_binding(binding);
        let stream = connector.connect_with(transport, context).await.unwrap();
        assert_eq!(stream.negotiated().mechanism(), "SCRAM-SHA-512-PLUS");
    }
}

#[tokio::test]
async fn each_failure_is_observed_once_with_all_that_is_known() {
    let mut server = Server::start(Listener::new(acceptor()).amqp091(true)).await;
    drop(server.connect_from(1).await);
    log_in(server.connect_from(1).await, "wrong").await.unwrap_err();
    assert_says(server.failure().await, "127.0.0.1 PLAIN alice: PLAIN authentication failed");

    let scram = amqp091::Connector::new(SaslConnector::with_password("bob", "wrong"));
    scram.connect(server.connect_from(1).await).await.unwrap_err();
    assert_says(server.failure().await, "127.0.0.1 SCRAM-SHA-512 bob: ");

    dialer("amqp", &server).offer().await.unwrap();
    assert_says(server.failure().await, "127.0.0.1 - -: the peer closed");
    assert!(server.failures.is_empty());
}

#[tokio::test]
async fn one_deadline_covers_the_whole_handshake_and_holds_up_no_other() {
    let mut server =
        Server::start(Listener::new(acceptor()).timeout(Duration::from_secs(100))).await;
    let mut slow = server.connect_from(1).await;
    log_in(server.connect_from(1).await, "secret").await.unwrap();
    skip(Duration::from_secs(60)).await;
    slow.write_all(b"AMQP\x03\x01\0\0").await.unwrap();
    slow.read_u64().await.unwrap();
    skip(Duration::from_secs(40)).await;
    let failure = tokio::time::timeout(Duration::from_secs(20), server.failure()).await;
    assert_says(failure.unwrap(), "timed out after 100s while waiting for the client's choice");
}

#[tokio::test]
async fn a_check_that_panics_ends_only_its_own_client() {
    let acceptor = SaslAcceptor::new(PlainServer::new(|login| async move {
        assert!(login.secret() == "secret", "this panic is meant");
        Ok(Identity::new("alice"))
    }));
    let server = Server::start(Listener::new(acceptor).max_pending(1)).await;
    log_in(server.connect_from(1).await, "wrong").await.unwrap_err();
    log_in(server.connect_from(1).await, "secret").await.unwrap();
}

#[tokio::test]
async fn dropping_it_ends_every_handshake_and_leaves_no_task() {
    let server = Server::start(Listener::new(acceptor())).await;
    let (at, mut silent) = (server.at, server.connect_from(1).await);
    let mut not_taken = log_in(server.connect_from(1).await, "secret").await.unwrap();
    drop(server);
    assert!(silent.read_u8().await.is_err() && not_taken.read_u8().await.is_err());
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    assert!(TcpStream::connect(at).await.is_err());
}
