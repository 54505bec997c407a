//! Sources that keep being refused. Linux only, for its many loopback addresses.

#![cfg(target_os = "linux")]

use std::{net::Ipv4Addr, time::Duration};

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, amqp091,
    codec::SaslCode,
    listen::Listener,
    mechanism::{Identity, Plain, PlainServer, Scram, ScramHash},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    task::JoinSet,
    time::timeout,
};

use crate::{Directory, HEADER, INIT, Server, WRONG_INIT, log_in, loopback::*};

/// Its pauses outlast a test, unless that skips them.
fn patient(listener: Listener) -> Listener {
    listener.timeout(Duration::from_secs(9999)).max_refusal_delay(PAUSE)
}

const PAUSE: Duration = Duration::from_secs(30);

/// Has 127.0.0.2 refused so often that the longest pause has just begun.
async fn earn_a_pause(server: &mut Server, directory: &Directory) {
    let mut guesses = Vec::new();
    for _ in 0..30 {
        guesses.push(server.sent(2, &[HEADER, WRONG_INIT]).await);
    }
    server.until(|counters| counters.checking == 30).await;
    directory.answers.add_permits(30);
    drop(guesses);
    for _ in 0..30 {
        assert_says(server.failure().await, "wrong credentials");
    }
    server.until(|counters| counters.waiting == 0).await;
}

#[tokio::test]
async fn a_guesser_gets_five_checks_a_pause_however_many_connections_it_has() {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(patient(listener)).await;
    earn_a_pause(&mut server, &directory).await;
    let mut guesses = Vec::new();
    for _ in 0..200 {
        guesses.push(server.sent(2, &[HEADER, WRONG_INIT]).await);
    }
    server.until(|counters| counters.throttled == 200).await;
    directory.answers.add_permits(999);
    log_in(server.connect_from(3).await, "secret").await.unwrap();
    assert_eq!(directory.asked(), 31);

    for pauses in 1..=3 {
        skip(PAUSE).await;
        server.until(|counters| counters.refused >= 30 + 5 * pauses).await;
        assert_eq!(directory.asked() as u64, 31 + 5 * pauses);
    }
}

#[tokio::test]
async fn a_guess_counts_though_the_guesser_resets_its_connection() {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(listener).await;
    let tcp = server.sent(2, &[HEADER, WRONG_INIT]).await;
    socket2::SockRef::from(&tcp).set_linger(Some(Duration::ZERO)).unwrap();
    drop(tcp);
    server.until(|counters| counters.checking == 1).await;
    directory.answers.add_permits(1);
    assert_says(server.failure().await, "PLAIN alice: PLAIN authentication failed");
}

#[tokio::test]
async fn a_client_that_hangs_up_before_its_turn_uses_none() {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(patient(listener)).await;
    earn_a_pause(&mut server, &directory).await;
    drop(server.sent(2, &[HEADER, WRONG_INIT]).await);
    assert_says(
        server.failure().await,
        "PLAIN alice: the peer closed the connection while we were holding",
    );
    assert_eq!(directory.asked(), 30);
}

#[tokio::test]
async fn an_office_waits_for_one_pause_and_no_more() {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(patient(listener)).await;
    earn_a_pause(&mut server, &directory).await;
    let mut office = Vec::new();
    for _ in 0..100 {
        office.push(server.sent(2, &[HEADER, INIT]).await);
    }
    server.until(|counters| counters.throttled == 100).await;
    directory.answers.add_permits(100);
    skip(PAUSE).await;
    server.until(|counters| counters.admitted == 100).await;
}

#[tokio::test]
async fn each_login_lets_one_more_check_run_up_to_forty() {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(patient(listener)).await;
    earn_a_pause(&mut server, &directory).await;
    skip(PAUSE).await;
    let mut office = Vec::new();
    for _ in 0..200 {
        office.push(server.sent(2, &[HEADER, INIT]).await);
    }
    for (answers, admitted, checking) in [(0, 0, 5), (7, 7, 12), (93, 100, 40)] {
        directory.answers.add_permits(answers);
        server
            .until(|now| (now.admitted, now.checking, now.throttled) == (admitted, checking, 195))
            .await;
    }
}

#[tokio::test]
async fn checks_that_run_out_of_time_slow_a_source_and_pause_it_only_if_they_began_late() {
    for (late, is_paused) in [(Duration::ZERO, false), (Duration::from_secs(9990), true)] {
        let (listener, directory) = Directory::new(0);
        let (server, mut guesses) = (Server::start(patient(listener)).await, Vec::new());
        for _ in 0..30 {
            guesses.push(server.lingerer(2).await);
        }
        skip(late).await;
        for tcp in &mut guesses {
            tcp.write_all(WRONG_INIT).await.unwrap();
        }
        server.until(|counters| counters.checking == 30).await;
        skip(Duration::from_secs(9999) - late).await;
        server.until(|counters| counters.failed == 30).await;

        for _ in 0..9 {
            guesses.push(server.sent(2, &[HEADER, WRONG_INIT]).await);
        }
        let begun = if is_paused { 0 } else { 5 };
        server.until(|counters| counters.throttled == 9 - begun).await;
        assert_eq!(directory.asked() as u64, 30 + begun);
    }
}

#[tokio::test]
async fn a_proof_waits_though_its_exchange_began_before_the_refusals() {
    let mut server = Server::start(Listener::new(acceptor())).await;
    let scram = SaslConnector::new(Scram::new(ScramHash::Sha256, "alice", "secret")).pipeline(true);
    let (near, mut far) = tokio::io::duplex(4096);
    let client = tokio::spawn(async move { scram.connect(near).await.map(drop) });
    let (mut tcp, mut first) = (server.connect_from(2).await, [0; 4096]);
    let n = far.read(&mut first).await.unwrap();
    tcp.write_all(&first[..n]).await.unwrap();
    tcp.readable().await.unwrap();

    let mut guesses = Vec::new();
    for _ in 0..30 {
        guesses.push(server.sent(2, &[HEADER, WRONG_INIT]).await);
    }
    server.until(|counters| counters.refused >= 9).await;
    drop(guesses);
    server.until(|counters| counters.waiting + counters.checking == 1).await;
    let before = server.counters().throttled;
    tokio::spawn(async move { tokio::io::copy_bidirectional(&mut tcp, &mut far).await });
    client.await.unwrap().unwrap();
    server.clients.accept().await.unwrap();
    assert_eq!(server.counters().throttled, before + 1);
}

#[tokio::test]
async fn a_throttled_client_gives_way_to_another_source_and_is_told_to_retry() {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(patient(listener).max_pending(30).amqp091(true)).await;
    earn_a_pause(&mut server, &directory).await;
    let mut held = Vec::new();
    for _ in 0..28 {
        held.push(server.sent(2, &[HEADER, INIT]).await);
    }
    let new = tokio::spawn(log_in(server.connect_from(2).await, "secret"));
    let (old, tcp) =
        (SaslConnector::new(Plain::new("alice", "secret")), server.connect_from(2).await);
    let old = tokio::spawn(async move { amqp091::Connector::new(old).connect(tcp).await });
    server.until(|counters| counters.throttled == 30).await;

    directory.answers.add_permits(2);
    for _ in 0..2 {
        log_in(server.connect_from(3).await, "secret").await.unwrap();
        assert_says(server.failure().await, "127.0.0.2 PLAIN alice: dropped to make room");
    }
    let (new, old) = (new.await.unwrap().unwrap_err(), old.await.unwrap().unwrap_err());
    assert!(matches!(new, Error::Refused(no) if no.code() == Some(SaslCode::SYS_TEMP)));
    assert!(matches!(old, Error::Refused(no) if no.reply_code() == Some(541)));
}

#[tokio::test]
async fn slowing_can_be_switched_off_for_all_or_for_some() {
    let (listener, _directory) = Directory::new(999);
    let office = |address| address == Ipv4Addr::new(127, 0, 0, 2);
    for listener in
        [listener.clone().max_refusal_delay(Duration::ZERO), listener.exempt_addresses(office)]
    {
        let server = Server::start(listener).await;
        for _ in 0..30 {
            log_in(server.connect_from(2).await, "wrong").await.unwrap_err();
        }
        assert_eq!((server.counters().refused, server.counters().throttled), (30, 0));
    }
}

#[tokio::test]
async fn a_denied_address_is_hung_up_on_before_tls() {
    let listener = Listener::new(acceptor()).tls(tls().0).require_tls(true);
    let mut server =
        Server::start(listener.deny_addresses(|address| address != Ipv4Addr::LOCALHOST)).await;
    assert!(server.connect_from(2).await.read_u8().await.is_err());
    assert_says(
        server.failure().await,
        "127.0.0.2 - -: the client is not allowed here: its address",
    );
    assert_eq!(server.counters().refused, 1);
    server.lingerer(1).await;
}

#[tokio::test]
async fn a_panic_in_a_check_or_an_observer_does_not_make_guessing_free() {
    let panicking = Listener::new(SaslAcceptor::new(PlainServer::new(|login| async move {
        assert!(login.secret() == "secret", "this panic is meant");
        Ok(Identity::new("alice"))
    })));
    let observed = Directory::new(999).0.on_failure(|_| panic!("this panic is meant"));
    for listener in [panicking, observed] {
        let (clients, mut guesses) = (patient(listener).listen(bind().await.0), JoinSet::new());
        for _ in 0..30 {
            let tcp = tokio::net::TcpStream::connect(clients.local_addr().unwrap()).await.unwrap();
            guesses.spawn(log_in(tcp, "wrong"));
        }
        let first = guesses.join_next().await.unwrap().unwrap();
        assert!(matches!(first, Err(Error::Refused(_))), "{first:?}");
        assert!(timeout(Duration::from_millis(500), guesses.join_all()).await.is_err());
        assert!(clients.monitor().counters().throttled > 0);
    }
}

#[tokio::test]
async fn guesses_by_renewal_are_reported_and_slowed() {
    let mut server = Server::start(patient(Listener::new(acceptor()).amqp091(true))).await;
    let tcp = tokio::net::TcpStream::connect(server.at).await.unwrap();
    let connector = amqp091::Connector::new(SaslConnector::new(Plain::new("alice", "secret")));
    let _client = tokio::spawn(async move { connector.connect(tcp).await });
    let mut login = server.clients.accept().await.unwrap().renewal().unwrap();
    for _ in 0..6 {
        login.renew("guess").await.unwrap_err();
        assert_says(server.failure().await, "PLAIN alice");
    }
    assert!(server.clients.monitor().counters().throttled > 0);
    login.renew("secret").await.unwrap();
}
