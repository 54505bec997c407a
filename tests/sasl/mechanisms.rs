use std::sync::{
    Arc,
    atomic::{AtomicU8, Ordering},
};

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, SaslStream, Secret, codec::SaslCode, mechanism::*,
};

use crate::support::{wire::*, *};

type Client = Box<dyn ClientMechanism>;
type Server = Arc<dyn ServerMechanism>;

/// What the client sends after its header, against a server that sends `replies`.
async fn sent_by(connector: SaslConnector, replies: &[Vec<u8>]) -> Vec<u8> {
    let offer = offer(&connector.get_mechanisms().collect::<Vec<_>>());
    let (io, log) = Mock::new([&offer].into_iter().chain(replies));
    connector.connect(io).await.unwrap();
    log.sent().split_off(8)
}

async fn serve(mechanism: impl ServerMechanism, message: &[u8]) -> Result<SaslStream<Mock>, Error> {
    let (io, _) = Mock::new([flight(mechanism.name(), message), response(b"\x01")]);
    SaslAcceptor::new(mechanism).authorize(|_, _| async { Ok(true) }).accept(io).await
}

/// Lets anyone in, under a name that shows what the check was given.
async fn reflect(login: Credentials) -> Result<Identity, MechanismError> {
    Ok(Identity::new(format!("{}/{}", login.user(), login.secret().to_str().unwrap())))
}

#[tokio::test]
async fn every_mechanism_takes_non_ascii_names_and_16_kib_secrets_and_refuses_wrong_ones() {
    let secret = "pässwörd,=".to_owned() + &"x".repeat(16 * 1024);
    for (connector, acceptor, contexts) in every_pair("zoë =,", &secret) {
        let (client, server) = meet_with(&connector(&secret), &acceptor, contexts.clone()).await;
        assert_eq!(user(&server.unwrap()), Some("zoë =,"), "{client:?}");
        client.unwrap();

        let (client, server) = meet_with(&connector("wrong"), &acceptor, contexts).await;
        assert!(matches!(client, Err(Error::Refused(r)) if r.code() == Some(SaslCode::AUTH)));
        assert_eq!(mechanism_kind(&server.unwrap_err()), MechanismErrorKind::Refused);
    }
}

/// RFC 4616, section 4; RFC 4505, section 4; RFC 4422, appendix A.2; and what RabbitMQ and Azure take.
#[tokio::test]
async fn first_messages_match_their_definitions() {
    let cases: [(Client, Option<&[u8]>); 9] = [
        (Box::new(Plain::new("tim", "tanstaaftanstaaf")), Some(b"\0tim\0tanstaaftanstaaf")),
        (
            Box::new(Plain::new("Kurt", "xipj3plmq").authzid("Ursel")),
            Some(b"Ursel\0Kurt\0xipj3plmq"),
        ),
        (Box::new(Anonymous::new().trace("sirhc")), Some(b"sirhc")),
        (Box::new(External::new()), Some(b"")),
        (Box::new(External::new().authzid("fred@example.com")), Some(b"fred@example.com")),
        (Box::new(Mssbcbs::new()), None),
        (
            Box::new(AmqPlain::new("me", "pwd")),
            Some(b"\x05LOGINS\0\0\0\x02me\x08PASSWORDS\0\0\0\x03pwd"),
        ),
        (Box::new(XOAuth2::new("me", "tok")), Some(b"user=me\x01auth=Bearer tok\x01\x01")),
        (Box::new(OAuthBearer::new("tok")), Some(b"n,,\x01auth=Bearer tok\x01\x01")),
    ];
    for (mechanism, message) in cases {
        let expected = init(mechanism.name(), message);
        assert_eq!(sent_by(SaslConnector::new(mechanism), &[outcome(0)]).await, expected);
    }
}

#[tokio::test]
async fn oauthbearer_matches_rfc_7628() {
    const TOKEN: &str = "vF9dft4qmTc2Nvb3RlckBhbHRhdmlzdGEuY29tCg==";
    let message = format!(
        "n,a=user@example.com,\x01host=server.example.com\x01port=143\x01auth=Bearer {TOKEN}\x01\x01"
    );
    let mechanism = OAuthBearer::new(TOKEN).authzid("user@example.com").port(143);
    let sent =
        sent_by(SaslConnector::new(mechanism).hostname("server.example.com"), &[outcome(0)]).await;
    assert_eq!(
        sent,
        performative(
            0x41,
            &[
                &symbol("OAUTHBEARER"),
                &binary(message.as_bytes()),
                &sized(0xa1, b"server.example.com")
            ]
        )
    );
    let stream = serve(OAuthBearerServer::new(reflect), message.as_bytes()).await.unwrap();
    assert_eq!(user(&stream).unwrap(), format!("user@example.com/{TOKEN}"));
}

#[tokio::test]
async fn cram_md5_matches_rfc_2195() {
    let replies = [challenge(b"<1896.697170952@postoffice.reston.mci.net>"), outcome(0)];
    let sent = sent_by(SaslConnector::new(CramMd5::new("tim", "tanstaaftanstaaf")), &replies).await;
    assert_eq!(
        sent,
        [init("CRAM-MD5", None), response(b"tim b913a602c7eda7a495b4e6e7334d3890")].concat()
    );
}

#[tokio::test]
async fn cram_md5_does_not_take_an_unknown_user_for_one_with_an_empty_password() {
    let acceptor = SaslAcceptor::new(CramMd5Server::new(|_, _| async { Ok(None) }));
    assert!(meet(&SaslConnector::new(CramMd5::new("nobody", "")), &acceptor).await.1.is_err());
}

#[tokio::test]
async fn external_answers_an_empty_challenge_and_plain_answers_none() {
    let sent = sent_by(SaslConnector::new(External::new()), &[challenge(b""), outcome(0)]).await;
    assert_eq!(sent, [init("EXTERNAL", Some(b"")), response(b"")].concat());

    let (io, log) = Mock::new([offer(&["PLAIN"]), challenge(b""), outcome(0)]);
    assert_says(alice().connect(io).await.unwrap_err(), "unexpected challenge");
    assert_eq!(log.sent(), flight("PLAIN", LOGIN));
}

#[tokio::test]
async fn a_credential_that_would_change_the_message_is_refused_before_anything_is_sent() {
    let cases: [Client; 8] = [
        Box::new(Plain::new("alice\0", "secret")),
        Box::new(Plain::new("alice", "sec\0ret")),
        Box::new(Plain::new("alice", "secret").authzid("\0")),
        Box::new(External::new().authzid("a\0")),
        Box::new(XOAuth2::new("a\x01auth=x", "token")),
        Box::new(XOAuth2::new("alice", "to\x01ken")),
        Box::new(OAuthBearer::new("to\x01ken")),
        Box::new(OAuthBearer::new("")),
    ];
    for mechanism in cases {
        let (io, log) = Mock::new([offer(&[mechanism.name()])]);
        assert_eq!(
            mechanism_kind(&SaslStream::connect(io, mechanism).await.unwrap_err()),
            MechanismErrorKind::Unusable
        );
        assert_eq!(log.sent(), b"");
    }
}

#[tokio::test]
async fn a_bad_credential_from_a_source_is_not_sent_either() {
    let source = || async { Ok(Secret::from("a\0b")) };
    let cases: [Client; 3] = [
        Box::new(Plain::from_source("", source)),
        Box::new(XOAuth2::from_source("", source)),
        Box::new(OAuthBearer::from_source(source)),
    ];
    for mechanism in cases {
        let (io, log) = Mock::new([offer(&[mechanism.name()])]);
        assert_eq!(
            mechanism_kind(&SaslStream::connect(io, mechanism).await.unwrap_err()),
            MechanismErrorKind::Unusable
        );
        assert_eq!(log.sent(), SASL);
    }
}

#[tokio::test]
async fn a_source_is_asked_at_each_login_and_the_user_may_be_empty() {
    let count = Arc::new(AtomicU8::new(0));
    let source = move || {
        std::future::ready(Ok(format!("jwt{}", count.fetch_add(1, Ordering::Relaxed)).into()))
    };
    let (connector, acceptor) = (
        SaslConnector::new(Plain::from_source("", source)),
        SaslAcceptor::new(PlainServer::new(reflect)),
    );
    for expected in ["/jwt0", "/jwt1"] {
        assert_eq!(user(&meet(&connector, &acceptor).await.1.unwrap()), Some(expected));
    }
}

#[tokio::test]
async fn the_reason_in_a_failure_challenge_ends_up_in_the_error() {
    // A failing outcome, a hang-up, and a server that changes its mind.
    for ending in [outcome(1), Vec::new(), outcome(0)] {
        let cases: [(Client, &[u8]); 2] = [
            (Box::new(XOAuth2::new("me", "t0ken")), b""),
            (Box::new(OAuthBearer::new("t0ken")), b"\x01"),
        ];
        for (mechanism, acknowledgement) in cases {
            let (io, log) = Mock::new([
                &offer(&[mechanism.name()]),
                &challenge(br#"{"expired":"t0ken"}"#),
                &ending,
            ]);
            assert_says(
                SaslStream::connect(io, mechanism).await.unwrap_err(),
                r#"{"expired":"<redacted>"}"#,
            );
            assert!(log.sent().ends_with(&response(acknowledgement)));
        }
    }
}

#[tokio::test]
async fn a_token_does_not_let_its_bearer_claim_another_name() {
    let acceptor = SaslAcceptor::new(XOAuth2Server::new(|_| async { Ok(Identity::new("alice")) }));
    let (_, server) = meet(&SaslConnector::new(XOAuth2::new("root", "token")), &acceptor).await;
    assert_says(server.unwrap_err(), "alice may not act as root");
}

#[tokio::test]
async fn malformed_messages_never_reach_the_check() {
    let plain: [&[u8]; 5] =
        [b"alice", b"\0alice", b"\0alice\0secret\0", b"\0\xff\0secret", b"\0alice\0"];
    let amqplain: [&[u8]; 4] = [
        b"\x05LOGINS\0\0\0\x01a",
        b"\x05LOGINS\xff\xff\xff\xffa",
        b"\x05LOGINt\x01\x08PASSWORDS\0\0\0\x01b",
        b"\x05LOGINS\0\0\0\x01a\x05LOGINS\0\0\0\x01a\x08PASSWORDS\0\0\0\x01b",
    ];
    let oauth: [&[u8]; 5] = [
        b"n,,\x01auth=Bearer t\x01",
        b"n,,auth=Bearer t\x01\x01",
        b"p=tls-exporter,,\x01auth=Bearer t\x01\x01",
        b"n,,\x01auth=Basic t\x01\x01",
        b"n,,\x01auth=Bearer t\x01auth=Bearer u\x01\x01",
    ];
    let cases: [(Server, &[&[u8]]); 3] = [
        (Arc::new(PlainServer::new(reflect)), &plain),
        (Arc::new(AmqPlainServer::new(reflect)), &amqplain),
        (Arc::new(OAuthBearerServer::new(reflect)), &oauth),
    ];
    for (mechanism, messages) in cases {
        for message in messages {
            assert!(
                matches!(serve(mechanism.clone(), message).await, Err(Error::Mechanism { .. })),
                "{message:?}"
            );
        }
    }
}

#[tokio::test]
async fn amqplain_takes_either_order_byte_arrays_and_other_fields() {
    let table = b"\x08PASSWORDx\0\0\0\x01b\x05otherI\0\0\0\0\x05LOGINS\0\0\0\x01a";
    assert_eq!(user(&serve(AmqPlainServer::new(reflect), table).await.unwrap()), Some("a/b"));
}

#[tokio::test]
async fn anonymous_and_mssbcbs_are_not_authenticated_whatever_they_send() {
    let acceptor = SaslAcceptor::new(AnonymousServer::new()).mechanism(MssbcbsServer::new());
    for name in ["ANONYMOUS", "MSSBCBS"] {
        for trace in [None, Some(&b""[..]), Some(b"\0root")] {
            let stream = acceptor.accept(Mock::new([SASL, &init(name, trace)]).0).await.unwrap();
            assert_eq!(stream.negotiated().identity(), Some(&Identity::anonymous()));
        }
    }
}
