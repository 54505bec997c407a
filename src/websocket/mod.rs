//! AMQP over WebSocket (OASIS, AMQP WebSocket Binding 1.0), as a byte stream.
//!
//! A peer's message can be far larger than an AMQP frame, so a message is never buffered whole.
//! tungstenite is used only for the handshake and for frame headers.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_tungstenite::tungstenite::protocol::frame::coding::{CloseCode, Control, OpCode};
use zeroize::Zeroize;

use self::{
    decoder::{Decoded, Decoder, invalid},
    encoder::{Encoder, FillRandom},
};
use crate::{stream::Replay, text::Escaped};

#[cfg(feature = "listen")]
mod accept;
#[cfg(feature = "dial-lite")]
mod connect;
mod decoder;
mod encoder;
mod head;

#[cfg(feature = "listen")]
pub(crate) use accept::{Request, Upgrade};

const WRITE_BUFFER: usize = 128 * 1024;
/// The write buffer for a client that has not logged in.
const SMALL_WRITE_BUFFER: usize = 2 * 1024;

pub(crate) struct WebSocket<S> {
    io: Replay<S>,
    decoder: Decoder,
    encoder: Encoder,
    /// A read has reported the peer's close, or an error.
    has_input_ended: bool,
    has_queued_close: bool,
    /// A pong or our answer to a close has yet to be flushed.
    owes_reply: bool,
    /// The task whose write is waiting for `io`.
    writer: Option<Waker>,
}

impl<S> WebSocket<S> {
    /// Wraps a stream whose WebSocket handshake is done. A client passes `fill_random`, for its
    /// masks.
    fn new(io: S, fill_random: Option<FillRandom>, max_message_size: Option<usize>) -> Self {
        Self {
            io: Replay::new(io),
            decoder: Decoder::new(fill_random.is_none(), limit(max_message_size)),
            encoder: Encoder::new(fill_random, SMALL_WRITE_BUFFER),
            has_input_ended: false,
            has_queued_close: false,
            owes_reply: false,
            writer: None,
        }
    }

    /// Raises the limits on message size and buffering, which stay low until the client has logged
    /// in.
    pub(crate) fn lift_limits(&mut self, max_message_size: Option<usize>) {
        self.decoder.max_message_size = limit(max_message_size);
        self.encoder.capacity = WRITE_BUFFER;
    }

    pub(crate) fn get_ref(&self) -> &S {
        &self.io.io
    }

    pub(crate) fn get_mut(&mut self) -> &mut S {
        &mut self.io.io
    }

    fn queue_close(&mut self, payload: &[u8]) -> io::Result<()> {
        if !self.has_queued_close {
            self.encoder.push_frame(OpCode::Control(Control::Close), payload)?;
            self.has_queued_close = true;
        }
        Ok(())
    }
}

fn limit(max_message_size: Option<usize>) -> u64 {
    max_message_size.map_or(u64::MAX, |size| size as u64)
}

/// `Ok` if the payload of the peer's close reports a normal end.
fn check_close(payload: &[u8]) -> io::Result<()> {
    let (code, reason) = match payload {
        [] => return Ok(()),
        [_] => return Err(invalid("the peer's WebSocket close has half a code")),
        [high, low, reason @ ..] => (CloseCode::from(u16::from_be_bytes([*high, *low])), reason),
    };
    let kind = match code {
        CloseCode::Normal | CloseCode::Away => return Ok(()),
        CloseCode::Error | CloseCode::Restart | CloseCode::Again => io::ErrorKind::Other,
        CloseCode::Policy => io::ErrorKind::PermissionDenied,
        _ => io::ErrorKind::InvalidData,
    };
    let reason = Escaped(reason);
    Err(io::Error::new(kind, format!("the peer closed the WebSocket with code {code} {reason:?}")))
}

impl<S: AsyncRead + AsyncWrite + Unpin> WebSocket<S> {
    /// Writes the queued frames, and then a pong if one is due. Only the latest ping is answered
    /// (RFC 6455, section 5.5.3), so a peer that pings and never reads cannot make the queue grow.
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.encoder.poll_drain(&mut self.io, cx))?;
        if let Some(ping) = self.decoder.ping.take().filter(|_| !self.has_queued_close) {
            self.encoder.push_frame(OpCode::Control(Control::Pong), &ping)?;
        }
        self.encoder.poll_drain(&mut self.io, cx)
    }

    fn poll_flush_all(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(cx))?;
        Pin::new(&mut self.io).poll_flush(cx)
    }

    /// Sends a pending pong or close reply, as far as that is possible without waiting. A failure
    /// is ignored, so that the read still returns what the peer sent. The next write meets the
    /// failure again.
    fn try_to_reply(&mut self, cx: &mut Context<'_>) {
        if self.owes_reply || self.decoder.ping.is_some() {
            // `io` keeps only one waker for writes, so poll it with the waker of a pending writer
            // if there is one.
            let waker = self.writer.clone().unwrap_or_else(|| cx.waker().clone());
            self.owes_reply = self.poll_flush_all(&mut Context::from_waker(&waker)).is_pending();
        }
    }

    fn note_writer<T>(&mut self, cx: &Context<'_>, poll: Poll<T>) -> Poll<T> {
        self.writer = poll.is_pending().then(|| cx.waker().clone());
        poll
    }

    /// Reads frames into `buf`, and leaves only their payload there. Returns `false` at the end.
    fn poll_payload(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<bool>> {
        let start = buf.filled().len();
        while buf.filled().len() == start {
            if let Some(close) = self.decoder.close.take() {
                let result = check_close(&close);
                // Answer the close (RFC 6455, section 5.5.1), but do not wait for a peer that has
                // stopped reading.
                self.queue_close(&u16::from(CloseCode::Normal).to_be_bytes())?;
                self.owes_reply = true;
                return Poll::Ready(result.map(|()| false));
            }
            ready!(Pin::new(&mut self.io).poll_read(cx, buf))?;
            let bytes = &mut buf.filled_mut()[start..];
            if bytes.is_empty() {
                // Treat a hang-up as a normal end. AMQP's own close frame shows whether the
                // connection was cut.
                return Poll::Ready(Ok(false));
            }
            let Decoded { payload_len, failure } = self.decoder.decode(bytes);
            if let Some((at, _)) = failure.as_ref().filter(|_| payload_len > 0) {
                // Deliver the payload first, and put the bad header back. The next read checks that
                // header again, perhaps after `lift_limits`.
                self.io.put_back(&bytes[*at..]);
            }
            bytes[payload_len..].zeroize();
            buf.set_filled(start + payload_len);
            if let Some((_, error)) = failure.filter(|_| payload_len == 0) {
                return Poll::Ready(Err(error));
            }
        }
        Poll::Ready(Ok(true))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for WebSocket<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.has_input_ended || buf.remaining() == 0 {
            return Poll::Ready(Ok(()));
        }
        let read = self.poll_payload(cx, buf);
        self.try_to_reply(cx);
        let result = ready!(read);
        self.has_input_ended = !matches!(result, Ok(true));
        Poll::Ready(result.map(drop))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for WebSocket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        if self.has_queued_close {
            return Poll::Ready(Err(io::ErrorKind::BrokenPipe.into()));
        }
        let room = if self.encoder.is_full() { self.poll_drain(cx) } else { Poll::Ready(Ok(())) };
        ready!(self.note_writer(cx, room))?;
        Poll::Ready(self.encoder.push_data(buf))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = self.poll_flush_all(cx);
        self.note_writer(cx, flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.queue_close(&[])?;
        ready!(self.as_mut().poll_flush(cx))?;
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    async fn client_that_receives(
        bytes: &[u8],
        limit: Option<usize>,
    ) -> WebSocket<tokio::io::DuplexStream> {
        let (near, mut far) = duplex(64);
        far.write_all(bytes).await.unwrap();
        WebSocket::new(near, Some(|_| Ok(())), limit)
    }

    #[tokio::test]
    async fn a_ping_that_cannot_be_answered_loses_nothing() {
        let mut websocket = client_that_receives(b"\x89\0\x82\x02ab\x89\0\x82\x01c", None).await;
        let mut received = Vec::new();
        websocket.read_to_end(&mut received).await.unwrap();
        assert_eq!(received, b"abc");
        assert!(websocket.write_all(b"d").await.and(websocket.flush().await).is_err());
    }

    #[tokio::test]
    async fn a_message_behind_the_login_is_judged_by_the_limit_after_the_login() {
        let mut websocket = client_that_receives(b"\x82\x02ab\x82\x03cde", Some(2)).await;
        let mut received = [0; 32];
        assert_eq!(websocket.read(&mut received).await.unwrap(), 2);
        websocket.lift_limits(None);
        websocket.read_exact(&mut received[2..5]).await.unwrap();
        assert_eq!(&received[..5], b"abcde");
    }
}
