//! Reads the head of the HTTP request or response that opens a WebSocket.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};
use tokio_tungstenite::tungstenite::{Error as WsError, error::ProtocolError};

use super::invalid;
use crate::{Error, Step, codec::Preamble};

const MAX_HEAD: usize = 16 * 1024;
pub(super) const NOT_HTTP: &str =
    "the peer does not speak HTTP: check the port, and whether it is ws or wss";

/// Turns an error of tungstenite's handshake into ours.
pub(super) fn handshake_error(error: WsError) -> Error {
    let cause = match error {
        WsError::Io(cause) => cause,
        WsError::Protocol(ProtocolError::HttparseError(_)) => invalid(NOT_HTTP),
        // Replace this error, because its text would quote the header, which may be secret.
        WsError::Utf8(_) => invalid("an HTTP header is not text"),
        error => invalid(error),
    };
    Error::transport(Step::WebSocket, false, cause)
}

/// Reads the head a byte at a time, so that the frames behind it stay in `io`.
pub(super) async fn read_head(io: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let mut head = Vec::new();
    while !head.ends_with(b"\n\r\n") && !head.ends_with(b"\n\n") {
        if Preamble::of(&head).is_some_and(|first| first != Preamble::Http) {
            return Err(invalid(NOT_HTTP));
        }
        if head.len() == MAX_HEAD {
            return Err(invalid("the HTTP head is too long: the limit is 16 KiB"));
        }
        head.push(io.read_u8().await?);
    }
    Ok(head)
}
