//! Writing to the transport, a batch at a time.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{Buf, Bytes};
use tokio::io::AsyncWrite;

/// All that the outbox held at one time.
pub(super) struct Batch {
    pub(super) chunks: VecDeque<Bytes>,
    /// The position in the outgoing stream of the batch's end.
    pub(super) end: u64,
    /// What its frames took of the senders' room.
    pub(super) room: usize,
}

pub(super) enum Written {
    Nothing,
    Part,
    /// The batch that ends at this position is written and flushed.
    Flushed(u64),
}

impl Batch {
    /// Writes as much as the transport takes, and flushes after the last byte.
    pub(super) fn write(
        &mut self,
        io: &mut (impl AsyncWrite + Unpin),
        cx: &mut Context<'_>,
    ) -> io::Result<Written> {
        const MAX_SLICES: usize = 64;

        let mut progress = Written::Nothing;
        while !self.chunks.is_empty() {
            let mut slices = [IoSlice::new(&[]); MAX_SLICES];
            for (slice, chunk) in slices.iter_mut().zip(&self.chunks) {
                *slice = IoSlice::new(chunk);
            }
            let slices = &slices[..self.chunks.len().min(MAX_SLICES)];
            match Pin::new(&mut *io).poll_write_vectored(cx, slices)? {
                Poll::Pending => return Ok(progress),
                Poll::Ready(0) => return Err(io::ErrorKind::WriteZero.into()),
                Poll::Ready(written) => self.advance(written),
            }
            progress = Written::Part;
        }
        match Pin::new(io).poll_flush(cx)? {
            Poll::Ready(()) => Ok(Written::Flushed(self.end)),
            Poll::Pending => Ok(progress),
        }
    }

    fn advance(&mut self, mut written: usize) {
        while let Some(chunk) = self.chunks.front_mut() {
            if written < chunk.len() {
                return chunk.advance(written);
            }
            written -= chunk.len();
            self.chunks.pop_front();
        }
    }
}
