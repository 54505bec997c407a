//! Addresses that keep being refused. Linux only, for its many loopback addresses.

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

/// Has 127.0.0.2 refused so often that its bucket is empty.
async fn earn_a_pause(server: &mut Server, directory: &Directory) {
    refuse(server, directory, WRONG_INIT).await;
}

/// An init like `INIT`, for a name of five letters and a password of six.
fn init(name: &str, password: &str) -> Vec<u8> {
    [&INIT[..INIT.len() - 12], name.as_bytes(), b"\0", password.as_bytes()].concat()
}

async fn refuse(server: &mut Server, directory: &Directory, init: &[u8]) {
    let mut guesses = Vec::new();
    for _ in 0..30 {
        guesses.push(server.sent(2, &[HEADER, init]).await);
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

/// Such a directory may be down, or may answer only right passwords.
#[tokio::test]
async fn unanswered_checks_throttle_until_the_next_login_unless_the_client_sent_them_late() {
    for (late, throttled_after_login) in [(0, false), (9990, true)] {
        let (listener, directory) = Directory::new(0);
        let (server, mut clients) = (Server::start(patient(listener)).await, Vec::new());
        for _ in 0..30 {
            clients.push(server.lingerer(2).await);
        }
        skip(Duration::from_secs(late)).await;
        for tcp in &mut clients {
            tcp.write_all(WRONG_INIT).await.unwrap();
        }
        server.until(|counters| counters.checking == 30).await;
        skip(Duration::from_secs(9999 - late)).await;
        server.until(|counters| counters.failed == 30).await;
        skip(PAUSE).await;

        for _ in 0..20 {
            clients.push(server.sent(2, &[HEADER, INIT]).await);
        }
        server.until(|counters| (counters.checking, counters.throttled) == (5, 15)).await;
        directory.answers.add_permits(1);
        // If the address stays throttled, the login has freed a token and earned a pass.
        let checking = if throttled_after_login { 6 } else { 19 };
        server.until(|counters| (counters.admitted, counters.checking) == (1, checking)).await;
    }
}

#[tokio::test]
async fn a_name_that_has_logged_in_skips_the_line_one_check_at_a_time_until_it_is_refused() {
    let (listener, directory) = Directory::new(1);
    let mut server = Server::start(patient(listener)).await;
    log_in(server.connect_from(2).await, "secret").await.unwrap();
    refuse(&mut server, &directory, &init("stale", "secreT")).await;
    let _stale = server.sent(2, &[HEADER, &init("stale", "secreT")]).await;
    server.until(|counters| counters.throttled == 1).await;

    directory.answers.add_permits(1);
    log_in(server.connect_from(2).await, "secret").await.unwrap();
    let mut guesses = Vec::new();
    for _ in 0..9 {
        guesses.push(server.sent(2, &[HEADER, WRONG_INIT]).await);
    }
    server.until(|counters| (counters.checking, counters.throttled) == (1, 9)).await;
    directory.answers.add_permits(1);
    server.until(|counters| counters.refused == 31).await;
    let _alice = server.sent(2, &[HEADER, INIT]).await;
    server.until(|counters| (counters.checking, counters.throttled) == (0, 10)).await;
}

/// The directory takes the secret for alice's whatever the name, as a check of tokens does.
#[tokio::test]
async fn a_name_that_was_only_claimed_does_not_skip_the_line() {
    let (listener, directory) = Directory::new(1);
    let mut server = Server::start(patient(listener)).await;
    let _insider = server.sent(2, &[HEADER, &init("admin", "secret")]).await;
    server.clients.accept().await.unwrap();
    refuse(&mut server, &directory, &init("stale", "secreT")).await;
    let _guess = server.sent(2, &[HEADER, &init("admin", "secreT")]).await;
    server.until(|counters| counters.throttled == 1).await;
}

#[tokio::test]
async fn a_renewal_does_not_wait_behind_stale_neighbours() {
    let (listener, directory) = Directory::new(1);
    let mut server = Server::start(patient(listener).amqp091(true)).await;
    let mut login = server.logged_in_091(2).await;
    refuse(&mut server, &directory, &init("stale", "secreT")).await;
    directory.answers.add_permits(2);
    login.renew("secret").await.unwrap();
    login.renew("secret").await.unwrap();
    assert_eq!(server.counters().throttled, 0);

    // Each success lets one more renewal run at once.
    for mut login in [login.clone(), login.clone(), login] {
        tokio::spawn(async move { login.renew("secret").await });
    }
    server.until(|counters| (counters.checking, counters.throttled) == (1, 2)).await;
    directory.answers.add_permits(1);
    server.until(|counters| (counters.checking, counters.admitted) == (2, 1)).await;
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
    let mut server = Server::start(Listener::new(acceptor()).amqp091(true)).await;
    let mut login = server.logged_in_091(1).await;
    for _ in 0..7 {
        login.renew("guess").await.unwrap_err();
        assert_says(server.failure().await, "PLAIN alice");
    }
    assert!(server.clients.monitor().counters().throttled > 0);
    login.renew("secret").await.unwrap();
}
