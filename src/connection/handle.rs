use std::{fmt, sync::Arc};

use super::{
    ConnectionError, Endpoint, ErrorCondition, Monitor, Open,
    task::{Shared, now},
};

/// An AMQP 1.0 connection, made by [`ConnectionOptions`](super::ConnectionOptions).
///
/// A task of its own reads, writes and sends heartbeats. Dropping the connection sends `close`,
/// and the task ends within 1.2 s whatever the peer does.
pub struct Connection(pub(super) Arc<Shared>);

impl Connection {
    /// Waits for the peer's open, unless it has come.
    ///
    /// # Errors
    ///
    /// If the connection ends without an acceptable one.
    pub async fn opened(&self) -> Result<Arc<Open>, ConnectionError> {
        self.0
            .wait(&self.0.changed, |machine| {
                machine.peer.clone().map(Ok).or_else(|| machine.ending().map(Err))
            })
            .await
    }

    /// The peer's open. `None` only after [`start`](super::ConnectionOptions::start), until it
    /// comes.
    pub fn peer_open(&self) -> Option<Arc<Open>> {
        self.0.update(|machine| machine.peer.clone())
    }

    /// A new endpoint on the lowest free outgoing channel. Until the peer's open comes, there is
    /// only channel 0.
    ///
    /// # Errors
    ///
    /// If no channel is free, or the connection is closing.
    pub fn endpoint(&self) -> Result<Endpoint, ConnectionError> {
        Ok(Endpoint::new(&self.0, self.0.update(|machine| machine.create_endpoint())?))
    }

    /// The next endpoint that the peer has begun; its first frame is that `begin`.
    ///
    /// A server must keep calling this: when too many are waiting, the connection stops reading.
    ///
    /// # Errors
    ///
    /// Once the connection has ended.
    pub async fn accept(&self) -> Result<Endpoint, ConnectionError> {
        Ok(Endpoint::new(
            &self.0,
            self.0.wait(&self.0.changed, |machine| machine.accept_endpoint()).await?,
        ))
    }

    /// Sends `close` after the frames that are queued, and waits for the peer's.
    ///
    /// # Errors
    ///
    /// As [`Monitor::closed`].
    pub async fn close(&self) -> Result<(), ConnectionError> {
        self.0.update(|machine| machine.close(None, now()));
        self.monitor().closed().await
    }

    /// Like [`close`](Self::close), with an error for the peer. If that does not fit the peer's
    /// frame size, its info is left out, and then its description.
    pub async fn close_with(&self, error: ErrorCondition) -> Result<(), ConnectionError> {
        self.0.update(|machine| machine.close(Some(&error), now()));
        self.monitor().closed().await
    }

    /// Follows the state of the connection.
    pub fn monitor(&self) -> Monitor {
        Monitor::new(&self.0)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.update(|machine| machine.abandon(now()));
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(&self.monitor().state()).finish()
    }
}
