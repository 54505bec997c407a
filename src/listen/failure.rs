use std::{fmt, net::SocketAddr};

use crate::Error;

/// An attempt that failed, for an audit log or a counter.
///
/// `Display` gives the address and the error on one line.
#[derive(Clone, Copy, Debug)]
pub struct Failure<'a> {
    pub(super) address: SocketAddr,
    pub(super) mechanism: Option<&'a str>,
    pub(super) error: &'a Error,
}

impl<'a> Failure<'a> {
    /// The client's real address, or a balancer's if its header could not be read.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The mechanism, if the client chose one that was offered.
    pub fn mechanism(&self) -> Option<&'a str> {
        self.mechanism
    }

    /// The name whose credentials were refused. It is the client's unchecked word, so escape it.
    /// `Display` and `Debug` leave it out: people mistype passwords into that field.
    pub fn user(&self) -> Option<&'a str> {
        match self.error {
            Error::Mechanism { cause, .. } => cause.user(),
            _ => None,
        }
    }

    /// What went wrong.
    pub fn error(&self) -> &'a Error {
        self.error
    }
}

impl fmt::Display for Failure<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.address, self.error)
    }
}
