use std::{fmt, sync::Arc};

use bytes::Bytes;
use tokio::sync::Notify;

use super::{
    ConnectionError, ErrorCondition, Monitor, channels::Id, inbox::Body, line::Line, shared::Shared,
};

/// A frame of a session: an encoded performative, and the payload after it.
#[derive(Clone, PartialEq, Eq)]
pub struct Frame {
    pub(super) performative: Bytes,
    pub(super) payload: Bytes,
}

impl Frame {
    /// A frame with no payload.
    pub fn new(performative: impl Into<Bytes>) -> Self {
        Self { performative: performative.into(), payload: Bytes::new() }
    }

    /// Adds a payload. From 2 KiB up, it is written without being copied.
    #[must_use]
    pub fn with_payload(self, payload: impl Into<Bytes>) -> Self {
        Self { performative: self.performative, payload: payload.into() }
    }

    /// The performative, with its descriptor.
    #[inline]
    pub fn performative(&self) -> &Bytes {
        &self.performative
    }

    /// The payload. That of a received frame shares the read buffer, and keeps it alive.
    #[inline]
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }
}

/// Shows sizes only: messages can hold tokens.
impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frame({} + {} bytes)", self.performative.len(), self.payload.len())
    }
}

/// One session's pair of channels.
///
/// The first frame in each direction is `begin`, and the last is `end`; the channels are free once
/// both ends have passed. Dropping an endpoint ends its session.
///
/// Keep receiving: when one endpoint's queue is full, the whole connection stops reading.
pub struct Endpoint {
    shared: Arc<Shared>,
    id: Id,
    readable: Arc<Notify>,
    parting: Parting,
}

/// What dropping an endpoint tells the peer, if its session has not ended.
pub(super) enum Parting {
    End,
    Error(Box<ErrorCondition>),
    /// For a connection that is about to close, whose reason an `end` would hide.
    Nothing,
}

impl Endpoint {
    pub(super) fn new(shared: &Arc<Shared>, id: Id) -> Self {
        Self {
            shared: shared.clone(),
            id,
            readable: shared.update(|machine| machine.slot(id).readable.clone()),
            parting: Parting::End,
        }
    }

    pub(super) fn parting_with(mut self, parting: Parting) -> Self {
        self.parting = parting;
        self
    }

    /// The channel that this endpoint sends on.
    pub fn outgoing_channel(&self) -> u16 {
        self.shared.update(|machine| machine.slot(self.id).outgoing)
    }

    /// The channel that the peer's `begin` came on. An answering `begin` names it as
    /// `remote-channel`.
    pub fn incoming_channel(&self) -> Option<u16> {
        self.shared.update(|machine| machine.slot(self.id).incoming)
    }

    /// Queues a frame. While the connection has 128 KiB queued, senders wait in turn. If cancelled,
    /// it has queued nothing.
    ///
    /// `Ok` does not mean that the frame was written: [`flush`](Self::flush) and
    /// [`close`](super::Connection::close) say that.
    ///
    /// # Errors
    ///
    /// If the connection is closing, or the frame is out of turn or over the peer's
    /// `max-frame-size`, which is 512 bytes until its open arrives.
    pub async fn send(&self, frame: Frame) -> Result<(), ConnectionError> {
        let (shared, cost) = (&*self.shared, Line::cost(&frame));
        let room = match shared.line.try_enter(cost) {
            None => Box::pin(shared.line.enter(cost, || shared.wake_task())).await,
            room => room,
        };
        shared.wait(&shared.changed, |machine| machine.send(self.id, &frame, cost)).await?;
        if let Some(room) = room {
            // The task gives it back, when it takes the frame.
            room.forget();
        }
        Ok(())
    }

    /// The same as [`Connection::flush`](super::Connection::flush).
    pub async fn flush(&self) -> Result<(), ConnectionError> {
        self.shared.flush().await
    }

    /// The next frame, or `None` once the peer's `end` has been returned. If cancelled, it has
    /// lost nothing.
    ///
    /// # Errors
    ///
    /// Once the connection has ended, and the frames from before that have been returned.
    /// [`FramesDropped`](ConnectionError::FramesDropped) if some that came as we closed never will be.
    pub async fn recv(&self) -> Result<Option<Frame>, ConnectionError> {
        let body = self.shared.wait(&self.readable, |machine| machine.recv(self.id)).await?;
        Ok(body.map(Body::into_frame))
    }

    /// Follows the state of the connection.
    pub fn monitor(&self) -> Monitor {
        Monitor::new(&self.shared)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.shared.update(|machine| machine.drop_endpoint(self.id, &self.parting));
    }
}

impl fmt::Debug for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Endpoint")
            .field("outgoing_channel", &self.outgoing_channel())
            .field("incoming_channel", &self.incoming_channel())
            .finish()
    }
}
