//! lapin publishes and consumes through RabbitMQ, logged in by this crate.
//!
//! Usage: `lapin HOST:PORT USER PASSWORD`

use std::{
    env,
    error::Error,
    io::{self, Read, Write},
    net::SocketAddr,
    time::{Duration, Instant},
};

use amqp_sasl::{
    SaslConnector,
    amqp091::{Connector, HandOver},
    mechanism::{AmqPlain, Context},
};
use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures::{Stream, StreamExt};
use lapin::{Connection, tcp::AsyncTcpStream, uri::AMQPUri};
use tokio::{net::TcpStream, runtime::Handle};
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

const QUEUE: &str = "lapin-example";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [address, user, password] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: lapin HOST:PORT USER PASSWORD".into());
    };
    let address: SocketAddr = address.parse()?;
    let connector = Connector::new(SaslConnector::new(AmqPlain::new(user, password)));
    let runtime = Runtime::new(RuntimeParts::new(
        Tokio::current(),
        LogIn(Tokio::current(), connector, Handle::current()),
    ));
    let connect = async move |_, runtime: Runtime<_>| {
        Ok(AsyncTcpStream::Plain(runtime.tcp_connect_addr(address).await?))
    };
    // The URI gives lapin the virtual host. Its credentials are never sent.
    let connection =
        Connection::connector(AMQPUri::default(), runtime, connect, Default::default()).await?;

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

    // RabbitMQ reports this only to clients that declared `consumer_cancel_notify`.
    channel.queue_delete(QUEUE.into(), Default::default()).await?;
    tokio::time::timeout(Duration::from_secs(10), consumer.next()).await?;
    println!("the broker cancelled the consumer");
    Ok(connection.close(200, "done".into()).await?)
}

/// lapin takes its stream's type from its reactor. This is Tokio's, with a login on connecting.
#[derive(Clone, Debug)]
struct LogIn(Tokio, Connector, Handle);

impl Reactor for LogIn {
    type TcpStream = Compat<HandOver<TcpStream>>;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn tcp_connect_addr(
        &self,
        address: SocketAddr,
    ) -> impl Future<Output = io::Result<Self::TcpStream>> + Send + 'static {
        let connector = self.1.clone();
        // lapin connects from a thread of its own, so the work goes to the runtime.
        let handle = self.2.clone();
        async move {
            let hand_over = async move {
                Ok(connector
                    .hand_over(TcpStream::connect(address).await?, Context::new())
                    .await?
                    .compat())
            };
            handle.spawn(hand_over).await?
        }
    }

    fn register<H: Read + Write + std::os::fd::AsFd + std::os::fd::AsRawFd + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl futures::AsyncRead + futures::AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, duration: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(duration)
    }
}
