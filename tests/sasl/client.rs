use std::time::Duration;

use amqp_sasl::{Error, SaslConnector, SaslStream, Step, mechanism::*};
use futures::{StreamExt, stream::FuturesUnordered};

use crate::support::{wire::*, *};

/// Answers every challenge, and ends as it is told.
struct Echo(Result<(), &'static str>);

impl ClientMechanism for Echo {
    fn name(&self) -> &str {
        "ECHO"
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        let run = async move {
            let mut reply = server.send_nothing().await;
            while let Ok(Reply::Challenge(data)) = reply {
                reply = server.send(data.as_bytes()).await;
            }
            self.0.map_err(|text| MechanismError::new(MechanismErrorKind::Unverified, text))
        };
        // Inside a combinator that polls only what has been woken.
        Box::pin(async { FuturesUnordered::from_iter([run]).next().await.unwrap() })
    }
}

async fn chosen(connector: &SaslConnector, names: &[&str]) -> String {
    let (io, _) = Mock::new([offer(names), outcome(0)]);
    connector.connect(io).await.unwrap().negotiated().mechanism().into()
}

#[tokio::test]
async fn the_header_goes_first_and_init_waits_for_the_offer() {
    let (io, log) = Mock::new([offer(&["ANONYMOUS", "PLAIN"]), outcome(0)]);
    let stream = SaslStream::connect(io, Plain::new("alice", "secret")).await.unwrap();
    assert_eq!(log.get().flights, [SASL.to_vec(), init("PLAIN", Some(LOGIN))]);
    assert_eq!(stream.negotiated().mechanism(), "PLAIN");
    assert!(stream.negotiated().identity().is_none() && !log.get().shut_down);
}

#[tokio::test]
async fn the_hostname_is_sent_in_init() {
    let (io, log) = Mock::new([offer(&["PLAIN"]), outcome(0)]);
    let stream = alice().hostname("broker").connect(io).await.unwrap();
    assert_eq!(
        log.get().flights[1],
        performative(0x41, &[&symbol("PLAIN"), &binary(LOGIN), b"\xa1\x06broker"])
    );
    assert_eq!(stream.negotiated().hostname(), Some("broker"));
}

#[test]
fn settings_can_be_read_again() {
    let read = |c: &SaslConnector| {
        (
            c.get_timeout().as_secs(),
            c.get_max_frame_size(),
            c.get_max_rounds(),
            c.get_trace_frames(),
        )
    };
    assert_eq!((read(&alice()), alice().get_hostname()), ((30, 65536, 32, true), None));
    let set = alice()
        .hostname("h")
        .timeout(Duration::from_secs(5))
        .max_frame_size(999)
        .max_rounds(3)
        .trace_frames(false);
    assert_eq!((read(&set), set.get_hostname()), ((5, 999, 3, false), Some("h")));
}

#[tokio::test]
async fn with_no_common_mechanism_both_lists_are_shown_and_no_credential_is_sent() {
    let (io, log) = Mock::new([offer(&["GSSAPI", "\x1b[2J"])]);
    let error = alice().mechanism(External::new()).connect(io).await.unwrap_err();
    assert_says(&error, r"offers GSSAPI, \u{1b}[2J; the client has PLAIN, EXTERNAL");
    assert_eq!(log.sent(), SASL);
}

#[tokio::test]
async fn the_strongest_offered_mechanism_wins_and_the_server_breaks_ties() {
    let connector = alice()
        .mechanism(Anonymous::new())
        .mechanism(AmqPlain::new("a", "b"))
        .mechanism(External::new());
    assert_eq!(chosen(&connector, &["ANONYMOUS", "PLAIN", "EXTERNAL"]).await, "EXTERNAL");
    assert_eq!(chosen(&connector, &["ANONYMOUS", "PLAIN", "AMQPLAIN"]).await, "PLAIN");
    assert_eq!(chosen(&connector, &["ANONYMOUS", "AMQPLAIN", "PLAIN"]).await, "AMQPLAIN");
}

#[tokio::test]
async fn an_explicit_order_overrides_strength() {
    let connector = alice()
        .mechanism(Anonymous::new())
        .mechanism(External::new())
        .order(["anonymous", "PLAIN"]);
    assert_eq!(chosen(&connector, &["EXTERNAL", "PLAIN", "ANONYMOUS"]).await, "ANONYMOUS");
    assert_eq!(chosen(&connector, &["EXTERNAL", "PLAIN"]).await, "PLAIN");
}

#[tokio::test]
async fn forbidden_cleartext_is_not_sent_even_if_nothing_else_is_offered() {
    let (io, log) = Mock::new([offer(&["PLAIN"])]);
    let error =
        alice().mechanism(External::new()).allow_cleartext(false).connect(io).await.unwrap_err();
    assert_says(&error, "allow_cleartext");
    assert_eq!(log.sent(), SASL);
}

#[tokio::test]
async fn every_code_but_zero_is_a_refusal_with_no_fallback() {
    let codes = [
        (1, "credentials", false),
        (2, "system error", true),
        (3, "permanent", false),
        (4, "transient", true),
        (77, "code 77", false),
    ];
    for (code, words, retryable) in codes {
        let (io, log) = Mock::new([offer(&["PLAIN", "ANONYMOUS"]), outcome(code)]);
        let error = alice().mechanism(Anonymous::new()).connect(io).await.unwrap_err();
        assert_says(&error, words);
        assert_eq!(error.is_retryable(), retryable);
        assert!(
            matches!(error, Error::Refused(r) if r.code() == Some(code.into()) && r.mechanism() == Some("PLAIN"))
        );
        assert_eq!(log.sent(), flight("PLAIN", LOGIN));
    }
}

#[tokio::test]
async fn unexpected_outcome_data_is_kept() {
    let (io, _) = Mock::new([offer(&["PLAIN"]), outcome_with(0, b"Welcome!")]);
    assert!(alice().connect(io).await.unwrap().negotiated().outcome_data().unwrap() == "Welcome!");
}

#[tokio::test]
async fn the_reason_for_a_refusal_is_shown_escaped_and_without_the_password() {
    let (io, _) = Mock::new([offer(&["PLAIN"]), outcome_with(1, b"\x07no such password: secret")]);
    assert_says(
        alice().connect(io).await.unwrap_err(),
        r"it says: \u{7}no such password: <redacted>",
    );
}

#[tokio::test]
async fn challenges_are_answered_up_to_the_limit() {
    let script = |rounds| Mock::new([offer(&["ECHO"]), challenge(b"x").repeat(rounds), outcome(0)]);
    let (io, log) = script(32);
    SaslStream::connect(io, Echo(Ok(()))).await.unwrap();
    assert_eq!(log.sent(), [SASL, &init("ECHO", None), &response(b"x").repeat(32)].concat());
    let error = SaslStream::connect(script(33).0, Echo(Ok(()))).await.unwrap_err();
    assert!(matches!(error, Error::TooManyRounds { limit: 32, .. }));
}

#[tokio::test]
async fn the_mechanism_has_the_last_word_on_success_but_cannot_undo_a_refusal() {
    let (io, log) = Mock::new([offer(&["ECHO"]), outcome(0)]);
    assert_says(SaslStream::connect(io, Echo(Err("no proof"))).await.unwrap_err(), "no proof");
    assert!(log.get().shut_down);
    let (io, _) = Mock::new([offer(&["ECHO"]), outcome(1)]);
    assert!(matches!(SaslStream::connect(io, Echo(Ok(()))).await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn frames_out_of_turn_are_named() {
    let plain = mechanisms(&["PLAIN"]);
    let cases = [
        (outcome(0), Step::Offer, "sasl-outcome"),
        (challenge(b""), Step::Offer, "sasl-challenge"),
        (init("PLAIN", None), Step::Offer, "sasl-init"),
        (plain.repeat(2), Step::Outcome, "sasl-mechanisms"),
        ([plain, response(b"")].concat(), Step::Outcome, "sasl-response"),
    ];
    for (frames, at, name) in cases {
        let error = alice().connect(Mock::new([SASL, &frames]).0).await.unwrap_err();
        assert!(
            matches!(error, Error::UnexpectedFrame { step, frame, .. } if (step, frame) == (at, name)),
            "{error}"
        );
    }
}

#[tokio::test]
async fn strict_mode_refuses_to_send_a_large_init() {
    let (io, log) = Mock::new([offer(&["PLAIN"])]);
    let connector = SaslConnector::new(Plain::new("alice", "x".repeat(600))).strict(true);
    assert_says(connector.connect(io).await.unwrap_err(), "exceeds the limit of 512");
    assert_eq!(log.sent(), SASL);
}

#[tokio::test]
async fn asking_for_the_offer_sends_only_the_header() {
    let (io, log) = Mock::new([offer(&["A", "B"])]);
    assert!(alice().offer(io).await.unwrap().iter().eq(["A", "B"]));
    assert!(log.sent() == SASL && log.get().shut_down);
}

#[tokio::test]
async fn pipelining_sends_one_flight() {
    let (io, log) = Mock::new([offer(&["PLAIN"]), outcome(0)]);
    alice().pipeline(true).connect(io).await.unwrap();
    assert_eq!(log.get().flights, [flight("PLAIN", LOGIN)]);

    let (io, log) = Mock::new([offer(&["PLAIN"]), outcome(0)]);
    alice().connect_pipelined(io, Context::new(), AMQP).await.unwrap();
    assert_eq!(log.get().flights, [[&flight("PLAIN", LOGIN), AMQP].concat()]);
}

#[tokio::test]
async fn a_pipelined_mechanism_that_is_not_offered_is_named() {
    let (io, _) = Mock::new([offer(&["GSSAPI"]), outcome(0)]);
    let error = alice().pipeline(true).connect(io).await.unwrap_err();
    assert_says(error, "PLAIN, which is not offered: the server offers GSSAPI");
}

#[tokio::test]
async fn the_next_layer_is_not_pipelined_past_further_rounds() {
    let (io, log) = Mock::new([offer(&["ECHO"])]);
    let error = SaslConnector::new(Echo(Ok(())))
        .connect_pipelined(io, Context::new(), AMQP)
        .await
        .unwrap_err();
    assert!(matches!(error, Error::NotPipelinable { .. }) && log.sent().is_empty());

    let (io, log) = Mock::new([offer(&["EXTERNAL"]), challenge(b""), outcome(0)]);
    let error = SaslConnector::new(External::new())
        .connect_pipelined(io, Context::new(), AMQP)
        .await
        .unwrap_err();
    assert!(matches!(error, Error::NotPipelinable { .. }) && log.get().flights.len() == 1);
}

#[tokio::test]
async fn a_token_that_the_server_quotes_in_part_is_blanked_out() {
    let token: String = (1000..1100).map(|n| n.to_string()).collect();
    let reason = format!("bad token {}..., signature {}", &token[..245], &token[380..]);
    let (io, _) = Mock::new([offer(&["PLAIN"]), outcome_with(1, reason.as_bytes())]);
    let error = SaslStream::connect(io, Plain::new("", token)).await.unwrap_err();
    assert!(
        error.to_string().ends_with("bad token <redacted>..., signature <redacted>"),
        "{error}"
    );
    assert!(!format!("{error:?}").contains("1001"));
}

#[tokio::test(start_paused = true)]
async fn a_pipelined_login_reads_while_its_write_waits() {
    let ((near, far), client, server) = (tokio::io::duplex(7), alice().pipeline(true), acceptor());
    tokio::try_join!(client.connect(near), server.accept(far)).unwrap();
}
