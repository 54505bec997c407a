//! lapin publishes and consumes through RabbitMQ, over TCP, TLS or WebSocket.
//!
//! Usage: `lapin ADDRESS`, or `lapin HOST:PORT USER PASSWORD`

use std::{env, error::Error, time::Duration};

use amqp_sasl::dial::{Dialer, Url};
use futures::StreamExt;

const QUEUE: &str = "lapin-example";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let url = match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [address] => address.parse()?,
        [place, user, password] => {
            format!("amqp://{user}@{place}").parse::<Url>()?.with_password(password)
        }
        _ => return Err("usage: lapin ADDRESS | lapin HOST:PORT USER PASSWORD".into()),
    };
    let connection = Dialer::new(url).open_lapin(Default::default()).await?;

    let channel = connection.create_channel().await?;
    channel.queue_declare(QUEUE.into(), Default::default(), Default::default()).await?;
    channel
        .basic_publish("".into(), QUEUE.into(), Default::default(), b"hello", Default::default())
        .await?;
    let mut consumer = channel
        .basic_consume(QUEUE.into(), "".into(), Default::default(), Default::default())
        .await?;
    let delivery = consumer.next().await.ok_or("no delivery")??;
    println!("received {}", delivery.data.escape_ascii());

    // Deleting the queue cancels the consumer. RabbitMQ reports that only to clients that declared
    // `consumer_cancel_notify`.
    channel.queue_delete(QUEUE.into(), Default::default()).await?;
    tokio::time::timeout(Duration::from_secs(10), consumer.next()).await?;
    println!("the broker cancelled the consumer");
    Ok(connection.close(200, "done".into()).await?)
}
