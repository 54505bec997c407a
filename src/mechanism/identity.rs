use std::fmt;

use crate::text::Escaped;

/// Who a server's mechanism found the client to be.
///
/// The names come from the client: escape them before showing them.
#[derive(Clone, PartialEq, Eq)]
pub struct Identity {
    user: Option<Box<str>>,
    authzid: Option<Box<str>>,
}

impl Identity {
    /// A client that has proved to be `user`.
    pub fn new(user: impl Into<String>) -> Self {
        Self { user: Some(user.into().into()), authzid: None }
    }

    /// A client that is let in without having proved anything.
    pub fn anonymous() -> Self {
        Self { user: None, authzid: None }
    }

    /// Records whom the client asks to act as. The empty name and its own change nothing.
    ///
    /// Any other is refused unless the acceptor's [policy](crate::SaslAcceptor::authorize) allows
    /// it, so a mechanism need not check.
    #[must_use]
    pub fn with_authzid(mut self, authzid: &str) -> Self {
        if !authzid.is_empty() && self.user() != Some(authzid) {
            self.authzid = Some(authzid.into());
        }
        self
    }

    /// Like [`with_authzid`](Self::with_authzid), for a client that logged in as `login`. That is
    /// its own name too, however a check or SASLprep has respelled it since.
    pub(crate) fn acting_as(self, authzid: &str, login: &str) -> Self {
        if authzid == login { self } else { self.with_authzid(authzid) }
    }

    /// Whether the client proved anything. False after ANONYMOUS and MSSBCBS, and for an anonymous
    /// Kerberos ticket.
    pub fn is_authenticated(&self) -> bool {
        self.user.is_some()
    }

    /// The user whose credentials were checked.
    pub fn user(&self) -> Option<&str> {
        self.user.as_deref()
    }

    /// The other user whom the client acts as, if any.
    pub fn authzid(&self) -> Option<&str> {
        self.authzid.as_deref()
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Identity")
            .field("user", &self.user().map(Escaped))
            .field("authzid", &self.authzid().map(Escaped))
            .finish()
    }
}
