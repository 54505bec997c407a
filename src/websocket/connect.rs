//! Opens a WebSocket as a client: <https://www.rfc-editor.org/rfc/rfc6455#section-4.1>
//!
//! We validate the server's response ourselves, because tungstenite refuses some responses that the
//! standard allows.

use std::io;

use httparse::{EMPTY_HEADER, Response};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_tungstenite::tungstenite::{
    client::IntoClientRequest,
    handshake::{client::generate_request, derive_accept_key},
    http::{HeaderName, HeaderValue, header::SEC_WEBSOCKET_PROTOCOL},
};

use super::{
    WebSocket,
    head::{NOT_HTTP, handshake_error, read_head},
    invalid,
};
use crate::{Error, Secret, Step};

const MAX_HEADERS: usize = 128;
const MAX_INTERIM_ANSWERS: usize = 8;

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// Does the WebSocket handshake for `url` over `io`. The URL's scheme is ignored.
    pub(crate) async fn connect(
        mut io: S,
        url: &str,
        headers: &[(String, Secret)],
        max_message_size: Option<usize>,
    ) -> Result<Self, Error> {
        let mut request = url
            .into_client_request()
            .map_err(|_| Error::invalid("URL", "the path has a character to percent-encode"))?;
        // List the likely subprotocol first, because some servers pick the first one without
        // checking it.
        let azure = request.uri().path().starts_with("/$servicebus");
        let offer = if azure { "AMQPWSB10, amqp" } else { "amqp, AMQPWSB10" };
        request.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, HeaderValue::from_static(offer));
        let (request, key) = generate_request(request).map_err(handshake_error)?;
        let status = ask(&mut io, with_headers(&request, headers)?.as_bytes(), &key).await;
        match status.map_err(|cause| Error::transport(Step::WebSocket, false, cause))? {
            101 => {
                let mut websocket =
                    Self::new(io, Some(|bytes| Ok(getrandom::fill(bytes)?)), max_message_size);
                websocket.lift_limits(max_message_size);
                Ok(websocket)
            }
            status => Err(Error::http(Step::WebSocket, status)),
        }
    }
}

/// Adds the user's headers to the end of `request`. tungstenite must not see them, since it logs
/// the requests that it makes.
fn with_headers(request: &[u8], headers: &[(String, Secret)]) -> Result<Secret, Error> {
    let mut parts = vec![request.strip_suffix(b"\r\n").unwrap_or(request)];
    for (name, value) in headers {
        let lower_case = HeaderName::from_bytes(name.as_bytes());
        let is_allowed = lower_case.is_ok_and(|name| {
            let name = name.as_str();
            !matches!(name, "host" | "connection" | "upgrade")
                && !name.starts_with("sec-websocket-")
        });
        if !is_allowed {
            let reason = "its name is not that of an HTTP header, or belongs to the handshake";
            return Err(Error::invalid("WebSocket header", reason));
        }
        if value.as_bytes().iter().any(|&byte| byte.is_ascii_control() && byte != b'\t') {
            let reason =
                format!("the value of {name} has a line break or another control character");
            return Err(Error::invalid("WebSocket header", reason));
        }
        parts.extend([name.as_bytes(), b": ", value.as_bytes(), b"\r\n"]);
    }
    parts.push(b"\r\n");
    Ok(parts.concat().into())
}

/// Sends `request`, and returns the status of the final response. A response of 101 is also
/// validated.
async fn ask<S>(io: &mut S, request: &[u8], key: &str) -> io::Result<u16>
where
    S: AsyncRead + AsyncWrite + Unpin,
{
    io.write_all(request).await?;
    io.flush().await?;
    for _ in 0..=MAX_INTERIM_ANSWERS {
        let head = read_head(io).await?;
        let mut headers = [EMPTY_HEADER; MAX_HEADERS];
        let mut answer = Response::new(&mut headers);
        answer.parse(&head).map_err(|_| invalid(NOT_HTTP))?;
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
