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
    attempt_error::AttemptError,
    back_off::random,
    deadlines::MIN_OUTCOME_WAIT,
    plan::Plan,
    search::{FailureKind, Next, Retry, Search},
};
use crate::{
    Error, HostFailure, Step,
    error::hosts,
    login::settings::DEFAULT_TIMEOUT,
    mechanism::{Lease, SecretSource},
};

/// How to run one round.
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
    /// Begin with the host after the last one, in case only that host is at fault.
    AfterLast,
}

impl Dialer {
    /// Calls `attempt` for one host after another, until it succeeds or the search ends.
    pub(super) async fn dial_round<R, E: AttemptError, F: Future<Output = Result<R, E>>>(
        &self,
        secret_source: Option<&SecretSource>,
        round: Round,
        attempt: impl Fn(Attempt) -> F,
    ) -> Result<R, (FailureKind, E)> {
        let hosts = self.host_states.len();
        let mut search = Search::new(hosts, self.round_timeout(), round.retry, Instant::now());
        let (mut order, mut failures, mut refusal) = (Vec::new(), Vec::new(), None);
        loop {
            let max_wait = MIN_OUTCOME_WAIT.min(search.time_left(Instant::now()) / 2);
            let first_use =
                OptionFuture::from(secret_source.map(|it| it.lock_first_use(max_wait))).await;
            let lease = fetch(secret_source, search.time_left(Instant::now())).await;
            if search.host() == 0 {
                let is_resend = lease.iter().flatten().any(Lease::was_refused);
                order = self.host_order(if is_resend {
                    FirstHost::AfterLast
                } else {
                    round.first_host
                });
            }
            let index = order[search.host()];
            let plan = Plan::new(&self.settings, &self.host_states[index]);
            let time = search.attempt_deadlines(plan.host.timeout, Instant::now());
            let result = match lease {
                Ok(lease) => run_attempt(Attempt::new(&plan, time, lease), &attempt).await,
                Err(error) => Err((FailureKind::NoSecret, error.into())),
            };
            drop(first_use);
            if result.as_ref().err().is_none_or(|(kind, _)| kind.is_about_credentials()) {
                self.last_host.store(index, Relaxed);
            }
            let (kind, mut error) = match result {
                Ok(reached) => return Ok(reached),
                Err(failure) => failure,
            };

            let next = search.failed(kind, time, Instant::now());
            if !matches!(next, Next::End(kind) if !round.retry.follows(kind)) {
                self.settings.report(Progress::Failed(&plan.host_port, error.as_dyn()));
            }
            let is_hosts_fault = matches!(kind, FailureKind::Transient | FailureKind::Permanent);
            if let Some(Error::Refused(refusal)) = error.as_crate_error_mut()
                && !is_hosts_fault
            {
                refusal.earlier_hosts = (!failures.is_empty()).then(|| hosts::list(&failures));
            }
            match next {
                Next::Host => failures.push(failure_of(&plan, error)),
                Next::NewSecret => (refusal, failures) = (Some(error), Vec::new()),
                // The source has no new secret, so return the refusal, which is the real cause.
                Next::End(FailureKind::NoSecret) => return Err((kind, refusal.unwrap_or(error))),
                Next::End(kind) if is_hosts_fault && hosts > 1 => {
                    failures.push(failure_of(&plan, error));
                    return Err((kind, Error::EveryHostFailed { failures }.into()));
                }
                Next::End(kind) => return Err((kind, error)),
            }
        }
    }

    /// Returns the indices of the hosts, in the order in which to try them.
    fn host_order(&self, first: FirstHost) -> Vec<usize> {
        let (hosts, last) = (self.host_states.len(), self.last_host.load(Relaxed));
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

    /// Returns the time limit for one round. The default is 30 s, or more if that is needed to give
    /// every host the longest `connection_timeout` in the address.
    pub(super) fn round_timeout(&self) -> Duration {
        let longest =
            self.host_states.iter().filter_map(|host_state| host_state.host.timeout).max();
        let for_all = longest.unwrap_or_default().saturating_mul(self.host_states.len() as u32);
        self.settings.timeout.unwrap_or(for_all.max(DEFAULT_TIMEOUT))
    }
}

async fn fetch(
    secret_source: Option<&SecretSource>,
    limit: Duration,
) -> Result<Option<Lease>, Error> {
    let Some(secret_source) = secret_source else { return Ok(None) };
    let lease = secret_source.lease(limit).await.map_err(|cause| Error::NoSecret { cause });
    lease.map(Some).inspect_err(|error| tracing::warn!(%error, "cannot dial"))
}

/// Makes one attempt, and tells the secret source and the log how it went.
async fn run_attempt<R, E: AttemptError, F: Future<Output = Result<R, E>>>(
    attempt: Attempt,
    steps: &impl Fn(Attempt) -> F,
) -> Result<R, (FailureKind, E)> {
    let (plan, lease, deadline) = (attempt.plan.clone(), attempt.lease.clone(), attempt.time.share);
    let host = plan.host_port.as_str();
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
    let kind = match lease {
        _ if !error.is_same_on_every_host() && error.is_retryable() => FailureKind::Transient,
        _ if !error.is_same_on_every_host() => FailureKind::Permanent,
        Some(lease) if error.is_late_refusal() || lease.is_held_back() => {
            lease.refuse();
            FailureKind::SecretRefused
        }
        _ if error.may_lock_account() => FailureKind::PasswordRefused,
        _ => FailureKind::Fatal,
    };
    Err((kind, error))
}

fn failure_of(plan: &Arc<Plan>, error: impl AttemptError) -> HostFailure {
    HostFailure {
        host: plan.host_port.clone(),
        retryable: error.is_retryable(),
        error: error.into_dyn(),
    }
}
