//! Closing and dropping `Clients`.

use std::time::Duration;

use amqp_sasl::{Error, codec::SaslCode, listen::Listener};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    runtime::Handle,
    task::yield_now,
};

use crate::{Directory, INIT, Server, log_in, loopback::*};

const MINUTE: Duration = Duration::from_secs(60);

#[tokio::test]
async fn the_port_is_free_as_soon_as_drop_or_close_returns() {
    let Server { at, clients, .. } = Server::start(Listener::new(acceptor())).await;
    yield_now().await;
    drop(clients);
    std::net::TcpListener::bind(at).unwrap();

    let mut server = Server::start(Listener::new(acceptor())).await;
    yield_now().await;
    server.clients.close(MINUTE);
    std::net::TcpListener::bind(server.at).unwrap();
    assert_eq!(server.clients.local_addr().unwrap(), server.at);
}

#[tokio::test]
async fn logins_under_way_finish_after_close_and_then_the_stream_ends() {
    let mut server = Server::start(Listener::new(acceptor()).max_pending_per_source(2)).await;
    let _untaken = log_in(server.connect_from(1).await, "secret").await.unwrap();
    let mut slow = server.lingerer(1).await;
    let queued = tokio::spawn(log_in(server.connect_from(1).await, "secret"));
    server.until(|counters| counters.waiting == 2).await;

    server.clients.close(Duration::MAX);
    TcpStream::connect(server.at).await.unwrap_err();
    slow.write_all(INIT).await.unwrap();
    for _ in 0..3 {
        server.clients.accept().await.unwrap();
    }
    assert_says(server.clients.accept().await.unwrap_err(), "has shut down");
    queued.await.unwrap().unwrap();
}

#[tokio::test]
async fn a_login_that_overruns_the_limit_is_reported_and_told_to_retry() {
    let mut server = Server::start(Directory::new(0).0).await;
    let mut silent = server.connect_from(1).await;
    let checked = tokio::spawn(log_in(server.connect_from(1).await, "secret"));
    server.until(|counters| counters.checking == 1).await;

    server.clients.close(MINUTE / 3);
    yield_now().await;
    skip(MINUTE / 6).await;
    yield_now().await;
    assert!(server.failures.is_empty());
    skip(MINUTE / 6).await;
    server.clients.accept().await.unwrap_err();
    assert_says(
        server.failure().await,
        "alice: the listener closed before the client had logged in",
    );
    assert!(server.failures.is_empty(), "the silent client is reported");
    let error = checked.await.unwrap().unwrap_err();
    assert!(
        matches!(&error, Error::Refused(no) if no.code() == Some(SaslCode::SYS_TEMP)),
        "{error}"
    );
    assert_eq!(silent.read(&mut [0]).await.unwrap(), 0);
}

#[tokio::test]
async fn throttled_renewals_outlive_the_listener_and_no_task_outlives_them() {
    let mut server = Server::start(Listener::new(acceptor()).amqp091(true)).await;
    let (mut login, monitor) = (server.logged_in_091(1).await, server.clients.monitor());
    server.clients.close(MINUTE);
    drop(server);
    while monitor.counters().throttled == 0 {
        assert_says(login.renew("old").await.unwrap_err(), "wrong credentials");
    }
    login.renew("secret").await.unwrap();

    drop((login, monitor));
    let ended = async {
        while Handle::current().metrics().num_alive_tasks() > 0 {
            yield_now().await;
        }
    };
    tokio::time::timeout(MINUTE / 3, ended).await.unwrap();
}

#[tokio::test]
async fn a_drop_reports_nothing_and_a_monitor_can_be_read_across_a_panic() {
    let server = Server::start(Directory::new(0).0).await;
    let checked = tokio::spawn(log_in(server.connect_from(1).await, "secret"));
    server.until(|counters| counters.checking == 1).await;
    let monitor = server.clients.monitor();
    drop(server);
    assert!(matches!(checked.await.unwrap(), Err(Error::HungUp { .. })));
    assert_eq!(std::panic::catch_unwind(|| monitor.counters().failed).unwrap(), 0);
}
