//! Pipelining a login on the strength of the last attempt, and falling back.

use super::{attempt::Attempt, failure::Failure};
use crate::{Error, Step, codec::SaslMechanisms};

pub(super) async fn pipelined_if_known<R, E: Failure, F: Future<Output = Result<R, E>>>(
    attempt: Attempt,
    steps: impl Fn(Attempt) -> F,
) -> Result<R, E> {
    if !attempt.plan.pipelines_redials() {
        return steps(attempt).await;
    }
    let broker = attempt.plan.broker.clone();
    let result = match broker.memory.expected_offer() {
        Some(offer) => Box::pin(pipelined(attempt, offer, &steps)).await,
        None => steps(attempt).await,
    };
    if result.is_err() {
        broker.memory.set_offer(None);
    }
    result
}

async fn pipelined<R, E: Failure, F: Future<Output = Result<R, E>>>(
    attempt: Attempt,
    offer: SaslMechanisms,
    steps: &impl Fn(Attempt) -> F,
) -> Result<R, E> {
    let error = match steps(Attempt { expected_offer: Some(offer), ..attempt.clone() }).await {
        Ok(reached) => return Ok(reached),
        Err(error) => error,
    };
    let stumbled = match error.ours() {
        Some(Error::NotOffered { .. } | Error::NoCommonMechanism { .. }) => false,
        Some(
            Error::BadFrame { .. } | Error::UnexpectedFrame { .. } | Error::NotPipelinable { .. },
        ) => true,
        Some(Error::HungUp { step, .. } | Error::Timeout { step, .. }) if is_amqp(*step) => true,
        _ => return Err(error),
    };
    tracing::debug!(%error, "the pipelined login failed, so one in steps follows");
    let broker = attempt.plan.broker.clone();
    let reached = steps(attempt).await?;
    if stumbled {
        // It works a step at a time, so the pipelining was the cause.
        broker.memory.stop_pipelining();
    }
    Ok(reached)
}

fn is_amqp(step: Step) -> bool {
    matches!(step, Step::ServerHeader | Step::Offer | Step::Outcome | Step::Send | Step::Open)
}
