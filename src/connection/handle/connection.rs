use std::{fmt, sync::Arc, time::SystemTime};

use super::{Endpoint, Monitor};
use crate::{
    connection::{ConnectionError, ErrorCondition, Open, machine::Machine, task::Shared},
    deadline::next_expiry_check,
};

/// An AMQP 1.0 connection, made by [`ConnectionOptions`](crate::connection::ConnectionOptions).
///
/// Each connection has a task that reads, writes and sends heartbeats. Dropping the connection
/// sends `close`, and the task ends within 1.2 s whatever the peer does.
pub struct Connection(pub(crate) Arc<Shared>);

impl Connection {
    /// Waits for the peer's open, unless it has come.
    ///
    /// # Errors
    ///
    /// If the connection ends without an acceptable open.
    ///
    /// A server that refuses us sends an open and then a close. The error in that close is returned
    /// if the open announces the close, if the open is unusable, or if the close has already come.
    pub async fn opened(&self) -> Result<Arc<Open>, ConnectionError> {
        self.0.wait(&self.0.changed, Machine::opened).await
    }

    /// The peer's open. It can be `None` only for a connection made by
    /// [`start`](crate::connection::ConnectionOptions::start), until the open comes.
    pub fn peer_open(&self) -> Option<Arc<Open>> {
        self.0.update(|machine| machine.peer.clone())
    }

    /// The [expiry](crate::Negotiated::expiry) of the login, if the login and this connection were
    /// made by one call, such as `Dialer::open`.
    ///
    /// RabbitMQ closes the connection at that time, so open another before then. This crate closes
    /// it only if you call [`expire_at`](Self::expire_at).
    pub fn login_expiry(&self) -> Option<SystemTime> {
        self.0.login_expiry.get().copied()
    }

    pub(crate) fn logged_in_until(self, expiry: Option<SystemTime>) -> Self {
        if let Some(expiry) = expiry {
            self.0.login_expiry.get_or_init(|| expiry);
        }
        self
    }

    /// Makes an endpoint for a new session. It gets the outgoing channel that has been free for
    /// longest, because RabbitMQ 4 may ignore a `begin` on a channel that has just ended. Until the
    /// peer's open arrives, only channel 0 can be used.
    ///
    /// # Errors
    ///
    /// If no channel is free, or the connection is closing.
    pub fn endpoint(&self) -> Result<Endpoint, ConnectionError> {
        Ok(Endpoint::new(&self.0, self.0.update(|machine| machine.create_endpoint())?))
    }

    /// Waits for the peer to begin a session, and returns that session's endpoint. The first frame
    /// that the endpoint receives is the peer's `begin`.
    ///
    /// A server must keep calling this. The connection stops reading when too many sessions wait to
    /// be accepted, or one of them has too many frames. After the
    /// [`timeout`](crate::connection::ConnectionOptions::timeout), those sessions are ended with an
    /// error, and reading resumes.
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

    /// Waits until every frame that any endpoint has sent so far is written to the transport, and
    /// the transport is flushed. That does not prove that the peer has read the frames.
    ///
    /// # Errors
    ///
    /// If one of those frames will never be written.
    pub async fn flush(&self) -> Result<(), ConnectionError> {
        self.0.flush().await
    }

    /// Sends `close` after the frames that are queued, and waits for the peer's. Endpoints go on
    /// receiving until that comes.
    ///
    /// # Errors
    ///
    /// The same as for [`Monitor::closed`].
    pub async fn close(&self) -> Result<(), ConnectionError> {
        self.start_closing(None);
        self.monitor().closed().await
    }

    /// Like [`close`](Self::close), with an error for the peer. If the error does not fit the
    /// peer's frame size, its info is left out, and then its description too. Frames that the peer
    /// sends from now on are dropped.
    pub async fn close_with(&self, error: ErrorCondition) -> Result<(), ConnectionError> {
        self.start_closing(Some(&error));
        self.monitor().closed().await
    }

    /// Changes the expiry that
    /// [`ConnectionOptions::expire_at`](crate::connection::ConnectionOptions::expire_at) has set,
    /// for example after a renewal.
    pub fn expire_at(&self, expiry: impl Into<Option<SystemTime>>) {
        let expiry = expiry.into();
        self.0.update_now(|machine| {
            (machine.expiry, machine.wake.task) = (expiry, true);
            machine.check_expiry(next_expiry_check);
        });
    }

    pub(crate) fn start_closing(&self, error: Option<&ErrorCondition>) {
        self.0.update_now(|machine| {
            machine.close(error);
        });
    }

    /// Follows the state of the connection.
    pub fn monitor(&self) -> Monitor {
        Monitor::new(&self.0)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.0.update_now(|machine| {
            machine.abandon();
        });
    }
}

impl fmt::Debug for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Connection").field(&self.monitor().state()).finish()
    }
}
