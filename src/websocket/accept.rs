//! Opens a WebSocket as a server.

use std::future::poll_fn;

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    time::timeout,
};
use tokio_tungstenite::tungstenite::{
    Error as WsError,
    handshake::{machine::TryParse, server},
    http::{
        HeaderValue,
        header::{HOST, ORIGIN, SEC_WEBSOCKET_PROTOCOL},
    },
    protocol::Role,
};

use super::{
    WebSocket,
    head::{Head, NOT_HTTP, explain},
    invalid,
};
use crate::{
    Error, Step,
    login::driver::{LINGER, shut_down},
};

/// What a client asked for.
pub(crate) struct Request {
    pub(crate) path: String,
    pub(crate) host: Option<String>,
    pub(crate) origin: Option<String>,
}

impl Request {
    fn of(request: &server::Request) -> Self {
        // A header that comes twice reads as a list (RFC 9110, section 5.3), and so matches nothing.
        let header = |name| {
            let values: Vec<_> =
                request.headers().get_all(name).iter().map(|v| v.as_bytes()).collect();
            (!values.is_empty()).then(|| String::from_utf8_lossy(&values.join(&b',')).into())
        };
        Self { path: request.uri().path().into(), host: header(HOST), origin: header(ORIGIN) }
    }
}

/// A sound request that has yet to be answered.
pub(crate) struct Upgrade<S> {
    io: S,
    /// The answer that accepts it.
    response: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Upgrade<S> {
    /// Reads a request for any path, and refuses one that is not for AMQP over WebSocket.
    pub(crate) async fn read(mut io: S) -> Result<(Self, Request), Error> {
        let mut head = Head::new(&mut io);
        let whole = poll_fn(|cx| head.poll_whole(cx)).await.map_err(WsError::Io);
        match whole.and_then(|()| parse(head.bytes())) {
            Ok((request, response)) => Ok((Self { io, response }, request)),
            Err(error) => {
                refuse(io, "400 Bad Request\r\nSec-WebSocket-Version: 13").await;
                Err(explain(error))
            }
        }
    }

    pub(crate) async fn accept(mut self, max_message_size: usize) -> Result<WebSocket<S>, Error> {
        let sending = async { self.io.write_all(&self.response).await.and(self.io.flush().await) };
        sending.await.map_err(|cause| Error::transport(Step::WebSocket, false, cause))?;
        Ok(WebSocket::new(self.io, Role::Server, max_message_size))
    }

    pub(crate) async fn forbid(self) {
        refuse(self.io, "403 Forbidden").await;
    }
}

/// The request, and the response that would accept it.
fn parse(head: &[u8]) -> Result<(Request, Vec<u8>), WsError> {
    let (_, request) = server::Request::try_parse(head)?.ok_or_else(|| invalid(NOT_HTTP))?;
    let mut response = server::create_response(&request)?;
    let lists = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter();
    let mut asked = lists.filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(','));
    let known = |name: &str| ["amqp", "AMQPWSB10"].into_iter().find(|&known| known == name.trim());
    let subprotocol = asked
        .find_map(known)
        .ok_or_else(|| invalid("the client asks for neither subprotocol, amqp or AMQPWSB10"))?;
    response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(subprotocol));
    let mut bytes = Vec::new();
    server::write_response(&mut bytes, &response)?;
    Ok((Request::of(&request), bytes))
}

async fn refuse(mut io: impl AsyncRead + AsyncWrite + Unpin, status: &str) {
    let answer = format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
    let refusing = async {
        let _ = io.write_all(answer.as_bytes()).await;
        shut_down(&mut io).await;
    };
    let _ = timeout(LINGER, refusing).await;
}
