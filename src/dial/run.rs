//! Carries out a search: fetches the secret, makes each attempt, waits, and says what it is doing.

use std::{sync::Arc, time::Duration};

use futures::future::OptionFuture;
use tokio::time::{Instant, sleep};
use tracing::Instrument;

use super::{
    Dialer, Progress,
    attempt::Attempt,
    back_off::random,
    failure::Failure,
    plan::Plan,
    search::{Next, Outcome, Search},
    time::VERDICT,
};
use crate::{
    Error, HostFailure, Step,
    error::hosts,
    login::settings::DEFAULT_TIMEOUT,
    mechanism::{Lease, SecretSource},
};

impl Dialer {
    /// Searches the hosts with attempts that log in. Boxed, so that a caller's future does not hold
    /// a TLS handshake's room for ever.
    pub(super) fn log_in_by<R, E: Failure, F: Future<Output = Result<R, E>>>(
        &self,
        attempt: impl Fn(Attempt) -> F,
    ) -> impl Future<Output = Result<R, E>> {
        Box::pin(self.run(self.settings.source(), self.settings.retries.pauses(), attempt))
    }

    /// The same with attempts that stop short of that, and so need no secret.
    pub(super) fn reach_by<R, F: Future<Output = Result<R, Error>>>(
        &self,
        attempt: impl Fn(Attempt) -> F,
    ) -> impl Future<Output = Result<R, Error>> {
        Box::pin(self.run(None, self.settings.retries.pauses(), attempt))
    }

    pub(super) async fn run<R, E: Failure, F: Future<Output = Result<R, E>>>(
        &self,
        source: Option<&SecretSource>,
        pauses: impl Iterator<Item = Duration>,
        attempt: impl Fn(Attempt) -> F,
    ) -> Result<R, E> {
        let mut plans: Vec<_> = self.brokers.iter().map(|b| Plan::new(&self.settings, b)).collect();
        let mut search = Search::new(plans.len(), self.pass_timeout(), pauses, Instant::now());
        let (mut failures, mut last_refusal) = (Vec::new(), None);
        loop {
            if search.host() == 0 && self.settings.retries.shuffle {
                plans.sort_by_cached_key(|_| random());
            }
            let plan = &plans[search.host()];
            let patience = VERDICT.min(search.time_left(Instant::now()) / 2);
            let trial = OptionFuture::from(source.map(|source| source.trial(patience))).await;
            let lease = fetch(source, search.time_left(Instant::now())).await;
            let time = search.allowance(plan.host.timeout, Instant::now());
            let result = match lease {
                Ok(lease) => make(Attempt::new(plan, time, lease), &attempt).await,
                Err(error) => Err((Outcome::NoSecret, error.into())),
            };
            drop(trial);
            let (outcome, mut error) = match result {
                Ok(reached) => return Ok(reached),
                Err(failure) => failure,
            };

            let next = search.failed(outcome, time, Instant::now());
            if next != Next::End {
                self.settings.report(Progress::Failed(&plan.place, error.as_dyn()));
            }
            if let Some(Error::Refused(refusal)) = error.ours_mut()
                && matches!(outcome, Outcome::Fatal | Outcome::SecretRefused)
            {
                refusal.earlier_hosts = (!failures.is_empty()).then(|| hosts::list(&failures));
            }
            match (outcome, next) {
                // The refusal says more than that the source has nothing better.
                (Outcome::NoSecret, Next::End) => return Err(last_refusal.unwrap_or(error)),
                (Outcome::Fatal | Outcome::SecretRefused, Next::End) => return Err(error),
                (_, Next::End) if plans.len() == 1 => return Err(error),
                (Outcome::SecretRefused, _) => last_refusal = Some(error),
                (Outcome::NoSecret, _) => tracing::warn!(%error, "cannot dial"),
                _ => failures.push(failure_of(plan, error)),
            }
            match next {
                Next::Host => {}
                Next::Pass(wait) => {
                    failures.clear();
                    tracing::info!(?wait, "waiting to try again");
                    sleep(wait).await;
                }
                Next::End => return Err(Error::EveryHostFailed { failures }.into()),
            }
        }
    }

    /// By default it has room for each host to take the longest time-out of the address.
    pub(super) fn pass_timeout(&self) -> Duration {
        let longest = self.brokers.iter().filter_map(|broker| broker.host.timeout).max();
        let for_all = longest.unwrap_or_default().saturating_mul(self.brokers.len() as u32);
        self.settings.timeout.unwrap_or(for_all.max(DEFAULT_TIMEOUT))
    }
}

async fn fetch(source: Option<&SecretSource>, limit: Duration) -> Result<Option<Lease>, Error> {
    let Some(source) = source else { return Ok(None) };
    source.lease(limit).await.map(Some).map_err(|cause| Error::NoSecret { cause })
}

/// Makes one attempt, and tells the source and the log how it went.
async fn make<R, E: Failure, F: Future<Output = Result<R, E>>>(
    attempt: Attempt,
    steps: &impl Fn(Attempt) -> F,
) -> Result<R, (Outcome, E)> {
    let (plan, lease, deadline) = (attempt.plan.clone(), attempt.lease.clone(), attempt.time.share);
    let host = plan.place.as_str();
    let result = if Instant::now() < deadline.at() {
        steps(attempt).instrument(tracing::info_span!("dial", host)).await
    } else {
        Err(Error::timeout(Step::Connect, deadline).into())
    };
    let error = match result {
        Ok(reached) => {
            tracing::info!(host, "connected");
            if let Some(lease) = &lease {
                lease.accept();
            }
            return Ok(reached);
        }
        Err(error) => error,
    };
    tracing::warn!(host, %error, "the attempt failed");
    let outcome = match lease {
        _ if !error.ends_search() && error.may_pass() => Outcome::Passing,
        _ if !error.ends_search() => Outcome::Lasting,
        Some(lease) if error.is_late_refusal() || lease.is_refused() => {
            lease.refuse();
            Outcome::SecretRefused
        }
        _ => Outcome::Fatal,
    };
    Err((outcome, error))
}

fn failure_of(plan: &Arc<Plan>, error: impl Failure) -> HostFailure {
    HostFailure { host: plan.place.clone(), retryable: error.may_pass(), error: error.into_dyn() }
}
