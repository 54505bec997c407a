use std::{sync::Arc, time::Duration};

use amqp_sasl::{
    SaslConnector,
    amqp091::{Codec, FieldTable, Frame, Tune},
    dial::Dialer,
    listen::Listener,
    mechanism::{AmqPlainServer, AnonymousServer, Identity, XOAuth2Server},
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
async fn dropping_it_ends_every_handshake_and_leaves_no_task() {
    let server = Server::start(Listener::new(acceptor())).await;
    let (at, mut silent) = (server.at, server.connect_from(1).await);
    let mut not_taken = log_in(server.connect_from(1).await, "secret").await.unwrap();
    drop(server);
    assert!(silent.read_u8().await.is_err() && not_taken.read_u8().await.is_err());
    assert_eq!(Handle::current().metrics().num_alive_tasks(), 0);
    assert!(TcpStream::connect(at).await.is_err());
}

#[tokio::test]
async fn the_header_of_0_9_is_served_as_0_9_1() {
    let server = Server::start(Listener::new(acceptor()).amqp091(true)).await;
    let mut frames = Framed::new(server.sent(1, &[b"AMQP\x01\x01\0\x09"]).await, Codec::new());
    assert!(matches!(frames.next().await, Some(Ok(Frame::Start(_)))));
}

#[tokio::test]
async fn another_version_before_1_0_is_answered_with_the_header_of_0_9_1() {
    use tokio::io::AsyncReadExt;

    let server = Server::start(Listener::new(acceptor()).amqp091(true)).await;
    for header in [b"AMQP\0\0\x09\x02", b"AMQP\x01\x01\x08\0"] {
        let answer = server.sent(1, &[header]).await.read_u64().await.unwrap();
        assert_eq!(&answer.to_be_bytes(), b"AMQP\0\0\x09\x01");
    }
}
