//! What the search needs to know of an attempt's error.

use std::{error::Error as StdError, fmt, io};

use crate::{Error, Step, mechanism::MechanismErrorKind};

/// The error of an attempt, which may have gone on into a layer with errors of its own.
pub(super) trait AttemptError: From<Error> + fmt::Display + Send + 'static {
    /// Ours, if the attempt did not get past our layers.
    fn as_crate_error(&self) -> Option<&Error>;

    fn as_crate_error_mut(&mut self) -> Option<&mut Error>;

    fn is_retryable(&self) -> bool;

    /// Whether the broker refused our credentials only at the open, as Artemis does.
    fn is_late_refusal(&self) -> bool {
        false
    }

    /// Whether a password was refused, ours or the proxy's. A refused certificate locks nothing.
    fn may_lock_account(&self) -> bool {
        match self.as_crate_error() {
            Some(Error::Refused(refusal)) => {
                refusal.credential_refused
                    && !matches!(refusal.mechanism(), Some("EXTERNAL" | "ANONYMOUS"))
            }
            Some(error @ Error::Io { .. }) => is_credential_error(error),
            _ => self.is_late_refusal(),
        }
    }

    /// Whether another host would fail in the same way.
    fn is_same_on_every_host(&self) -> bool {
        self.as_crate_error().is_some_and(is_credential_error)
    }

    /// As the user would get it from this host alone.
    fn as_dyn(&self) -> &(dyn StdError + Send + Sync + 'static);

    fn into_dyn(self) -> Box<dyn StdError + Send + Sync>;
}

fn is_credential_error(error: &Error) -> bool {
    use MechanismErrorKind::{Permanent, Refused, Unusable};

    match error {
        Error::Refused(refusal) => refusal.credential_refused,
        Error::Mechanism { cause, .. } => matches!(cause.kind(), Refused | Unusable | Permanent),
        Error::Io { step: Step::Proxy, cause } => cause.kind() == io::ErrorKind::PermissionDenied,
        _ => false,
    }
}

impl AttemptError for Error {
    fn as_crate_error(&self) -> Option<&Error> {
        Some(self)
    }

    fn as_crate_error_mut(&mut self) -> Option<&mut Error> {
        Some(self)
    }

    fn is_retryable(&self) -> bool {
        self.is_retryable()
    }

    fn as_dyn(&self) -> &(dyn StdError + Send + Sync + 'static) {
        self
    }

    fn into_dyn(self) -> Box<dyn StdError + Send + Sync> {
        self.into()
    }
}
