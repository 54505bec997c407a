//! A connection of the lapin crate, over our stream.

use std::{
    io::{self, Read, Write},
    net::SocketAddr,
    sync::{Mutex, PoisonError},
    time::{Duration, Instant},
};

use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures::{AsyncRead, AsyncWrite, Stream};
use lapin::{Connection, ConnectionProperties, ErrorKind, tcp::AsyncTcpStream, uri::AMQPUri};
use tokio::net::TcpStream;
use tokio_util::compat::{Compat, TokioAsyncReadCompatExt};

use super::{
    Dialer,
    hosts::{Failure, search},
    visit::Visit,
};
use crate::{Error, Step, amqp091::HandOver, error::close_may_pass, tls::Transport};

type Socket = Compat<HandOver<Transport<TcpStream>>>;

impl Dialer {
    /// Connects, logs in by AMQP 0-9-1, and has lapin open the address's virtual host with its
    /// limits. If lapin is set to recover, it does so through this dialer too.
    ///
    /// ```no_run
    /// # async fn f(dialer: amqp_sasl::dial::Dialer) -> lapin::Result<()> {
    /// let connection = dialer.open_lapin(lapin::ConnectionProperties::default()).await?;
    /// let channel = connection.create_channel().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// Ours come as lapin's `IOError`, whose [`io::Error`] wraps an [`Error`].
    pub async fn open_lapin(&self, properties: ConnectionProperties) -> lapin::Result<Connection> {
        search(self, |visit| open(visit, properties.clone())).await
    }
}

async fn open(mut visit: Visit<'_>, properties: ConnectionProperties) -> lapin::Result<Connection> {
    let first = Mutex::new(Some(hand_over(&mut visit).await.map_err(lapin::Error::wrap)?));
    let dialer = visit.dialer.clone();
    // lapin calls this from a thread of its own, inside our runtime's `block_on`.
    let connect = async move |_, _| {
        let first = first.lock().unwrap_or_else(PoisonError::into_inner).take();
        let socket = match first {
            Some(socket) => socket,
            None => search(&dialer, async |mut visit| hand_over(&mut visit).await)
                .await
                .map_err(lapin::Error::wrap)?,
        };
        Ok(AsyncTcpStream::Plain(socket))
    };

    // Its host and credentials go unused.
    let mut uri = AMQPUri::default();
    uri.vhost = visit.host.virtual_host.clone().unwrap_or(uri.vhost);
    uri.query.channel_max = visit.host.channel_max;
    uri.query.frame_max = visit.host.frame_max_091();
    uri.query.heartbeat = visit.host.heartbeat_091();
    let runtime = Runtime::new(RuntimeParts::new(Tokio::current(), OverSocket(Tokio::current())));
    let opened =
        visit.deadline.bound(Connection::connector(uri, runtime, connect, properties)).await;
    opened.unwrap_or_else(|_| Err(Failure::wrap(Error::timeout(Step::Open, visit.deadline))))
}

async fn hand_over(visit: &mut Visit<'_>) -> Result<Socket, Error> {
    let (transport, connector) = visit.reach_091().await?;
    let context = transport.context();
    Ok(connector.hand_over(transport, context).await?.compat())
}

impl Failure for lapin::Error {
    fn wrap(error: Error) -> Self {
        io::Error::from(error).into()
    }

    fn ours(&self) -> Option<&Error> {
        let ErrorKind::IOError(cause) = self.kind() else { return None };
        cause.get_ref()?.downcast_ref()
    }

    fn may_pass(&self) -> bool {
        match (self.ours(), self.kind()) {
            (Some(ours), _) => ours.is_retryable(),
            (None, ErrorKind::ProtocolError(error)) => close_may_pass(error.get_id()),
            (None, _) => self.is_io_error(),
        }
    }
}

/// Tokio's reactor, but for the type of its stream, which is where lapin takes that from.
#[derive(Clone, Debug)]
struct OverSocket(Tokio);

// The bounds of `register`, which async-rs does not export.
#[cfg(unix)]
use std::os::fd::{AsFd as AsHandle, AsRawFd as AsRawHandle};
#[cfg(windows)]
use std::os::windows::io::{AsRawSocket as AsRawHandle, AsSocket as AsHandle};

impl Reactor for OverSocket {
    type TcpStream = Socket;
    type Sleep = <Tokio as Reactor>::Sleep;

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Socket>> + Send + 'static {
        // Only the dialer makes sockets.
        std::future::ready(Err(io::ErrorKind::Unsupported.into()))
    }

    fn register<H: Read + Write + AsHandle + AsRawHandle + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        self.0.sleep(duration)
    }

    fn interval(&self, duration: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(duration)
    }
}
