//! Broken transports, cancellation, frames out of turn, and what reaches a log.

use std::io::ErrorKind;

use amq_protocol::protocol::connection::{AMQPMethod as M, *};
use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector,
    amqp091::{Acceptor, Connector},
    codec::FrameError,
    mechanism::{Context, Login, LoginServer, Plain},
};
use futures::poll;

use crate::{
    HEADER,
    login::{start, start_ok, tune},
    support::*,
    write,
};

/// Both log in by LOGIN, which takes a round of `secure`.
#[derive(Clone, Copy, Debug)]
enum Role {
    Client,
    Server,
}

const ROLES: [Role; 2] = [Role::Client, Role::Server];

impl Role {
    /// What the peer sends in a login that succeeds.
    fn script(self) -> Vec<Vec<u8>> {
        match self {
            Self::Client => {
                vec![start(9, "LOGIN"), secure("Username:"), secure("Password:"), tune()]
            }
            Self::Server => {
                vec![HEADER.into(), start_ok("LOGIN", b"alice", "none"), secure_ok("secret")]
            }
        }
    }

    async fn run(self, io: Mock) -> Result<(), Error> {
        let client = Connector::new(SaslConnector::new(Login::new("alice", "secret")));
        let server = Acceptor::new(SaslAcceptor::new(LoginServer::new(only_alice)));
        match self {
            Self::Client => client.connect(io).await.map(drop),
            Self::Server => server.accept(io).await.map(drop),
        }
    }
}

fn secure(challenge: &str) -> Vec<u8> {
    write(M::Secure(Secure { challenge: challenge.into() }))
}

fn secure_ok(response: &str) -> Vec<u8> {
    write(M::SecureOk(SecureOk { response: response.into() }))
}

#[tokio::test(start_paused = true)]
async fn an_io_error_at_any_call_is_passed_on() {
    for role in ROLES {
        let (io, log) = Mock::new(role.script());
        role.run(io).await.unwrap();
        let calls = log.get().calls;
        for call in 0..calls {
            let (mut io, _) = Mock::new(role.script());
            io.fail_at = Some((call, ErrorKind::HostUnreachable));
            match role.run(io).await {
                Err(Error::Io { cause, .. }) => {
                    assert_eq!(cause.kind(), ErrorKind::HostUnreachable)
                }
                other => panic!("{role:?} at {call}: {other:?}"),
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_early_end_is_a_hang_up_or_between_a_servers_frames_a_probable_refusal() {
    for role in ROLES {
        let script = role.script();
        for (whole, next) in script.iter().enumerate() {
            for part in 0..next.len() {
                let (io, _) = Mock::new([&script[..whole].concat()[..], &next[..part]]);
                match (role.run(io).await, role, whole, part) {
                    (Err(Error::Refused(refusal)), Role::Client, 1.., 0) => {
                        assert!(refusal.is_probable())
                    }
                    (Err(Error::HungUp { mid_frame, .. }), Role::Server, ..)
                    | (Err(Error::HungUp { mid_frame, .. }), _, 0, _)
                    | (Err(Error::HungUp { mid_frame, .. }), _, _, 1..) => {
                        assert_eq!(mid_frame, part > 0)
                    }
                    other => panic!("{other:?}"),
                }
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn cancelling_at_any_await_drops_the_transport() {
    for role in ROLES {
        'polls: for polls in 1.. {
            let (mut io, log) = Mock::new(role.script());
            io.hesitant = true;
            let mut login = Box::pin(role.run(io));
            for _ in 0..polls {
                if let std::task::Poll::Ready(result) = poll!(&mut login) {
                    result.unwrap();
                    assert!(polls > role.script().len());
                    break 'polls;
                }
            }
            assert!(!log.get().dropped);
            drop(login);
            assert!(log.get().dropped);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn dropping_a_hand_over_drops_the_transport() {
    let (io, log) = Mock::then_silent([start(9, "PLAIN"), tune()]);
    let mut stream = Connector::new(alice()).hand_over(io, Context::new()).await.unwrap();
    let guest = [HEADER, &start_ok("PLAIN", b"", "none")].concat();
    tokio::io::AsyncWriteExt::write_all(&mut stream, &guest).await.unwrap();
    drop(stream);
    tokio::task::yield_now().await;
    assert!(log.get().dropped && log.sent() == HEADER);
}

#[tokio::test(start_paused = true)]
async fn a_hand_over_logs_in_only_for_a_client_that_keeps_the_protocol_and_the_frame_limit() {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    let greeting = |name, len| [HEADER, &start_ok(name, &vec![b'x'; len], "none")].concat();
    let cases = [
        (alice().max_frame_size(1 << 20), greeting("PLAIN", 100_000), true),
        (alice().strict(true), greeting("PLAIN", 5000), false),
        (alice(), greeting("RABBIT-CR-DEMO", 4), false),
        (alice(), b"AMQP\0\x01\0\0".to_vec(), false),
    ];
    for (case, (sasl, greeting, logs_in)) in cases.into_iter().enumerate() {
        let (io, log) = Mock::new([start(9, "PLAIN"), tune()]);
        let mut stream = Connector::new(sasl).hand_over(io, Context::new()).await.unwrap();
        let _ = stream.write_all(&greeting).await;
        let mut answer = Vec::new();
        assert_eq!(stream.read_to_end(&mut answer).await.is_ok(), logs_in, "case {case}");
        assert_eq!(log.sent() != HEADER, logs_in, "case {case}");
        assert_eq!(answer == HEADER, !greeting.starts_with(HEADER), "case {case}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_sequence_of_frames_gets_past_a_server_but_the_right_one() {
    let right = Role::Server.script();
    let others = [start(9, "LOGIN"), start_ok("PLAIN", b"", "none"), secure_ok("wrong"), tune()];
    let frames = [&right[..], &others].concat();
    for n in 0..frames.len().pow(4) {
        let sent = [0, 1, 2, 3].map(|i| frames[n / frames.len().pow(i) % frames.len()].clone());
        let result = Role::Server.run(Mock::new(&sent).0).await;
        assert_eq!(result.is_ok(), sent.starts_with(&right), "sequence {n}: {result:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn no_sequence_of_frames_gets_past_a_client_whose_mechanism_is_not_satisfied() {
    let connector = Connector::new(SaslConnector::with_password("alice", "secret"));
    let frames = [HEADER.into(), start(9, "SCRAM-SHA-256"), secure(""), secure("v=AAAA"), tune()];
    for n in 0..frames.len().pow(4) {
        let sent = [0, 1, 2, 3].map(|i| &frames[n / frames.len().pow(i) % frames.len()]);
        assert!(connector.connect(Mock::new(sent).0).await.is_err(), "sequence {n}");
    }
}

#[tokio::test(start_paused = true)]
async fn strict_mode_holds_both_directions_to_4096_bytes() {
    let server = Acceptor::new(acceptor().strict(true));
    let overhead = start_ok("PLAIN", b"", "none").len();
    for (size, words) in [(4096, "PLAIN authentication failed"), (4097, "limit of 4096")] {
        let (io, _) = Mock::new([HEADER, &start_ok("PLAIN", &vec![1; size - overhead], "none")]);
        assert_says(server.accept(io).await.unwrap_err(), words);
    }
    let client = SaslConnector::new(Plain::new("alice", "x".repeat(4096))).strict(true);
    let (io, log) = Mock::new([start(9, "PLAIN")]);
    let error = Connector::new(client).connect(io).await.unwrap_err();
    assert!(matches!(error, Error::Unsendable(FrameError::TooLarge { limit: 4096, .. })));
    assert_eq!(log.sent(), HEADER);
}

#[tokio::test(start_paused = true)]
async fn traces_name_each_frame_and_hold_no_secret() {
    let (trace, subscriber) = crate::trace::Trace::new();
    let _guard = tracing::dispatcher::set_default(&subscriber);

    for role in ROLES {
        role.run(Mock::new(role.script()).0).await.unwrap();
    }
    let close = Close { reply_code: 403, reply_text: "secret".into(), class_id: 0, method_id: 0 };
    let (io, _) = Mock::new([start(9, "PLAIN"), write(M::Close(close))]);
    Connector::new(alice()).connect(io).await.unwrap_err();

    let text = trace.take();
    for frame in ["Start(", "StartOk(", "Secure(", "SecureOk(", "Tune(", "Close("] {
        assert_says(&text, frame);
    }
    for secret in ["secret", "115, 101, 99, 114", "736563726574"] {
        assert!(!text.contains(secret), "{text}");
    }
}
