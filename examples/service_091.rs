//! A service on lapin that reconnects after network failures, broker restarts and changes of its
//! secret.
//!
//! Usage: `service_091 ADDRESS SECRET_FILE QUEUE`. If SECRET_FILE holds a password, put the user
//! name in ADDRESS. If it holds a token, give no user name.
//!
//! The service publishes a number every 100 ms and consumes the same queue, until SIGTERM.

use std::{cell::Cell, env, error::Error, io, time::Duration};

use amqp_sasl::{
    dial::{CancellationToken, Dialer, Reconnector},
    mechanism::SecretSource,
};
use futures::TryStreamExt;
use lapin::{
    BasicProperties, Channel, Confirmation, Connection,
    options::{BasicPublishOptions, QueueDeclareOptions},
};
use tokio::signal::unix::{SignalKind, signal};

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let [address, file, queue] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: service_091 ADDRESS SECRET_FILE QUEUE".into());
    };
    let (mut sigterm, number) = (signal(SignalKind::terminate())?, Cell::new(0));

    let dialer = Dialer::new(address.parse()?).secret_source(SecretSource::file(file));
    Reconnector::new(dialer)
        .stop_on(async move { sigterm.recv().await })
        .finish_timeout(Duration::from_secs(2))
        .run_lapin(Default::default(), |connection, finish| {
            work(connection, finish, queue, &number)
        })
        .await?;
    Ok(())
}

/// Runs again on each new connection, so it also sets up the channel and the consumer.
async fn work(
    connection: Connection,
    finish: CancellationToken,
    queue: &str,
    number: &Cell<u64>,
) -> Result {
    let channel = connection.create_channel().await?;
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare(queue.into(), durable, Default::default()).await?;
    channel.confirm_select(Default::default()).await?;
    channel.basic_qos(100, Default::default()).await?;
    tokio::select! {
        biased;
        result = publish(&channel, queue, number) => result,
        result = consume(&channel, queue) => result,
        () = finish.cancelled() => Ok(connection.close(200, "done".into()).await?),
    }
}

/// A number that is not confirmed is sent again, so the queue may get it twice.
async fn publish(channel: &Channel, queue: &str, number: &Cell<u64>) -> Result {
    // Without `mandatory`, RabbitMQ confirms a message for a queue that has been deleted.
    let options = BasicPublishOptions { mandatory: true, ..Default::default() };
    loop {
        let body = number.get().to_string();
        let persistent = BasicProperties::default().with_delivery_mode(2);
        let sent =
            channel.basic_publish("".into(), queue.into(), options, body.as_bytes(), persistent);
        let Confirmation::Ack(None) = sent.await?.await? else {
            return Err("the broker did not take the message".into());
        };
        println!("confirmed {}", number.replace(number.get() + 1));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn consume(channel: &Channel, queue: &str) -> Result {
    let consuming =
        channel.basic_consume(queue.into(), "".into(), Default::default(), Default::default());
    let mut deliveries = consuming.await?;
    while let Some(delivery) = deliveries.try_next().await? {
        println!("received {}", delivery.data.escape_ascii());
        delivery.ack(Default::default()).await?;
    }
    Err("the broker cancelled the consumer".into())
}
