//! Transports that misbehave, in both roles.

use std::{io, time::Duration};

use amqp_sasl::{Error, SaslConnector, SaslStream, Step, mechanism::*};
use tokio::{
    io::{AsyncWriteExt, duplex, join, repeat, sink},
    time::{Instant, sleep},
};

use crate::support::{wire::*, *};

/// A login with one challenge.
#[derive(Clone, Copy, Debug)]
pub enum Role {
    Client,
    Server,
}

pub const ROLES: [Role; 2] = [Role::Client, Role::Server];

impl Role {
    /// What the peer sends, each with the step that waits for it.
    pub fn script(self) -> Vec<(Step, Vec<u8>)> {
        match self {
            Self::Client => vec![
                (Step::ServerHeader, SASL.into()),
                (Step::Offer, mechanisms(&["EXTERNAL"])),
                (Step::Outcome, challenge(b"")),
                (Step::Outcome, outcome(0)),
            ],
            Self::Server => vec![
                (Step::ClientHeader, SASL.into()),
                (Step::Choice, init("PLAIN", None)),
                (Step::Response, response(LOGIN)),
            ],
        }
    }

    pub fn reads(self) -> Vec<Vec<u8>> {
        self.script().into_iter().map(|(_, bytes)| bytes).collect()
    }

    fn sends(self) -> Vec<u8> {
        match self {
            Self::Client => [flight("EXTERNAL", b""), response(b"")].concat(),
            Self::Server => [offer(&["PLAIN"]), challenge(b""), outcome(0)].concat(),
        }
    }

    pub async fn run(self, io: Mock) -> Result<SaslStream<Mock>, Error> {
        match self {
            Self::Client => SaslStream::connect(io, External::new()).await,
            Self::Server => acceptor().accept(io).await,
        }
    }

    /// Every proper prefix of the script, with its step and whether it ends inside a frame.
    fn prefixes(self) -> Vec<(Vec<u8>, Step, bool)> {
        let (mut so_far, mut prefixes) = (Vec::new(), Vec::new());
        for (step, bytes) in self.script() {
            for (i, byte) in bytes.into_iter().enumerate() {
                prefixes.push((so_far.clone(), step, i > 0));
                so_far.push(byte);
            }
        }
        prefixes
    }
}

#[tokio::test]
async fn short_and_hesitant_writes_change_nothing() {
    for role in ROLES {
        for max_write in [1, 3, usize::MAX] {
            let (mut io, log) = Mock::new(role.reads());
            (io.max_write, io.hesitant) = (max_write, true);
            role.run(io).await.unwrap();
            assert_eq!(log.sent(), role.sends());
        }
    }
}

#[tokio::test]
async fn a_hang_up_at_any_byte_names_the_step() {
    for role in ROLES {
        for (prefix, at, cut) in role.prefixes() {
            let error = role.run(Mock::new([prefix]).0).await.unwrap_err();
            assert!(
                matches!(error, Error::HungUp { step, mid_frame, .. } if (step, mid_frame) == (at, cut)),
                "{error}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn silence_at_any_byte_times_out_after_30_seconds_and_names_the_step() {
    for role in ROLES {
        for (prefix, at, _) in role.prefixes() {
            let ((io, log), start) = (Mock::then_silent([prefix]), Instant::now());
            let error = role.run(io).await.unwrap_err();
            assert!(
                matches!(error, Error::Timeout { step, .. } if step == at) && error.is_retryable(),
                "{error}"
            );
            assert!((30_000..30_300).contains(&start.elapsed().as_millis()) && log.get().shut_down);
        }
    }
}

#[tokio::test]
async fn an_io_error_at_any_call_is_passed_on() {
    for role in ROLES {
        let (io, log) = Mock::new(role.reads());
        role.run(io).await.unwrap();
        let calls = log.get().calls;
        for call in 0..calls {
            let (mut io, _) = Mock::new(role.reads());
            io.fail_at = Some((call, io::ErrorKind::NetworkDown));
            let error = role.run(io).await.unwrap_err();
            assert!(matches!(error, Error::Io { .. }) && error.is_retryable());
            assert_eq!(io::Error::from(error).kind(), io::ErrorKind::NetworkDown);
        }
    }
}

#[tokio::test]
async fn a_transport_that_takes_no_bytes_is_an_error_not_a_loop() {
    for role in ROLES {
        let (mut io, _) = Mock::new(role.reads());
        io.max_write = 0;
        assert_eq!(
            io::Error::from(role.run(io).await.unwrap_err()).kind(),
            io::ErrorKind::WriteZero
        );
    }
}

#[tokio::test(start_paused = true)]
async fn trickling_does_not_extend_the_deadline() {
    let (io, mut peer) = duplex(256);
    tokio::spawn(async move {
        for byte in [offer(&["PLAIN"]), outcome(0)].concat() {
            sleep(Duration::from_secs(1)).await;
            peer.write_u8(byte).await.ok();
        }
    });
    assert_says(
        alice().timeout(Duration::from_secs(20)).connect(io).await.unwrap_err(),
        "timed out after 20s",
    );
}

#[tokio::test(start_paused = true)]
async fn a_peer_that_does_not_read_and_a_token_source_that_hangs_time_out() {
    let (io, _peer) = duplex(4);
    assert!(matches!(alice().connect(io).await, Err(Error::Timeout { step: Step::Send, .. })));

    let (io, log) = Mock::then_silent([offer(&["PLAIN"])]);
    let error =
        SaslStream::connect(io, Plain::from_source("", std::future::pending)).await.unwrap_err();
    assert!(matches!(error, Error::Timeout { step: Step::Mechanism, .. }) && log.sent() == SASL);
}

#[tokio::test]
async fn the_longest_time_out_does_not_overflow() {
    let (io, _) = Mock::new([offer(&["PLAIN"]), outcome(0)]);
    assert!(alice().timeout(Duration::MAX).connect(io).await.is_ok());
}

#[tokio::test(start_paused = true)]
async fn a_failure_shuts_down_and_drains_for_a_moment_only() {
    let ((io, log), start) =
        (Mock::then_silent([offer(&["PLAIN"]), outcome(1), vec![0; 9999]]), Instant::now());
    alice().connect(io).await.unwrap_err();
    assert_eq!(start.elapsed(), Duration::from_millis(200));
    let record = log.get();
    assert!(record.shut_down && record.dropped && record.unread == 0);
}

#[tokio::test]
async fn an_endless_flood_does_not_hold_up_the_error() {
    assert!(matches!(
        alice().connect(join(repeat(b'x'), sink())).await,
        Err(Error::WrongHeader { .. })
    ));
}

#[tokio::test(start_paused = true)]
async fn a_wrong_header_is_diagnosed() {
    let cases: [(&[u8], _); 8] = [
        (AMQP, "no SASL layer"),
        (b"AMQP\x02\x01\0\0", "requires TLS"),
        (b"AMQP\0\0\x09\x01", "speaks AMQP 0-9-1"),
        (b"AMQP\x01\x01\0\x0a", "AMQP 0-10"),
        (b"AMQP\x03\x01\x01\0", "another, unsupported protocol version"),
        (b"\x15\x03\x01\0\x02\x02\x0a", "this port expects TLS"),
        (b"HTTP/1.1 400 Bad Request\r\n", "HTTP"),
        (b"SSH-2.0-OpenSSH\r\n", "not an AMQP port"),
    ];
    for (answer, words) in cases {
        let (io, log) = Mock::then_silent([answer]);
        let error = alice().connect(io).await.unwrap_err();
        assert!(!error.is_retryable() && log.sent() == SASL);
        assert_says(error, words);
    }
}

#[tokio::test]
async fn an_error_survives_conversion_to_io_error() {
    let (io, _) = Mock::new([offer(&["ANONYMOUS"]), outcome(1)]);
    let error =
        io::Error::from(SaslConnector::new(Anonymous::new()).connect(io).await.unwrap_err());
    assert_eq!(error.kind(), io::ErrorKind::PermissionDenied);
    assert!(matches!(error.downcast(), Ok(Error::Refused(_))));
}
