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

/// When one call of the dialer makes another round, and where its attempts get their secret.
pub(super) struct RetryPolicy<'a> {
    pub(super) secret_source: Option<&'a SecretSource>,
    pub(super) retry: Retry,
    /// The pause before each retry. There are as many retries as pauses.
    pub(super) pauses: Box<dyn Iterator<Item = Duration> + Send + Sync>,
}

impl<'a> RetryPolicy<'a> {
    /// The dialer's own retries, for a call that logs in.
    pub(super) fn of(dialer: &'a Dialer) -> Self {
        Self {
            secret_source: dialer.settings.secret_source(),
            retry: Retry::IfTransient,
            pauses: Box::new(dialer.settings.retries.pauses()),
        }
    }

    /// The dialer's own retries, for a call that stops before the login and so fetches no secret.
    pub(super) fn without_secret(dialer: &'a Dialer) -> Self {
        Self { secret_source: None, ..Self::of(dialer) }
    }
}

impl Dialer {
    /// Makes rounds over the hosts until `attempt` succeeds, or `policy` allows no more.
    pub(super) async fn retry<R, E: AttemptError, F: Future<Output = Result<R, E>>>(
        &self,
        policy: RetryPolicy<'_>,
        attempt: impl Fn(Attempt) -> F,
    ) -> Result<R, E> {
        let RetryPolicy { secret_source, retry, mut pauses } = policy;
        let (mut password_refusals, mut secret_refusal) = (0, None);
        let mut first_host = FirstHost::AsListed;
        loop {
            let pause = pauses.next();
            let retry = if pause.is_some() { retry } else { Retry::Never };
            let round = Round { retry, first_host };
            // Boxed, so that the caller's future does not keep room for a TLS handshake for ever.
            let dialling = Box::pin(self.dial_round(secret_source, round, &attempt));
            let (kind, mut error) = match dialling.await {
                Ok(reached) => return Ok(reached),
                Err(failure) => failure,
            };
            // If the source has no secret because the last one was refused, return that refusal,
            // which is the real cause.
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
