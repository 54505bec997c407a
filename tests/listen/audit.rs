//! What `on_failure` and the counters say.

use std::time::Duration;

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, amqp091, codec::SaslCode, dial::Dialer, listen::Listener,
    mechanism::*, tls::rustls::ClientConnection,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{Directory, HEADER, INIT, Server, authority::Authority, log_in, loopback::*};

#[tokio::test]
async fn each_failure_is_observed_once_with_all_that_is_known() {
    let mut server = Server::start(Listener::new(acceptor()).amqp091(true)).await;
    drop(server.connect_from(1).await);
    log_in(server.connect_from(1).await, "wrong").await.unwrap_err();
    assert_says(server.failure().await, "127.0.0.1 PLAIN alice: PLAIN authentication failed");

    let scram = amqp091::Connector::new(SaslConnector::with_password("bob", "wrong"));
    scram.connect(server.connect_from(1).await).await.unwrap_err();
    assert_says(server.failure().await, "127.0.0.1 SCRAM-SHA-512 bob: ");

    Dialer::new(format!("amqp://{}", server.at).parse().unwrap()).offer().await.unwrap();
    assert_says(server.failure().await, "127.0.0.1 - -: the peer closed");
    assert!(server.failures.is_empty());
    assert_eq!((server.counters().failed, server.counters().refused), (3, 2));
}

#[tokio::test]
async fn a_check_that_panics_is_a_failure_with_its_mechanism_and_name() {
    fn broken<T>() -> std::future::Ready<T> {
        panic!("this panic is meant")
    }
    let acceptor = SaslAcceptor::new(PlainServer::new(|_| broken()))
        .mechanism(AmqPlainServer::new(|_| broken()))
        .mechanism(LoginServer::new(|_| broken()))
        .mechanism(CramMd5Server::new(|_, _| broken()))
        .mechanism(ScramServer::new(ScramHash::Sha1, |_, _| broken()))
        .mechanism(XOAuth2Server::new(|_| broken()))
        .mechanism(OAuthBearerServer::new(|_| broken()));
    let names: Vec<_> = acceptor.get_mechanisms().map(String::from).collect();
    let listener = Listener::new(acceptor).amqp091(true).max_refusal_delay(Duration::ZERO);
    let mut server = Server::start(listener.max_pending(1)).await;
    let client = SaslConnector::with_password("alice", "secret")
        .mechanism(XOAuth2::new("alice", "token"))
        .mechanism(OAuthBearer::new("token").authzid("alice"));
    for name in names {
        let client = client.clone().order([&name]);
        let error = client.connect(server.connect_from(1).await).await.unwrap_err();
        assert!(matches!(error, Error::Refused(no) if no.code() == Some(SaslCode::SYS)));
        amqp091::Connector::new(client).connect(server.connect_from(1).await).await.unwrap_err();
        for _ in 0..2 {
            assert_says(server.failure().await, &format!("{name} alice: the credential check or"));
        }
    }
}

#[tokio::test]
async fn a_check_that_times_out_is_a_failure_with_its_mechanism_and_name() {
    let (listener, _directory) = Directory::new(0);
    let mut server = Server::start(listener).await;
    let _client = server.sent(1, &[HEADER, INIT]).await;
    server.until(|counters| counters.checking == 1).await;
    skip(Duration::from_secs(30)).await;
    assert_says(
        server.failure().await,
        "PLAIN alice: timed out after 30s while waiting for our own",
    );
}

#[tokio::test]
async fn a_name_that_saslprep_refuses_is_heard_as_it_was_sent() {
    let mut server = Server::start(Listener::new(acceptor())).await;
    let client = SaslConnector::new(Plain::new("alice\n", "secret"));
    client.connect(server.connect_from(1).await).await.unwrap_err();
    assert_says(server.failure().await, "PLAIN alice\n: ");
}

#[tokio::test]
async fn a_malformed_message_gives_its_name_and_never_its_password() {
    let mut server = Server::start(Listener::new(acceptor())).await;
    for (message, heard) in
        [(b"\0alice\0secre\0", "PLAIN alice: "), (b"alice\0secret!", "PLAIN -: ")]
    {
        let _client = server.sent(1, &[HEADER, &INIT[..INIT.len() - 13], message]).await;
        assert_says(server.failure().await, heard);
    }
}

#[tokio::test]
async fn a_health_check_that_hangs_up_within_tls_is_silent() {
    let ca = Authority::new("CA");
    let server = Server::start(Listener::new(acceptor()).tls(ca.acceptor())).await;
    let (name, mut hello) = ("localhost".try_into().unwrap(), Vec::new());
    let mut check = ClientConnection::new(ca.client(ca.issue("check")), name).unwrap();
    check.write_tls(&mut hello).unwrap();
    let mut tcp = server.connect_from(1).await;
    tcp.write_all(&hello).await.unwrap();
    tcp.read_u8().await.unwrap();
    drop(tcp);
    server.until(|counters| counters.waiting == 0).await;
    assert!(server.failures.is_empty() && server.counters().failed == 0);
}
