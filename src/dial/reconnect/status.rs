//! What a readiness check can see of the reconnecting loop.

use std::{error::Error as StdError, sync::Arc, time::SystemTime};

use tokio::sync::watch;

use super::BoxError;

/// The state of a [`Reconnector`](super::Reconnector).
#[derive(Clone, Debug)]
pub struct Status {
    is_connected: bool,
    since: SystemTime,
    last_error: Option<Arc<dyn StdError + Send + Sync>>,
}

impl Status {
    /// Whether the work has a connection that the broker has opened. This stays `true` during a
    /// switchover to a new connection, and becomes `false` as soon as a stop begins.
    pub fn is_connected(&self) -> bool {
        self.is_connected
    }

    /// When [`is_connected`](Self::is_connected) last changed, or else when the loop was made.
    pub fn since(&self) -> SystemTime {
        self.since
    }

    /// The latest error of a dial, a connection or the work. A later success does not clear it.
    pub fn last_error(&self) -> Option<&(dyn StdError + Send + Sync + 'static)> {
        self.last_error.as_deref()
    }
}

/// Publishes the status, and says "not connected" when it is dropped.
pub(super) struct StatusSender(watch::Sender<Status>);

impl StatusSender {
    pub(super) fn new() -> Self {
        let status = Status { is_connected: false, since: SystemTime::now(), last_error: None };
        Self(watch::Sender::new(status))
    }

    pub(super) fn subscribe(&self) -> watch::Receiver<Status> {
        self.0.subscribe()
    }

    pub(super) fn set_connected(&self, is_connected: bool) {
        self.0.send_if_modified(|status| {
            let has_changed = status.is_connected != is_connected;
            if has_changed {
                (status.is_connected, status.since) = (is_connected, SystemTime::now());
            }
            has_changed
        });
    }

    pub(super) fn set_error(&self, error: BoxError) {
        self.0.send_modify(|status| status.last_error = Some(error.into()));
    }
}

impl Drop for StatusSender {
    fn drop(&mut self) {
        self.set_connected(false);
    }
}
