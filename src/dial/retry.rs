//! Repeats the round over the hosts, once for each of a call's retries.

use std::time::Duration;

use super::{
    Dialer,
    attempt::Attempt,
    attempt_error::AttemptError,
    round::{FirstHost, Round},
    search::{FailureKind, Retry},
};
use crate::{
    Error,
    mechanism::{SecretSource, resend_delay},
};

impl Dialer {
    /// Dials with the dialer's retries and its secret source. Boxed, so that a caller's future does
    /// not keep the room for a TLS handshake for ever.
    pub(super) fn retry_with_secret<R, E: AttemptError, F: Future<Output = Result<R, E>>>(
        &self,
        attempt: impl Fn(Attempt) -> F,
    ) -> impl Future<Output = Result<R, E>> {
        let pauses = self.settings.retries.pauses();
        Box::pin(self.retry(self.settings.secret_source(), Retry::IfTransient, pauses, attempt))
    }

    /// The same for attempts that stop before the login, and so need no secret.
    pub(super) fn retry_without_secret<R, F: Future<Output = Result<R, Error>>>(
        &self,
        attempt: impl Fn(Attempt) -> F,
    ) -> impl Future<Output = Result<R, Error>> {
        Box::pin(self.retry(None, Retry::IfTransient, self.settings.retries.pauses(), attempt))
    }

    /// Makes one round, and one more after each of `pauses` for as long as `retry` allows.
    pub(super) async fn retry<R, E: AttemptError, F: Future<Output = Result<R, E>>>(
        &self,
        secret_source: Option<&SecretSource>,
        retry: Retry,
        mut pauses: impl Iterator<Item = Duration>,
        attempt: impl Fn(Attempt) -> F,
    ) -> Result<R, E> {
        let (mut password_refusals, mut secret_refusal) = (0, None);
        let mut first_host = FirstHost::AsListed;
        loop {
            let pause = pauses.next();
            let retry = if pause.is_some() { retry } else { Retry::Never };
            let round = Round { retry, first_host };
            let (kind, mut error) = match self.dial_round(secret_source, round, &attempt).await {
                Ok(reached) => return Ok(reached),
                Err(failure) => failure,
            };
            // An earlier refusal says more than that the source has nothing better.
            if let Some(Error::NoSecret { .. }) = error.as_crate_error() {
                error = secret_refusal.take().unwrap_or(error);
            }
            let Some(mut wait) = pause.filter(|_| retry.follows(kind)) else {
                return Err(error);
            };
            if matches!(kind, FailureKind::Fatal | FailureKind::PasswordRefused) {
                first_host = FirstHost::AfterLast;
            }
            if kind == FailureKind::PasswordRefused {
                password_refusals += 1;
                wait = wait.max(resend_delay(password_refusals));
            } else if error.is_same_on_every_host() && kind != FailureKind::Fatal {
                secret_refusal = Some(error);
            }
            tracing::info!(?wait, "waiting to try again");
            tokio::time::sleep(wait).await;
        }
    }
}
