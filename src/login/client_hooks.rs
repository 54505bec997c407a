//! What a dialer adds to a client's login.

use std::fmt;

use crate::{Error, codec::SaslMechanisms, deadline::Deadline, mechanism::Lease};

/// Lets a dialer supply the secret and the deadlines of one login, and observe its progress.
pub(crate) trait ClientHooks: fmt::Debug + Send + Sync {
    /// The host and port, for traces.
    fn host(&self) -> &str;

    /// The secret that was fetched before dialling.
    fn lease(&self) -> Option<&Lease>;

    /// The offer that the host made last time. A pipelined login chooses its mechanism from this.
    fn expected_offer(&self) -> Option<&SaslMechanisms>;

    fn offered(&self, offer: &SaslMechanisms, chosen: Option<&str>);

    /// Returns the deadline for the outcome, if the credentials are sent now.
    fn outcome_deadline(&self) -> Deadline;

    /// Adds hints to `error` from what only the dialer knows, such as whether TLS is in use.
    fn explain(&self, error: Error) -> Error;
}
