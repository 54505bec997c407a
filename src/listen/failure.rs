use std::{fmt, net::SocketAddr};

use super::Link;
use crate::Error;

/// An attempt that failed, for an audit log or a counter.
///
/// `Display` gives the address and the error on one line.
#[derive(Clone, Copy)]
pub struct Failure<'a> {
    pub(super) link: &'a Link,
    pub(super) mechanism: Option<&'a str>,
    pub(super) claimed: Option<&'a str>,
    pub(super) error: &'a Error,
}

impl<'a> Failure<'a> {
    /// The client's real address, or a balancer's if its header could not be read.
    pub fn address(&self) -> SocketAddr {
        self.link.address()
    }

    /// What was known of the client when it failed.
    pub fn link(&self) -> &'a Link {
        self.link
    }

    /// The mechanism, if the client chose one that was offered.
    pub fn mechanism(&self) -> Option<&'a str> {
        self.mechanism
    }

    /// The name that the client claimed, if it came that far. Escape the name before you show it.
    /// `Display` and `Debug` leave the name out: people mistype passwords into that field.
    pub fn user(&self) -> Option<&'a str> {
        match self.error {
            Error::Mechanism { cause, .. } => cause.user().or(self.claimed),
            _ => self.claimed,
        }
    }

    /// What went wrong.
    pub fn error(&self) -> &'a Error {
        self.error
    }
}

impl fmt::Display for Failure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.address(), self.error)
    }
}

impl fmt::Debug for Failure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Failure")
            .field("link", self.link)
            .field("mechanism", &self.mechanism)
            .field("error", self.error)
            .finish_non_exhaustive()
    }
}
