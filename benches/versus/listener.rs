//! A listener under a storm of good clients, and under a guesser. Linux only, for its many loopback
//! addresses, and it needs 10,000 descriptors.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    listen::Listener,
    mechanism::{Identity, Plain, PlainServer},
};
use tokio::{
    net::TcpSocket,
    runtime::Runtime,
    sync::Semaphore,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{Figures, listener, support};

/// From 127.0.1.`host`. Says whether it got in.
async fn log_in(host: u8, at: SocketAddr, connector: &SaslConnector) -> bool {
    let socket = TcpSocket::new_v4().expect("too few descriptors: see `ulimit -n`");
    socket.bind(([127, 0, 1, host], 0).into()).unwrap();
    let Ok(tcp) = socket.connect(at).await else { return false };
    connector.connect(tcp).await.is_ok()
}

pub fn storm() -> Figures {
    const CAP: usize = 400;
    const CROWD: usize = 10 * CAP;
    const WORKERS: usize = 50;
    const CHECK: Duration = Duration::from_millis(100);

    let workers = Arc::new(Semaphore::new(WORKERS));
    // Like a real directory, it finishes a check that nobody waits for any more.
    let directory = PlainServer::new(move |_| {
        let workers = workers.clone();
        async move {
            let worker = workers.acquire_owned().await.unwrap();
            tokio::spawn(async move { drop((sleep(CHECK).await, worker)) }).await.unwrap();
            Ok(Identity::new("alice"))
        }
    });
    let settings = Listener::new(SaslAcceptor::new(directory));
    let settings = settings.max_pending(CAP).max_pending_per_source(CAP / 4);
    let time = Runtime::new().unwrap().block_on(async {
        let mut clients = settings.listen(listener().await);
        let (at, start, mut crowd) =
            (clients.local_addr().unwrap(), Instant::now(), JoinSet::new());
        for n in 0..CROWD {
            crowd.spawn(async move {
                while !log_in(1 + (n % 40) as u8, at, &support::connector()).await {
                    sleep(Duration::from_millis(250)).await;
                }
            });
        }
        for _ in 0..CROWD {
            clients.accept().await.unwrap();
        }
        start.elapsed()
    });
    let least = CHECK * (CROWD / WORKERS) as u32;
    println!("storm_goodput: {CROWD} clients in {time:.2?}; the directory needs {least:?}");
    vec![("storm_goodput", least.div_duration_f64(time))]
}

pub fn guesses() -> Figures {
    const SPAN: Duration = Duration::from_secs(10);

    let rate = |patience: Duration| {
        Runtime::new().unwrap().block_on(async {
            let clients = Listener::new(support::acceptor()).listen(listener().await);
            let (at, monitor) = (clients.local_addr().unwrap(), clients.monitor());
            let mut guessers = JoinSet::new();
            for n in 0..2000 {
                guessers.spawn(async move {
                    let guess = SaslConnector::new(Plain::new("alice", "guess"));
                    sleep(Duration::from_micros(500 * n)).await;
                    loop {
                        let _ = timeout(patience, log_in(200, at, &guess)).await;
                        sleep(Duration::from_secs(1)).await;
                    }
                });
            }
            sleep(Duration::from_secs(3)).await;
            let before = monitor.counters().refused;
            sleep(SPAN).await;
            (monitor.counters().refused - before) as f64 / SPAN.as_secs_f64()
        })
    };
    let (hasty, patient) = (rate(Duration::from_millis(50)), rate(Duration::from_secs(60)));
    println!("guesses_a_second: {hasty} if each waits 50 ms, {patient} if it waits for its answer");
    vec![("guesses_a_second", hasty.max(patient))]
}
