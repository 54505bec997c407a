//! The caps. Linux only, for its many loopback addresses.

#![cfg(target_os = "linux")]

use std::{env, fs::File, iter, process::Command, time::Duration};

use amqp_sasl::{
    SaslConnector,
    amqp091::{Codec, FieldTable, Frame, StartOk},
    codec::ProtocolHeader,
    listen::Listener,
    mechanism::{Accepted, BoxFuture, Identity, MechanismError, ServerExchange, ServerMechanism},
};
use futures::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::codec::Framed;

use crate::{Directory, HEADER, INIT, Server, log_in, loopback::*};

async fn is_dropped(tcp: &mut TcpStream) -> bool {
    timeout(Duration::from_millis(200), tcp.read_to_end(&mut Vec::new())).await.is_ok()
}

#[tokio::test]
async fn at_the_cap_the_longest_silent_gives_way() {
    let mut server = Server::start(Listener::new(acceptor()).max_pending(2)).await;
    let (mut oldest, mut newer) = (server.lingerer(2).await, server.lingerer(3).await);
    log_in(server.connect_from(4).await, "secret").await.unwrap();
    assert_says(server.failure().await, "127.0.0.2 - -: dropped to make room: the limit is 2");
    assert!(is_dropped(&mut oldest).await && !is_dropped(&mut newer).await);
    assert_eq!(server.counters().dropped, 1);
}

#[tokio::test]
async fn a_source_at_its_cap_displaces_only_its_own() {
    let mut server = Server::start(Listener::new(acceptor()).max_pending_per_source(1)).await;
    let (mut other, mut own) = (server.lingerer(2).await, server.lingerer(3).await);
    log_in(server.connect_from(3).await, "secret").await.unwrap();
    assert_says(server.failure().await, "127.0.0.3 - -: dropped to make room: the limit is 1");
    assert!(is_dropped(&mut own).await && !is_dropped(&mut other).await);
}

#[tokio::test]
async fn a_running_check_is_never_dropped_for_a_newcomer() {
    let (listener, directory) = Directory::new(0);
    let mut server = Server::start(listener.max_pending(2).max_pending_per_source(1)).await;
    let checked = tokio::spawn(log_in(server.connect_from(1).await, "secret"));
    server.until(|counters| counters.checking == 1).await;
    let mut newcomers = Vec::new();
    for host in [1, 2, 3] {
        newcomers.push(server.connect_from(host).await);
    }
    assert_says(server.failure().await, "127.0.0.1 - -: dropped to make room: the limit is 1");
    assert_says(server.failure().await, "127.0.0.2 - -: dropped to make room: the limit is 2");
    directory.answers.add_permits(1);
    checked.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_storm_of_ten_times_either_cap_is_served_with_one_check_each() {
    for (cap, cap_per_source) in [(4, 99), (99, 4)] {
        let (listener, directory) = Directory::new(0);
        let listener = listener.max_pending(cap).max_pending_per_source(cap_per_source);
        let (mut server, mut storm) = (Server::start(listener).await, JoinSet::new());
        for _ in 0..40 {
            storm.spawn(log_in(server.connect_from(2).await, "secret"));
        }
        server.until(|counters| counters.checking == 4).await;
        skip(Duration::from_secs(5)).await;
        sleep(Duration::from_millis(20)).await;
        assert_eq!(directory.asked(), 4);

        directory.answers.add_permits(40);
        for _ in 0..40 {
            server.clients.accept().await.unwrap();
        }
        assert!(storm.join_all().await.iter().all(Result::is_ok) && directory.asked() == 40);
    }
}

#[tokio::test]
async fn a_client_is_not_held_back_until_its_check_would_have_no_time() {
    let (listener, directory) = Directory::new(0);
    let listener = listener.max_pending_per_source(1).timeout(Duration::from_secs(100));
    let mut server = Server::start(listener).await;
    let _clients = [server.sent(2, &[HEADER, INIT]).await, server.sent(2, &[HEADER, INIT]).await];
    server.until(|counters| (counters.checking, counters.waiting) == (1, 1)).await;
    skip(Duration::from_secs(75)).await;
    assert_says(server.failure().await, "timed out after 75s while holding the client back");
    assert_eq!((directory.asked(), server.counters().checking), (1, 1));
}

#[tokio::test]
async fn a_longer_grace_keeps_a_slow_client() {
    let listener = Listener::new(acceptor()).max_pending(1).grace(Duration::from_secs(20));
    let mut server = Server::start(listener).await;
    let (mut slow, _newcomer) = (server.lingerer(2).await, server.connect_from(3).await);
    skip(Duration::from_secs(10)).await;
    sleep(Duration::from_millis(20)).await;
    slow.write_all(INIT).await.unwrap();
    server.until(|counters| counters.admitted + counters.failed == 1).await;
    assert!(server.failures.try_recv().is_err());
}

#[tokio::test]
async fn a_crowd_of_silent_clients_costs_its_source_one_grace() {
    let server = Server::start(Listener::new(acceptor()).max_pending_per_source(1)).await;
    let mut silent = Vec::new();
    for _ in 0..99 {
        silent.push(server.connect_from(2).await);
    }
    let good = SaslConnector::with_password("alice", "secret").timeout(Duration::from_secs(20));
    good.connect(server.connect_from(2).await).await.unwrap();
}

#[tokio::test]
async fn each_step_of_a_login_has_a_grace_of_its_own() {
    let (listener, directory) = Directory::new(1);
    let mut server = Server::start(listener.max_pending(1)).await;
    let mut distant = server.connect_from(1).await;
    server.until(|counters| counters.waiting == 1).await;
    // It is silent for long while nobody needs its place, and then speaks.
    skip(Duration::from_secs(5)).await;
    distant.write_all(HEADER).await.unwrap();
    distant.read_u64().await.unwrap();
    let _newcomer = server.connect_from(2).await;
    sleep(Duration::from_millis(20)).await;
    distant.write_all(INIT).await.unwrap();
    server.until(|counters| counters.admitted + counters.failed == 1).await;
    assert!(server.failures.try_recv().is_err() && directory.asked() == 1);
}

/// Lets everyone in, with a last message that AMQP 0-9-1 wants an answer to.
struct LastWord;

impl ServerMechanism for LastWord {
    fn name(&self) -> &str {
        "LAST-WORD"
    }

    fn authenticate<'a>(
        &'a self,
        _: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async { Ok(Accepted::from(Identity::new("bob")).with_data("bye")) })
    }
}

#[tokio::test]
async fn a_client_that_stalls_after_its_check_gives_way_and_is_told_to_retry() {
    let listener = Listener::new(acceptor().mechanism(LastWord)).amqp091(true);
    let mut server = Server::start(listener.max_pending(1)).await;
    let mut stalled = Framed::new(server.connect_from(2).await, Codec::new());
    let capabilities = FieldTable::new().with("authentication_failure_close", true);
    let start_ok =
        StartOk::new(FieldTable::new().with("capabilities", capabilities), "LAST-WORD", "");
    stalled.send(Frame::Header(ProtocolHeader::AMQP_091)).await.unwrap();
    stalled.send(Frame::StartOk(start_ok, "".into())).await.unwrap();
    assert!(matches!(stalled.next().await, Some(Ok(Frame::Start(_)))));
    assert!(matches!(stalled.next().await, Some(Ok(Frame::Secure(_)))));

    log_in(server.connect_from(3).await, "secret").await.unwrap();
    assert!(matches!(stalled.next().await, Some(Ok(Frame::Close(close))) if close.code() == 541));
    assert_says(server.failure().await, "127.0.0.2 LAST-WORD bob: dropped to make room");
}

#[tokio::test]
async fn clients_that_are_not_taken_count_against_both_caps_and_are_never_dropped() {
    let listener = Listener::new(acceptor());
    for listener in [listener.clone().max_pending(2), listener.max_pending_per_source(2)] {
        let mut server = Server::start(listener).await;
        let first = log_in(server.connect_from(2).await, "secret").await.unwrap();
        let _second = log_in(server.connect_from(2).await, "secret").await.unwrap();
        let mut third = Box::pin(log_in(server.connect_from(2).await, "secret"));
        skip(Duration::from_secs(5)).await;
        assert!(timeout(Duration::from_millis(200), &mut third).await.is_err());
        assert_eq!(server.counters().untaken, 2);

        let taken = server.clients.accept().await.unwrap();
        assert_eq!(taken.address(), first.get_ref().local_addr().unwrap());
        third.await.unwrap();
        assert!(server.failures.is_empty());
    }
}

#[tokio::test]
async fn a_long_shortage_of_descriptors_lowers_the_cap_once() {
    if env::var_os("FEW_DESCRIPTORS").is_none() {
        let script = "ulimit -n 512 && FEW_DESCRIPTORS=1 exec \"$0\" a_long_shortage";
        let output =
            Command::new("sh").args(["-c", script]).arg(env::current_exe().unwrap()).output();
        let said = String::from_utf8(output.unwrap().stdout).unwrap();
        return assert!(said.contains(" 1 passed"), "{said}");
    }
    let mut server = Server::start(Listener::new(acceptor())).await;
    let (mut strangers, mut files) = (Vec::new(), Vec::new());
    for _ in 0..80 {
        strangers.push(server.lingerer(2).await);
    }
    skip(Duration::from_secs(1)).await;
    let next = std::net::TcpStream::connect(server.at).unwrap();
    for _ in 0..100 {
        files.extend(iter::from_fn(|| File::open("/dev/null").ok()));
        sleep(Duration::from_millis(4)).await;
    }
    drop((strangers, files, next));
    server.until(|counters| counters.waiting == 0).await;
    while server.failures.try_recv().is_ok() {}

    let mut newcomers = Vec::new();
    for _ in 0..61 {
        assert!(server.failures.is_empty());
        newcomers.push(server.lingerer(3).await);
    }
    assert_says(server.failure().await, "the limit is 60");
}

#[tokio::test]
async fn far_clients_do_not_evict_each_other() {
    let mut server = Server::start(Listener::new(acceptor()).max_pending(1)).await;
    let (mut far, _next) = (server.lingerer(2).await, server.sent(3, &[HEADER]).await);
    skip(Duration::from_millis(600)).await;
    sleep(Duration::from_millis(20)).await;
    far.write_all(INIT).await.unwrap();
    server.until(|counters| counters.admitted + counters.failed == 1).await;
    assert!(server.failures.try_recv().is_err());
}
