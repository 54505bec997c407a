//! Renews the secret of a lapin connection. It inserts `update-secret` between the frames that
//! lapin writes, and removes the broker's answer from the frames that lapin reads.
//!
//! We cannot leave this to lapin: its renewal cannot await a secret source, and its connection
//! cannot be shared with a task of ours.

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
    /// This task waits for each new secret and sends it to `due`, since lapin's thread has no
    /// timers. Dropping the `JoinSet` ends the task.
    _task: JoinSet<()>,
    due: mpsc::Receiver<Lease>,
    /// The bytes of our `update-secret` that are not yet written.
    unsent: Secret,
    is_flushed: bool,
    /// The secrets that the broker has not yet answered, oldest first.
    unanswered: VecDeque<Lease>,
    /// The header of the frame that lapin is writing, while that header is incomplete.
    header: Vec<u8>,
    /// How many bytes are missing from the frame that lapin is writing, after its header.
    unwritten: usize,
    input: BytesMut,
    /// How many bytes of the current incoming frame have yet to be passed to lapin.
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
            // Keep the channel open, so that a closed channel always means that this task panicked.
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

    /// Encodes an `update-secret` if a new secret is ready. Only the read side calls this, because
    /// lapin always has a read pending that the channel can wake.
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

    /// Writes our `update-secret`, if one is waiting and lapin is not in the middle of a frame.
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

    /// Passes the broker's frames to lapin, except the answers to our renewals. Frames of other
    /// channels are passed on as their bytes arrive, and are never buffered whole.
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
