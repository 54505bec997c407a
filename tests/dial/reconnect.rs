//! The reconnecting loop on AMQP 1.0: streams for fe2o3-amqp, and our own connections.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::SystemTime,
};

use amqp_sasl::{
    Error, SaslAcceptor,
    connection::{ConnectionError, ConnectionOptions, ErrorCondition},
    dial::{CancellationToken, Dialer, Reconnector, Status, WatchedStream},
    listen::{Clients, Listener},
    mechanism::{AnonymousServer, Identity, MechanismError, PlainServer, SecretSource},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::mpsc,
    time::{sleep, timeout},
};

use crate::{
    broker::*,
    loopback::*,
    scripted_rabbit::{ms, until},
};

/// A server that takes any password but `bad`, and names the client after its password.
async fn server(query: &str) -> (Clients, Dialer) {
    let plain = PlainServer::new(|login| async move {
        let secret = login.secret().to_str().filter(|secret| *secret != "bad");
        secret.map(Identity::new).ok_or_else(MechanismError::wrong_credentials)
    });
    let (tcp, at) = bind().await;
    let dialer = dialer(format!("amqp://alice:pear@{at}{query}")).back_off(ms(10), ms(10));
    (Listener::new(SaslAcceptor::new(plain)).listen(tcp), dialer)
}

/// Gives these secrets in turn, and the last for ever. Each lasts 2 s.
fn short_lived(secrets: &'static [&'static str]) -> SecretSource {
    let asked = AtomicUsize::new(0);
    SecretSource::expiring(move || {
        let secret = secrets[asked.fetch_add(1, SeqCst).min(secrets.len() - 1)];
        async move { Ok((secret, SystemTime::now() + ms(2000))) }
    })
}

/// A protocol header, and the first byte of an open.
const OPENING: &[u8] = b"AMQP\0\x01\0\0\0";

async fn opened(clients: &mut Clients) -> impl Sized + use<> {
    let mut stream = clients.accept().await.unwrap().into_stream();
    stream.write_all(OPENING).await.unwrap();
    stream
}

type Runs = mpsc::UnboundedReceiver<(WatchedStream, CancellationToken)>;

/// Spawns the loop with work that hands its arguments to the test, and returns when asked to.
fn spawn(reconnector: Reconnector) -> (tokio::task::JoinHandle<Result<(), Error>>, Runs) {
    let (sender, runs) = mpsc::unbounded_channel();
    let run = reconnector.run_stream(move |stream, finish| {
        sender.send((stream, finish.clone())).unwrap();
        async move {
            finish.cancelled().await;
            Ok::<_, Error>(())
        }
    });
    (tokio::spawn(run), runs)
}

#[tokio::test]
async fn a_wrong_password_fails_at_once_and_a_broker_that_is_down_does_not() {
    let (_clients, good) = server("").await;
    let (task, _runs) = spawn(Reconnector::new(good.secret_source(short_lived(&["bad"]))));
    assert!(matches!(task.await.unwrap(), Err(Error::Refused(_))));

    let (_socket, down) = closed_port();
    let reconnector = Reconnector::new(dialer(format!("amqp://{down}")).back_off(ms(1), ms(1)));
    let mut status = reconnector.status();
    let (task, _runs) = spawn(reconnector);
    for _ in 0..5 {
        status.changed().await.unwrap();
    }
    assert_says(status.borrow().last_error().unwrap(), "connecting");
    assert!(!task.is_finished() && !status.borrow().is_connected());
}

#[tokio::test]
async fn work_that_hangs_on_a_dead_stream_is_dropped_and_run_again() {
    let ((mut clients, dialer), runs) = (server("").await, Arc::new(AtomicUsize::new(0)));
    let (reconnector, count) = (Reconnector::new(dialer), runs.clone());
    let status = reconnector.status();
    tokio::spawn(reconnector.run_stream(move |mut stream, _| {
        count.fetch_add(1, SeqCst);
        async move {
            let _ = stream.read_to_end(&mut Vec::new()).await;
            pending::<Result<(), Error>>().await
        }
    }));
    let first = opened(&mut clients).await;
    until("it is connected", || status.borrow().is_connected()).await;
    let since = status.borrow().since();
    drop(first);
    let _second = opened(&mut clients).await;
    until("it runs again", || runs.load(SeqCst) == 2 && status.borrow().is_connected()).await;
    assert!(status.borrow().since() > since);
    assert_says(status.borrow().last_error().unwrap(), "hung up");
}

#[tokio::test]
async fn a_connection_that_ends_right_behind_its_open_never_counts_as_connected() {
    let (mut clients, dialer) = server("").await;
    let reconnector = Reconnector::new(dialer.back_off(ms(1), ms(1)));
    let status = reconnector.status();
    let since = status.borrow().since();
    tokio::spawn(reconnector.run_stream(async |mut stream, _| {
        stream.read_exact(&mut [0; OPENING.len()]).await?;
        tokio::task::yield_now().await;
        Err(std::io::Error::other("a close has followed"))
    }));
    let mut held = Vec::new();
    for _ in 0..3 {
        held.push(opened(&mut clients).await);
    }
    assert_eq!(status.borrow().since(), since);
}

#[tokio::test]
async fn a_broker_that_takes_no_bytes_or_never_answers_the_header_is_replaced() {
    for answers in [false, true] {
        let (mut clients, dialer) = server("?amqp.idleTimeout=400").await;
        let reconnector = Reconnector::new(dialer);
        let status = reconnector.status();
        tokio::spawn(reconnector.run_stream(async |mut stream, _| {
            stream.read_exact(&mut [0; OPENING.len()]).await?;
            stream.write_all(&vec![0; 64 << 20]).await
        }));
        let mut frozen = clients.accept().await.unwrap().into_stream();
        if answers {
            frozen.write_all(OPENING).await.unwrap();
        }
        timeout(ms(20_000), clients.accept()).await.unwrap().unwrap();
        assert_says(status.borrow().last_error().unwrap(), "has not responded for 400ms");
    }
}

#[tokio::test]
async fn the_next_connection_logs_in_before_the_old_one_is_asked_to_finish() {
    let (mut clients, dialer) = server("").await;
    let source = short_lived(&["one", "bad", "bad", "bad", "two"]);
    let reconnector = Reconnector::new(dialer.secret_source(source).back_off(ms(100), ms(100)));
    let mut status = reconnector.status();
    let (_task, mut runs) = spawn(reconnector);
    let (_one, (mut stream, finish)) = (opened(&mut clients).await, runs.recv().await.unwrap());
    assert!(!status.borrow().is_connected(), "the broker's open has not been read");
    stream.read_exact(&mut [0; OPENING.len()]).await.unwrap();
    let since = status.wait_for(Status::is_connected).await.unwrap().since();

    status.wait_for(|status| status.last_error().is_some()).await.unwrap();
    assert!(!finish.is_cancelled(), "a refused login has ended the old connection");
    let two = clients.accept().await.unwrap();
    assert_eq!(two.negotiated().identity().unwrap().user(), Some("two"));
    runs.recv().await.unwrap();
    assert!(finish.is_cancelled() && status.borrow().since() == since);
}

#[tokio::test]
async fn dropping_the_loop_closes_the_stream_and_tells_the_work() {
    let (mut clients, dialer) = server("").await;
    let reconnector = Reconnector::new(dialer);
    let status = reconnector.status();
    let (task, mut runs) = spawn(reconnector);
    let mut far = clients.accept().await.unwrap().into_stream();
    let (mut stream, finish) = runs.recv().await.unwrap();
    assert_eq!(stream.url().idle_timeout(), Some(ms(10_000)));
    let reader = tokio::spawn(async move { stream.read_u8().await });
    sleep(ms(20)).await;

    task.abort();
    assert_says(reader.await.unwrap().unwrap_err(), "has closed this connection");
    assert!(
        far.read_u8().await.is_err() && finish.is_cancelled() && !status.borrow().is_connected()
    );
}

#[tokio::test]
async fn a_stop_lets_fe2o3_close_the_connection() {
    let ((mut clients, dialer), stop) = (server("").await, CancellationToken::new());
    let reconnector = Reconnector::new(dialer).stop_on(stop.clone().cancelled_owned());
    let task = tokio::spawn(reconnector.run_stream(async |stream, finish| {
        let builder = fe2o3_amqp::Connection::builder().container_id("service");
        let _closes_when_dropped = builder.open_with_stream(stream).await?;
        finish.cancelled().await;
        Ok::<_, fe2o3_amqp::connection::OpenError>(())
    }));
    let far = options().listen(clients.accept().await.unwrap().into_stream()).await.unwrap();
    stop.cancel();
    far.monitor().closed().await.unwrap();
    task.await.unwrap().unwrap();
}

#[tokio::test]
async fn our_own_connection_comes_back_after_any_close_and_hands_over() {
    let (mut clients, dialer) = server("").await;
    let reconnector = Reconnector::new(dialer.secret_source(short_lived(&["one", "two"])));
    let status = reconnector.status();
    tokio::spawn(async move {
        let run = reconnector.run_connection(options, async |connection, finish| {
            finish.cancelled().await;
            connection.close().await
        });
        run.await
    });
    let broker = ConnectionOptions::new("broker");
    let mut next = async || broker.listen(clients.accept().await.unwrap().into_stream()).await;
    let first = next().await.unwrap();
    assert_eq!(first.peer_open().unwrap().idle_timeout(), Some(ms(10_000)));
    until("it is connected", || status.borrow().is_connected()).await;
    first.close_with(ErrorCondition::new("amqp:not-found")).await.unwrap();

    let (old, _new) = (next().await.unwrap(), next().await.unwrap());
    old.monitor().closed().await.unwrap();
    let error = status.borrow().last_error().unwrap().downcast_ref::<ConnectionError>().cloned();
    assert_says(error.unwrap(), "amqp:not-found");
}

#[tokio::test]
async fn a_host_that_fails_each_connection_or_refuses_each_login_is_left_for_the_next() {
    for refuses_login in [false, true] {
        let logins = AtomicUsize::new(0);
        let faulty = SaslAcceptor::new(AnonymousServer::new()).map_identity(move |identity, _| {
            let is_refused = refuses_login && logins.fetch_add(1, SeqCst) > 0;
            async move {
                if is_refused { Err(MechanismError::wrong_credentials()) } else { Ok(identity) }
            }
        });
        let ((a, first), (b, second)) = (bind().await, bind().await);
        let mut faulty = Listener::new(faulty).listen(a);
        let mut healthy = Listener::new(SaslAcceptor::new(AnonymousServer::new())).listen(b);
        let dialer = dialer(format!("amqp://{first},{second}")).back_off(ms(10), ms(10));
        tokio::spawn(
            Reconnector::new(dialer)
                .run_stream(async |mut stream, _| stream.read_u8().await.map(drop)),
        );

        let client = faulty.accept().await.unwrap();
        if refuses_login {
            // After a connection that has lasted, the first host is tried first again.
            sleep(ms(50)).await;
            skip(ms(11_000)).await;
        }
        drop(client);
        timeout(ms(20_000), healthy.accept()).await.unwrap().unwrap();
    }
}
