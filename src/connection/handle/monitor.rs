use std::{fmt, sync::Arc};

use crate::connection::{ConnectionError, ErrorCondition, State, task::Shared};

/// Follows a connection's state, without keeping the connection open.
#[derive(Clone)]
pub struct Monitor {
    shared: Arc<Shared>,
    seen: usize,
}

impl Monitor {
    pub(crate) fn new(shared: &Arc<Shared>) -> Self {
        Self { shared: shared.clone(), seen: shared.update(|machine| machine.history.len()) }
    }

    /// The state now.
    pub fn state(&self) -> State {
        self.shared.update(|machine| machine.state())
    }

    /// Waits for the next state. No state since this monitor was made is skipped. Returns `None`
    /// after the final state.
    pub async fn changed(&mut self) -> Option<State> {
        let next = self.shared.wait(&self.shared.changed, |machine| {
            let next = machine.history.get(self.seen).copied();
            (next.is_some() || machine.state().is_final()).then_some(next)
        });
        let next = next.await?;
        self.seen += 1;
        Some(next)
    }

    /// Waits until the connection is over. `Ok` means that the peer closed with no error, and that
    /// every frame whose [`send`](super::Endpoint::send) gave `Ok` was written and flushed.
    ///
    /// # Errors
    ///
    /// With the first thing that went wrong, the peer's error included.
    pub async fn closed(&self) -> Result<(), ConnectionError> {
        let failure = self
            .shared
            .wait(&self.shared.changed, |machine| machine.is_finished().then(|| machine.failure()));
        failure.await.map_or(Ok(()), Err)
    }

    /// The error in the peer's close, if one has come. Use this when [`closed`](Self::closed) reports
    /// an earlier failure, and you want the peer's reason too.
    pub fn peer_error(&self) -> Option<Arc<ErrorCondition>> {
        self.shared.update(|machine| machine.peer_error())
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Monitor").field(&self.state()).finish()
    }
}
