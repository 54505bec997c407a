//! Opens a WebSocket as a server.

use tokio::{
    io::{AsyncRead, AsyncWrite, AsyncWriteExt},
    time::timeout,
};
use tokio_tungstenite::tungstenite::{
    handshake::server,
    http::{
        HeaderValue,
        header::{HOST, ORIGIN, SEC_WEBSOCKET_PROTOCOL},
    },
    protocol::Role,
};

use super::{
    WebSocket,
    head::{Head, explain},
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

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// Answers a client's request for any path, unless `allow` refuses it.
    pub(crate) async fn accept(
        mut io: S,
        max_message_size: usize,
        allow: impl Fn(&Request) -> Result<(), Error> + Unpin,
    ) -> Result<(Self, Request), Error> {
        let mut judged = None;
        let judge = |request: &server::Request, mut response: server::Response| {
            match judged.insert(judge(request, &allow)) {
                Ok((subprotocol, _)) => {
                    response.headers_mut().insert(SEC_WEBSOCKET_PROTOCOL, subprotocol.clone());
                    Ok(response)
                }
                // tungstenite sends no refusal whose status is the default, 200. We send our own.
                Err(_) => Err(Default::default()),
            }
        };
        let answered = tokio_tungstenite::accept_hdr_async(Head::new(&mut io), judge).await;
        let error = match (answered.map(drop), judged) {
            (Ok(()), Some(Ok((_, request)))) => {
                return Ok((Self::new(io, Role::Server, max_message_size), request));
            }
            (_, Some(Err(error))) => error,
            (Err(error), _) => explain(error),
            (Ok(()), None) => unreachable!("tungstenite answers only after its callback"),
        };
        let _ = timeout(LINGER, refuse(&mut io, &error)).await;
        Err(error)
    }
}

/// The subprotocol for a request that is welcome.
fn judge(
    request: &server::Request,
    allow: impl Fn(&Request) -> Result<(), Error>,
) -> Result<(HeaderValue, Request), Error> {
    let lists = request.headers().get_all(SEC_WEBSOCKET_PROTOCOL).iter();
    let mut asked = lists.filter_map(|list| list.to_str().ok()).flat_map(|list| list.split(','));
    let known = |name: &str| ["amqp", "AMQPWSB10"].into_iter().find(|&known| known == name.trim());
    let Some(subprotocol) = asked.find_map(known) else {
        let cause = invalid("the client asks for neither subprotocol, amqp or AMQPWSB10");
        return Err(Error::Io { step: Step::WebSocket, cause });
    };
    let request = Request::of(request);
    allow(&request)?;
    Ok((HeaderValue::from_static(subprotocol), request))
}

async fn refuse(io: &mut (impl AsyncRead + AsyncWrite + Unpin), error: &Error) {
    let status = match error {
        Error::NotAllowed { .. } => "403 Forbidden",
        _ => "400 Bad Request\r\nSec-WebSocket-Version: 13",
    };
    let answer = format!("HTTP/1.1 {status}\r\nContent-Length: 0\r\nConnection: close\r\n\r\n");
    let _ = io.write_all(answer.as_bytes()).await;
    shut_down(io).await;
}
