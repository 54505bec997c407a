//! A service on fe2o3-amqp that reconnects after network failures, broker restarts and changes of
//! its secret.
//!
//! Usage: `service_10 ADDRESS SECRET_FILE QUEUE`. If SECRET_FILE holds a password, put the user
//! name in ADDRESS. If it holds a token, give no user name. QUEUE names the queue in the broker's
//! syntax, such as RabbitMQ's `/queues/NAME`.
//!
//! The service publishes a number every 100 ms and consumes the same queue, until SIGTERM.

use std::{cell::Cell, env, error::Error, io, time::Duration};

use amqp_sasl::{
    dial::{CancellationToken, Dialer, Reconnector, WatchedStream},
    mechanism::SecretSource,
};
use fe2o3_amqp::{
    Connection, Receiver, Sender, Session,
    types::messaging::{Header, Message, Source, Target},
};
use tokio::signal::unix::{SignalKind, signal};
use uuid::Uuid;

type Result<T = ()> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let [address, file, queue] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: service_10 ADDRESS SECRET_FILE QUEUE".into());
    };
    let (mut sigterm, number) = (signal(SignalKind::terminate())?, Cell::new(0));

    let dialer = Dialer::new(address.parse()?).secret_source(SecretSource::file(file));
    let service = Reconnector::new(dialer).finish_timeout(Duration::from_secs(2));
    let service = service.stop_on(async move { sigterm.recv().await });
    Ok(service.run_stream(|stream, finish| work(stream, finish, queue, &number)).await?)
}

/// Runs again on each new stream, so it also sets up the session and the links.
async fn work(
    stream: WatchedStream,
    finish: CancellationToken,
    queue: &str,
    number: &Cell<u64>,
) -> Result {
    let (hostname, idle) = (stream.url().open_hostname(), stream.url().idle_timeout());
    // ActiveMQ refuses a container id that is in use, also by a connection that has been cut.
    let builder = Connection::builder().container_id(Uuid::new_v4()).hostname(&*hostname);
    // fe2o3-amqp announces half of what it is given.
    let builder = builder.idle_time_out(2 * u32::try_from(idle.unwrap_or_default().as_millis())?);
    let mut connection = builder.open_with_stream(stream).await?;

    // Without the capability `queue`, Artemis would create a new address as a topic.
    let source = Source::builder().address(queue).capabilities(vec!["queue".into()]).build();
    let target = Target::builder().address(queue).capabilities(vec!["queue".into()]).build();
    let mut session = Session::begin(&mut connection).await?;
    let mut receiver = Receiver::builder().name("in").source(source).attach(&mut session).await?;
    for durable in [true, false] {
        let builder = Sender::builder().name(Uuid::new_v4()).target(target.clone());
        let mut sender = builder.attach(&mut session).await?;
        let result = tokio::select! {
            biased;
            result = publish(&mut sender, number, durable) => result,
            result = consume(&mut receiver) => result,
            () = finish.cancelled() => Ok(()),
        };
        match result {
            // Broker-J closes the link on a durable message if its store is in memory.
            Err(error) if durable && error.to_string().contains("Non-durable message store") => {
                eprintln!("the broker has no durable store, so a restart will lose messages");
            }
            result => {
                result?;
                sender.close().await?;
                break;
            }
        }
    }
    receiver.close().await?;
    session.end().await?;
    Ok(connection.close().await?)
}

/// A number that is not confirmed is sent again, so the queue may get it twice.
async fn publish(sender: &mut Sender, number: &Cell<u64>, durable: bool) -> Result {
    loop {
        let header = Header { durable, ..Default::default() };
        let message = Message::builder().header(header).value(number.get()).build();
        if !sender.send(message).await?.is_accepted() {
            return Err("the broker did not take the message".into());
        }
        println!("confirmed {}", number.replace(number.get() + 1));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

async fn consume(receiver: &mut Receiver) -> Result {
    loop {
        let delivery = receiver.recv::<u64>().await?;
        println!("received {}", delivery.body());
        receiver.accept(&delivery).await?;
    }
}
