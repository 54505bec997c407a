//! Reads the head of the HTTP request or response that opens a WebSocket.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::{Error as WsError, error::ProtocolError};

use super::{invalid, to_io};
use crate::{Error, Step, codec::Preamble, stream::delegate_write};

const MAX_HEAD: usize = 16 * 1024;
pub(super) const NOT_HTTP: &str =
    "the peer does not speak HTTP: check the port, and whether it is ws or wss";

pub(super) fn explain(error: WsError) -> Error {
    let cause = match error {
        WsError::Protocol(ProtocolError::HttparseError(_)) => invalid(NOT_HTTP),
        error => to_io(error),
    };
    Error::transport(Step::WebSocket, false, cause)
}

/// Yields the head of an HTTP message once it is whole, and leaves what follows in `io`.
/// tungstenite takes a head that comes in many small pieces for an attack.
pub(super) struct Head<S> {
    io: S,
    bytes: Vec<u8>,
    yielded: usize,
}

impl<S: AsyncRead + Unpin> Head<S> {
    pub(super) fn new(io: S) -> Self {
        Self { io, bytes: Vec::new(), yielded: 0 }
    }

    pub(super) fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub(super) fn poll_whole(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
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
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for Head<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_whole(cx))?;
        let n = buf.remaining().min(self.bytes.len() - self.yielded);
        buf.put_slice(&self.bytes[self.yielded..][..n]);
        self.yielded += n;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Head<S> {
    delegate_write!();
}
