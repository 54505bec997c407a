//! The runtime that lapin is given.

use std::{
    io::{self, Read, Write},
    net::SocketAddr,
    time::{Duration, Instant},
};

use async_rs::{Runtime, Tokio, traits::Reactor, util::RuntimeParts};
use futures::{AsyncRead, AsyncWrite, Stream};
use tokio_util::compat::Compat;

use crate::{amqp091::HandOver, dial::steps::Io};

pub(super) type Socket = Compat<HandOver<Io>>;

pub(super) fn runtime() -> Runtime<RuntimeParts<Tokio, OverSocket>> {
    Runtime::new(RuntimeParts::new(Tokio::current(), OverSocket(Tokio::current())))
}

/// Tokio's reactor, but for the type of its stream, which is where lapin takes that from.
#[derive(Clone, Debug)]
pub(super) struct OverSocket(Tokio);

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
