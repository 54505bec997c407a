//! Remembers the mechanisms that a host offered, so that the next login to it can be pipelined.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::{codec::SaslMechanisms, sync::Mutex};

#[derive(Default)]
pub(super) struct OfferCache {
    offer: Mutex<Option<SaslMechanisms>>,
    cannot_pipeline: AtomicBool,
}

impl OfferCache {
    pub(super) fn set_offer(&self, offer: Option<SaslMechanisms>) {
        *self.offer.lock() = offer;
    }

    pub(super) fn stop_pipelining(&self) {
        self.cannot_pipeline.store(true, Relaxed);
    }

    pub(super) fn expected_offer(&self) -> Option<SaslMechanisms> {
        self.offer.lock().clone().filter(|_| !self.cannot_pipeline.load(Relaxed))
    }
}
