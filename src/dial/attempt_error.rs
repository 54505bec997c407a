//! Classifies the error of an attempt, so that the dialer can decide what to try next.

use std::{error::Error as StdError, fmt, io};

use crate::{Error, Step, mechanism::MechanismErrorKind};

/// The error of an attempt. It is this crate's `Error`, or the error of a layer above the login,
/// such as a `ConnectionError` or an error of lapin.
pub(super) trait AttemptError: From<Error> + fmt::Display + Send + 'static {
    /// Returns this crate's `Error`, unless the failure came from the layer above the login.
    fn as_crate_error(&self) -> Option<&Error>;

    fn as_crate_error_mut(&mut self) -> Option<&mut Error>;

    fn is_retryable(&self) -> bool;

    /// Whether the broker accepted the login and then refused our credentials in its answer to
    /// `open`, as Artemis does.
    fn is_late_refusal(&self) -> bool {
        false
    }

    /// Whether the broker or the proxy refused a password. A refused certificate cannot lock an
    /// account.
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

    /// Returns the error as the user would get it if the address had only this host.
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
