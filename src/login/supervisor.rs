//! What a listener adds to a server's login.

use std::{
    pin::Pin,
    task::{self, Poll},
};

use crate::{Error, deadline::Deadline};

/// Decides when a login's checks may run, and hears how they end.
///
/// A check is one run of the mechanism, from a message of the client's to a challenge or the
/// verdict. `()` is the supervisor of a bare acceptor, and does nothing.
pub(crate) trait Supervisor {
    /// The deadline of earlier layers, for the login to share.
    fn deadline(&self) -> Option<Deadline> {
        None
    }

    /// How long a check may be kept waiting. With `None` it does not ask, and begins at once.
    fn admission_deadline(&self) -> Option<Deadline> {
        None
    }

    /// Whether mechanisms that reveal the secret are offered.
    fn allows_cleartext(&self) -> bool {
        true
    }

    /// Polls the login's steps, or cuts them short with an error.
    fn poll_steps<T>(
        &self,
        cx: &mut task::Context<'_>,
        steps: Pin<&mut impl Future<Output = Result<T, Error>>>,
    ) -> Poll<Result<T, Error>> {
        steps.poll(cx)
    }

    /// Offers the name that the client claims. The first that is offered counts.
    fn note_user(&self, _name: impl FnOnce() -> Option<String>) {}

    /// Ready once a check may begin.
    fn poll_begin_check(&self, _cx: &mut task::Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }

    /// The check has found no fault, and it is the client's turn again.
    fn check_passed(&self) {}

    /// Called before the client is told, and so before it can do anything to hide the failure.
    fn failed(&self, _mechanism: Option<&str>, _error: &Error) {}
}

impl Supervisor for () {}
