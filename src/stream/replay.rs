//! A transport that first returns bytes which were read too early.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::Secret;

/// Yields `unread` before anything from `io`.
pub(crate) struct Replay<T> {
    pub(crate) io: T,
    /// This is a `Secret` because it can hold the credentials of a client that pipelines.
    pub(crate) unread: Secret,
}

impl<T> Replay<T> {
    /// Wraps `io`, with no unread bytes.
    #[cfg(feature = "rustls")]
    pub(crate) fn new(io: T) -> Self {
        Self { io, unread: Secret::default() }
    }

    /// Makes `bytes` the next to be read.
    #[cfg(feature = "rustls")]
    pub(crate) fn put_back(&mut self, bytes: &[u8]) {
        self.unread = [bytes, self.unread.as_bytes()].concat().into();
    }

    #[cold]
    fn replay(&mut self, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let unread = self.unread.as_bytes();
        let n = unread.len().min(buf.remaining());
        buf.put_slice(&unread[..n]);
        self.unread.discard(n);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Replay<T> {
    #[inline]
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            return self.replay(buf);
        }
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

/// The methods of `AsyncWrite`, delegated to the field `io`.
macro_rules! delegate_write {
    () => {
        #[inline]
        fn poll_write(
            mut self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            buf: &[u8],
        ) -> Poll<io::Result<usize>> {
            Pin::new(&mut self.io).poll_write(cx, buf)
        }

        #[inline]
        fn poll_write_vectored(
            mut self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            bufs: &[IoSlice<'_>],
        ) -> Poll<io::Result<usize>> {
            Pin::new(&mut self.io).poll_write_vectored(cx, bufs)
        }

        #[inline]
        fn is_write_vectored(&self) -> bool {
            self.io.is_write_vectored()
        }

        #[inline]
        fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            Pin::new(&mut self.io).poll_flush(cx)
        }

        #[inline]
        fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            Pin::new(&mut self.io).poll_shutdown(cx)
        }
    };
}

pub(crate) use delegate_write;

impl<T: AsyncWrite + Unpin> AsyncWrite for Replay<T> {
    delegate_write!();
}
