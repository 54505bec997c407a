//! Reads and writes the frames of channel 0, on a stream that another crate takes over afterwards.

use bytes::BytesMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::{Codec, Frame};
use crate::{Error, Step};

/// Never reads past the end of a frame, so no bytes are lost when the stream is handed over.
pub(crate) struct Frames<T> {
    io: T,
    codec: Codec,
    step: Step,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Frames<T> {
    /// `step` is the step that read errors will name.
    pub(crate) fn new(io: T, step: Step) -> Self {
        Self { io, codec: Codec::new(), step }
    }

    /// Returns the next frame, and skips heartbeats. The caller must apply a time-out.
    pub(crate) async fn next(&mut self) -> Result<Frame, Error> {
        let (step, mut input) = (self.step, BytesMut::new());
        loop {
            let byte = self.io.read_u8().await;
            let byte = byte.map_err(|cause| Error::transport(step, !input.is_empty(), cause))?;
            if input.len() == input.capacity() {
                let room = input.len().max(64);
                crate::secret::reserve(&mut input, room);
            }
            input.extend_from_slice(&[byte]);
            match self.codec.read(&mut input, |_| false) {
                Ok(None | Some(Frame::Heartbeat)) => {}
                Ok(Some(frame)) => return Ok(frame),
                Err(cause) => return Err(Error::BadFrame { step, cause }),
            }
        }
    }

    pub(crate) async fn send(&mut self, frames: &[Frame]) -> Result<(), Error> {
        let mut output = BytesMut::new();
        for frame in frames {
            self.codec.write(frame, &mut output).map_err(Error::Unsendable)?;
        }
        let sent = async {
            self.io.write_all(&output).await?;
            self.io.flush().await
        };
        sent.await.map_err(|cause| Error::transport(Step::Send, false, cause))
    }

    pub(crate) fn unexpected(&self, frame: &Frame) -> Error {
        Error::UnexpectedFrame { step: self.step, frame: frame.name() }
    }

    pub(crate) fn into_inner(self) -> T {
        self.io
    }
}
