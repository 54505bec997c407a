//! Writing to the transport, a batch at a time.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Buf;
use tokio::io::AsyncWrite;

use crate::connection::machine::{Batch, Written};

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
