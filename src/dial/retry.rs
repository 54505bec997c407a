//! Repeats the round over the hosts, once for each of a call's retries.

use std::time::Duration;

use super::{
    Dialer,
    attempt::Attempt,
    failure::Failure,
    round::{FirstHost, Round},
    search::{Outcome, Retry},
};
use crate::{
    Error,
    mechanism::{SecretSource, resend_delay},
};

impl Dialer {
    /// Dials with the dialer's retries and its secret source. Boxed, so that a caller's future does
    /// not keep the room for a TLS handshake for ever.
    pub(super) fn retry_with_secret<R, E: Failure, F: Future<Output = Result<R, E>>>(
        &self,
        attempt: impl Fn(Attempt) -> F,
    ) -> impl Future<Output = Result<R, E>> {
        let pauses = self.settings.retries.pauses();
        Box::pin(self.retry(self.settings.source(), Retry::IfTransient, pauses, attempt))
    }

    /// The same for attempts that stop before the login, and so need no secret.
    pub(super) fn retry_without_secret<R, F: Future<Output = Result<R, Error>>>(
        &self,
        attempt: impl Fn(Attempt) -> F,
    ) -> impl Future<Output = Result<R, Error>> {
        Box::pin(self.retry(None, Retry::IfTransient, self.settings.retries.pauses(), attempt))
    }

    /// Makes one round, and one more after each of `pauses` for as long as `retry` allows.
    pub(super) async fn retry<R, E: Failure, F: Future<Output = Result<R, E>>>(
        &self,
        source: Option<&SecretSource>,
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
            let (outcome, mut error) = match self.dial_round(source, round, &attempt).await {
                Ok(reached) => return Ok(reached),
                Err(failure) => failure,
            };
            // An earlier refusal says more than that the source has nothing better.
            if let Some(Error::NoSecret { .. }) = error.ours() {
                error = secret_refusal.take().unwrap_or(error);
            }
            let Some(mut wait) = pause.filter(|_| retry.follows(outcome)) else {
                return Err(error);
            };
            if matches!(outcome, Outcome::Fatal | Outcome::PasswordRefused) {
                first_host = FirstHost::AfterLast;
            }
            if outcome == Outcome::PasswordRefused {
                password_refusals += 1;
                wait = wait.max(resend_delay(password_refusals));
            } else if error.ends_search() && outcome != Outcome::Fatal {
                secret_refusal = Some(error);
            }
            tracing::info!(?wait, "waiting to try again");
            tokio::time::sleep(wait).await;
        }
    }
}
