//! Pipelines a login by using the offer from the previous attempt, and falls back to a normal
//! login.

use super::{attempt::Attempt, attempt_error::AttemptError};
use crate::{Error, Step, codec::SaslMechanisms};

pub(super) async fn pipelined_if_known<R, E: AttemptError, F: Future<Output = Result<R, E>>>(
    attempt: Attempt,
    steps: impl Fn(Attempt) -> F,
) -> Result<R, E> {
    if !attempt.plan.pipelines_redials() {
        return steps(attempt).await;
    }
    let host_state = attempt.plan.host_state.clone();
    let result = match host_state.offers.expected_offer() {
        Some(offer) => Box::pin(pipelined(attempt, offer, &steps)).await,
        None => steps(attempt).await,
    };
    if result.is_err() {
        host_state.offers.set_offer(None);
    }
    result
}

async fn pipelined<R, E: AttemptError, F: Future<Output = Result<R, E>>>(
    attempt: Attempt,
    offer: SaslMechanisms,
    steps: &impl Fn(Attempt) -> F,
) -> Result<R, E> {
    let error = match steps(Attempt { expected_offer: Some(offer), ..attempt.clone() }).await {
        Ok(reached) => return Ok(reached),
        Err(error) => error,
    };
    let may_be_caused_by_pipelining = match error.as_crate_error() {
        Some(Error::NotOffered { .. } | Error::NoCommonMechanism { .. }) => false,
        Some(
            Error::BadFrame { .. } | Error::UnexpectedFrame { .. } | Error::NotPipelinable { .. },
        ) => true,
        Some(Error::HungUp { step, .. } | Error::Timeout { step, .. }) if is_amqp(*step) => true,
        _ => return Err(error),
    };
    tracing::debug!(%error, "the pipelined login failed, so one in steps follows");
    let host_state = attempt.plan.host_state.clone();
    let reached = steps(attempt).await?;
    if may_be_caused_by_pipelining {
        // The same login works without pipelining, so this host cannot take a pipelined login.
        host_state.offers.stop_pipelining();
    }
    Ok(reached)
}

fn is_amqp(step: Step) -> bool {
    matches!(step, Step::ServerHeader | Step::Offer | Step::Outcome | Step::Send | Step::Open)
}
