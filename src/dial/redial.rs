//! Pipelining a login on the strength of the last visit, and falling back.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::{hosts::Failure, visit::Visit};
use crate::{Error, Step, codec::SaslMechanisms};

/// What we know of a host.
#[derive(Clone, Default)]
pub(super) struct Memory(Arc<Mutex<Known>>);

#[derive(Default)]
struct Known {
    offer: Option<SaslMechanisms>,
    cannot_pipeline: bool,
}

impl Memory {
    pub(super) fn remember(&self, offer: &SaslMechanisms) {
        self.lock().offer = Some(offer.clone());
    }

    fn expected_offer(&self) -> Option<SaslMechanisms> {
        let known = self.lock();
        known.offer.clone().filter(|_| !known.cannot_pipeline)
    }

    fn lock(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub(super) async fn attempt<'a, R, E: Failure, F: Future<Output = Result<R, E>>>(
    mut visit: Visit<'a>,
    attempt: impl Fn(Visit<'a>) -> F,
) -> Result<R, E> {
    // Only TLS shows that the peer is the one that we remember, before it has the credentials.
    visit.remembers = visit.dialer.pipeline_redials && visit.host.tls;
    if !visit.remembers {
        return attempt(visit).await;
    }
    let memory = &visit.broker.memory;
    let result = match memory.expected_offer() {
        Some(offer) => Box::pin(pipelined(visit, offer, &attempt)).await,
        None => attempt(visit).await,
    };
    if result.is_err() {
        memory.lock().offer = None;
    }
    result
}

async fn pipelined<'a, R, E: Failure, F: Future<Output = Result<R, E>>>(
    visit: Visit<'a>,
    offer: SaslMechanisms,
    attempt: &impl Fn(Visit<'a>) -> F,
) -> Result<R, E> {
    let error = match attempt(Visit { expected_offer: Some(offer), ..visit.clone() }).await {
        Ok(reached) => return Ok(reached),
        Err(error) => error,
    };
    let stumbled = match error.ours() {
        Some(Error::NotOffered { .. } | Error::NoCommonMechanism { .. }) => false,
        Some(Error::BadFrame { .. } | Error::UnexpectedFrame { .. }) => true,
        Some(Error::HungUp { step, .. } | Error::Timeout { step, .. }) if is_amqp(*step) => true,
        _ => return Err(error),
    };
    let memory = &visit.broker.memory;
    let reached = attempt(visit).await?;
    // It works a step at a time, so the pipelining was the cause.
    memory.lock().cannot_pipeline |= stumbled;
    Ok(reached)
}

fn is_amqp(step: Step) -> bool {
    matches!(step, Step::ServerHeader | Step::Offer | Step::Outcome | Step::Send | Step::Open)
}
