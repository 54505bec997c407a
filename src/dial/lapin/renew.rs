//! Puts an `update-secret` of ours among lapin's frames, and takes its answer out of the broker's.
//!
//! lapin's own renewal cannot await a source, and its connection cannot be shared with a task.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::mpsc,
    task::JoinSet,
};
use tokio_util::io::poll_read_buf;

use crate::{
    Secret,
    amqp091::{Codec, Frame},
    mechanism::Lease,
};

const ACCESS_REFUSED: u16 = 403;
const NOT_ALLOWED: u16 = 530;

pub(super) struct Renewer {
    /// It waits for each next secret, since lapin's thread has no timers. It ends when dropped.
    _task: JoinSet<()>,
    due: mpsc::Receiver<Lease>,
    /// What is left to write of our frame.
    unsent: Secret,
    is_flushed: bool,
    /// The oldest first.
    unanswered: VecDeque<Lease>,
    /// Of the frame that lapin is writing: its header so far, and then how much is missing.
    header: Vec<u8>,
    unwritten: usize,
    input: BytesMut,
    /// How much lapin has yet to read of a frame that is known not to be ours.
    unread: usize,
}

impl Renewer {
    pub(super) fn new(mut lease: Lease) -> Self {
        let ((next, due), mut task) = (mpsc::channel(1), JoinSet::new());
        task.spawn(async move {
            while let Some(renewed) = lease.renewal().await {
                let _ = next.send(renewed.clone()).await;
                lease = renewed;
            }
            // Keeps the channel open, so that its end means a panic.
            next.closed().await;
        });
        Self {
            _task: task,
            due,
            unsent: Secret::default(),
            is_flushed: true,
            unanswered: VecDeque::new(),
            header: Vec::new(),
            unwritten: 0,
            input: BytesMut::new(),
            unread: 0,
        }
    }

    /// Takes the next secret, if it is due. Only the reader calls this, as it is always waiting.
    pub(super) fn take_due(&mut self, cx: &mut Context<'_>) -> io::Result<()> {
        if self.unsent.is_empty()
            && let Poll::Ready(lease) = self.due.poll_recv(cx)
        {
            let lease = lease.ok_or_else(|| {
                io::Error::other("the secret source panicked, or the runtime ended")
            })?;
            let frame = Frame::UpdateSecret(lease.secret().clone(), "renewal".into());
            self.unsent = Codec::encode_one(&frame)?;
            self.unanswered.push_back(lease);
        }
        Ok(())
    }

    /// Writes our frame, if there is one and lapin is between two of its own.
    pub(super) fn poll_renew(
        &mut self,
        io: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        while !self.unsent.is_empty() && self.header.is_empty() && self.unwritten == 0 {
            match ready!(Pin::new(&mut *io).poll_write(cx, self.unsent.as_bytes()))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.unsent.discard(written),
            }
            self.is_flushed = false;
        }
        if !self.is_flushed {
            ready!(Pin::new(io).poll_flush(cx))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn poll_write(
        &mut self,
        io: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
        mut bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_renew(io, cx))?;
        if !self.unsent.is_empty() {
            let missing = if self.unwritten > 0 {
                self.unwritten
            } else {
                Codec::HEADER_LEN - self.header.len()
            };
            bytes = &bytes[..missing.min(bytes.len())];
        }
        let written = ready!(Pin::new(io).poll_write(cx, bytes))?;
        self.track_written(&bytes[..written]);
        Poll::Ready(Ok(written))
    }

    fn track_written(&mut self, mut written: &[u8]) {
        while let Some(&byte) = written.first() {
            if self.unwritten > 0 {
                let count = self.unwritten.min(written.len());
                (self.unwritten, written) = (self.unwritten - count, &written[count..]);
                continue;
            }
            self.header.push(byte);
            written = &written[1..];
            if let Some(size) = Codec::frame_size(&self.header) {
                self.unwritten = size - Codec::HEADER_LEN;
                self.header.clear();
            }
        }
    }

    /// A large frame is passed on as it comes, and never held.
    pub(super) fn poll_read(
        &mut self,
        io: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.unread == 0 || self.input.is_empty() {
            match Codec::peek(&mut self.input) {
                Some((size, Some(frame))) if self.take_answer(&frame) => self.input.advance(size),
                Some((size, _)) => self.unread = size,
                None => {
                    self.input.reserve(64 * 1024);
                    if ready!(poll_read_buf(Pin::new(&mut *io), cx, &mut self.input))? == 0 {
                        return Poll::Ready(Ok(()));
                    }
                }
            }
        }
        let count = self.unread.min(self.input.len()).min(buf.remaining());
        buf.put_slice(&self.input[..count]);
        self.input.advance(count);
        self.unread -= count;
        Poll::Ready(Ok(()))
    }

    /// Notes the broker's answer to a renewal, if `frame` is one. Returns whether to hide the frame
    /// from lapin, which did not ask for it.
    fn take_answer(&mut self, frame: &Frame) -> bool {
        match frame {
            Frame::UpdateSecretOk if self.unanswered.pop_front().is_some() => {
                tracing::info!("renewed the secret");
                true
            }
            Frame::Close(close) if matches!(close.code(), ACCESS_REFUSED | NOT_ALLOWED) => {
                if let Some(lease) = self.unanswered.pop_front() {
                    tracing::warn!("the broker refused the renewed secret");
                    lease.refuse();
                }
                false
            }
            _ => false,
        }
    }
}
