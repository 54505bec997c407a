//! The reconnecting loop, on connections of lapin.

use std::time::Duration;

use futures::FutureExt;
use lapin::{Connection, ConnectionProperties};
use tokio::sync::Mutex;

use super::{
    handshake::Handshake,
    open::{OpenError, open},
};
use crate::{
    dial::{
        CancellationToken, Reconnector,
        reconnect::{BoxError, Connected, wait_for_next_secret},
        round::Round,
        search::FailureKind,
    },
    mechanism::Lease,
};

impl Reconnector {
    /// Runs `work` on one AMQP 0-9-1 connection after another, each opened as by
    /// [`Dialer::open_lapin`](crate::dial::Dialer::open_lapin). The loop does the reconnecting, so
    /// leave `enable_auto_recover` off.
    ///
    /// # Errors
    ///
    /// Only if a dial fails before the first connection is open, with an error that is not
    /// retryable.
    pub async fn run_lapin<F, E>(
        self,
        properties: ConnectionProperties,
        work: impl FnMut(Connection, CancellationToken) -> F,
    ) -> lapin::Result<()>
    where
        F: Future<Output = Result<(), E>>,
        E: Into<BoxError>,
    {
        let properties = properties.configure_backoff(|back_off| back_off.with_max_times(0));
        let dialer = self.dialer.clone();
        // lapin's paused handshake is reused after a failed round. Starting a new one for each
        // round would cost a thread, and an error in lapin's log.
        let waiting = Mutex::new(None);
        let dial = async |round: Round| {
            let mut waiting = waiting.lock().await;
            let handshake = match waiting.take() {
                Some(handshake) => handshake,
                None => Handshake::begin(&dialer, properties.clone())
                    .await
                    .map_err(|error| (FailureKind::Fatal, error))?,
            };
            let properties = &handshake.properties;
            let attempt = |attempt| open(attempt, properties, None);
            let opened =
                match dialer.dial_round(dialer.settings.secret_source(), round, attempt).await {
                    Ok(opened) => opened,
                    Err(failure) => {
                        *waiting = Some(handshake);
                        return Err(failure);
                    }
                };
            let watcher = opened.io.watcher();
            // No stall limit is needed: lapin's own heartbeat timer runs even while a write is
            // pending.
            let ended = watcher.ended(Duration::MAX).map(BoxError::from).boxed();
            let secret_changed = match opened.lease.clone() {
                Some(lease) if opened.renews => user_changes(lease).boxed(),
                lease => wait_for_next_secret(lease).boxed(),
            };
            match handshake.finish(opened).await {
                Ok(connection) => Ok(Connected {
                    connection,
                    opened: None,
                    ended,
                    secret_changed,
                    closer: Box::new(watcher),
                }),
                Err(error) => {
                    Err((FailureKind::Transient, OpenError::Lapin { is_transient: true, error }))
                }
            }
        };
        Ok(self.run(dial, work).await?)
    }
}

/// Waits until the source gives a secret under another user name.
async fn user_changes(mut lease: Lease) {
    while let Some(renewed) = lease.renewal().await {
        lease = renewed;
    }
}
