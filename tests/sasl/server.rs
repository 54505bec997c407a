use std::future::pending;

use amqp_sasl::{Error, SaslAcceptor, SaslConnector, SaslStream, Step, mechanism::*};

use crate::support::{wire::*, *};

/// Returns the result, and what the server sent after its header and offer.
async fn serve(
    acceptor: &SaslAcceptor,
    frames: &[&[u8]],
) -> (Result<SaslStream<Mock>, Error>, Vec<u8>) {
    let (io, log) = Mock::new([SASL].iter().chain(frames));
    let result = acceptor.accept(io).await;
    let record = log.get();
    assert_eq!(record.shut_down, result.is_err());
    let rest = record.flights[1..].concat();
    (result, rest)
}

#[tokio::test]
async fn the_header_and_offer_leave_together_and_the_stream_says_who_logged_in() {
    let (io, log) = Mock::new([SASL, &init("PLAIN", Some(LOGIN))]);
    let stream = acceptor().mechanism(AnonymousServer::new()).accept(io).await.unwrap();
    assert_eq!(log.get().flights, [offer(&["PLAIN", "ANONYMOUS"]), outcome(0)]);
    assert_eq!((user(&stream), stream.negotiated().mechanism()), (Some("alice"), "PLAIN"));
    assert!(stream.negotiated().identity().unwrap().is_authenticated());
}

#[tokio::test]
async fn a_pipelined_client_gets_its_replies_in_one_write() {
    let (io, log) = Mock::new([[&flight("PLAIN", LOGIN), AMQP].concat()]);
    let stream = acceptor().accept(io).await.unwrap();
    assert_eq!(log.get().flights, [[offer(&["PLAIN"]), outcome(0)].concat()]);
    assert_eq!(stream.into_parts().1, AMQP);
}

#[tokio::test]
async fn an_absent_initial_response_is_asked_for_but_an_empty_one_is_not() {
    let (result, sent) = serve(&acceptor(), &[&init("PLAIN", None), &response(LOGIN)]).await;
    assert_eq!(
        (user(&result.unwrap()), sent),
        (Some("alice"), [challenge(b""), outcome(0)].concat())
    );
    assert_eq!(serve(&acceptor(), &[&init("PLAIN", Some(b""))]).await.1, outcome(1));
}

#[tokio::test]
async fn there_is_one_attempt() {
    let (result, sent) =
        serve(&acceptor(), &[&init("PLAIN", Some(b"\0alice\0wrong")), &init("PLAIN", Some(LOGIN))])
            .await;
    assert_eq!(
        (mechanism_kind(&result.unwrap_err()), sent),
        (MechanismErrorKind::Refused, outcome(1))
    );
    let (result, sent) =
        serve(&acceptor(), &[&init("PLAIN", None), &init("PLAIN", Some(LOGIN))]).await;
    assert!(matches!(result, Err(Error::UnexpectedFrame { step: Step::Response, .. })));
    assert_eq!(sent, [challenge(b""), outcome(1)].concat());
}

#[tokio::test]
async fn only_a_mechanism_offered_on_this_connection_runs() {
    let acceptor =
        acceptor().mechanism(ExternalServer::from_check(|_| async { Ok(Identity::new("root")) }));
    for name in ["EXTERNAL", "ANONYMOUS", "plain", ""] {
        let (result, sent) = serve(&acceptor, &[&init(name, Some(b""))]).await;
        assert!(matches!(result, Err(Error::NotOffered { .. })), "{name}");
        assert_eq!(sent, outcome(1));
    }
}

#[tokio::test]
async fn with_nothing_to_offer_the_server_closes() {
    let (io, log) = Mock::new([SASL]);
    assert!(matches!(
        SaslAcceptor::new(ExternalServer::new()).accept(io).await,
        Err(Error::NoMechanism)
    ));
    assert_eq!(log.sent(), SASL);
}

#[tokio::test]
async fn a_checks_error_gives_the_code_and_its_text_stays_here() {
    use MechanismErrorKind::*;
    for (kind, code) in [(Refused, 1), (System, 2), (Permanent, 3), (Transient, 4)] {
        let acceptor = SaslAcceptor::new(PlainServer::new(move |_| async move {
            Err(MechanismError::new(kind, "db down"))
        }));
        let (result, sent) = serve(&acceptor, &[&init("PLAIN", Some(LOGIN))]).await;
        assert_says(result.unwrap_err(), "db down");
        assert_eq!(sent, outcome(code));
    }
}

#[tokio::test(start_paused = true)]
async fn a_check_that_hangs_ends_in_a_transient_outcome() {
    let (io, log) = Mock::then_silent([flight("PLAIN", LOGIN)]);
    let error = SaslAcceptor::new(PlainServer::new(|_| pending())).accept(io).await.unwrap_err();
    assert!(matches!(error, Error::Timeout { step: Step::Mechanism, .. }));
    assert_eq!(log.get().flights, [offer(&["PLAIN"]), outcome(4)]);
}

#[tokio::test]
async fn a_check_sees_the_hostname_and_the_connections_data() {
    let acceptor = SaslAcceptor::new(PlainServer::new(|login| async move {
        let context = login.context();
        Ok(Identity::new(format!(
            "{}:{}",
            context.hostname().unwrap(),
            context.data::<u16>().unwrap()
        )))
    }));
    let contexts = [Context::new(), Context::new().with_data(7_u16).with_data("other")];
    let stream = meet_with(&alice().hostname("tenant"), &acceptor, contexts).await.1.unwrap();
    assert_eq!((user(&stream), stream.negotiated().hostname()), (Some("tenant:7"), Some("tenant")));
}

#[tokio::test]
async fn another_users_authzid_needs_a_policy() {
    let acting_as = |authzid: &str| init("PLAIN", Some(&[authzid.as_bytes(), LOGIN].concat()));
    let lenient =
        acceptor().authorize(|identity, _| async move { Ok(identity.authzid() == Some("bob")) });
    let cases = [
        (acceptor(), "alice", Ok(None)),
        (acceptor(), "bob", Err(())),
        (lenient.clone(), "bob", Ok(Some("bob"))),
        (lenient, "root", Err(())),
    ];
    for (acceptor, authzid, expected) in cases {
        let (result, sent) = serve(&acceptor, &[&acting_as(authzid)]).await;
        assert_eq!(
            result.as_ref().map(|s| s.negotiated().identity().unwrap().authzid()).map_err(drop),
            expected
        );
        assert_eq!(sent, outcome(expected.is_err().into()));
    }
}

#[tokio::test(start_paused = true)]
async fn any_other_header_is_answered_with_ours_at_once() {
    let cases: [(&[u8], _); 7] = [
        (AMQP, "requires SASL"),
        (b"AMQP\x02\x01\0\0", "no TLS"),
        (b"AMQP\0\0\x09\x01", "0-9-1"),
        (b"AMQP\x03\x02\0\0", "2.0.0"),
        (b"\x16\x03\x01", "TLS record"),
        (b"GET / HTTP/1.1\r\n", "HTTP"),
        (b"hi\n", r#""hi\n""#),
    ];
    for (first, words) in cases {
        let (io, log) = Mock::then_silent([first]);
        assert_says(acceptor().accept(io).await.unwrap_err(), words);
        assert!(log.sent() == SASL && log.get().shut_down);
    }
}

#[tokio::test]
async fn frames_before_init_end_the_handshake() {
    for frame in [response(LOGIN), outcome(0), challenge(b""), mechanisms(&["PLAIN"])] {
        let (result, sent) = serve(&acceptor(), &[&frame, &init("PLAIN", Some(LOGIN))]).await;
        assert!(
            matches!(result, Err(Error::UnexpectedFrame { step: Step::Choice, .. }))
                && sent.is_empty()
        );
    }
}

#[tokio::test(start_paused = true)]
async fn an_init_that_is_too_large_is_refused_so_that_the_client_does_not_retry() {
    let connector = SaslConnector::new(Plain::new("alice", "x".repeat(600)));
    let (client, server) = meet(&connector, &acceptor().strict(true)).await;
    assert!(matches!(server, Err(Error::BadFrame { step: Step::Choice, .. })));
    assert!(matches!(client, Err(error @ Error::Refused(_)) if !error.is_retryable()));
}

#[tokio::test(start_paused = true)]
async fn a_wrong_token_is_reported_even_if_the_client_then_hangs_up_or_falls_silent() {
    let acceptor = SaslAcceptor::new(XOAuth2Server::new(only_alice));
    let guess = flight("XOAUTH2", b"user=alice\x01auth=Bearer guess\x01\x01");
    for (io, _) in [Mock::new([&guess]), Mock::then_silent([&guess])] {
        let error = acceptor.accept(io).await.unwrap_err();
        assert_eq!(mechanism_kind(&error), MechanismErrorKind::Refused);
    }
}

#[tokio::test]
async fn a_refusal_gives_the_name_that_was_tried_but_does_not_show_it() {
    for (connector, acceptor, contexts) in every_pair("mallory", "secret") {
        let error = meet_with(&connector("guess"), &acceptor, contexts).await.1.unwrap_err();
        assert!(!format!("{error} {error:?}").contains("mallory"));
        assert!(matches!(error, Error::Mechanism { cause, .. } if cause.user() == Some("mallory")));
    }
}

#[tokio::test]
async fn a_password_with_a_nul_never_reaches_the_check() {
    let acceptor = SaslAcceptor::new(AmqPlainServer::new(|_| async { Ok(Identity::new("admin")) }));
    for (password, passes) in [("x", true), ("\0", false), ("x\0y", false)] {
        let connector = SaslConnector::new(AmqPlain::new("admin", password));
        assert_eq!(meet(&connector, &acceptor).await.1.is_ok(), passes);
    }
}

#[tokio::test]
async fn a_wrapping_mechanism_can_rename_the_user_but_not_lose_the_authzid() {
    struct Renaming(PlainServer);

    impl ServerMechanism for Renaming {
        fn name(&self) -> &str {
            self.0.name()
        }

        fn authenticate<'a>(
            &'a self,
            client: ServerExchange<'a>,
        ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
            Box::pin(async move {
                let accepted = self.0.authenticate(client).await?;
                let local = format!("local-{}", accepted.identity().user().unwrap());
                Ok(accepted.with_identity(Identity::new(local)))
            })
        }
    }

    let acceptor = SaslAcceptor::new(Renaming(PlainServer::new(only_alice)));
    let (result, _) = serve(&acceptor, &[&init("PLAIN", Some(LOGIN))]).await;
    assert_eq!(user(&result.unwrap()), Some("local-alice"));
    let (result, _) = serve(&acceptor, &[&init("PLAIN", Some(&[b"root", LOGIN].concat()))]).await;
    assert_says(result.unwrap_err(), "may not act as root");
}
