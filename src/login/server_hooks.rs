//! What a listener adds to a server's login.

use std::{
    pin::Pin,
    task::{self, Poll},
};

use crate::{Error, deadline::Deadline, mechanism::Identity};

/// Lets a listener decide when a login's checks may run, and learn how they end.
///
/// A check is one run of the mechanism, from a client's message to the next challenge or the
/// outcome. An acceptor without a listener uses `()`, which does nothing.
pub(crate) trait ServerHooks {
    /// The deadline that the login shares with the steps before it, such as TLS.
    fn deadline(&self) -> Option<Deadline> {
        None
    }

    /// The deadline for waiting on `poll_begin_check`. With `None`, that method is not called.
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

    /// Reports the user name that the client claims. Only the first name reported is kept.
    fn note_user(&self, _name: impl FnOnce() -> Option<String>) {}

    /// Reports the identity that the mechanism has accepted, before `map_identity` changes it.
    fn note_identity(&self, _identity: &Identity) {}

    /// Ready once a check may begin.
    fn poll_begin_check(&self, _cx: &mut task::Context<'_>) -> Poll<()> {
        Poll::Ready(())
    }

    /// The check has ended without a refusal, and the login waits for the client again.
    fn check_passed(&self) {}

    /// Reports a failed login. This is called before the client is told, so that the client cannot
    /// hide a failure by hanging up.
    fn failed(&self, _mechanism: Option<&str>, _error: &Error) {}
}

impl ServerHooks for () {}
