//! Reading from the transport, into a buffer that is only there while bytes are.

use std::{
    io,
    mem::MaybeUninit,
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::BytesMut;
use tokio::io::{AsyncRead, ReadBuf};
use tokio_util::io::poll_read_buf;

/// What a quiet connection reads at a time, by way of the stack.
const SMALL: usize = 4 * 1024;
/// What a busy one reads at a time.
const LARGE: usize = 64 * 1024;

#[derive(Default)]
pub(super) struct Input {
    pub(super) buffer: BytesMut,
    /// Whether the transport has more for us than small reads can take.
    busy: bool,
}

impl Input {
    /// Adds to the buffer. The end of the stream is an error.
    pub(super) fn poll_read(
        &mut self,
        io: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<()>> {
        let read = if self.busy {
            self.make_room();
            poll_read_buf(Pin::new(io), cx, &mut self.buffer)?
        } else {
            self.poll_read_small(io, cx)?
        };
        match read {
            Poll::Ready(0) => Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into())),
            Poll::Ready(_) => Poll::Ready(Ok(())),
            Poll::Pending => {
                if self.buffer.len() < SMALL {
                    *self = Self { buffer: self.buffer[..].into(), busy: false };
                }
                Poll::Pending
            }
        }
    }

    /// Frames keep their buffer alive, so this allocates no more than has come.
    fn poll_read_small(
        &mut self,
        io: &mut (impl AsyncRead + Unpin),
        cx: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let mut stack = [MaybeUninit::uninit(); SMALL];
        let mut read = ReadBuf::uninit(&mut stack);
        ready!(Pin::new(io).poll_read(cx, &mut read))?;
        self.buffer.extend_from_slice(read.filled());
        self.busy = self.buffer.len() >= SMALL;
        Poll::Ready(Ok(read.filled().len()))
    }

    /// A large frame gets a buffer that ends just after it, so that little of the next one has to
    /// be moved. The size that a frame claims is trusted no further than twice what has come.
    fn make_room(&mut self) {
        const NEXT_HEADER: usize = 64;

        let len = self.buffer.len();
        let size = self.buffer.first_chunk().map_or(0, |size| u32::from_be_bytes(*size) as usize);
        let (least, room) = if size > len && size > LARGE / 4 {
            let missing = size - len;
            (missing.min(SMALL), missing.min(len.max(LARGE)) + NEXT_HEADER)
        } else {
            (SMALL, LARGE)
        };
        if self.buffer.capacity() - len < least {
            let mut larger = BytesMut::with_capacity(len + room);
            larger.extend_from_slice(&self.buffer);
            self.buffer = larger;
        }
    }
}
