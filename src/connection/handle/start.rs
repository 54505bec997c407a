//! The ways to make a connection, in both roles.

use tokio::io::{AsyncRead, AsyncWrite};

use super::{Connection, PendingConnection};
use crate::{
    SaslConnector,
    connection::{
        ConnectionError, ConnectionOptions,
        machine::{Machine, Role},
        task::{now, spawn},
    },
    mechanism::Context,
};

impl ConnectionOptions {
    /// As the client: sends our header and open in one write, and waits for the peer's.
    ///
    /// # Errors
    ///
    /// The same as for [`Connection::opened`].
    pub async fn open<T>(&self, io: T) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        once_opened(self.start(io)?).await
    }

    /// Like [`open`](Self::open), but returns at once, so that small frames on channel 0 and even
    /// `close` can follow before the peer has answered.
    pub fn start<T>(&self, io: T) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        Ok(Connection(spawn(Machine::new(self, Role::Client, now())?, io)))
    }

    /// Logs in and opens in one round trip, by [`SaslConnector::connect_pipelined`]. The warnings on
    /// that method apply here too.
    pub async fn open_pipelined<T>(
        &self,
        connector: &SaslConnector,
        io: T,
        context: Context,
    ) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let mut machine = Machine::new(self, Role::Client, now())?;
        let flight = machine.take_flight();
        let stream = connector.connect_pipelined(io, context, &flight).await?;
        // Start the deadline for the open only now, because the login had its own deadline.
        machine.set_time(now());
        machine.start_open_deadline();
        let expiry = stream.negotiated().expiry();
        once_opened(Connection(spawn(machine, stream)).logged_in_until(expiry)).await
    }

    /// As the server: waits for the client's header and open, and answers each.
    ///
    /// # Errors
    ///
    /// The same as for [`Connection::opened`].
    pub async fn listen<T>(&self, io: T) -> Result<Connection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        once_opened(Connection(spawn(Machine::new(self, Role::Server, now())?, io))).await
    }

    /// Like [`listen`](Self::listen), but leaves the client's open for you to answer or refuse.
    /// These options apply until you answer.
    pub async fn read_open<T>(&self, io: T) -> Result<PendingConnection, ConnectionError>
    where
        T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
    {
        let connection = Connection(spawn(Machine::new(self, Role::DeferredServer, now())?, io));
        Ok(PendingConnection { open: connection.opened().await?, connection })
    }
}

async fn once_opened(connection: Connection) -> Result<Connection, ConnectionError> {
    connection.opened().await.map(|_| connection)
}
