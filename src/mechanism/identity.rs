/// Who a server's mechanism found the client to be.
///
/// The names come from the client: escape them before showing them.
#[derive(Clone, Debug, PartialEq, Eq)]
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

    /// Whether the client proved anything. False after ANONYMOUS and MSSBCBS.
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
