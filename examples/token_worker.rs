//! Publishes to RabbitMQ on one lapin connection, while its token is renewed and its socket is cut.
//!
//! Usage: `token_worker ADDRESS SECRET_FILE QUEUE SECONDS`. It prints each confirmed number.

use std::{env, error::Error, io, time::Duration};

use amqp_sasl::{dial::Dialer, mechanism::SecretSource};
use lapin::{BasicProperties, Channel, ConnectionProperties, options::QueueDeclareOptions};
use tokio::time::{Instant, MissedTickBehavior, interval, timeout_at};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let [address, file, queue, seconds] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: token_worker ADDRESS SECRET_FILE QUEUE SECONDS".into());
    };
    let end = Instant::now() + Duration::try_from_secs_f64(seconds.parse()?)?;

    let dialer = Dialer::new(address.parse()?).secret_source(SecretSource::file(file));
    let dialer =
        dialer.retries(u32::MAX).back_off(Duration::from_millis(250), Duration::from_secs(2));
    let opening = dialer.open_lapin(ConnectionProperties::default().enable_auto_recover());
    let connection = timeout_at(end, opening).await.map_err(|_| "never connected")??;

    let channel = connection.create_channel().await?;
    let durable = QueueDeclareOptions { durable: true, ..Default::default() };
    channel.queue_declare(queue.as_str().into(), durable, Default::default()).await?;
    channel.confirm_select(Default::default()).await?;

    let (mut ticks, mut number) = (interval(Duration::from_millis(100)), 0);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    while ticks.tick().await < end {
        // One that is not confirmed goes again, so the queue may get it twice.
        match timeout_at(end, publish(&channel, queue, number)).await {
            Ok(Ok(true)) => {
                println!("{number}");
                number += 1;
            }
            Ok(Err(error)) if connection.status().errored() => return Err(error.into()),
            _ => {}
        }
    }
    let _ = timeout_at(end + Duration::from_secs(1), connection.close(200, "done".into())).await;
    Ok(())
}

async fn publish(channel: &Channel, queue: &str, number: u64) -> lapin::Result<bool> {
    let (body, persistent) = (number.to_string(), BasicProperties::default().with_delivery_mode(2));
    let sent = channel.basic_publish(
        "".into(),
        queue.into(),
        Default::default(),
        body.as_bytes(),
        persistent,
    );
    Ok(sent.await?.await?.is_ack())
}
