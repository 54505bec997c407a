//! AMQP over WebSocket (OASIS, AMQP WebSocket Binding 1.0): messages as a byte stream.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::{
    Error as WsError, Message,
    error::{CapacityError, ProtocolError},
    protocol::{CloseFrame, Role, WebSocketConfig, WebSocketContext, frame::coding::CloseCode},
};

use self::polled::Polled;
use crate::{codec::ProtocolHeader, text::Escaped};

#[cfg(feature = "listen")]
mod accept;
#[cfg(feature = "dial-lite")]
mod connect;
mod head;
mod polled;

#[cfg(feature = "listen")]
pub(crate) use accept::{Request, Upgrade};

/// The largest message that we send.
const CHUNK: usize = 64 * 1024;
/// The same for a client that has not logged in.
const SMALL_CHUNK: usize = 2 * 1024;

/// On tungstenite's protocol state, since its Tokio stream cannot change limits after a login.
pub(crate) struct WebSocket<S> {
    io: S,
    protocol: WebSocketContext,
    /// The rest of the last message.
    unread: Bytes,
    /// A close or an error has been read.
    ended: bool,
    /// The SASL header has gone, and the AMQP header may be pipelined behind its frames.
    header_is_due: bool,
    /// The task whose write is waiting for `io`.
    writer: Option<Waker>,
}

impl<S> WebSocket<S> {
    /// On a stream whose handshake is done.
    fn new(io: S, role: Role, max_message_size: usize) -> Self {
        let mut config = WebSocketConfig::default().read_buffer_size(8 * 1024);
        set_limits(&mut config, max_message_size, SMALL_CHUNK);
        let protocol = WebSocketContext::new(role, Some(config));
        Self {
            io,
            protocol,
            unread: Bytes::new(),
            ended: false,
            header_is_due: false,
            writer: None,
        }
    }

    /// Gives a peer that is no stranger the buffers for full speed.
    pub(crate) fn widen(&mut self, max_message_size: usize) {
        self.protocol.set_config(|config| set_limits(config, max_message_size, CHUNK));
    }

    pub(crate) fn get_ref(&self) -> &S {
        &self.io
    }

    pub(crate) fn get_mut(&mut self) -> &mut S {
        &mut self.io
    }

    /// How much of `bytes` goes into the next message. The binding gives a protocol header its own.
    fn message_size(&self, bytes: &[u8]) -> usize {
        let header = ProtocolHeader::AMQP.to_bytes();
        let limit = bytes.len().min(self.protocol.get_config().write_buffer_size);
        if bytes.starts_with(b"AMQP") {
            return limit.min(header.len());
        }
        if !self.header_is_due {
            return limit;
        }
        bytes.windows(header.len()).take(limit).position(|it| it == header).unwrap_or(limit)
    }

    /// Runs a writer's call, which cannot finish until `io` takes more if it is pending.
    fn poll_writing(
        &mut self,
        cx: &mut Context<'_>,
        call: impl FnOnce(&mut WebSocketContext, &mut Polled<'_, S>) -> Result<(), WsError>,
    ) -> Poll<Result<(), WsError>> {
        self.writer = None;
        let mut io =
            Polled { io: &mut self.io, reader: cx.waker(), writer: cx.waker(), is_reading: false };
        match call(&mut self.protocol, &mut io) {
            Err(WsError::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                self.writer = Some(cx.waker().clone());
                Poll::Pending
            }
            result => Poll::Ready(result),
        }
    }
}

fn set_limits(config: &mut WebSocketConfig, max_message_size: usize, chunk: usize) {
    config.max_message_size = Some(max_message_size);
    config.max_frame_size = Some(max_message_size);
    config.write_buffer_size = chunk;
    // Pongs go there too, so a peer that pings and never reads must not make it grow.
    config.max_write_buffer_size = 3 * chunk;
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

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// The next binary message, or `None` at the end.
    fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Option<Bytes>>> {
        // Reading writes pongs. A writer that waits must keep its wake-up, and will send them.
        let writer = self.writer.as_ref().unwrap_or(cx.waker());
        let mut io = Polled { io: &mut self.io, reader: cx.waker(), writer, is_reading: true };
        Poll::Ready(loop {
            match self.protocol.read(&mut io) {
                Ok(Message::Binary(bytes)) => break Ok(Some(bytes)),
                Ok(Message::Text(_)) => break Err(invalid(NOT_BINARY)),
                Ok(Message::Close(close)) => {
                    // RFC 6455, section 5.5.1. A peer that has stopped reading is not waited for.
                    let _ = self.protocol.flush(&mut io);
                    let normal = [CloseCode::Normal, CloseCode::Away];
                    match close.filter(|close| !normal.contains(&close.code)) {
                        Some(close) => break Err(closed_with(&close)),
                        None => break Ok(None),
                    }
                }
                Ok(_) => {}
                Err(WsError::Io(error)) if error.kind() == io::ErrorKind::WouldBlock => {
                    return Poll::Pending;
                }
                // AMQP has its own close, so a WebSocket that is cut short hides nothing.
                Err(
                    WsError::ConnectionClosed
                    | WsError::AlreadyClosed
                    | WsError::Protocol(ProtocolError::ResetWithoutClosingHandshake),
                ) => break Ok(None),
                Err(error) => break Err(to_io(error)),
            }
        })
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for WebSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread.is_empty() && !self.ended {
            let message = ready!(self.poll_message(cx));
            self.ended = !matches!(message, Ok(Some(_)));
            self.unread = message?.unwrap_or_default();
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
        let n = self.message_size(buf);
        loop {
            let message = Message::Binary(Bytes::copy_from_slice(&buf[..n]));
            match self.poll_writing(cx, |protocol, io| protocol.write(io, message)) {
                Poll::Ready(Err(WsError::WriteBufferFull(_))) => {
                    ready!(self.as_mut().poll_flush(cx))?;
                }
                Poll::Ready(Err(error)) => return Poll::Ready(Err(to_io(error))),
                // Even if it is pending, the message has been taken.
                _ => {
                    if let Some(id) = buf.strip_prefix(b"AMQP").and_then(<[u8]>::first) {
                        self.header_is_due = *id == ProtocolHeader::SASL.id();
                    }
                    return Poll::Ready(Ok(n));
                }
            }
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match ready!(self.poll_writing(cx, |protocol, io| protocol.flush(io))) {
            Ok(()) | Err(WsError::ConnectionClosed) => Poll::Ready(Ok(())),
            Err(error) => Poll::Ready(Err(to_io(error))),
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        match ready!(self.poll_writing(cx, |protocol, io| protocol.close(io, None))) {
            Ok(()) | Err(WsError::ConnectionClosed | WsError::AlreadyClosed) => {
                Pin::new(&mut self.io).poll_shutdown(cx)
            }
            Err(error) => Poll::Ready(Err(to_io(error))),
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn a_ping_that_cannot_be_answered_loses_nothing() {
        let (near, mut far) = duplex(64);
        far.write_all(b"\x89\0\x82\x02ab\x89\0\x82\x01c").await.unwrap();
        drop(far);
        let (mut websocket, mut received) = (WebSocket::new(near, Role::Client, 99), Vec::new());
        websocket.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, b"abc");
        assert!(websocket.write_all(b"d").await.and(websocket.flush().await).is_err());
    }
}
