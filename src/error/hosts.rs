use std::{error::Error as StdError, fmt};

/// Why one of several hosts could not be used.
#[derive(Debug)]
pub struct HostFailure {
    pub(crate) host: String,
    pub(crate) error: Box<dyn StdError + Send + Sync>,
    pub(crate) retryable: bool,
}

impl HostFailure {
    /// The host and its port.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The error that dialling only this host would have returned. Use `downcast_ref` to get its
    /// type.
    pub fn error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &*self.error
    }
}

impl fmt::Display for HostFailure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}] {}", self.host, self.error)
    }
}

pub(crate) fn list(failures: &[HostFailure]) -> String {
    failures.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")
}
