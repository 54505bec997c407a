use std::{
    fmt,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::{TlsStream, rustls::CommonState};

#[cfg(all(feature = "websocket", any(feature = "dial-lite", feature = "listen")))]
use crate::websocket::WebSocket;
use crate::{mechanism, stream::Replay};

/// A byte stream over `T`, with or without TLS. A transport from the dialer or the listener may
/// also use WebSocket.
///
/// If the peer hangs up without a TLS or WebSocket close, reads report a normal end of the stream,
/// as on TCP. AMQP has its own close frame, which tells the layer above whether the end was clean.
/// After such a hang-up, `flush` and `shutdown` still succeed, unless some bytes that you wrote had
/// not been flushed.
pub struct Transport<T> {
    layers: Layers<T>,
    context: mechanism::Context,
    has_unflushed_bytes: bool,
}

/// Each layer is wrapped in `Replay`, so that bytes which were read too early can be put back at
/// any level.
enum Layers<T> {
    Plain(Replay<T>),
    Tls(Box<Replay<TlsStream<Replay<T>>>>),
    #[cfg(all(feature = "websocket", any(feature = "dial-lite", feature = "listen")))]
    WebSocket(Box<Replay<WebSocket<Transport<T>>>>),
}

/// Evaluates `$body` with `$top` as the `Replay` on top of `$layers`.
macro_rules! with_top {
    ($layers:expr, $top:ident => $body:expr) => {
        match $layers {
            Layers::Plain($top) => $body,
            Layers::Tls($top) => $body,
            #[cfg(all(feature = "websocket", any(feature = "dial-lite", feature = "listen")))]
            Layers::WebSocket($top) => $body,
        }
    };
}

impl<T> Transport<T> {
    /// A transport with no TLS.
    pub fn plain(io: T) -> Self {
        Self::replaying(Replay::new(io))
    }

    pub(super) fn replaying(io: Replay<T>) -> Self {
        Self::of(Layers::Plain(io), mechanism::Context::new())
    }

    fn of(layers: Layers<T>, context: mechanism::Context) -> Self {
        Self { layers, context, has_unflushed_bytes: false }
    }

    pub(super) fn tls(context: mechanism::Context, io: TlsStream<Replay<T>>) -> Self {
        Self::of(Layers::Tls(Box::new(Replay::new(io))), context)
    }

    #[cfg(all(feature = "websocket", any(feature = "dial-lite", feature = "listen")))]
    pub(crate) fn websocket(io: WebSocket<Self>) -> Self {
        let context = io.get_ref().context();
        Self::of(Layers::WebSocket(Box::new(Replay::new(io))), context)
    }

    #[cfg(all(feature = "websocket", feature = "listen"))]
    pub(crate) fn websocket_mut(&mut self) -> Option<&mut WebSocket<Self>> {
        let Layers::WebSocket(websocket) = &mut self.layers else { return None };
        Some(&mut websocket.io)
    }

    /// Unwraps a `Replay` of a transport, and moves its unread bytes into that transport.
    pub(super) fn flatten(Replay { io: mut this, unread }: Replay<Self>) -> Self {
        with_top!(&mut this.layers, top => top.put_back(unread.as_bytes()));
        this
    }

    /// Adds a value to the context.
    #[cfg(feature = "dial-lite")]
    pub(crate) fn with_data(self, data: impl std::any::Any + Send + Sync) -> Self {
        Self { context: self.context.with_data(data), ..self }
    }

    /// Replaces the context that came from the TLS session.
    #[cfg(feature = "listen")]
    pub(crate) fn with_context(self, context: mechanism::Context) -> Self {
        Self { context, ..self }
    }

    /// The channel bindings and the peer's certificate, for `connect_with` or `accept_with`.
    pub fn context(&self) -> mechanism::Context {
        self.context.clone()
    }

    fn tls_stream(&self) -> Option<&TlsStream<Replay<T>>> {
        match &self.layers {
            Layers::Plain(_) => None,
            Layers::Tls(tls) => Some(&tls.io),
            #[cfg(all(feature = "websocket", any(feature = "dial-lite", feature = "listen")))]
            Layers::WebSocket(websocket) => websocket.io.get_ref().tls_stream(),
        }
    }

    /// The state of the TLS session, such as its version, if there is one.
    pub fn tls_state(&self) -> Option<&CommonState> {
        Some(self.tls_stream()?.get_ref().1)
    }

    /// On a server, the name that the client asked for in TLS (SNI).
    pub fn server_name(&self) -> Option<&str> {
        let TlsStream::Server(stream) = self.tls_stream()? else { return None };
        stream.get_ref().1.server_name()
    }

    /// The stream underneath. Reading from it or writing to it breaks this transport.
    pub fn get_mut(&mut self) -> &mut T {
        match &mut self.layers {
            Layers::Plain(plain) => &mut plain.io,
            Layers::Tls(tls) => &mut tls.io.get_mut().0.io,
            #[cfg(all(feature = "websocket", any(feature = "dial-lite", feature = "listen")))]
            Layers::WebSocket(websocket) => websocket.io.get_mut().get_mut(),
        }
    }

    /// The stream underneath.
    pub fn get_ref(&self) -> &T {
        match &self.layers {
            Layers::Plain(plain) => &plain.io,
            Layers::Tls(tls) => &tls.io.get_ref().0.io,
            #[cfg(all(feature = "websocket", any(feature = "dial-lite", feature = "listen")))]
            Layers::WebSocket(websocket) => websocket.io.get_ref().get_ref(),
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
        match with_top!(&mut self.layers, top => Pin::new(top).poll_read(cx, buf)) {
            // rustls reports a hang-up without `close_notify` as `UnexpectedEof`. Treat it as a
            // normal end.
            Poll::Ready(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
                Poll::Ready(Ok(()))
            }
            read => read,
        }
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Transport<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.has_unflushed_bytes = true;
        with_top!(&mut self.layers, top => Pin::new(top).poll_write(cx, buf))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.has_unflushed_bytes = true;
        with_top!(&mut self.layers, top => Pin::new(top).poll_write_vectored(cx, bufs))
    }

    fn is_write_vectored(&self) -> bool {
        with_top!(&self.layers, top => top.is_write_vectored())
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = ready!(with_top!(&mut self.layers, top => Pin::new(top).poll_flush(cx)));
        if !self.has_unflushed_bytes {
            return Poll::Ready(flushed.or_else(ignore_hang_up));
        }
        self.has_unflushed_bytes = flushed.is_err();
        Poll::Ready(flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.has_unflushed_bytes {
            ready!(self.as_mut().poll_flush(cx))?;
        }
        let shut_down = with_top!(&mut self.layers, top => Pin::new(top).poll_shutdown(cx));
        shut_down.map(|result| result.or_else(ignore_hang_up))
    }
}

fn ignore_hang_up(error: io::Error) -> io::Result<()> {
    use io::ErrorKind::{BrokenPipe, ConnectionAborted, ConnectionReset, NotConnected};

    match error.kind() {
        BrokenPipe | ConnectionAborted | ConnectionReset | NotConnected => Ok(()),
        _ => Err(error),
    }
}
