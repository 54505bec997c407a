//! Our dialer, with Artemis, ActiveMQ Classic and Qpid Broker-J.
//!
//! Never send Artemis a SASL frame of over 4096 bytes: that port then hangs until a restart.

use std::{
    error::Error,
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::{Duration, SystemTime},
};

use amqp_sasl::{
    connection::ConnectionOptions,
    dial::{Dialer, Reconnector},
    mechanism::SecretSource,
};
use fe2o3_amqp::{Connection, Receiver, Sender, Session};
use uuid::Uuid;

use crate::peers::{token, var};

const ALICE: &str = "alice:secret@";

/// `rest` is a path or a query. Over TLS it trusts a store that keytool made.
fn dialer(scheme: &str, login: &str, port: &str, rest: &str) -> Dialer {
    let mut address = format!("{scheme}://{login}localhost:{}{rest}", var(&format!("{port}_PORT")));
    if matches!(scheme, "amqps" | "wss") {
        address.push(if rest.contains('?') { '&' } else { '?' });
        address += &store("trust", "TRUST_P12");
    }
    Dialer::new(address.parse().unwrap())
}

fn store(kind: &str, file: &str) -> String {
    let (file, password) = (var(file), var("P12_PASSWORD"));
    format!("transport.{kind}StoreLocation={file}&transport.{kind}StorePassword={password}")
}

fn options() -> ConnectionOptions {
    ConnectionOptions::new(Uuid::new_v4())
}

/// Sends messages to a new queue, takes them back, and closes.
async fn echo(dialer: &Dialer, count: usize, size: usize) -> Result<(), Box<dyn Error>> {
    use fe2o3_amqp::types::messaging::{Source, Target};

    let (queue, body, stream) =
        (format!("q-{}", Uuid::new_v4()), "x".repeat(size), dialer.connect().await?);
    let hostname = dialer.reached(&stream).open_hostname();
    let builder = Connection::builder().container_id(&queue).hostname(&*hostname);
    let mut connection = builder.open_with_stream(stream).await?;
    let mut session = Session::begin(&mut connection).await?;
    let target = Target::builder().address(&queue).capabilities(vec!["queue".into()]).build();
    let mut sender = Sender::builder().name("out").target(target).attach(&mut session).await?;
    for _ in 0..count {
        sender.send(body.clone()).await?;
    }
    let source = Source::builder().address(&queue).capabilities(vec!["queue".into()]).build();
    let mut receiver = Receiver::builder().name("in").source(source).attach(&mut session).await?;
    for _ in 0..count {
        let delivery = receiver.recv::<String>().await?;
        assert!(*delivery.body() == body);
        receiver.accept(&delivery).await?;
    }
    sender.close().await?;
    receiver.close().await?;
    session.end().await?;
    Ok(connection.close().await?)
}

#[tokio::test]
async fn each_mechanism_carries_a_message() {
    let (bob, certificate) = (
        format!("bob:{}@", token(600, 0, "bob").await),
        format!("?{}", store("key", "CLIENT_P12")),
    );
    let bare = bob.replacen("bob", "", 1);
    for (scheme, login, port, rest, mechanism) in [
        ("amqp", ALICE, "ARTEMIS", "", "PLAIN"),
        ("ws", ALICE, "ARTEMIS_SCRAM", "", "SCRAM-SHA-512"),
        ("amqps", ALICE, "ARTEMIS_SCRAM_TLS", "?auth_mechanism=SCRAM-SHA-256", "SCRAM-SHA-256"),
        ("wss", "", "ARTEMIS_TLS", &certificate, "EXTERNAL"),
        ("amqps", &bob, "ARTEMIS_TOKEN_TLS", "?auth_mechanism=OAUTHBEARER", "OAUTHBEARER"),
        ("amqps", &bob, "ARTEMIS_TOKEN_TLS", "?auth_mechanism=XOAUTH2", "XOAUTH2"),
        ("amqp", ALICE, "CLASSIC_NIO", "", "PLAIN"),
        ("amqps", ALICE, "CLASSIC_NIO_TLS", "", "PLAIN"),
        ("amqps", "", "CLASSIC_CERT", &certificate, "ANONYMOUS"),
        ("amqp", ALICE, "BROKERJ", "?amqp.vhost=", "SCRAM-SHA-256"),
        ("amqp", ALICE, "BROKERJ", "?auth_mechanism=SCRAM-SHA-1", "SCRAM-SHA-1"),
        ("ws", ALICE, "BROKERJ_WS", "?auth_mechanism=CRAM-MD5", "CRAM-MD5"),
        ("wss", ALICE, "BROKERJ_WSS", "?auth_mechanism=PLAIN", "PLAIN"),
        ("amqps", "", "BROKERJ_EXTERNAL", &certificate, "EXTERNAL"),
        ("amqps", &bare, "BROKERJ_OAUTH", "", "XOAUTH2"),
        ("amqp", "", "BROKERJ_ANONYMOUS", "", "ANONYMOUS"),
    ] {
        // The second and third dials pipeline, where TLS allows it.
        let dialer = dialer(scheme, login, port, rest).pipeline_redials(true);
        assert_eq!(dialer.connect().await.unwrap().negotiated().mechanism(), mechanism);
        echo(&dialer, 1, 300_000)
            .await
            .unwrap_or_else(|error| panic!("{port} {mechanism}: {error}"));
        dialer.open(&options()).await.unwrap().close().await.unwrap();
    }
}

#[tokio::test]
async fn a_backlog_arrives_from_broker_j_over_websocket() {
    echo(&dialer("ws", ALICE, "BROKERJ_WS", ""), 200, 20_000).await.unwrap();
}

#[tokio::test]
async fn every_close_over_tls_is_clean() {
    let (artemis, broker_j) =
        (dialer("wss", ALICE, "ARTEMIS_TLS", ""), dialer("amqps", ALICE, "BROKERJ_TLS", ""));
    for _ in 0..20 {
        echo(&artemis, 1, 5).await.unwrap();
        broker_j.open_lapin(Default::default()).await.unwrap().close(200, "".into()).await.unwrap();
    }
}

#[tokio::test]
async fn lapin_on_broker_j_outlives_half_of_its_token_and_sends_within_a_small_frame_size() {
    let source = SecretSource::new(|| async { Ok(token(8, 0, "bob").await) });
    let dialer = dialer("amqps", "", "BROKERJ_OAUTH", "?frame_max=4096").secret_source(source);
    let channel =
        dialer.open_lapin(Default::default()).await.unwrap().create_channel().await.unwrap();
    tokio::time::sleep(Duration::from_secs(7)).await;
    channel.queue_declare("q-small".into(), Default::default(), Default::default()).await.unwrap();
    let (options, properties) = Default::default();
    channel
        .basic_publish("".into(), "q-small".into(), options, &[7; 20_000], properties)
        .await
        .unwrap();
    channel.close(200, "".into()).await.unwrap();
}

#[tokio::test]
async fn each_failure_names_its_cause() {
    let not_ascii = format!("carol:{}@", var("UTF8_PASSWORD"));
    for (scheme, login, port, rest, words) in [
        ("amqp", "alice:wrong@", "ARTEMIS", "", "check the credentials"),
        ("amqp", "alice:wrong@", "CLASSIC", "", "check the credentials"),
        ("amqp", "alice:wrong@", "BROKERJ", "", "check the credentials"),
        ("amqps", ALICE, "ARTEMIS_MTLS", "", "demands a client certificate"),
        ("amqps", ALICE, "CLASSIC_CERT", "", "demands a client certificate"),
        ("amqp", ALICE, "ARTEMIS_TLS", "", "may expect TLS"),
        ("amqp", ALICE, "CLASSIC_OPENWIRE", "", "OpenWire"),
        ("amqps", ALICE, "CLASSIC_MQTT_TLS", "?connection_timeout=5000", "STOMP or MQTT"),
        ("amqp", ALICE, "BROKERJ", "/other", "`amqp.vhost=NAME`"),
        ("amqps", &not_ascii, "BROKERJ_TLS", "", "not ASCII"),
    ] {
        let said =
            dialer(scheme, login, port, rest).open(&options()).await.unwrap_err().to_string();
        assert!(said.contains(words), "{port}: {said}");
    }
    let moved = dialer("amqp", ALICE, "BROKERJ", "/moved").open_lapin(Default::default()).await;
    assert!(moved.unwrap_err().to_string().contains(&var("BROKERJ_CLEAR_PORT")));
}

#[tokio::test]
async fn a_full_broker_and_a_container_id_in_use_are_retryable() {
    let same = options();
    for (scheme, port, words) in
        [("amqp", "ARTEMIS_LIMITED", "connection limit"), ("amqps", "CLASSIC_TLS", "container id")]
    {
        let dialer = dialer(scheme, ALICE, port, "");
        let _first = dialer.clone().retries(5).open(&same).await.unwrap();
        let error = dialer.open(&same).await.unwrap_err();
        assert!(error.is_retryable() && error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn open_follows_the_redirects_of_artemis_and_broker_j() {
    for dialer in [
        dialer("wss", ALICE, "ARTEMIS_ROUTER_TLS", ""),
        dialer("amqp", ALICE, "BROKERJ", "?amqp.vhost=moved"),
    ] {
        assert!(dialer.open(&options()).await.unwrap_err().redirect().is_some());
        dialer.max_redirects(1).open(&options()).await.unwrap().close().await.unwrap();
    }
}

#[tokio::test]
async fn our_own_connection_hands_over_on_activemq() {
    let asked = AtomicUsize::new(0);
    let source = SecretSource::with_user(move || {
        let prefix = if asked.fetch_add(1, SeqCst) == 0 { "" } else { "UTF8_" };
        let (user, password) = (var(&format!("{prefix}USER")), var(&format!("{prefix}PASSWORD")));
        async move { Ok((user, password, Some(SystemTime::now() + Duration::from_secs(6)))) }
    });
    let (runs, mut seen) = tokio::sync::watch::channel(0);
    let reconnector = Reconnector::new(dialer("amqp", "", "CLASSIC", "").secret_source(source));
    let reconnector =
        reconnector.stop_on(async move { drop(seen.wait_for(|&runs| runs == 2).await) });
    let status = reconnector.status();
    let run = reconnector.run_connection(options, |connection, finish| {
        runs.send_modify(|runs| *runs += 1);
        async move {
            finish.cancelled().await;
            connection.close().await
        }
    });
    tokio::time::timeout(Duration::from_secs(30), run).await.unwrap().unwrap();
    assert!(status.borrow().last_error().is_none(), "{:?}", status.borrow());
}
