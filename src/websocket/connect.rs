//! Opens a WebSocket as a client.

use tokio::io::{AsyncRead, AsyncWrite};
use tokio_tungstenite::tungstenite::{
    Error as WsError,
    client::IntoClientRequest,
    http::{HeaderValue, header::SEC_WEBSOCKET_PROTOCOL},
    protocol::Role,
};

use super::{
    WebSocket,
    head::{Head, explain},
};
use crate::{Error, Step};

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
        match tokio_tungstenite::client_async(request, Head::new(&mut io)).await.map(drop) {
            Ok(()) => {
                let mut websocket = Self::new(io, Role::Client, max_message_size);
                websocket.widen(max_message_size);
                Ok(websocket)
            }
            Err(WsError::Http(answer)) => Err(Error::http(Step::WebSocket, answer.status().into())),
            Err(error) => Err(explain(error)),
        }
    }
}
