//! Reading from the transport, into a buffer whose size follows the traffic.

use std::{
    io,
    mem::{self, MaybeUninit},
    pin::Pin,
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::BytesMut;
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

use crate::connection::machine::READ_BUFFER;

/// A quiet connection reads this much at a time, into a buffer on the stack.
const SMALL: usize = 4 * 1024;
/// How long a read buffer is kept after the last byte.
const KEEP: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Input {
    pub(super) buffer: BytesMut,
    /// The previous buffer, reused once its frames are dropped. If we freed it, the allocator would
    /// return it to the kernel, and the next read would pay for page faults.
    previous: BytesMut,
    /// The size of the next buffer: zero while the connection is quiet, and doubled by each read
    /// that fills a buffer. Frames keep their buffer alive, so it must not far exceed the traffic.
    size: usize,
    unused_since: Option<Instant>,
    /// Tells the task to copy queued frames out of the dropped buffer. The task resets this flag.
    pub(super) has_dropped_a_buffer: bool,
}

impl Input {
    /// Reads into the buffer. The end of the stream counts as an error.
    pub(super) fn poll_read(
        &mut self,
        io: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let (count, filled) = if self.size == 0 {
            let mut stack = [MaybeUninit::uninit(); SMALL];
            let mut read = ReadBuf::uninit(&mut stack);
            ready!(Pin::new(io).poll_read(cx, &mut read))?;
            self.buffer.extend_from_slice(read.filled());
            (read.filled().len(), self.buffer.len() >= SMALL)
        } else {
            self.make_room();
            let count = ready!(poll_read_buf(Pin::new(io), cx, &mut self.buffer))?;
            (count, self.buffer.len() == self.buffer.capacity())
        };
        if count == 0 {
            return Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()));
        }
        if filled {
            self.size = (2 * self.size).clamp(4 * SMALL, READ_BUFFER);
        }
        self.unused_since = None;
        Poll::Ready(Ok(()))
    }

    pub(super) fn has_buffers(&self) -> bool {
        self.size > 0
    }

    pub(super) fn is_busy(&self) -> bool {
        self.size == READ_BUFFER
    }

    fn make_room(&mut self) {
        let len = self.buffer.len();
        let frame = self.buffer.first_chunk().map_or(0, |size| u32::from_be_bytes(*size) as usize);
        let (least, room) = if frame > len.max(SMALL) {
            // Make the buffer end at a frame boundary, so that no partial frame has to be moved
            // later. Large frames tend to have the same size. The size field is untrusted, so the
            // buffer at most doubles.
            let missing = frame - len;
            let more_frames = self.size.saturating_sub(frame) / frame * frame;
            let least = if missing <= READ_BUFFER { missing } else { SMALL };
            (least, missing.min(len.max(READ_BUFFER)) + more_frames)
        } else {
            // Keep the buffers the same size, so that `previous` can be reused.
            (SMALL, self.size.saturating_sub(len).max(SMALL))
        };
        // This succeeds if the buffer's frames have all been dropped.
        let reclaimed = len < SMALL && self.buffer.try_reclaim(least.max(room / 2));
        if !reclaimed && self.buffer.capacity() - len < least {
            if !self.previous.try_reclaim(len + room) {
                self.previous = BytesMut::with_capacity(len + room);
                self.has_dropped_a_buffer = true;
            }
            mem::swap(&mut self.buffer, &mut self.previous);
            self.buffer.extend_from_slice(&self.previous);
            self.previous.clear();
        }
    }

    /// Frees unused buffers. If it is too early for that, returns when to call again.
    pub(super) fn trim(&mut self, now: Instant) -> Option<Instant> {
        // Trimming copies the unparsed bytes. A quiet connection trims after each read, so limit
        // how much it copies.
        let movable = if self.size == 0 { SMALL } else { READ_BUFFER };
        if self.buffer.len() >= movable {
            return None;
        }
        if self.size > 0 {
            let until = *self.unused_since.get_or_insert(now) + KEEP;
            if now < until {
                return Some(until);
            }
        }
        *self =
            Self { buffer: self.buffer[..].into(), has_dropped_a_buffer: true, ..Self::default() };
        None
    }
}
