//! What a dialer adds to a client's login.

use std::fmt;

use crate::{Error, codec::SaslMechanisms, deadline::Deadline, mechanism::Lease};

/// Accompanies the login on one transport.
pub(crate) trait ClientHooks: fmt::Debug + Send + Sync {
    /// The host and port, for traces.
    fn host(&self) -> &str;

    /// The secret that was fetched before dialling.
    fn lease(&self) -> Option<&Lease>;

    /// What to choose from, if the offer is not awaited.
    fn expected_offer(&self) -> Option<&SaslMechanisms>;

    fn offered(&self, offer: &SaslMechanisms, chosen: Option<&str>);

    /// Until when to wait for the verdict on credentials that go now.
    fn outcome_deadline(&self) -> Deadline;

    /// Adds what only the dialer knows.
    fn explain(&self, error: Error) -> Error;
}
