//! The HTTP exchange that opens a WebSocket, in both roles.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::{
    Error as WsError,
    error::ProtocolError,
    http::{HeaderValue, header::SEC_WEBSOCKET_PROTOCOL},
    protocol::Role,
};

use super::{WebSocket, invalid, to_io};
use crate::{Error, Step, codec::Preamble, stream::delegate_write};

const MAX_HEAD: usize = 16 * 1024;
const NOT_HTTP: &str = "the peer does not speak HTTP: check the port, and whether it is ws or wss";

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// Asks the server for `url`, whose scheme has no effect.
    #[cfg(feature = "dial-no-provider")]
    pub(crate) async fn connect(
        mut io: S,
        url: &str,
        max_message_size: usize,
    ) -> Result<Self, Error> {
        use tokio_tungstenite::tungstenite::client::IntoClientRequest;

        let mut request = url
            .into_client_request()
            .map_err(|_| Error::invalid("URL", "the path has a character to percent-encode"))?;
        // Some servers take the first, whatever it is.
        let azure = request.uri().path().starts_with("/$servicebus");
        let offer = if azure { "AMQPWSB10, amqp" } else { "amqp, AMQPWSB10" };
        request.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(offer));
        match tokio_tungstenite::client_async(request, Head::new(&mut io)).await.map(drop) {
            Ok(()) => Ok(Self::new(io, Role::Client, max_message_size).await),
            Err(WsError::Http(answer)) => Err(Error::http(Step::WebSocket, answer.status().into())),
            Err(error) => Err(explain(error)),
        }
    }

    /// Answers a client's request for any path.
    #[cfg(feature = "listen")]
    pub(crate) async fn accept(mut io: S, max_message_size: usize) -> Result<Self, Error> {
        use tokio::{io::AsyncWriteExt, time::timeout};
        use tokio_tungstenite::tungstenite::handshake::server::{Request, Response};

        use crate::login::driver::{LINGER, shut_down};

        const REFUSAL: &[u8] = b"HTTP/1.1 400 Bad Request\r\nSec-WebSocket-Version: 13\r\n\
                                 Content-Length: 0\r\nConnection: close\r\n\r\n";

        let choose = |request: &Request, mut response: Response| {
            let lists = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter();
            let mut asked = lists.filter_map(|list| list.to_str().ok()).flat_map(|l| l.split(','));
            let known = |name: &str| ["amqp", "AMQPWSB10"].into_iter().find(|&k| k == name.trim());
            // tungstenite sends no refusal whose status is the default, 200. We send our own.
            let chosen = asked.find_map(known).ok_or_else(Default::default)?;
            response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(chosen));
            Ok(response)
        };
        let error =
            match tokio_tungstenite::accept_hdr_async(Head::new(&mut io), choose).await.map(drop) {
                Ok(()) => return Ok(Self::new(io, Role::Server, max_message_size).await),
                Err(error) => explain(error),
            };
        let refuse = async {
            let _ = io.write_all(REFUSAL).await;
            shut_down(&mut io).await;
        };
        let _ = timeout(LINGER, refuse).await;
        Err(error)
    }
}

fn explain(error: WsError) -> Error {
    let cause = match error {
        WsError::Protocol(ProtocolError::HttparseError(_)) => invalid(NOT_HTTP),
        WsError::Protocol(ProtocolError::SecWebSocketSubProtocolError(_)) => {
            invalid("the server took neither subprotocol, amqp or AMQPWSB10: check the path")
        }
        WsError::Protocol(ProtocolError::CustomResponseSuccessful) => {
            invalid("the client asks for neither subprotocol, amqp or AMQPWSB10")
        }
        error => to_io(error),
    };
    Error::transport(Step::WebSocket, false, cause)
}

/// Yields the head of an HTTP message once it is whole, and leaves what follows in `io`.
/// tungstenite takes a head that comes in many small pieces for an attack.
struct Head<S> {
    io: S,
    bytes: Vec<u8>,
    yielded: usize,
}

impl<S> Head<S> {
    fn new(io: S) -> Self {
        Self { io, bytes: Vec::new(), yielded: 0 }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Head<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.bytes.ends_with(b"\n\r\n") && !self.bytes.ends_with(b"\n\n") {
            if Preamble::of(&self.bytes).is_some_and(|first| first != Preamble::Http) {
                return Poll::Ready(Err(invalid(NOT_HTTP)));
            }
            if self.bytes.len() == MAX_HEAD {
                return Poll::Ready(Err(invalid("the HTTP head is too long: the limit is 16 KiB")));
            }
            let mut byte = [0];
            let mut byte = ReadBuf::new(&mut byte);
            ready!(Pin::new(&mut self.io).poll_read(cx, &mut byte))?;
            self.bytes.push(*byte.filled().first().ok_or(io::ErrorKind::UnexpectedEof)?);
        }
        let n = buf.remaining().min(self.bytes.len() - self.yielded);
        buf.put_slice(&self.bytes[self.yielded..][..n]);
        self.yielded += n;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Head<S> {
    delegate_write!();
}
