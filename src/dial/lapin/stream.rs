//! The open connection, as lapin reads and writes it.
//!
//! This wrapper works around three faults of lapin:
//! - lapin may never recover if a write fails or stays pending. So writes never fail here, and the
//!   next read reports the failure.
//! - lapin may never recover if the stream ends together with `open-ok`. So the first read always
//!   returns `Pending`.
//! - If a read fails, lapin drops the frames that it has just read. So a read error is delayed by
//!   one poll.

use std::{
    io, mem,
    pin::Pin,
    task::{Context, Poll, Waker, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::renew::Renewer;
use crate::{dial::shared_io::SharedIo, mechanism::Lease};

pub(super) struct LapinStream {
    io: SharedIo,
    renewer: Option<Renewer>,
    has_been_read: bool,
    /// The stream has ended or failed. Later writes are discarded, and report success.
    has_ended: bool,
    /// The reader gets this error after it has read all the bytes that arrived.
    write_error: Option<io::Error>,
    read_error: Option<io::Error>,
    /// The wakers of a pending read and of a pending write.
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl LapinStream {
    pub(super) fn new(io: SharedIo, to_renew: Option<Lease>) -> Self {
        let renewer = to_renew.map(Renewer::new);
        Self {
            io,
            renewer,
            has_been_read: false,
            has_ended: false,
            write_error: None,
            read_error: None,
            reader: None,
            writer: None,
        }
    }

    /// Runs a write, flush or shutdown. If that fails, or the stream has ended, returns
    /// `Ok(dropped)`.
    fn poll_writing<R>(
        &mut self,
        cx: &mut Context<'_>,
        dropped: R,
        write: impl FnOnce(&mut Self, &mut Context<'_>) -> Poll<io::Result<R>>,
    ) -> Poll<io::Result<R>> {
        if self.has_ended {
            return Poll::Ready(Ok(dropped));
        }
        let written = write(self, cx);
        self.writer = written.is_pending().then(|| cx.waker().clone());
        Poll::Ready(Ok(ready!(written).unwrap_or_else(|error| {
            self.end(Some(error));
            dropped
        })))
    }

    fn end(&mut self, write_error: Option<io::Error>) {
        (self.has_ended, self.write_error) = (true, write_error);
        for waiting in [self.reader.take(), self.writer.take()].into_iter().flatten() {
            waiting.wake();
        }
    }

    fn poll_fill(&mut self, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let Some(renewer) = &mut self.renewer else {
            return Pin::new(&mut self.io).poll_read(cx, buf);
        };
        renewer.take_due(cx)?;
        // The stream keeps one waker for writes, so do not replace that of a pending writer. That
        // writer sends the renewal itself. An error is ignored here, since the next write meets it
        // again.
        if self.writer.is_none() {
            let _ = renewer.poll_renew(&mut self.io, cx);
        }
        renewer.poll_read(&mut self.io, cx, buf)
    }
}

impl AsyncRead for LapinStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !mem::replace(&mut self.has_been_read, true) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        if let Some(error) = self.read_error.take() {
            return Poll::Ready(Err(error));
        }
        let room = buf.remaining();
        let Poll::Ready(read) = self.poll_fill(cx, buf) else {
            self.reader = Some(cx.waker().clone());
            return self.write_error.take().map_or(Poll::Pending, |error| Poll::Ready(Err(error)));
        };
        if read.is_err() || (room > 0 && buf.remaining() == room) {
            self.end(None);
        }
        self.read_error = read.err();
        if self.read_error.is_some() {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for LapinStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_writing(cx, bytes.len(), |Self { io, renewer, .. }, cx| match renewer {
            Some(renewer) => renewer.poll_write(io, cx, bytes),
            None => Pin::new(io).poll_write(cx, bytes),
        })
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_writing(cx, (), |Self { io, renewer, .. }, cx| {
            if let Some(renewer) = renewer {
                ready!(renewer.poll_renew(io, cx))?;
            }
            Pin::new(io).poll_flush(cx)
        })
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_writing(cx, (), |this, cx| Pin::new(&mut this.io).poll_shutdown(cx))
    }
}
