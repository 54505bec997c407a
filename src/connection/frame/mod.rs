//! Frames, and the values in them.

use std::fmt;

use bytes::Bytes;

pub(super) mod condition;
mod open;
pub(super) mod performative;
mod redirect;
mod value;

pub use condition::ErrorCondition;
pub use open::Open;
pub use redirect::Redirect;
pub use value::{Array, Value};

/// A frame of a session: an encoded performative, and the payload after it.
#[derive(Clone, PartialEq, Eq)]
pub struct Frame {
    pub(super) performative: Bytes,
    pub(super) payload: Bytes,
}

impl Frame {
    /// A frame with no payload.
    pub fn new(performative: impl Into<Bytes>) -> Self {
        Self { performative: performative.into(), payload: Bytes::new() }
    }

    /// Adds a payload. From 2 KiB up, it is written without being copied.
    #[must_use]
    pub fn with_payload(self, payload: impl Into<Bytes>) -> Self {
        Self { performative: self.performative, payload: payload.into() }
    }

    /// The performative, with its descriptor.
    #[inline]
    pub fn performative(&self) -> &Bytes {
        &self.performative
    }

    /// The payload. A received frame's payload shares the read buffer, and keeps that buffer alive.
    #[inline]
    pub fn payload(&self) -> &Bytes {
        &self.payload
    }
}

/// Shows sizes only: messages can hold tokens.
impl fmt::Debug for Frame {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Frame({} + {} bytes)", self.performative.len(), self.payload.len())
    }
}
