//! The search: each host in turn, and more passes while that may help.

use std::{error::Error as StdError, io};

use tokio::time::sleep;

use super::{Dialer, Progress, back_off::random, visit::Visit};
use crate::{
    Error, HostFailure, Step, deadline::Deadline, error::hosts, mechanism::MechanismErrorKind,
};

/// The error of a visit, which may have gone on into a layer with errors of its own.
pub(super) trait Failure: StdError + Send + Sync + 'static {
    fn wrap(error: Error) -> Self;

    /// Ours, if the visit did not get past our layers.
    fn ours(&self) -> Option<&Error>;

    fn ours_mut(&mut self) -> Option<&mut Error> {
        None
    }

    fn may_pass(&self) -> bool;

    /// Whether another host would only refuse the same credentials.
    fn ends_search(&self) -> bool {
        self.ours().is_some_and(Error::ends_search)
    }
}

impl Failure for Error {
    fn wrap(error: Error) -> Self {
        error
    }

    fn ours(&self) -> Option<&Error> {
        Some(self)
    }

    fn ours_mut(&mut self) -> Option<&mut Error> {
        Some(self)
    }

    fn may_pass(&self) -> bool {
        self.is_retryable()
    }

    fn ends_search(&self) -> bool {
        use MechanismErrorKind::{Permanent, Refused, Unusable};

        match self {
            Self::Refused(refusal) => refusal.credential_refused,
            Self::Mechanism { cause, .. } => matches!(cause.kind(), Refused | Unusable | Permanent),
            Self::Io { step: Step::Proxy, cause } => {
                cause.kind() == io::ErrorKind::PermissionDenied
            }
            _ => false,
        }
    }
}

pub(super) async fn search<'a, R, E: Failure, F: Future<Output = Result<R, E>>>(
    dialer: &'a Dialer,
    visit: impl Fn(Visit<'a>) -> F,
) -> Result<R, E> {
    let mut retry = 0;
    loop {
        let last = retry == dialer.search.retries;
        match pass(dialer, &visit, last).await {
            Err(error) if !last && error.may_pass() => {}
            result => return result,
        }
        sleep(dialer.search.back_off.delay(retry)).await;
        retry += 1;
    }
}

async fn pass<'a, R, E: Failure, F: Future<Output = Result<R, E>>>(
    dialer: &'a Dialer,
    visit: &impl Fn(Visit<'a>) -> F,
    last: bool,
) -> Result<R, E> {
    let mut brokers: Vec<_> = dialer.brokers.iter().collect();
    if dialer.search.shuffle {
        brokers.sort_by_cached_key(|_| random());
    }
    let (deadline, mut failures) = (Deadline::after(dialer.timeout), Vec::new());
    for &broker in &brokers {
        let untried = brokers.len() - failures.len();
        // Boxed, so that a caller's future does not hold a TLS handshake's room for ever.
        let mut error = match Box::pin(visit(Visit::new(dialer, broker, deadline, untried))).await {
            Ok(reached) => return Ok(reached),
            Err(error) => error,
        };
        if error.ends_search() {
            if let Some(Error::Refused(refusal)) = error.ours_mut() {
                refusal.earlier_hosts = (!failures.is_empty()).then(|| hosts::list(&failures));
            }
            return Err(error);
        }
        let (host, retryable) = (broker.host.to_string(), error.may_pass());
        if untried > 1 || (retryable && !last) {
            (dialer.observer)(Progress::Failed(&host, &error));
        }
        if brokers.len() == 1 {
            return Err(error);
        }
        failures.push(HostFailure { host, error: error.into(), retryable });
    }
    Err(E::wrap(Error::EveryHostFailed { failures }))
}
