use std::{any::Any, fmt, future::pending, panic::AssertUnwindSafe, sync::Arc, time::SystemTime};

use tokio::time::sleep;

use crate::{deadline::next_expiry_check, text::Escaped};

/// Who a server's mechanism found the client to be, until when, and what else its check knows.
///
/// The names come from the client: escape them before showing them. Equality goes by them alone.
///
/// ```
/// use std::time::{Duration, SystemTime};
/// use amqp_sasl::mechanism::Identity;
///
/// struct Roles(Vec<&'static str>);
///
/// let in_an_hour = SystemTime::now() + Duration::from_secs(3600);
/// let identity = Identity::new("alice").with_expiry(in_an_hour).with_data(Roles(vec!["admin"]));
/// assert!(identity.data::<Roles>().is_some_and(|roles| roles.0.contains(&"admin")));
/// ```
#[derive(Clone)]
pub struct Identity {
    user: Option<Box<str>>,
    authzid: Option<Box<str>>,
    /// Boxed, since most have none and a login moves this about.
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Default)]
struct Extras {
    expiry: Option<SystemTime>,
    /// We only pass it on, so it need not take `UnwindSafe` away from an identity.
    data: Vec<Arc<AssertUnwindSafe<Box<dyn Any + Send + Sync>>>>,
}

impl Identity {
    /// A client that has proved to be `user`.
    pub fn new(user: impl Into<String>) -> Self {
        Self { user: Some(user.into().into()), ..Self::anonymous() }
    }

    /// A client that is let in without having proved anything.
    pub fn anonymous() -> Self {
        Self { user: None, authzid: None, extras: None }
    }

    /// Says when the credentials end. An identity that has expired already is refused. One that
    /// expires later ends nothing by itself: see [`expired`](Self::expired).
    #[must_use]
    pub fn with_expiry(mut self, expiry: impl Into<Option<SystemTime>>) -> Self {
        self.extras.get_or_insert_default().expiry = expiry.into();
        self
    }

    /// Adds a value of your own, such as roles or a tenant, to be found by its type.
    #[must_use]
    pub fn with_data(mut self, data: impl Any + Send + Sync) -> Self {
        self.extras.get_or_insert_default().data.push(Arc::new(AssertUnwindSafe(Box::new(data))));
        self
    }

    /// Has it expire by `end` at the latest.
    pub(crate) fn expiring_by(self, end: Option<SystemTime>) -> Self {
        match end.into_iter().chain(self.expiry()).min() {
            Some(expiry) => self.with_expiry(expiry),
            None => self,
        }
    }

    /// For taking the place of `proved`, whose authzid and expiry must not get lost that way.
    pub(crate) fn inheriting_from(mut self, proved: &Self) -> Self {
        if let Some(earlier) = &proved.extras {
            self.extras.get_or_insert_default().data.splice(..0, earlier.data.iter().cloned());
        }
        self.with_authzid(proved.authzid().unwrap_or_default()).expiring_by(proved.expiry())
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
    pub(crate) fn acting_as(self, authzid: &str, login_name: &str) -> Self {
        if authzid == login_name { self } else { self.with_authzid(authzid) }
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

    /// When the credentials end, if that is known.
    pub fn expiry(&self) -> Option<SystemTime> {
        self.extras.as_ref()?.expiry
    }

    /// Waits until the [expiry](Self::expiry), or for ever if there is none. It goes by the wall's
    /// clock, and notices within 10 s if that is set forward.
    ///
    /// Select on it to end a connection in time. Our connection layer has `ConnectionOptions::expire_at`.
    pub fn expired(&self) -> impl Future<Output = ()> + Send + use<> {
        let expiry = self.expiry();
        async move {
            let Some(expiry) = expiry else { return pending().await };
            while let Some(pause) = next_expiry_check(expiry) {
                sleep(pause).await;
            }
        }
    }

    /// The value of type `T` that was [added](Self::with_data) last.
    pub fn data<T: Any>(&self) -> Option<&T> {
        self.extras.as_ref()?.data.iter().rev().find_map(|data| data.0.downcast_ref())
    }
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        (&self.user, &self.authzid) == (&other.user, &other.authzid)
    }
}

impl Eq for Identity {}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut fields = f.debug_struct("Identity");
        fields
            .field("user", &self.user().map(Escaped))
            .field("authzid", &self.authzid().map(Escaped));
        if let Some(expiry) = self.expiry() {
            fields.field("expiry", &expiry);
        }
        fields.finish()
    }
}
