use amq_protocol::{
    protocol::connection::{AMQPMethod as M, *},
    types::{AMQPValue, FieldTable as Table},
};
use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, Step,
    amqp091::{Acceptor, Connector, FieldTable},
    mechanism::{Context, Scram, ScramHash::Sha256, UserStore},
};
use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

use crate::{
    HEADER, read,
    support::{wire::LOGIN, *},
    write,
};

pub fn start(version_minor: u8, mechanisms: &str) -> Vec<u8> {
    let (server_properties, locales) = (Table::default(), "de_DE en_US fr_FR".into());
    write(M::Start(Start {
        version_major: 0,
        version_minor,
        server_properties,
        mechanisms: mechanisms.into(),
        locales,
    }))
}

pub fn tune() -> Vec<u8> {
    write(M::Tune(Tune { channel_max: 1, frame_max: 4096, heartbeat: 0 }))
}

pub fn start_ok(mechanism: &str, response: &[u8], capability: &str) -> Vec<u8> {
    let (mut client_properties, mut capabilities) = (Table::default(), Table::default());
    capabilities.insert(capability.into(), AMQPValue::Boolean(true));
    client_properties.insert("capabilities".into(), AMQPValue::FieldTable(capabilities));
    write(M::StartOk(StartOk {
        client_properties,
        mechanism: mechanism.into(),
        response: response.into(),
        locale: "en_US".into(),
    }))
}

#[tokio::test]
async fn the_stream_begins_with_tune_however_the_reads_are_cut() {
    let bytes = [start(9, "AMQPLAIN PLAIN"), tune()].concat();
    let connector = Connector::new(alice().hostname("unsent"))
        .locales(["nl_NL", "fr_FR"])
        .properties(FieldTable::new().with("product", "mine"));
    for cut in 0..bytes.len() {
        let (io, log) = Mock::new([&bytes[..cut], &bytes[cut..]]);
        let ((mut stream, start), mut rest) = (connector.connect(io).await.unwrap(), Vec::new());
        stream.read_to_end(&mut rest).await.unwrap();
        assert_eq!((rest, start.locales().count()), (tune(), 3));
        assert_eq!(stream.negotiated().hostname(), None);
        let [M::StartOk(sent)] = &read(&log.sent())[..] else { panic!("no start-ok") };
        assert_eq!(
            (sent.mechanism.as_str(), sent.response.as_bytes(), sent.locale.as_str()),
            ("PLAIN", LOGIN, "fr_FR")
        );
        assert_eq!(sent.client_properties.inner()["product"], AMQPValue::LongString("mine".into()));
        assert!(format!("{sent:?}").contains("authentication_failure_close"));
    }
}

#[tokio::test]
async fn another_version_or_no_common_mechanism_gets_no_further_byte() {
    let cases = [
        (start(8, "PLAIN"), "0.8.0"),
        (wire::SASL.into(), "speaks AMQP 1.0"),
        (start(9, "GSSAPI"), "offers GSSAPI"),
        (tune(), "unexpected connection.tune"),
        (
            write(M::Close(Close {
                reply_code: 320,
                reply_text: "shutting down".into(),
                class_id: 0,
                method_id: 0,
            })),
            "320; it says: shutting down",
        ),
    ];
    for (answer, words) in cases {
        let (io, log) = Mock::new([answer]);
        assert_says(Connector::new(alice()).connect(io).await.unwrap_err(), words);
        assert_eq!(log.sent(), HEADER);
    }
}

#[tokio::test(start_paused = true)]
async fn a_close_is_a_refusal_a_hang_up_a_probable_one_and_silence_a_time_out() {
    let attempt = async |(io, _)| Connector::new(alice()).connect::<Mock>(io).await.unwrap_err();
    let close = write(M::Close(Close {
        reply_code: 403,
        reply_text: "no: secret\n".into(),
        class_id: 0,
        method_id: 0,
    }));
    let error = attempt(Mock::new([start(9, "PLAIN"), close])).await;
    assert_says(&error, r"code 403; it says: no: <redacted>\n");
    assert!(matches!(error, Error::Refused(r) if r.reply_code() == Some(403) && !r.is_probable()));
    assert_says(attempt(Mock::new([start(9, "PLAIN")])).await, "probably refused the PLAIN login");
    assert!(matches!(
        attempt(Mock::then_silent([start(9, "PLAIN")])).await,
        Error::Timeout { step: Step::Outcome, .. }
    ));
}

#[tokio::test]
async fn tune_is_no_success_without_the_mechanisms_consent() {
    let (io, _) = Mock::new([start(9, "SCRAM-SHA-256"), tune()]);
    assert_says(
        Connector::new(SaslConnector::with_password("a", "b")).connect(io).await.unwrap_err(),
        "signature",
    );
}

#[tokio::test]
async fn a_refusal_is_sent_only_to_a_client_that_asked_and_chose_from_the_offer() {
    const ASKED: &str = "authentication_failure_close";
    for (mechanism, capability, code) in
        [("PLAIN", ASKED, Some(403)), ("PLAIN", "other", None), ("AMQPLAIN", ASKED, None)]
    {
        let (io, log) = Mock::new([HEADER, &start_ok(mechanism, b"\0alice\0wrong", capability)]);
        Acceptor::new(acceptor()).accept(io).await.unwrap_err();
        match &read(&log.sent())[..] {
            [M::Start(_)] => assert_eq!(code, None),
            [M::Start(_), M::Close(close)] => assert_eq!(code, Some(close.reply_code)),
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test]
async fn an_unsupported_header_gets_ours() {
    for first in [wire::SASL, b"GET / HTTP/1.1", &tune()] {
        let (io, log) = Mock::new([first]);
        assert!(Acceptor::new(acceptor()).accept(io).await.is_err() && log.sent() == HEADER);
    }
}

#[tokio::test]
async fn every_mechanism_works_with_the_right_secret_only() {
    for (connector, acceptor, [near, far]) in every_pair("alice", "secret") {
        for secret in ["secret", "wrong"] {
            let ((client, server), connector) = (duplex(256), Connector::new(connector(secret)));
            let server = async {
                let (mut stream, _) =
                    Acceptor::new(acceptor.clone()).accept_with(server, far.clone()).await?;
                stream.write_all(&tune()).await.unwrap();
                Ok::<_, Error>(stream)
            };
            match tokio::join!(connector.connect_with(client, near.clone()), server) {
                (Ok(_), Ok(stream)) => {
                    assert_eq!((user(&stream), secret), (Some("alice"), "secret"))
                }
                (Err(Error::Refused(refusal)), Err(_)) => {
                    assert_eq!((refusal.reply_code(), secret), (Some(403), "wrong"))
                }
                other => panic!("{other:?}"),
            }
        }
    }
}

#[tokio::test]
async fn a_guest_with_no_runtime_keeps_its_capabilities_and_logs_in_by_our_mechanism() {
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    for password in ["secret", "wrong"] {
        let ((near, far), acceptor) =
            (duplex(4096), Acceptor::new(SaslAcceptor::new(users.scram(Sha256))));
        let server = tokio::spawn(async move {
            let (mut stream, client) = acceptor.accept(far).await.ok()?;
            stream.write_all(&tune()).await.unwrap();
            Some(client)
        });
        let connector = Connector::new(SaslConnector::new(Scram::new(Sha256, "alice", password)));
        let mut stream = connector.hand_over(near, Context::new()).await.unwrap();
        let (done, seen) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || {
            done.send(futures::executor::block_on(async {
                let mut seen = Vec::new();
                stream
                    .write_all(
                        &[HEADER, &start_ok("PLAIN", b"\0guest\0guest", "consumer_cancel_notify")]
                            .concat(),
                    )
                    .await?;
                assert!(stream.get_ref().is_none());
                stream.read_to_end(&mut seen).await?;
                assert_eq!(stream.get_ref().unwrap().negotiated().mechanism(), "SCRAM-SHA-256");
                std::io::Result::Ok(seen)
            }))
        });
        match (seen.await.unwrap(), server.await.unwrap()) {
            (Ok(seen), Some(client)) if password == "secret" => {
                assert!(matches!(read(&seen)[..], [M::Start(_), M::Tune(_)]));
                assert!(
                    client.properties().has_capability("consumer_cancel_notify")
                        && client.mechanism() == "SCRAM-SHA-256"
                );
            }
            (Err(error), None) if password == "wrong" => {
                assert!(matches!(error.downcast(), Ok(Error::Refused(_))))
            }
            other => panic!("{other:?}"),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_guest_that_never_answers_times_out() {
    let (io, log) = Mock::then_silent([start(9, "PLAIN")]);
    let mut stream = Connector::new(alice()).hand_over(io, Context::new()).await.unwrap();
    assert_eq!(stream.read_u8().await.unwrap_err().kind(), std::io::ErrorKind::TimedOut);
    assert!(log.get().dropped);
}

#[tokio::test]
async fn any_answer_but_a_frame_is_a_wrong_header_from_the_server() {
    for answer in [&b"AMQP\0\x01\0\0"[..], b"\x15\x03\x03", b"HTTP/1.1"] {
        let error = Connector::new(alice()).connect(Mock::new([answer]).0).await.unwrap_err();
        assert!(matches!(error, Error::WrongHeader { step: Step::ServerHeader, .. }), "{error}");
    }
}
