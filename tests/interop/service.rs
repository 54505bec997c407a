//! The reconnecting loop, as RabbitMQ 4 sees it when its secret changes. `outages/` has the faults.

use std::{fs, time::Duration};

use amqp_sasl::{
    dial::{Dialer, Reconnector},
    mechanism::SecretSource,
};

use crate::peers::{address, shell, token, var};

fn broker_log_count(words: &str) -> usize {
    fs::read_to_string(format!("{}/log/rabbitmq4.log", var("DIR"))).unwrap().matches(words).count()
}

/// Runs the loop on lapin until `is_done`, and returns how many connections it made.
async fn connections_until(
    source: SecretSource,
    is_done: impl Fn() -> bool + Send + 'static,
) -> usize {
    let dialer = Dialer::new(format!("amqp://{}", address("RABBITMQ4")).parse().unwrap());
    let reconnector = Reconnector::new(dialer.secret_source(source)).stop_on(async move {
        while !is_done() {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    });
    let (status, mut connections) = (reconnector.status(), 0);
    let run = reconnector.run_lapin(Default::default(), |connection, finish| {
        connections += 1;
        async move {
            finish.cancelled().await;
            connection.close(200, "done".into()).await
        }
    });
    tokio::time::timeout(Duration::from_secs(60), run).await.unwrap().unwrap();
    assert!(status.borrow().last_error().is_none(), "{:?}", status.borrow());
    connections
}

#[tokio::test]
async fn rabbitmq_takes_each_new_token_on_the_same_connection() {
    let updates = || broker_log_count("user 'renewing' updated secret");
    let (before, source) =
        (updates(), SecretSource::new(|| async { Ok(token(6, 0, "renewing").await) }));
    assert_eq!(connections_until(source, move || updates() >= before + 3).await, 1);
}

#[tokio::test]
async fn a_password_under_a_new_name_gets_a_new_connection() {
    shell("for n in 0 1 2; do $PEERS password dynamic-$n pear-$n; done").await;
    let logins = || broker_log_count("user 'dynamic-2' authenticated");
    let (before, issued) = (logins(), std::sync::atomic::AtomicUsize::new(0));
    let source = SecretSource::with_user(move || {
        let n = issued.fetch_add(1, std::sync::atomic::Ordering::SeqCst).min(2);
        let expiry = std::time::SystemTime::now() + Duration::from_secs(6);
        async move { Ok((format!("dynamic-{n}"), format!("pear-{n}"), Some(expiry))) }
    });
    assert!(connections_until(source, move || logins() > before).await >= 2);
    assert_eq!(broker_log_count("user 'dynamic-0' updated secret"), 0);
}
