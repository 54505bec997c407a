//! The numbers of a login, each at its edge.

use std::{
    future::ready,
    num::NonZero,
    sync::{Mutex, mpsc},
    thread::available_parallelism,
};

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, SaslStream, amqp091::FieldValue, mechanism::*,
};
use futures::FutureExt;
use tokio::{
    runtime::Builder,
    task::{spawn_blocking, unconstrained},
};

use crate::support::{wire::*, *};

#[tokio::test]
async fn a_quoted_secret_is_blanked_out_from_four_bytes_if_whole_and_from_16_if_not() {
    let long = "0123456789abcdefghij";
    for (secret, quoted, shown) in [
        ("Qz7", "Qz7", "Qz7"),
        ("Qz7x", "Qz7x", "<redacted>"),
        (long, &long[2..17], &long[2..17]),
        (long, &long[2..18], "<redacted>"),
    ] {
        let (io, _) = Mock::new([offer(&["PLAIN"]), outcome_with(1, quoted.as_bytes())]);
        let error = SaslStream::connect(io, Plain::new("alice", secret)).await.unwrap_err();
        assert_says(error, &format!("it says: {shown}"));
    }
}

#[test]
fn a_field_value_is_cut_to_2048_bytes_in_debug_output() {
    let shown = format!("{:?}", FieldValue::from(&*"x".repeat(9999)));
    let inside = shown.strip_prefix("String(").and_then(|rest| rest.strip_suffix("...)"));
    assert_eq!(inside.unwrap().len(), 2048);
}

#[tokio::test]
async fn a_getter_gives_a_name_whole_and_unescaped() {
    let name = "\x1b".repeat(500);
    let anyone = PlainServer::new(|login| async move { Ok(Identity::new(login.user())) });
    let connector = SaslConnector::new(Plain::new(&name, "secret"));
    let stream = meet(&connector, &SaslAcceptor::new(anyone)).await.1.unwrap();
    assert_eq!(user(&stream), Some(&*name));
}

#[tokio::test(start_paused = true)]
async fn closing_after_a_failure_reads_1_mib() {
    let flood = vec![vec![0; 1024]; 2048];
    let (io, log) = Mock::new([offer(&["PLAIN"]), outcome(1)].into_iter().chain(flood));
    alice().connect(io).await.unwrap_err();
    assert_eq!(log.get().unread, 1 << 20);
}

#[tokio::test(start_paused = true)]
async fn max_rounds_holds_in_both_roles() {
    let connector = SaslConnector::new(Login::new("alice", "secret"));
    let acceptor = SaslAcceptor::new(LoginServer::new(only_alice));
    meet(&connector, &acceptor).await.0.unwrap();
    let client = meet(&connector.clone().max_rounds(0), &acceptor).await.0;
    let server = meet(&connector, &acceptor.max_rounds(0)).await.1;
    for result in [client, server] {
        assert!(matches!(result, Err(Error::TooManyRounds { limit: 0, .. })), "{result:?}");
    }
}

#[tokio::test]
async fn a_scram_clients_first_message_may_have_8192_bytes_and_its_nonce_1024() {
    let acceptor = SaslAcceptor::new(UserStore::new().scram(ScramHash::Sha256));
    let start = format!("n,,n=alice,r={},x=", "r".repeat(1024));
    for (len, words) in [(8192, "closed the connection"), (8193, "longer than 8192 bytes")] {
        let first = format!("{start:x<len$}");
        let (io, _) = Mock::new([flight("SCRAM-SHA-256", first.as_bytes())]);
        assert_says(acceptor.accept(io).await.unwrap_err(), words);
    }
}

#[tokio::test]
async fn a_scram_client_takes_4096_to_two_million_iterations() {
    let users = UserStore::with_iterations(1);
    users.insert("alice", "secret").unwrap();
    let connector = SaslConnector::new(Scram::new(ScramHash::Sha256, "alice", "secret"));
    let error = meet(&connector, &SaslAcceptor::with_users(&users)).await.0.unwrap_err();
    assert_says(error, "4096 to 2000000");
}

#[test]
fn a_store_takes_one_derivation_a_processor_and_1024_that_wait() {
    let runtime = Builder::new_current_thread().max_blocking_threads(1).build().unwrap();
    runtime.block_on(unconstrained(async {
        // With the only blocking thread held up, no derivation ends.
        let (_release, gate) = mpsc::channel::<()>();
        spawn_blocking(move || gate.recv());
        let users = UserStore::with_iterations(1);
        let check = || users.check(Credentials::new("alice", "secret", Context::new())).boxed();

        let room = available_parallelism().map_or(1, NonZero::get) + 1024;
        let mut checks: Vec<_> = (0..room).map(|_| check()).collect();
        assert!(checks.iter_mut().all(|check| check.now_or_never().is_none()));
        let error = check().now_or_never().unwrap().unwrap_err();
        assert_eq!(error.kind(), MechanismErrorKind::Transient);
    }));
}

#[tokio::test(start_paused = true)]
async fn a_source_remembers_the_last_16_refused_secrets() {
    for (refused, is_first_remembered) in [(16, true), (17, false)] {
        let secrets = Mutex::new((0..refused).chain([0]));
        let source = SecretSource::new(move || {
            ready(Ok(secrets.lock().unwrap().next().unwrap().to_string()))
        });
        let connector = SaslConnector::with_secret_source("alice", source.clone());
        for _ in 0..refused {
            assert!(matches!(meet(&connector, &acceptor()).await.0, Err(Error::Refused(_))));
        }
        assert_eq!(source.get().await.is_err(), is_first_remembered);
    }
}
