//! SASL on AMQP 1.0, with real brokers.

use amqp_sasl::{Error, Negotiated, SaslConnector, SaslStream, codec::SaslCode, mechanism::*};
use futures::future::join_all;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsConnector;

use crate::peers::{self, PASSWORD, USER};

pub const HEADER: &[u8] = b"AMQP\0\x01\0\0";
pub const OPEN: &[u8] = b"\0\0\0\x11\x02\0\0\0\0\x53\x10\xc0\x04\x01\xa1\x01x";
pub const CYRUS: [&str; 6] =
    ["SCRAM-SHA-1", "SCRAM-SHA-256", "SCRAM-SHA-512", "CRAM-MD5", "LOGIN", "PLAIN"];

/// Shows that the stream is transparent, by getting the peer's header through it.
async fn exchange_headers(
    mut stream: SaslStream<impl AsyncRead + AsyncWrite + Unpin>,
) -> Negotiated {
    stream.write_all(&[HEADER, OPEN].concat()).await.unwrap();
    stream.flush().await.unwrap();
    let mut header = [0; 8];
    stream.read_exact(&mut header).await.unwrap();
    assert_eq!(header, HEADER);
    stream.negotiated().clone()
}

async fn log_in(listener: &str, connector: SaslConnector) -> Result<Negotiated, Error> {
    let tcp = peers::tcp(listener).await;
    if !listener.ends_with("TLS") {
        return Ok(exchange_headers(connector.connect(tcp).await?).await);
    }
    let config = peers::client_config(connector.get_mechanisms().eq(["EXTERNAL"]));
    let tls =
        TlsConnector::from(config).connect("localhost".try_into().unwrap(), tcp).await.unwrap();
    Ok(exchange_headers(connector.connect(tls).await?).await)
}

#[track_caller]
fn assert_refused(result: Result<Negotiated, Error>) {
    assert!(
        matches!(&result, Err(Error::Refused(r)) if r.code() == Some(SaslCode::AUTH)),
        "{result:?}"
    );
}

#[tokio::test]
async fn we_log_in_with_the_right_password_only() {
    let plain = [
        "RABBITMQ",
        "RABBITMQ_TLS",
        "RABBITMQ4",
        "RABBITMQ4_TLS",
        "PROTON_TLS",
        "RHEA",
        "RHEA_TLS",
    ]
    .map(|listener| (listener, "PLAIN"));
    let cases = plain
        .into_iter()
        .chain(CYRUS.map(|name| ("PROTON", name)))
        .chain([("RABBITMQ", "AMQPLAIN"), ("RABBITMQ4", "AMQPLAIN")]);
    join_all(cases.map(|(listener, name)| async move {
        let attempt = |user, password| {
            log_in(listener, SaslConnector::with_password(user, password).order([name]))
        };
        for (user, password) in [(USER, PASSWORD), ("zoë", "pässwörd")] {
            assert_eq!(attempt(user, password).await.expect(listener).mechanism(), name);
        }
        assert_refused(attempt(USER, "wrong").await);
    }))
    .await;
}

#[tokio::test]
async fn we_pick_the_strongest_mechanism_that_proton_offers() {
    let negotiated = log_in("PROTON", SaslConnector::with_password(USER, PASSWORD)).await.unwrap();
    assert_eq!(negotiated.mechanism(), "SCRAM-SHA-512");
}

#[tokio::test]
async fn we_log_in_by_certificate_and_anonymously() {
    for listener in ["RABBITMQ_TLS", "RABBITMQ4_TLS", "PROTON_MTLS", "RHEA_TLS"] {
        log_in(listener, SaslConnector::new(External::new())).await.expect(listener);
    }
    for listener in ["RABBITMQ4", "PROTON_ANON", "RHEA"] {
        log_in(listener, SaslConnector::new(Anonymous::new())).await.expect(listener);
    }
}

#[tokio::test]
async fn we_log_in_to_proton_by_kerberos_with_the_right_ticket_only() {
    let attempt = |mechanism| log_in("PROTON", SaslConnector::new(mechanism));
    assert_eq!(attempt(Gssapi::new("amqp", "localhost")).await.unwrap().mechanism(), "GSSAPI");
    assert_refused(attempt(Gssapi::new("other", "localhost")).await);
    let error = attempt(Gssapi::new("amqp", "localhost").principal("mallory")).await.unwrap_err();
    assert!(matches!(error, Error::Mechanism { .. }), "{error}");
}

#[tokio::test]
async fn the_examples_work_with_real_brokers() {
    for broker in ["RABBITMQ", "RABBITMQ4"] {
        let said = peers::example("quickstart", &[&peers::address(broker), USER, PASSWORD]).await;
        assert!(said.contains(r"answered AMQP\x00\x01\x00\x00"), "{said}");
        let (port, ca) = (peers::var(&format!("{broker}_TLS_PORT")), peers::var("CA"));
        let said = peers::example("fe2o3_client", &["localhost", &port, USER, PASSWORD, &ca]).await;
        assert!(said.contains("hello over TLS"), "{said}");
    }
    let said = peers::example(
        "websocket",
        &[&format!("ws://{}", peers::address("RHEA_WS")), USER, PASSWORD],
    )
    .await;
    assert!(said.contains("opened and closed"), "{said}");
}
