use std::{fmt, sync::Arc};

use tokio::sync::Notify;

use super::Monitor;
use crate::connection::{
    ConnectionError, Frame,
    machine::{Id, Received},
    task::Shared,
};

/// One session's pair of channels.
///
/// The first frame in each direction is `begin`, and the last is `end`; the channels are free once
/// both sides have sent `end`. Dropping an endpoint ends its session.
///
/// Keep receiving on every endpoint. The whole connection stops reading when one endpoint's queue is
/// full, or when all queues together reach `max_queued_bytes`.
pub struct Endpoint {
    shared: Arc<Shared>,
    id: Id,
    readable: Arc<Notify>,
}

impl Endpoint {
    pub(crate) fn new(shared: &Arc<Shared>, id: Id) -> Self {
        Self {
            shared: shared.clone(),
            id,
            readable: shared.update(|machine| machine.slot(id).readable.clone()),
        }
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

    /// Queues a frame. While the connection has 128 KiB queued, senders wait in turn. Cancelling this
    /// call queues nothing.
    ///
    /// `Ok` does not mean that the frame was written. To wait for that, call [`flush`](Self::flush)
    /// or [`close`](super::Connection::close).
    ///
    /// # Errors
    ///
    /// If the connection is closing, if the frame is not allowed in the session's state, or if it
    /// exceeds the peer's `max-frame-size`. That limit is 512 bytes until the peer's open arrives.
    pub async fn send(&self, frame: Frame) -> Result<(), ConnectionError> {
        let (shared, size) = (&*self.shared, frame.performative().len() + frame.payload().len());
        match shared.when_sendable(size, |machine| machine.send(self.id, &frame)).await {
            Some(result) => result,
            None => shared.wait(&shared.changed, |machine| machine.send(self.id, &frame)).await,
        }
    }

    /// The same as [`Connection::flush`](super::Connection::flush).
    pub async fn flush(&self) -> Result<(), ConnectionError> {
        self.shared.flush().await
    }

    /// The next frame, or `None` once the peer's `end` has been returned. Cancelling this call
    /// loses no frame.
    ///
    /// # Errors
    ///
    /// Once the connection has ended, and the frames from before that have been returned.
    /// [`FramesDropped`](ConnectionError::FramesDropped) means that some frames which came during the
    /// close were dropped.
    pub async fn recv(&self) -> Result<Option<Frame>, ConnectionError> {
        let frame = self.shared.wait(&self.readable, |machine| machine.recv(self.id)).await?;
        Ok(frame.map(Received::into_frame))
    }

    /// Follows the state of the connection.
    pub fn monitor(&self) -> Monitor {
        Monitor::new(&self.shared)
    }
}

impl Drop for Endpoint {
    fn drop(&mut self) {
        self.shared.update(|machine| machine.drop_endpoint(self.id, None));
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
