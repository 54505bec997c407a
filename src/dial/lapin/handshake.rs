//! Starts lapin, and pauses its handshake until the dialer has an open connection to give it.

use std::sync::Arc;

use futures::future::{BoxFuture, Either, select};
use lapin::{Connection, ConnectionProperties, tcp::AsyncTcpStream};
use tokio::sync::oneshot;

use super::{
    open::{OpenError, Opened},
    reactor,
    recovery::Recovery,
    replay::{self, Greeting},
};
use crate::{
    Error,
    amqp091::FieldTable,
    dial::{Dialer, plan::Plan},
};

/// A lapin connection that has sent its `start-ok`, and waits for the answer. Dropping this ends
/// lapin's thread.
pub(super) struct Handshake {
    /// The client properties that lapin wants to send.
    pub(super) properties: FieldTable,
    opened: oneshot::Sender<Opened>,
    connection: BoxFuture<'static, lapin::Result<Connection>>,
}

impl Handshake {
    pub(super) async fn begin(
        dialer: &Dialer,
        properties: ConnectionProperties,
    ) -> Result<Self, OpenError> {
        let ((greeted, greeting), (opened, to_present)) = (oneshot::channel(), oneshot::channel());
        let (recovery, properties) = Recovery::new(dialer, properties, greeted, to_present);
        let recovery = Arc::new(recovery);
        // lapin calls this from a thread of its own, inside our runtime's `block_on`.
        let connect = async move |_, _| Ok(AsyncTcpStream::Plain(recovery.clone().socket().await?));
        let uri = replay::uri(&dialer.host_states[0].host);
        let mut connection =
            Box::pin(Connection::connector(uri, reactor::runtime(), connect, properties));
        let Greeting { properties, has_provider } = match select(greeting, &mut connection).await {
            Either::Left((Ok(greeting), _)) => greeting,
            Either::Left((Err(_), rest)) => return Err(failure(rest.await)),
            Either::Right((result, _)) => return Err(failure(result)),
        };
        let has_login = |host_state| Plan::new(&dialer.settings, host_state).has_login();
        if has_provider && !dialer.host_states.iter().all(has_login) {
            let reason = "lapin's auth provider cannot log in here: give the dialer the \
                          credentials, as by `Dialer::secret_source`";
            return Err(Error::invalid("login", reason).into());
        }
        Ok(Self { properties, opened, connection })
    }

    pub(super) async fn finish(self, opened: Opened) -> lapin::Result<Connection> {
        // If the replay task is gone, lapin has seen its stream break, and returns that error.
        let _ = self.opened.send(opened);
        self.connection.await
    }
}

/// Returns the reason why lapin ended before its `start-ok`, for example a failure of its auth
/// provider.
fn failure(result: lapin::Result<Connection>) -> OpenError {
    match result {
        Ok(_) => replay::broke_off().into(),
        Err(error) => OpenError::Lapin { is_transient: false, error },
    }
}
