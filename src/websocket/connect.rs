//! Opens a WebSocket as a client: <https://www.rfc-editor.org/rfc/rfc6455#section-4.1>
//!
//! The answer is judged here, since tungstenite refuses some that the standard allows.

use std::{future::poll_fn, io};

use httparse::{EMPTY_HEADER, Response};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_tungstenite::tungstenite::{
    client::IntoClientRequest,
    handshake::{client::generate_request, derive_accept_key},
    http::{HeaderValue, header::SEC_WEBSOCKET_PROTOCOL},
    protocol::Role,
};

use super::{
    WebSocket,
    head::{Head, NOT_HTTP, explain},
    invalid,
};
use crate::{Error, Step};

const MAX_HEADERS: usize = 128;
const MAX_INTERIM_ANSWERS: usize = 8;

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// Asks the server for `url`, whose scheme has no effect.
    pub(crate) async fn connect(
        mut io: S,
        url: &str,
        max_message_size: usize,
    ) -> Result<Self, Error> {
        let mut request = url
            .into_client_request()
            .map_err(|_| Error::invalid("URL", "the path has a character to percent-encode"))?;
        // Some servers take the first, whatever it is.
        let azure = request.uri().path().starts_with("/$servicebus");
        let offer = if azure { "AMQPWSB10, amqp" } else { "amqp, AMQPWSB10" };
        request.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(offer));
        let (request, key) = generate_request(request).map_err(explain)?;
        let status = ask(&mut io, &request, &key).await;
        match status.map_err(|cause| Error::transport(Step::WebSocket, false, cause))? {
            101 => {
                let mut websocket = Self::new(io, Role::Client, max_message_size);
                websocket.widen(max_message_size);
                Ok(websocket)
            }
            status => Err(Error::http(Step::WebSocket, status)),
        }
    }
}

/// The status of the final answer.
async fn ask<S>(io: &mut S, request: &[u8], key: &str) -> io::Result<u16>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    io.write_all(request).await?;
    io.flush().await?;
    for _ in 0..=MAX_INTERIM_ANSWERS {
        let mut head = Head::new(&mut *io);
        poll_fn(|cx| head.poll_whole(cx)).await?;
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut answer = Response::new(&mut headers);
        answer.parse(head.bytes()).map_err(|_| invalid(NOT_HTTP))?;
        match answer.code.ok_or_else(|| invalid(NOT_HTTP))? {
            101 => return check(&answer, key).map(|()| 101).map_err(invalid),
            100..200 => {}
            status => return Ok(status),
        }
    }
    Err(invalid("the server sends one interim answer after another"))
}

fn check(answer: &Response<'_, '_>, key: &str) -> Result<(), &'static str> {
    let tokens = |name: &'static str| {
        let headers = answer.headers.iter().filter(move |it| it.name.eq_ignore_ascii_case(name));
        headers.flat_map(|it| it.value.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii)
    };
    let has = |name, token: &[u8]| tokens(name).any(|it| it.eq_ignore_ascii_case(token));
    if !has("Upgrade", b"websocket") || !has("Connection", b"upgrade") {
        return Err("the answer lacks `Upgrade: websocket` or `Connection: upgrade`");
    }
    if !tokens("Sec-WebSocket-Accept").eq([derive_accept_key(key.as_bytes()).as_bytes()]) {
        return Err("the key in the answer's `Sec-WebSocket-Accept` does not match ours");
    }
    if tokens("Sec-WebSocket-Extensions").any(|name| !name.is_empty()) {
        return Err("the server uses an extension that we did not offer");
    }
    match tokens("Sec-WebSocket-Protocol").collect::<Vec<_>>()[..] {
        [b"amqp" | b"AMQPWSB10"] => Ok(()),
        _ => Err("the server took neither subprotocol, amqp or AMQPWSB10: check the path"),
    }
}
