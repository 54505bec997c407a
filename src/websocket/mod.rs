//! AMQP over WebSocket (OASIS, AMQP WebSocket Binding 1.0): messages as a byte stream.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Error as WsError, Message,
        error::{CapacityError, ProtocolError},
        protocol::{CloseFrame, Role, WebSocketConfig, frame::coding::CloseCode},
    },
};

use crate::text::Escaped;

mod handshake;

/// The largest message that we send.
const CHUNK: usize = 64 * 1024;

pub(crate) struct WebSocket<S> {
    socket: WebSocketStream<S>,
    /// The rest of the last message.
    unread: Bytes,
    // The stream's own getters have bounds on `S`, which those of `Transport` do not.
    get_ref: fn(&WebSocketStream<S>) -> &S,
    get_mut: fn(&mut WebSocketStream<S>) -> &mut S,
}

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// On a stream whose handshake is done.
    async fn new(io: S, role: Role, max_message_size: usize) -> Self {
        let config = WebSocketConfig::default()
            .read_buffer_size(8 * 1024)
            .write_buffer_size(CHUNK)
            // Pongs go there too, so a peer that pings and never reads must not make it grow.
            .max_write_buffer_size(4 * CHUNK)
            .max_message_size(Some(max_message_size))
            .max_frame_size(Some(max_message_size));
        let socket = WebSocketStream::from_raw_socket(io, role, Some(config)).await;
        let (get_ref, get_mut) = (WebSocketStream::get_ref, WebSocketStream::get_mut);
        Self { socket, unread: Bytes::new(), get_ref, get_mut }
    }
}

impl<S> WebSocket<S> {
    pub(crate) fn get_ref(&self) -> &S {
        (self.get_ref)(&self.socket)
    }

    pub(crate) fn get_mut(&mut self) -> &mut S {
        (self.get_mut)(&mut self.socket)
    }
}

fn invalid(reason: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason.to_string())
}

fn to_io(error: WsError) -> io::Error {
    match error {
        WsError::Io(cause) => cause,
        WsError::ConnectionClosed
        | WsError::AlreadyClosed
        | WsError::Protocol(ProtocolError::SendAfterClosing) => io::ErrorKind::BrokenPipe.into(),
        WsError::Capacity(CapacityError::MessageTooLong { size, max_size }) => invalid(format!(
            "a WebSocket message of {size} bytes is too large: the limit is {max_size}"
        )),
        // Its text would quote the message.
        WsError::Utf8(_) => invalid(NOT_BINARY),
        error => invalid(error),
    }
}

fn closed_with(close: &CloseFrame) -> io::Error {
    let (code, reason) = (close.code, Escaped(&close.reason));
    let kind = match code {
        CloseCode::Error | CloseCode::Restart | CloseCode::Again => io::ErrorKind::Other,
        CloseCode::Policy => io::ErrorKind::PermissionDenied,
        _ => io::ErrorKind::InvalidData,
    };
    io::Error::new(kind, format!("the peer closed the WebSocket with code {code} {reason:?}"))
}

const NOT_BINARY: &str = "a WebSocket message is text, and AMQP is binary";

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for WebSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() {
            match ready!(self.socket.poll_next_unpin(cx)) {
                Some(Ok(Message::Binary(bytes))) => self.unread = bytes,
                Some(Ok(Message::Text(_))) => return Poll::Ready(Err(invalid(NOT_BINARY))),
                Some(Ok(Message::Close(Some(close))))
                    if !matches!(close.code, CloseCode::Normal | CloseCode::Away) =>
                {
                    return Poll::Ready(Err(closed_with(&close)));
                }
                // AMQP has its own close, so a WebSocket that is cut short hides nothing.
                Some(Ok(Message::Close(_)))
                | Some(Err(WsError::Protocol(ProtocolError::ResetWithoutClosingHandshake)))
                | None => return Poll::Ready(Ok(())),
                Some(Ok(_)) => {}
                Some(Err(error)) => return Poll::Ready(Err(to_io(error))),
            }
        }
        let n = self.unread.len().min(buf.remaining());
        buf.put_slice(&self.unread.split_to(n));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for WebSocket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.socket.poll_ready_unpin(cx)).map_err(to_io)?;
        // The binding gives a protocol header a message of its own.
        let is_header = buf.starts_with(b"AMQP");
        let n = buf.len().min(if is_header { 8 } else { CHUNK });
        let message = Message::Binary(Bytes::copy_from_slice(&buf[..n]));
        Poll::Ready(self.socket.start_send_unpin(message).map(|()| n).map_err(to_io))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.socket.poll_flush_unpin(cx).map_err(to_io)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match ready!(self.socket.poll_close_unpin(cx)) {
            Ok(()) | Err(WsError::AlreadyClosed) => {
                Pin::new(self.socket.get_mut()).poll_shutdown(cx)
            }
            Err(error) => Poll::Ready(Err(to_io(error))),
        }
    }
}
