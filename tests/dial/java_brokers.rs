//! What Artemis, ActiveMQ and Broker-J do, played by mocks. The interop suite has the real ones.

use std::time::Duration;

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, TlsErrorKind,
    connection::{ConnectionOptions, ErrorCondition, Value},
    dial::Url,
    listen::Listener,
    mechanism::*,
    tls::{ClientCertificates, TlsAcceptor},
};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, duplex};

use crate::{broker::*, loopback::*, source::answering};

const EXTERNAL_OFFER: &[u8] =
    b"AMQP\x03\x01\0\0\0\0\0\x18\x02\x01\0\0\0\x53\x40\xc0\x0b\x01\xa3\x08EXTERNAL";
const EMPTY_CHALLENGE: &[u8] = b"\0\0\0\x10\x02\x01\0\0\0\x53\x42\xc0\x03\x01\xa0\0";
const OK: &[u8] = b"\0\0\0\x10\x02\x01\0\0\0\x53\x44\xc0\x03\x01\x50\0";
const SYS: &[u8] = b"\0\0\0\x10\x02\x01\0\0\0\x53\x44\xc0\x03\x01\x50\x02";

/// Answers the dialer's first bytes with `answer`, and then stays silent. Returns the dialer's error.
async fn error_after(address: &str, answer: &[u8]) -> Error {
    let (tcp, at) = bind().await;
    let dialer = dialer(address.replace("HOST", &at.to_string()))
        .roots([tls().1])
        .timeout(Duration::from_secs(1));
    let serve = async {
        let mut client = tcp.accept().await.unwrap().0;
        client.read_u8().await.unwrap();
        client.write_all(answer).await.unwrap();
        let _ = client.read_to_end(&mut Vec::new()).await;
    };
    tokio::join!(dialer.connect(), serve).0.unwrap_err()
}

#[tokio::test]
async fn a_challenge_to_a_pipelined_external_login_ends_the_pipelining() {
    let ((tcp, at), (tls, root)) = (bind().await, tls());
    let dialer =
        dialer(format!("amqps://{at}")).roots([root]).order(["EXTERNAL"]).pipeline_redials(true);
    let serve = async {
        let mut pipelined = Vec::new();
        for _ in 0..4 {
            let mut io = BufReader::new(tls.accept(tcp.accept().await.unwrap().0).await.unwrap());
            let is_pipelined = io.fill_buf().await.unwrap().len() > 8;
            let challenge = if is_pipelined { EMPTY_CHALLENGE } else { &[] };
            io.write_all(&[EXTERNAL_OFFER, challenge, OK].concat()).await.unwrap();
            let mut received = Vec::new();
            let _ = io.read_to_end(&mut received).await;
            assert!(!received.windows(3).any(|bytes| bytes == b"\0\x53\x43"), "a response is sent");
            pipelined.push(is_pipelined);
        }
        pipelined
    };
    let dial = async {
        for _ in 0..3 {
            dialer.connect().await.unwrap();
        }
    };
    assert_eq!(tokio::join!(serve, dial).0, [false, true, false, false]);
}

#[tokio::test]
async fn a_port_or_a_login_that_gets_no_proper_answer_has_its_likely_cause() {
    let plain = b"AMQP\x03\x01\0\0\0\0\0\x15\x02\x01\0\0\0\x53\x40\xc0\x08\x01\xa3\x05PLAIN";
    assert_says(error_after("amqp://HOST", b"\0\0\x01\x51\x01ActiveMQ").await, "OpenWire");
    assert_says(error_after("amqp://HOST", b"").await, "STOMP or MQTT");
    assert_says(
        error_after(&format!("amqp://u:{}@HOST", "t".repeat(4500)), plain).await,
        "that large",
    );
    assert!(!error_after("amqp://u:p@HOST", plain).await.to_string().contains("large"));
    let sys = [EXTERNAL_OFFER, SYS].concat();
    assert_says(error_after("amqp://HOST?auth_mechanism=external", &sys).await, "we have none");
}

#[tokio::test]
async fn the_alert_for_a_bad_certificate_asks_for_one_if_we_have_none() {
    for scheme in ["amqps", "wss"] {
        let error = error_after(&format!("{scheme}://HOST"), b"\x15\x03\x03\0\x02\x02\x2a").await;
        assert!(
            matches!(error, Error::Tls { kind: TlsErrorKind::CertificateRequired, .. }),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_user_with_a_certificate_is_told_what_to_change_if_external_is_not_offered() {
    let own = certificate();
    let (chain, key) =
        (vec![own.cert.der().clone()], || own.signing_key.serialize_der().try_into().unwrap());
    let tls =
        TlsAcceptor::with_certificate(chain.clone(), key(), ClientCertificates::NotAsked).unwrap();
    let at = Broker::with(Listener::new(acceptor()).tls(tls), |_| None).await.at;
    let dialer =
        dialer(format!("amqps://alice@{at}")).roots(chain.clone()).certificate(chain, key());
    assert_says(dialer.connect().await.unwrap_err(), "leave the user out");
}

#[tokio::test]
async fn a_refusal_at_the_open_says_what_to_do_and_whether_to_retry() {
    let id = ErrorCondition::new("amqp:invalid-field")
        .with_info("invalid-field", Value::Symbol("container-id".into()));
    let unknown = "Unknown hostname in connection open: 'vhost:other'";
    for (refusal, words, is_retryable) in [
        (id.clone(), "has this container id", true),
        (
            id.clone().with_description("Client: x already connected from"),
            "has this container id",
            true,
        ),
        (id.with_description("No clientID specified for connection request"), "No clientID", false),
        (
            ErrorCondition::new("amqp:not-found").with_description(unknown),
            "`amqp.vhost=NAME`",
            false,
        ),
        (
            ErrorCondition::new("amqp:not-found").with_description(unknown.replace("vhost:", "")),
            "no virtual host has that name",
            false,
        ),
    ] {
        let at = Broker::with(Listener::new(acceptor()), |_| Some(refusal)).await.at;
        let error = dialer(format!("amqp://alice:secret@{at}")).open(&options()).await.unwrap_err();
        assert_eq!(error.is_retryable(), is_retryable, "{error}");
        assert_says(error, words);
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_that_announces_its_close_by_a_string_is_a_refusal() {
    let (near, far) = duplex(4096);
    tokio::spawn(async move {
        let broker = options().property("amqp:connection-establishment-failed", "true");
        let connection = broker.listen(far).await.unwrap();
        tokio::time::sleep(Duration::from_secs(1)).await;
        connection.close_with(ErrorCondition::new("amqp:invalid-field")).await
    });
    assert_says(options().open(near).await.unwrap_err(), "invalid-field");
}

#[test]
fn a_mirror_leaves_out_the_brokers_backups() {
    let broker =
        ConnectionOptions::new("b").property("failover-server-list", Value::List(Vec::new()));
    let proxy = options().mirror(broker.property("product", "Artemis").get_open());
    assert_eq!(proxy.get_open().properties(), [("product".into(), "Artemis".into())]);
}

#[tokio::test]
async fn a_token_with_no_user_takes_plain_or_else_a_bearer_mechanism() {
    let check = async |_| Ok(Identity::new("u"));
    let bearer = SaslAcceptor::new(OAuthBearerServer::new(check));
    let both = bearer.clone().mechanism(XOAuth2Server::new(check));
    let all = both.clone().mechanism(PlainServer::new(check));
    for (server, expected) in [(bearer, "OAUTHBEARER"), (both, "XOAUTH2"), (all, "PLAIN")] {
        let at = Broker::with(Listener::new(server), |_| None).await.at;
        let from_source = dialer(format!("amqp://{at}")).secret_source(answering(&["token"]));
        for dialer in [from_source, dialer(format!("amqp://:token@{at}"))] {
            assert_eq!(dialer.connect().await.unwrap().negotiated().mechanism(), expected);
        }
    }
}

#[tokio::test]
async fn a_scram_refusal_names_a_cause_other_than_the_password() {
    let at = Broker::start().await.at;
    let said = async |login| {
        dialer(format!("amqp://{login}@{at}")).connect().await.unwrap_err().to_string()
    };
    assert!(
        said("alice:pässwörd").await.contains("not ASCII")
            && !said("alice:x").await.contains("ASCII")
    );

    // A server that refuses SCRAM's first message.
    let offer = b"AMQP\x03\x01\0\0\0\0\0\x1b\x02\x01\0\0\0\x53\x40\xc0\x0e\x01\xa3\x0bSCRAM-SHA-1";
    let (near, mut far) = duplex(4096);
    far.write_all(&[offer, &OK[..OK.len() - 1], &[1]].concat()).await.unwrap();
    let strict = SaslConnector::with_password("alice", "secret").allow_cleartext(false);
    let context = Context::new().with_channel_binding(ChannelBinding::tls_exporter([0; 32]));
    assert_says(strict.connect_with(near, context).await.unwrap_err(), "leave out the -PLUS");
}

#[tokio::test]
async fn an_empty_virtual_host_names_no_host() {
    let mut broker = Broker::start().await;
    dialer(format!("amqp://{}?jms.username=alice&jms.password=secret&amqp.vhost=", broker.at))
        .open(&options())
        .await
        .unwrap();
    assert_eq!(broker.opens.recv().await.unwrap().hostname(), Some(""));
}

#[test]
fn an_address_of_another_protocol_or_client_is_told_what_to_write() {
    for (address, words) in [
        ("ssl://b-1.mq.example:61617", "OpenWire"),
        ("stomp+ssl://b-1.mq.example:61614", "5671"),
        ("amqp://h:61617?sslEnabled=true", "write amqps"),
        ("amqps://h?sniHost=route.example", "`server_name_indication`"),
        ("amqps://h?transport.keyAlias=client", "a store of its own"),
        ("amqps://h?transport.trustStorePassword=x", "`transport.trustStoreLocation`"),
        ("amqps://h?cacertfile=a&transport.trustStoreLocation=b", "contradicts"),
    ] {
        assert_says(address.parse::<Url>().unwrap_err(), words);
    }
}

/// Artemis sends its outcome right behind the challenge. Other servers wait for the response.
#[tokio::test(start_paused = true)]
async fn a_pipelined_login_answers_an_empty_challenge_only_if_the_server_waits() {
    for waits in [false, true] {
        let (near, mut far) = duplex(4096);
        far.write_all(&[EXTERNAL_OFFER, EMPTY_CHALLENGE].concat()).await.unwrap();
        let serve = async {
            tokio::time::sleep(Duration::from_millis(if waits { 900 } else { 20 })).await;
            far.write_all(OK).await.unwrap();
        };
        let connector = SaslConnector::new(External::new()).pipeline(true);
        match tokio::join!(connector.connect(near), serve).0 {
            Ok(_) => assert!(waits),
            Err(error) => {
                assert!(!waits && matches!(error, Error::NotPipelinable { .. }), "{error}")
            }
        }
    }
}

#[tokio::test]
async fn a_secret_that_fits_no_offered_mechanism_is_told_what_is_missing() {
    let tokens = SaslAcceptor::new(XOAuth2Server::new(async |_| Ok(Identity::new("u"))));
    let at = Broker::with(Listener::new(tokens), |_| None).await.at;
    let error = dialer(format!("amqp://bob:token@{at}")).connect().await.unwrap_err();
    assert_says(error, "`auth_mechanism=XOAUTH2`");

    let scram = SaslAcceptor::new(UserStore::new().scram(ScramHash::Sha256));
    let at = Broker::with(Listener::new(scram), |_| None).await.at;
    let error = dialer(format!("amqp://{at}?jms.password=secret")).connect().await.unwrap_err();
    assert_says(error, "no user name");
}

#[tokio::test(start_paused = true)]
async fn a_pipelined_login_that_gets_no_header_doubts_the_port() {
    let (near, _far) = duplex(4096);
    let connector = SaslConnector::new(Plain::new("a", "b")).pipeline(true);
    assert_says(connector.connect(near).await.unwrap_err(), "may expect TLS");
}

#[tokio::test]
async fn a_hang_up_behind_an_empty_challenge_is_still_a_hang_up() {
    let (near, mut far) = duplex(4096);
    far.write_all(&[EXTERNAL_OFFER, EMPTY_CHALLENGE].concat()).await.unwrap();
    far.shutdown().await.unwrap();
    let error = SaslConnector::new(External::new()).pipeline(true).connect(near).await.unwrap_err();
    assert!(matches!(error, Error::HungUp { .. }), "{error}");
}
