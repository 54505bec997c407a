//! What a host has offered, and whether it takes a pipelined login.

use std::sync::{Mutex, MutexGuard, PoisonError};

use crate::codec::SaslMechanisms;

#[derive(Default)]
pub(super) struct OfferCache(Mutex<Known>);

#[derive(Default)]
struct Known {
    offer: Option<SaslMechanisms>,
    cannot_pipeline: bool,
}

impl OfferCache {
    pub(super) fn set_offer(&self, offer: Option<SaslMechanisms>) {
        self.lock().offer = offer;
    }

    pub(super) fn stop_pipelining(&self) {
        self.lock().cannot_pipeline = true;
    }

    pub(super) fn expected_offer(&self) -> Option<SaslMechanisms> {
        let known = self.lock();
        known.offer.clone().filter(|_| !known.cannot_pipeline)
    }

    fn lock(&self) -> MutexGuard<'_, Known> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
