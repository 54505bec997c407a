//! A Tokio stream as the non-blocking `Read` and `Write` that tungstenite takes.

use std::{
    io::{self, Read, Write},
    pin::Pin,
    task::{Context, Poll, Waker},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Where `io` is pending this fails with `WouldBlock`, and that direction's waker is woken later.
pub(super) struct Polled<'a, S> {
    pub(super) io: &'a mut S,
    pub(super) reader: &'a Waker,
    pub(super) writer: &'a Waker,
    /// Only pongs are written then. One that fails must not hide what the peer has sent, and the
    /// next real write meets the error again.
    pub(super) is_reading: bool,
}

fn now<T>(poll: Poll<io::Result<T>>) -> io::Result<T> {
    match poll {
        Poll::Ready(result) => result,
        Poll::Pending => Err(io::ErrorKind::WouldBlock.into()),
    }
}

impl<S: AsyncRead + Unpin> Read for Polled<'_, S> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        let mut buf = ReadBuf::new(buf);
        now(Pin::new(&mut self.io).poll_read(&mut Context::from_waker(self.reader), &mut buf))?;
        Ok(buf.filled().len())
    }
}

impl<S: AsyncWrite + Unpin> Write for Polled<'_, S> {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        match now(Pin::new(&mut self.io).poll_write(&mut Context::from_waker(self.writer), buf)) {
            Ok(0) | Err(_) if self.is_reading => Err(io::ErrorKind::WouldBlock.into()),
            written => written,
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        match now(Pin::new(&mut self.io).poll_flush(&mut Context::from_waker(self.writer))) {
            Err(_) if self.is_reading => Err(io::ErrorKind::WouldBlock.into()),
            flushed => flushed,
        }
    }
}
