//! The reconnecting loop, on this crate's own connections.

use futures::FutureExt;
use tokio_util::sync::CancellationToken;

use super::{
    BoxError, Reconnector,
    driver::{Connected, wait_for_next_secret},
};
use crate::{
    connection::{Connection, ConnectionError, ConnectionOptions},
    dial::{attempt::Attempt, open::open_or_follow},
};

impl Reconnector {
    /// Runs `work` on one AMQP 1.0 connection after another, each opened as by
    /// [`Dialer::open`](crate::dial::Dialer::open).
    ///
    /// `options` is called for each attempt, and should return a new container id each time.
    /// ActiveMQ refuses an id that is in use. The old id is in use during a switchover, and for
    /// about 40 s after a connection is cut.
    ///
    /// # Errors
    ///
    /// Only if a dial fails before the first connection is open, with an error that is not
    /// retryable.
    pub async fn run_connection<F, E>(
        self,
        options: impl Fn() -> ConnectionOptions,
        work: impl FnMut(Connection, CancellationToken) -> F,
    ) -> Result<(), ConnectionError>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let (dialer, attempt) = (self.dialer.clone(), |attempt| dial(attempt, options()));
        self.run(|round| dialer.dial_round(dialer.settings.secret_source(), round, attempt), work)
            .await
    }
}

async fn dial(
    attempt: Attempt,
    options: ConnectionOptions,
) -> Result<Connected<Connection>, ConnectionError> {
    let lease = attempt.lease.clone();
    let connection = open_or_follow(attempt, &options).await?;
    let monitor = connection.monitor();
    let ended =
        async move { monitor.closed().await.err().unwrap_or(ConnectionError::Closed).into() };
    Ok(Connected {
        opened: None,
        ended: ended.boxed(),
        secret_changed: wait_for_next_secret(lease.filter(|_| connection.login_expiry().is_some()))
            .boxed(),
        // This is a second handle to the connection. Dropping either handle closes the connection.
        closer: Box::new(Connection(connection.0.clone())),
        connection,
    })
}
