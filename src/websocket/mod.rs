//! AMQP over WebSocket (OASIS, AMQP WebSocket Binding 1.0): the handshake in both roles, and the
//! messages as a byte stream.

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
        http::{HeaderValue, header::SEC_WEBSOCKET_PROTOCOL},
        protocol::{WebSocketConfig, frame::coding::CloseCode},
    },
};

use crate::{Error, Step, text::Escaped};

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
    /// Asks the server for `url`, whose scheme has no effect.
    #[cfg(feature = "dial-no-provider")]
    pub(crate) async fn connect(io: S, url: &str, max_message_size: usize) -> Result<Self, Error> {
        use tokio_tungstenite::tungstenite::client::IntoClientRequest;

        let mut request = url
            .into_client_request()
            .map_err(|_| Error::invalid("URL", "the path has a character to percent-encode"))?;
        // Some servers take the first, whatever it is.
        let azure = request.uri().path().starts_with("/$servicebus");
        let offer = if azure { "AMQPWSB10, amqp" } else { "amqp, AMQPWSB10" };
        request.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(offer));
        let connecting =
            tokio_tungstenite::client_async_with_config(request, io, config(max_message_size));
        match connecting.await {
            Ok((socket, _)) => Ok(Self::new(socket)),
            Err(WsError::Http(answer)) => Err(Error::http(Step::WebSocket, answer.status().into())),
            Err(error) => Err(failed_handshake(error)),
        }
    }

    /// Answers a client's request for any path.
    #[cfg(feature = "listen")]
    pub(crate) async fn accept(io: S, max_message_size: usize) -> Result<Self, Error> {
        use tokio_tungstenite::tungstenite::{
            handshake::server::{ErrorResponse, Request, Response},
            http::StatusCode,
        };

        const NO_SUBPROTOCOL: &str = "the client asks for neither subprotocol, amqp or AMQPWSB10";

        let choose = |request: &Request, mut response: Response| {
            let lists = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter();
            let mut asked = lists.filter_map(|list| list.to_str().ok()).flat_map(|l| l.split(','));
            let known = |name: &str| ["amqp", "AMQPWSB10"].into_iter().find(|&k| k == name.trim());
            let Some(chosen) = asked.find_map(known) else {
                let mut refusal = ErrorResponse::new(Some(NO_SUBPROTOCOL.into()));
                *refusal.status_mut() = StatusCode::BAD_REQUEST;
                return Err(refusal);
            };
            response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(chosen));
            Ok(response)
        };
        let accepting =
            tokio_tungstenite::accept_hdr_async_with_config(io, choose, config(max_message_size));
        match accepting.await {
            Ok(socket) => Ok(Self::new(socket)),
            Err(WsError::Http(_)) => {
                Err(Error::Io { step: Step::WebSocket, cause: invalid(NO_SUBPROTOCOL) })
            }
            Err(error) => Err(failed_handshake(error)),
        }
    }

    fn new(socket: WebSocketStream<S>) -> Self {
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

fn config(max_message_size: usize) -> Option<WebSocketConfig> {
    let config = WebSocketConfig::default()
        .read_buffer_size(8 * 1024)
        .write_buffer_size(CHUNK)
        // Pongs go there too, so a peer that pings and never reads must not make it grow.
        .max_write_buffer_size(4 * CHUNK)
        .max_message_size(Some(max_message_size))
        .max_frame_size(Some(max_message_size));
    Some(config)
}

fn failed_handshake(error: WsError) -> Error {
    let cause = match error {
        WsError::Protocol(ProtocolError::HandshakeIncomplete) => {
            io::ErrorKind::UnexpectedEof.into()
        }
        WsError::Protocol(ProtocolError::HttparseError(_)) => {
            invalid("the peer does not speak HTTP: check the port, and whether it is ws or wss")
        }
        WsError::Protocol(ProtocolError::SecWebSocketSubProtocolError(_)) => {
            invalid("the server took neither subprotocol, amqp or AMQPWSB10: check the path")
        }
        error => to_io(error),
    };
    Error::transport(Step::WebSocket, false, cause)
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
                    let (code, reason) = (close.code, Escaped(close.reason));
                    let text = format!("the peer closed the WebSocket with code {code} {reason:?}");
                    return Poll::Ready(Err(io::Error::other(text)));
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
