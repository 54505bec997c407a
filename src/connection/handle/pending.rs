use std::sync::Arc;

use super::Connection;
use crate::connection::{ConnectionError, ConnectionOptions, ErrorCondition, Open};

/// A client whose open has come and is not yet answered, from [`ConnectionOptions::read_open`].
///
/// Whatever the client sent after its open is kept for the connection. Dropping this without an
/// answer refuses the client with `amqp:internal-error`.
///
/// ```no_run
/// use amqp_sasl::connection::{ConnectionOptions, ErrorCondition};
///
/// # async fn f(stream: tokio::net::TcpStream) -> std::io::Result<()> {
/// let options = ConnectionOptions::new("my-broker");
/// let pending = options.read_open(stream).await?;
/// if pending.peer_open().hostname() != Some("orders") {
///     return Ok(pending.refuse(ErrorCondition::new("amqp:not-found")).await?);
/// }
/// let connection = pending.answer(&options.channel_max(15))?;
/// # Ok(()) }
/// ```
#[derive(Debug)]
pub struct PendingConnection {
    pub(crate) connection: Connection,
    pub(crate) open: Arc<Open>,
}

impl PendingConnection {
    /// The client's open.
    pub fn peer_open(&self) -> &Open {
        &self.open
    }

    /// Sends the open of `options`, whose limits apply from here on.
    ///
    /// # Errors
    ///
    /// If that open does not fit in 512 bytes.
    pub fn answer(self, options: &ConnectionOptions) -> Result<Connection, ConnectionError> {
        self.connection.0.update_now(|machine| machine.answer(options))?;
        Ok(self.connection)
    }

    /// Turns the client away: sends an open with the property
    /// `amqp:connection-establishment-failed`, then a close with `error`, and waits for the
    /// client's close.
    ///
    /// # Errors
    ///
    /// The same as for [`Connection::close_with`].
    pub async fn refuse(self, error: ErrorCondition) -> Result<(), ConnectionError> {
        self.connection.0.update_now(|machine| {
            machine.refuse(&error);
        });
        self.connection.monitor().closed().await
    }
}
