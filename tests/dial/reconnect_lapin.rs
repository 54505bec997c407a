//! The reconnecting loop on lapin, through what strands lapin's own recovery.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::SystemTime,
};

use amqp_sasl::{
    SaslConnector, Secret,
    dial::{CancellationToken, Dialer, Reconnector},
    mechanism::{
        BoxFuture, ClientExchange, ClientMechanism, MechanismError, Plain, Properties, SecretSource,
    },
};
use futures::{TryStreamExt, future::join_all};
use lapin::{Connection, ConnectionProperties};
use tokio::{task::JoinSet, time::sleep};

use crate::{
    broker::dialer,
    loopback::*,
    scripted_rabbit::{Answer, Fault, ScriptedRabbit, ms, until},
};

async fn willing() -> ScriptedRabbit {
    ScriptedRabbit::start(|_, _, _| Answer::Yes).await
}

fn quick(rabbit: &ScriptedRabbit, query: &str) -> Dialer {
    dialer(format!("amqp://alice:good@127.0.0.1:{}{query}", rabbit.port)).back_off(ms(20), ms(50))
}

/// Runs the loop in a task, until the result is dropped.
fn spawn<F>(
    dialer: Dialer,
    work: impl Fn(Connection) -> F + Send + 'static,
) -> JoinSet<lapin::Result<()>>
where
    F: Future<Output = lapin::Result<()>> + Send + 'static,
{
    let mut task = JoinSet::new();
    task.spawn(Reconnector::new(dialer).run_lapin(Default::default(), move |it, _| work(it)));
    task
}

/// Declares `queue` and consumes it. It returns `Ok` when the consumer ends, as users' code does.
async fn consume(connection: &Connection, queue: &str) -> lapin::Result<()> {
    let channel = connection.create_channel().await?;
    let queue = channel.queue_declare(queue.into(), Default::default(), Default::default()).await?;
    let (name, (options, arguments)) = (queue.name().clone(), Default::default());
    let mut consumer = channel.basic_consume(name, "tag".into(), options, arguments).await?;
    while consumer.try_next().await?.is_some() {}
    Ok(())
}

async fn consume_jobs(connection: Connection) -> lapin::Result<()> {
    consume(&connection, "jobs").await
}

async fn close_when_asked(connection: Connection, finish: CancellationToken) -> lapin::Result<()> {
    finish.cancelled().await;
    connection.close(200, "done".into()).await
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_consumer_outlasts_hang_ups_right_after_the_open() {
    let service = async |_| {
        let rabbit = ScriptedRabbit::start(|socket, what, _| match (socket, what) {
            (1..=30, "open") => Answer::YesAndHangUp,
            _ => Answer::Yes,
        })
        .await;
        let _service = spawn(quick(&rabbit, ""), consume_jobs);
        until("it consumes", || rabbit.count("consume") == 1).await;
        rabbit.suffer(Fault::Cut);
        until("it consumes again", || rabbit.count("consume") == 2).await;
    };
    join_all((0..8).map(service)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_service_that_opens_a_channel_for_each_message_outlasts_single_cuts() {
    async fn publish(connection: &Connection) -> lapin::Result<()> {
        loop {
            if let Ok(channel) = connection.create_channel().await {
                let (options, properties) = Default::default();
                let _ =
                    channel.basic_publish("".into(), "q".into(), options, b"x", properties).await;
            }
            sleep(ms(15)).await;
        }
    }

    let service = async |_| {
        let rabbit = willing().await;
        let _service = spawn(quick(&rabbit, ""), async |connection| {
            let handlers = join_all((0..3).map(|_| publish(&connection)));
            tokio::select! { result = consume(&connection, "jobs") => result, _ = handlers => Ok(()) }
        });
        for cuts in 0..=6 {
            until("it consumes", || rabbit.count("consume") > cuts).await;
            sleep(ms(300)).await;
            rabbit.suffer(Fault::Cut);
        }
    };
    join_all((0..12).map(service)).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_loop_that_is_dropped_during_an_outage_consumes_no_more() {
    let is_down = Arc::new(AtomicBool::new(false));
    let seen = is_down.clone();
    let script =
        move |_, _: &str, _: &str| if seen.load(SeqCst) { Answer::HangUp } else { Answer::Yes };
    let rabbit = ScriptedRabbit::start(script).await;
    let mut service = spawn(quick(&rabbit, ""), consume_jobs);
    until("it consumes", || rabbit.count("consume") == 1).await;
    is_down.store(true, SeqCst);
    rabbit.suffer(Fault::Cut);
    until("it redials", || rabbit.count("gone") > 3).await;
    service.shutdown().await;
    is_down.store(false, SeqCst);
    sleep(ms(1000)).await;
    assert_eq!((rabbit.open_now(), rabbit.count("consume")), (0, 1));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_consumer_of_a_queue_that_the_broker_named_is_served_after_a_cut() {
    let rabbit = ScriptedRabbit::start(|_, what, queue| match what {
        "declare" if queue.starts_with("amq.") => Answer::CloseChannel(403, "reserved prefix"),
        _ => Answer::Yes,
    })
    .await;
    let _service = spawn(quick(&rabbit, ""), async |connection| consume(&connection, "").await);
    until("it consumes", || rabbit.count("consume") == 1).await;
    rabbit.suffer(Fault::Cut);
    until("it consumes again", || rabbit.details("consume") == ["amq.gen-0", "amq.gen-1"]).await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn a_half_open_socket_is_replaced_under_a_busy_publisher() {
    let rabbit = willing().await;
    let (frozen, freezing) = (CancellationToken::new(), rabbit.clone());
    let _service = spawn(quick(&rabbit, "?heartbeat=1"), move |connection| {
        let (frozen, freezing) = (frozen.clone(), freezing.clone());
        async move {
            let channel = connection.create_channel().await?;
            if !frozen.is_cancelled() {
                frozen.cancel();
                freezing.suffer(Fault::Freeze);
                let publish = |_| {
                    channel.basic_publish(
                        "".into(),
                        "q".into(),
                        Default::default(),
                        &[0; 10_000],
                        Default::default(),
                    )
                };
                join_all((0..2000).map(publish)).await;
            }
            std::future::pending().await
        }
    });
    until("it has a second channel", || rabbit.count("channel") == 2).await;
}

#[tokio::test]
async fn only_a_first_dial_returns_its_lasting_error() {
    const GONE: Answer = Answer::Close(530, "NOT_ALLOWED - vhost / not found");
    const FULL: Answer = Answer::Close(530, "NOT_ALLOWED - user connection limit (1) is reached");

    let rabbit = ScriptedRabbit::start(|socket, what, _| match (socket, what) {
        (0 | 3, "open") => GONE,
        (1, "open") => FULL,
        (4, "declare") => Answer::CloseChannel(403, "ACCESS_REFUSED"),
        _ => Answer::Yes,
    })
    .await;
    let first =
        Reconnector::new(quick(&rabbit, "")).run_lapin(Default::default(), close_when_asked);
    assert_says(first.await.unwrap_err(), "not found");

    let _service = spawn(quick(&rabbit, ""), consume_jobs);
    until("it outlasts the limit", || rabbit.count("consume") == 1).await;
    rabbit.suffer(Fault::Forced);
    until("it outlasts the rest", || rabbit.count("consume") == 2).await;
    assert_eq!((rabbit.count("login"), rabbit.open_now()), (6, 1));
}

#[tokio::test]
async fn lapins_own_recovery_does_not_dial_beside_the_loop() {
    let (rabbit, mut runs) = (willing().await, 0);
    let observer = rabbit.clone();
    let reconnector = Reconnector::new(quick(&rabbit, "")).stop_on(async move {
        for cuts in 0..3 {
            until("it consumes", || observer.count("consume") > cuts).await;
            observer.suffer(Fault::Cut);
        }
        until("it consumes", || observer.count("consume") > 3).await;
    });
    let properties = ConnectionProperties::default().enable_auto_recover();
    let run = reconnector.finish_timeout(ms(0)).run_lapin(properties, |connection, _| {
        runs += 1;
        consume_jobs(connection)
    });
    run.await.unwrap();
    until("all sockets are closed", || rabbit.open_now() == 0).await;
    assert_eq!((runs, rabbit.count("login")), (4, 4));
}

#[tokio::test]
async fn dropping_the_loop_closes_a_connection_that_the_work_has_leaked() {
    let (rabbit, (leak, mut leaked)) = (willing().await, tokio::sync::mpsc::unbounded_channel());
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let before = tasks();
    let mut service = spawn(quick(&rabbit, "?heartbeat=1"), move |connection| {
        leak.send(connection).unwrap();
        std::future::pending()
    });
    let connection = leaked.recv().await.unwrap();
    service.shutdown().await;
    until("it is closed", || rabbit.open_now() == 0 && connection.status().errored()).await;
    drop(connection);
    // lapin's own task ends only when its thread does.
    until("no task is left", || tasks() == before).await;
}

#[tokio::test]
async fn an_address_with_no_heartbeat_gets_one_of_ten_seconds() {
    for (query, heartbeat) in [("", "10"), ("?heartbeat=0", "0"), ("?heartbeat=60", "60")] {
        let rabbit = willing().await;
        let _service = spawn(quick(&rabbit, query), consume_jobs);
        until("it is tuned", || rabbit.details("tune") == [heartbeat]).await;
    }
}

/// Runs the loop until the broker has seen the secret `1`. Returns the logins and the renewals.
async fn until_the_second_secret(with: impl FnOnce(Dialer) -> Dialer) -> [Vec<String>; 2] {
    let rabbit = willing().await;
    let seen = |rabbit: &ScriptedRabbit| ["login", "renew"].map(|what| rabbit.details(what));
    let observer = rabbit.clone();
    let done =
        async move { until("it is sent", || seen(&observer).concat().contains(&"1".into())).await };
    let reconnector = Reconnector::new(with(quick(&rabbit, ""))).stop_on(done);
    reconnector.run_lapin(Default::default(), close_when_asked).await.unwrap();
    seen(&rabbit)
}

/// The secrets `0`, `1` and so on, each good for 2 s.
fn numbered() -> impl Fn() -> (String, SystemTime) {
    let issued = AtomicUsize::new(0);
    move || (issued.fetch_add(1, SeqCst).to_string(), SystemTime::now() + ms(2000))
}

#[tokio::test]
async fn a_new_name_gets_a_new_connection_and_a_new_password_alone_a_renewal() {
    for (is_renamed, expected) in
        [(true, [vec!["0", "1"], vec![]]), (false, [vec!["0"], vec!["1"]])]
    {
        let next = numbered();
        let source = SecretSource::with_user(move || {
            let (secret, expiry) = next();
            let user = if is_renamed { format!("user-{secret}") } else { "user".into() };
            async move { Ok((user, secret, Some(expiry))) }
        });
        assert_eq!(until_the_second_secret(|dialer| dialer.secret_source(source)).await, expected);
    }
}

#[tokio::test]
async fn a_mechanism_of_the_users_own_is_renewed_in_place_only_if_it_says_so() {
    struct Own(Plain, Properties);

    impl ClientMechanism for Own {
        fn name(&self) -> &str {
            self.0.name()
        }

        fn properties(&self) -> Properties {
            self.1
        }

        fn authenticate<'a>(
            &'a self,
            server: ClientExchange<'a>,
        ) -> BoxFuture<'a, Result<(), MechanismError>> {
            self.0.authenticate(server)
        }
    }

    let default = Properties::default();
    for (properties, renewals) in [(default, 0), (default.with_renewable(true), 1)] {
        let next = numbered();
        let source = SecretSource::expiring(move || std::future::ready(Ok(next())));
        let own = source.mechanism(move |secret: Secret| Own(Plain::new("u", secret), properties));
        let [_, renewed] =
            until_the_second_secret(|it| it.connector(SaslConnector::new(own))).await;
        assert_eq!(renewed.len(), renewals);
    }
}

#[tokio::test]
async fn lapins_own_recovery_retries_whatever_fails() {
    let rabbit = ScriptedRabbit::start(|socket, what, _| match (socket, what) {
        (1, "open") => Answer::Close(530, "NOT_ALLOWED - vhost / not found"),
        (2, "login") => Answer::Close(403, "ACCESS_REFUSED"),
        _ => Answer::Yes,
    })
    .await;
    let properties = ConnectionProperties::default().enable_auto_recover();
    let properties = properties.configure_backoff(|back_off| back_off.with_min_delay(ms(10)));
    let _connection = quick(&rabbit, "").open_lapin(properties).await.unwrap();
    sleep(ms(100)).await;
    rabbit.suffer(Fault::Cut);
    until("the password is refused", || rabbit.count("gone") == 3).await;
    skip(ms(5000)).await;
    sleep(ms(200)).await;
    assert_eq!(rabbit.count("open"), 1, "a refused password is sent again too soon");
    skip(ms(5000)).await;
    until("it is back", || rabbit.count("open") == 2).await;
}
