use std::{
    fmt,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::{TlsStream, rustls::CommonState};
use tokio_util::either::Either;

use crate::{
    mechanism,
    stream::{Replay, delegate_write},
};

/// Bytes can be put back both under TLS and over it.
type Encrypted<T> = Replay<TlsStream<Replay<T>>>;

/// A byte stream over `T`, with or without TLS.
pub struct Transport<T> {
    io: Either<Replay<T>, Box<Encrypted<T>>>,
    context: mechanism::Context,
}

impl<T> Transport<T> {
    /// A transport with no TLS.
    pub fn plain(io: T) -> Self {
        Self::replaying(Replay::new(io))
    }

    pub(super) fn replaying(io: Replay<T>) -> Self {
        Self { io: Either::Left(io), context: mechanism::Context::new() }
    }

    pub(super) fn tls(context: mechanism::Context, io: TlsStream<Replay<T>>) -> Self {
        Self { io: Either::Right(Box::new(Replay::new(io))), context }
    }

    /// Puts back what was read from a transport.
    pub(super) fn flatten(Replay { io: mut this, unread }: Replay<Self>) -> Self {
        let rest = match &mut this.io {
            Either::Left(io) => &mut io.unread,
            Either::Right(io) => &mut io.unread,
        };
        *rest = [unread.as_bytes(), rest.as_bytes()].concat().into();
        this
    }

    /// The channel bindings and the peer's certificate, for `connect_with` or `accept_with`.
    pub fn context(&self) -> mechanism::Context {
        self.context.clone()
    }

    /// The state of the TLS session, such as its version, if there is one.
    pub fn tls_state(&self) -> Option<&CommonState> {
        match &self.io {
            Either::Left(_) => None,
            Either::Right(tls) => Some(tls.io.get_ref().1),
        }
    }

    /// On a server, the name that the client asked for in TLS (SNI).
    pub fn server_name(&self) -> Option<&str> {
        let Either::Right(tls) = &self.io else { return None };
        let TlsStream::Server(stream) = &tls.io else { return None };
        stream.get_ref().1.server_name()
    }

    /// The stream underneath. Reading from it or writing to it breaks this transport.
    pub fn get_mut(&mut self) -> &mut T {
        match &mut self.io {
            Either::Left(plain) => &mut plain.io,
            Either::Right(tls) => &mut tls.io.get_mut().0.io,
        }
    }

    /// The stream underneath.
    pub fn get_ref(&self) -> &T {
        match &self.io {
            Either::Left(plain) => &plain.io,
            Either::Right(tls) => &tls.io.get_ref().0.io,
        }
    }
}

impl<T> fmt::Debug for Transport<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport")
            .field("tls", &self.tls_state().and_then(CommonState::protocol_version))
            .finish_non_exhaustive()
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncRead for Transport<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Transport<T> {
    delegate_write!();
}
