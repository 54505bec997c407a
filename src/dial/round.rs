//! Runs one round over the hosts: fetches the secret, makes each attempt, and reports each failure.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures::future::OptionFuture;
use tokio::time::Instant;
use tracing::Instrument;

use super::{
    Dialer, Progress,
    attempt::Attempt,
    back_off::random,
    failure::Failure,
    plan::Plan,
    search::{Next, Outcome, Retry, Search},
    time::VERDICT,
};
use crate::{
    Error, HostFailure, Step,
    error::hosts,
    login::settings::DEFAULT_TIMEOUT,
    mechanism::{Lease, SecretSource},
};

/// What the caller knows about a round that is to begin.
#[derive(Clone, Copy, Debug)]
pub(super) struct Round {
    pub(super) retry: Retry,
    pub(super) first_host: FirstHost,
}

/// Which host a round begins with. The *last* host is the one that last accepted or refused a login.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum FirstHost {
    AsListed,
    Last,
    /// The fault may have been that of the last host alone.
    AfterLast,
}

impl Dialer {
    /// Calls `attempt` for one host after another, until it succeeds or the search ends.
    pub(super) async fn dial_round<R, E: Failure, F: Future<Output = Result<R, E>>>(
        &self,
        source: Option<&SecretSource>,
        round: Round,
        attempt: impl Fn(Attempt) -> F,
    ) -> Result<R, (Outcome, E)> {
        let hosts = self.brokers.len();
        let mut search = Search::new(hosts, self.round_timeout(), round.retry, Instant::now());
        let (mut order, mut failures, mut refusal) = (Vec::new(), Vec::new(), None);
        loop {
            let patience = VERDICT.min(search.time_left(Instant::now()) / 2);
            let first_use = OptionFuture::from(source.map(|it| it.lock_first_use(patience))).await;
            let lease = fetch(source, search.time_left(Instant::now())).await;
            if search.host() == 0 {
                let is_resend = lease.iter().flatten().any(Lease::was_refused);
                order = self.host_order(if is_resend {
                    FirstHost::AfterLast
                } else {
                    round.first_host
                });
            }
            let index = order[search.host()];
            let plan = Plan::new(&self.settings, &self.brokers[index]);
            let time = search.allowance(plan.host.timeout, Instant::now());
            let result = match lease {
                Ok(lease) => run_attempt(Attempt::new(&plan, time, lease), &attempt).await,
                Err(error) => Err((Outcome::NoSecret, error.into())),
            };
            drop(first_use);
            if result.as_ref().err().is_none_or(|(outcome, _)| outcome.is_about_login()) {
                self.last_host.store(index, Relaxed);
            }
            let (outcome, mut error) = match result {
                Ok(reached) => return Ok(reached),
                Err(failure) => failure,
            };

            let next = search.failed(outcome, time, Instant::now());
            if !matches!(next, Next::End(outcome) if !round.retry.follows(outcome)) {
                self.settings.report(Progress::Failed(&plan.place, error.as_dyn()));
            }
            let is_hosts_fault = matches!(outcome, Outcome::Transient | Outcome::Permanent);
            if let Some(Error::Refused(refusal)) = error.ours_mut()
                && !is_hosts_fault
            {
                refusal.earlier_hosts = (!failures.is_empty()).then(|| hosts::list(&failures));
            }
            match next {
                Next::Host => failures.push(failure_of(&plan, error)),
                Next::NewSecret => (refusal, failures) = (Some(error), Vec::new()),
                // The refusal says more than that the source has nothing better.
                Next::End(Outcome::NoSecret) => return Err((outcome, refusal.unwrap_or(error))),
                Next::End(outcome) if is_hosts_fault && hosts > 1 => {
                    failures.push(failure_of(&plan, error));
                    return Err((outcome, Error::EveryHostFailed { failures }.into()));
                }
                Next::End(outcome) => return Err((outcome, error)),
            }
        }
    }

    /// The indices of the hosts, in the order in which to try them.
    fn host_order(&self, first: FirstHost) -> Vec<usize> {
        let (hosts, last) = (self.brokers.len(), self.last_host.load(Relaxed));
        let mut order: Vec<_> = (0..hosts).collect();
        match first {
            FirstHost::AsListed if self.settings.retries.shuffle => {
                order.sort_by_cached_key(|_| random())
            }
            FirstHost::AsListed => {}
            FirstHost::Last => order.rotate_left(last),
            FirstHost::AfterLast => order.rotate_left((last + 1) % hosts),
        }
        order
    }

    /// By default it has room for each host to take the longest time-out of the address.
    pub(super) fn round_timeout(&self) -> Duration {
        let longest = self.brokers.iter().filter_map(|broker| broker.host.timeout).max();
        let for_all = longest.unwrap_or_default().saturating_mul(self.brokers.len() as u32);
        self.settings.timeout.unwrap_or(for_all.max(DEFAULT_TIMEOUT))
    }
}

async fn fetch(source: Option<&SecretSource>, limit: Duration) -> Result<Option<Lease>, Error> {
    let Some(source) = source else { return Ok(None) };
    let lease = source.lease(limit).await.map_err(|cause| Error::NoSecret { cause });
    lease.map(Some).inspect_err(|error| tracing::warn!(%error, "cannot dial"))
}

/// Makes one attempt, and tells the secret source and the log how it went.
async fn run_attempt<R, E: Failure, F: Future<Output = Result<R, E>>>(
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
        _ if !error.ends_search() && error.may_pass() => Outcome::Transient,
        _ if !error.ends_search() => Outcome::Permanent,
        Some(lease) if error.is_late_refusal() || lease.is_held_back() => {
            lease.refuse();
            Outcome::SecretRefused
        }
        _ if error.may_lock_account() => Outcome::PasswordRefused,
        _ => Outcome::Fatal,
    };
    Err((outcome, error))
}

fn failure_of(plan: &Arc<Plan>, error: impl Failure) -> HostFailure {
    HostFailure { host: plan.place.clone(), retryable: error.may_pass(), error: error.into_dyn() }
}
