//! The async runtime that we pass to lapin.

use std::{
    future::{Ready, ready},
    io::{self, Read, Write},
    net::SocketAddr,
    time::{Duration, Instant},
};

use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures::{AsyncRead, AsyncWrite, Stream, future::Either};
use tokio_util::compat::Compat;

use super::stream::LapinStream;
use crate::amqp091::HandOver;

pub(super) type Socket = Compat<HandOver<LapinStream>>;

pub(super) fn runtime() -> Runtime<RuntimeParts<Tokio, LapinReactor>> {
    Runtime::new(RuntimeParts::new(Tokio::current(), LapinReactor(Tokio::current())))
}

/// Tokio's reactor with our own stream type. lapin takes the type of its socket from its reactor.
#[derive(Clone, Debug)]
pub(super) struct LapinReactor(Tokio);

// `register` needs these traits as bounds, and async-rs does not export them.
#[cfg(unix)]
use std::os::fd::{AsFd as AsHandle, AsRawFd as AsRawHandle};
#[cfg(windows)]
use std::os::windows::io::{AsRawSocket as AsRawHandle, AsSocket as AsHandle};

impl Reactor for LapinReactor {
    type TcpStream = Socket;
    type Sleep = Either<Ready<()>, <Tokio as Reactor>::Sleep>;

    fn tcp_connect_addr(
        &self,
        _: SocketAddr,
    ) -> impl Future<Output = io::Result<Socket>> + Send + 'static {
        // Only the dialer makes sockets.
        ready(Err(io::ErrorKind::Unsupported.into()))
    }

    fn register<H: Read + Write + AsHandle + AsRawHandle + Send + 'static>(
        &self,
        socket: H,
    ) -> io::Result<impl AsyncRead + AsyncWrite + Send + Unpin + 'static> {
        self.0.register(socket)
    }

    fn sleep(&self, duration: Duration) -> Self::Sleep {
        // lapin retries with a zero delay even after the runtime has shut down, when making a Tokio
        // timer would panic.
        if duration.is_zero() {
            Either::Left(ready(()))
        } else {
            Either::Right(self.0.sleep(duration))
        }
    }

    fn interval(&self, duration: Duration) -> impl Stream<Item = Instant> + Send + 'static {
        self.0.interval(duration)
    }
}
