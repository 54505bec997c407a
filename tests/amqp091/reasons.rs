//! The reason for a failure, and whether to retry, in both protocols side by side.

use std::io::ErrorKind;

use amq_protocol::{
    protocol::connection::{AMQPMethod as M, *},
    types::{AMQPValue, FieldTable as Table},
};
use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, Step,
    amqp091::{Acceptor, Connector, FieldTable},
    mechanism::{
        ChannelBinding, Context, MechanismError, MechanismErrorKind, PlainServer, XOAuth2,
    },
};
use tokio::io::duplex;

use crate::{
    login::start,
    support::{wire::*, *},
    write,
};

fn start_with_failure_close() -> Vec<u8> {
    let (mut server_properties, mut capabilities) = (Table::default(), Table::default());
    capabilities.insert("authentication_failure_close".into(), AMQPValue::Boolean(true));
    server_properties.insert("capabilities".into(), AMQPValue::FieldTable(capabilities));
    let (mechanisms, locales) = ("PLAIN".into(), "en_US".into());
    write(M::Start(Start {
        version_major: 0,
        version_minor: 9,
        server_properties,
        mechanisms,
        locales,
    }))
}

fn close(reply_code: u16, text: &str) -> Vec<u8> {
    write(M::Close(Close { reply_code, reply_text: text.into(), class_id: 0, method_id: 0 }))
}

fn deaf(reads: impl IntoIterator<Item = Vec<u8>>) -> Mock {
    let (mut io, _) = Mock::new(reads);
    io.max_write = 0;
    io
}

#[tokio::test(start_paused = true)]
async fn a_hang_up_is_a_refusal_only_where_the_server_had_no_other_way() {
    let undeclared = FieldTable::new().with("authentication_failure_close", false);
    let undeclared = FieldTable::new().with("capabilities", undeclared);
    let cases = [
        (start_with_failure_close(), FieldTable::new(), true),
        (start_with_failure_close(), undeclared, false),
        (start(9, "PLAIN"), FieldTable::new(), false),
    ];
    for (start, ours, retryable) in cases {
        let connector = Connector::new(alice()).properties(ours);
        let error = connector.connect(Mock::new([start]).0).await.unwrap_err();
        assert_eq!(error.is_retryable(), retryable, "{error}");
        assert_eq!(matches!(error, Error::HungUp { .. }), retryable, "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn credentials_that_were_never_written_were_not_refused() {
    let (mut io, _) = Mock::new([start(9, "PLAIN")]);
    // The header's write and flush, and the read of start, succeed.
    io.fail_at = Some((3, ErrorKind::BrokenPipe));
    let error = Connector::new(alice()).connect(io).await.unwrap_err();
    assert!(matches!(error, Error::HungUp { step: Step::Send, .. }), "{error}");
    assert!(error.is_retryable());
}

#[tokio::test(start_paused = true)]
async fn a_failed_write_gives_the_reason_that_the_peer_had_sent() {
    let refusing = deaf([offer(&["PLAIN"]), outcome_with(1, b"secret is wrong")]);
    let error = alice().pipeline(true).connect(refusing).await.unwrap_err();
    assert_says(error, "it says: <redacted> is wrong");
    assert_says(alice().connect(deaf([AMQP.into()])).await.unwrap_err(), "no SASL layer");
    let closing = deaf([close(320, "going down")]);
    assert_says(Connector::new(alice()).connect(closing).await.unwrap_err(), "going down");

    let accepting = deaf([offer(&["PLAIN"]), outcome(0)]);
    let error = alice().pipeline(true).connect(accepting).await.unwrap_err();
    assert!(matches!(error, Error::Io { step: Step::Send, .. }), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_refused_token_stays_refused_whatever_follows() {
    let client = SaslConnector::new(XOAuth2::new("alice", "token"));
    for reason in ["", "expired"] {
        let refusal = [offer(&["XOAUTH2"]), challenge(reason.as_bytes())].concat();
        let start = start(9, "XOAUTH2");
        let refusal_091 = [start, write(M::Secure(Secure { challenge: reason.into() }))].concat();
        let sequels = [
            (vec![], vec![]),
            (outcome(2), close(541, "")),
            (outcome(4), close(320, "")),
            (vec![0, 0], vec![1, 0]),
        ];
        for (then, then_091) in sequels {
            for silent in [false, true] {
                let (mut io, mut io_091) =
                    (Mock::new([&refusal, &then]).0, Mock::new([&refusal_091, &then_091]).0);
                (io.silent, io_091.silent) = (silent, silent);
                for error in [
                    client.connect(io).await.unwrap_err(),
                    Connector::new(client.clone()).connect(io_091).await.unwrap_err(),
                ] {
                    assert!(matches!(error, Error::Refused(_)) && !error.is_retryable(), "{error}");
                    assert_says(error, reason);
                }
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_servers_verdict_is_retried_alike_in_both_protocols() {
    use MechanismErrorKind::*;

    for (kind, retryable) in
        [(Refused, false), (Permanent, false), (System, true), (Transient, true)]
    {
        let check = move |_| async move { Err(MechanismError::new(kind, "no")) };
        let server = SaslAcceptor::new(PlainServer::new(check));
        let error = meet(&alice(), &server).await.0.unwrap_err();
        let ((near, far), client, server) =
            (duplex(4096), Connector::new(alice()), Acceptor::new(server));
        let error_091 = tokio::join!(client.connect(near), server.accept(far)).0.unwrap_err();
        assert_eq!([error.is_retryable(), error_091.is_retryable()], [retryable; 2], "{kind:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_hint_advises_tls_under_tls() {
    let tls = Context::new().with_channel_binding(ChannelBinding::tls_exporter([0; 32]));
    let cases: [(_, &[u8]); 4] = [
        (alice(), b""),
        (alice(), b"\x15\x03\x01\0\x02\x02\x0a"),
        (alice(), b"AMQP\x02\x01\0\0"),
        (alice().allow_cleartext(false), b""),
    ];
    for (client, answer) in cases {
        for (context, advised) in [(Context::new(), true), (tls.clone(), false)] {
            let io = || Mock::new([answer]).0;
            for error in [
                client.connect_with(io(), context.clone()).await.unwrap_err(),
                Connector::new(client.clone()).connect_with(io(), context).await.unwrap_err(),
            ] {
                assert_eq!(error.to_string().contains("amqps"), advised, "{error}");
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_names_a_proxy_header_however_it_is_cut() {
    let v1 = b"PROXY TCP4 127.0.0.1 127.0.0.1 33032 19744\r\n";
    let v2 = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c\x7f\0\0\x01\x7f\0\0\x01\xa8\x58\x4d\x21";
    for (header, size) in [(&v1[..], 1), (v1, 99), (v2, 1), (v2, 99)] {
        let io = || Mock::new(header.chunks(size)).0;
        assert_says(acceptor().accept(io()).await.unwrap_err(), "PROXY protocol header");
        let error = Acceptor::new(acceptor()).accept(io()).await.unwrap_err();
        assert_says(error, "PROXY protocol header");
    }
}

#[tokio::test(start_paused = true)]
async fn a_peers_text_is_cut_in_debug() {
    let (io, _) = Mock::new([offer(&["PLAIN"]), outcome_with(1, &[0x1b; 60_000])]);
    let Err(Error::Refused(refusal)) = alice().connect(io).await else { panic!("not refused") };
    let hostname = sized(0xa1, &[0x1b; 60_000]);
    let init = performative(0x41, &[&symbol("PLAIN"), &binary(LOGIN), &hostname]);
    let stream = acceptor().accept(Mock::new([SASL, &init]).0).await.unwrap();
    for debug in
        [format!("{refusal:?}"), format!("{:?}", Error::Refused(refusal)), format!("{stream:?}")]
    {
        assert!(debug.len() < 3000 && !debug.contains('\x1b'), "{} bytes", debug.len());
    }
}
