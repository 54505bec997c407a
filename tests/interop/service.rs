//! A service on lapin, against RabbitMQ 4, while its credentials change and its socket is cut.

use std::{
    collections::BTreeSet,
    fs,
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use amqp_sasl::dial::Dialer;
use tokio::{io::copy_bidirectional, process::Child, sync::Notify, time::sleep};

use crate::peers::{self, PASSWORD, USER, address, shell, token, var};

const SECOND: Duration = Duration::from_secs(1);

/// `token_worker`, behind a forwarder that counts its connections and can cut them.
struct Worker {
    process: Child,
    queue: String,
    connections: Arc<AtomicUsize>,
    cut: Arc<Notify>,
}

impl Worker {
    async fn start(login: &str, file: &str, seconds: u32) -> Self {
        let (listener, port) = peers::listen().await;
        let (connections, cut) = (Arc::new(AtomicUsize::new(0)), Arc::new(Notify::new()));
        let (count, cutting) = (connections.clone(), cut.clone());
        tokio::spawn(async move {
            while let Ok((mut client, _)) = listener.accept().await {
                count.fetch_add(1, SeqCst);
                let (mut broker, cutting) = (peers::tcp("RABBITMQ4").await, cutting.clone());
                tokio::spawn(async move {
                    tokio::select! {
                        _ = copy_bidirectional(&mut client, &mut broker) => {}
                        () = cutting.notified() => {}
                    }
                });
            }
        });
        let (address, queue) = (format!("amqp://{login}127.0.0.1:{port}"), format!("work-{port}"));
        let mut command = peers::example_command("token_worker");
        command.args([&address, file, &queue, &seconds.to_string()]);
        let process = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        Self { process, queue, connections, cut }
    }

    /// Checks that the queue has every confirmed message. Gives their count, and the log.
    async fn finish(self) -> (usize, String) {
        let output = self.process.wait_with_output().await.unwrap();
        let log = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "{log}");
        let confirmed = String::from_utf8(output.stdout).unwrap();
        let mut missing: BTreeSet<_> = confirmed.lines().collect();

        let url = format!("amqp://{USER}:{PASSWORD}@{}", address("RABBITMQ4"));
        let connection =
            Dialer::new(url.parse().unwrap()).open_lapin(Default::default()).await.unwrap();
        let (channel, queue) = (connection.create_channel().await.unwrap(), self.queue.as_str());
        while let Some(got) = channel.basic_get(queue.into(), Default::default()).await.unwrap() {
            missing.remove(str::from_utf8(&got.data).unwrap());
        }
        channel.queue_delete(queue.into(), Default::default()).await.unwrap();
        assert!(missing.is_empty(), "{missing:?}");
        (confirmed.lines().count(), log)
    }
}

fn save(file: &str, secret: &str) {
    fs::write(format!("{file}.new"), format!("{secret}\n")).unwrap();
    fs::rename(format!("{file}.new"), file).unwrap();
}

fn broker_log() -> String {
    fs::read_to_string(format!("{}/log/rabbitmq4.log", var("DIR"))).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_outlives_its_tokens_and_a_cut() {
    let (file, name) = (format!("{}/token", env!("CARGO_TARGET_TMPDIR")), "token-worker");
    let updates = || broker_log().matches(&format!("user '{name}' updated secret")).count();
    let before = updates();
    save(&file, &token(6, 0, name).await);
    let worker = Worker::start("", &file, 30).await;
    let (connections, cut) = (worker.connections.clone(), worker.cut.clone());
    let rotate = async {
        for turn in 0.. {
            let (token, ()) = tokio::join!(token(6, 0, name), sleep(SECOND));
            save(&file, &token);
            if turn == 10 {
                fs::remove_file(&file).unwrap();
                cut.notify_waiters();
                sleep(SECOND).await;
            }
        }
    };
    let (confirmed, log) = tokio::select! {
        finished = worker.finish() => finished,
        () = rotate => unreachable!(),
    };
    assert_eq!(connections.load(SeqCst), 2, "{log}");
    assert!(confirmed > 200 && !log.contains("refused"), "{confirmed} {log}");
    assert!(updates() - before >= 5 && log.matches("renewed the secret").count() >= 5, "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_that_lags_costs_one_refusal() {
    let file = format!("{}/password", env!("CARGO_TARGET_TMPDIR"));
    shell("$PEERS password rotor first").await;
    save(&file, "first");
    let worker = Worker::start("rotor@", &file, 20).await;
    let connections = worker.connections.clone();
    sleep(2 * SECOND).await;
    shell("$PEERS password rotor second").await;
    worker.cut.notify_waiters();
    sleep(10 * SECOND).await;
    save(&file, "second");

    let (confirmed, log) = worker.finish().await;
    assert_eq!((connections.load(SeqCst), log.matches("ACCESS_REFUSED").count()), (3, 1), "{log}");
    assert!(confirmed > 50, "{confirmed} {log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_worker_on_a_token_outlives_many_cuts() {
    let file = format!("{}/lasting-token", env!("CARGO_TARGET_TMPDIR"));
    save(&file, &token(3600, 0, "often-cut").await);
    let worker = Worker::start("", &file, 20).await;
    for _ in 0..8 {
        sleep(SECOND * 3 / 2).await;
        worker.cut.notify_waiters();
    }
    let connections = worker.connections.clone();
    let (confirmed, log) = worker.finish().await;
    assert!(connections.load(SeqCst) >= 7 && confirmed > 50, "{confirmed} {log}");
}
