//! Opens a WebSocket as a server.

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    time::timeout,
};
use tokio_tungstenite::tungstenite::{
    Error as WsError,
    handshake::{machine::TryParse, server},
    http::{
        HeaderValue,
        header::{HOST, ORIGIN, SEC_WEBSOCKET_PROTOCOL, USER_AGENT},
    },
};

use super::{
    WebSocket,
    head::{NOT_HTTP, handshake_error, read_head},
    invalid,
};
use crate::{
    Error, Step,
    login::driver::{LINGER, shut_down},
};

/// What a client asked for.
pub(crate) struct Request {
    pub(crate) path: String,
    /// The `Origin` header, or `None` if the client is not a web page.
    pub(crate) origin: Option<String>,
    /// The page was loaded over TLS from the same host and port that it now connects to.
    pub(crate) is_same_origin: bool,
}

impl Request {
    fn of(request: &server::Request) -> Self {
        // Join repeated headers into one list (RFC 9110, section 5.3). Such a list never matches an
        // allowed origin.
        let header = |name| {
            let values: Vec<_> =
                request.headers().get_all(name).iter().map(|v| v.as_bytes()).collect();
            (!values.is_empty()).then(|| String::from_utf8_lossy(&values.join(&b',')).into_owned())
        };
        let (host, origin) = (header(HOST), header(ORIGIN));
        let origin_is_host = |scheme: &str, default_port: &str| {
            let bare =
                |authority: &str| authority.trim_end_matches(default_port).to_ascii_lowercase();
            let authority = origin.as_ref().and_then(|origin| origin.strip_prefix(scheme));
            authority.is_some() && authority.map(bare) == host.as_deref().map(bare)
        };
        let is_same_origin = origin_is_host("https://", ":443");
        // Netty, which Qpid JMS and protonj2 use, sends the server's own address as its origin.
        // Unlike a browser, it sends no `User-Agent`.
        let is_netty =
            (is_same_origin || origin_is_host("http://", ":80")) && header(USER_AGENT).is_none();
        Self {
            path: request.uri().path().into(),
            origin: origin.filter(|_| !is_netty),
            is_same_origin,
        }
    }
}

/// A valid upgrade request that has not been answered yet.
pub(crate) struct Upgrade<S> {
    io: S,
    /// The HTTP response to send if the request is accepted.
    response: Vec<u8>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Upgrade<S> {
    /// Reads a request for any path, and refuses one that is not for AMQP over WebSocket.
    pub(crate) async fn read(mut io: S) -> Result<(Self, Request), Error> {
        match read_head(&mut io).await.map_err(WsError::Io).and_then(|head| parse(&head)) {
            Ok((request, response)) => Ok((Self { io, response }, request)),
            Err(error) => {
                refuse(io, "400 Bad Request\r\nSec-WebSocket-Version: 13").await;
                Err(handshake_error(error))
            }
        }
    }

    pub(crate) async fn accept(mut self, max_message_size: usize) -> Result<WebSocket<S>, Error> {
        let sending = async { self.io.write_all(&self.response).await.and(self.io.flush().await) };
        sending.await.map_err(|cause| Error::transport(Step::WebSocket, false, cause))?;
        Ok(WebSocket::new(self.io, None, Some(max_message_size)))
    }

    pub(crate) async fn forbid(self) {
        refuse(self.io, "403 Forbidden").await;
    }
}

/// Parses a request, and returns it with the response that would accept it.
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
