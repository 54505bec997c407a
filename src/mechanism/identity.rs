use std::{any::Any, fmt, future::pending, panic::AssertUnwindSafe, sync::Arc, time::SystemTime};

use tokio::time::sleep;

use crate::{deadline::next_expiry_check, text::Escaped};

/// Who a client is, according to a server's mechanism. An identity can also carry an expiry and
/// values of your own.
///
/// The user name and the authzid come from the client, so escape them before showing them. Equality
/// compares only those two names.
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
    /// Boxed, because most identities have no extras, and a login moves the identity several times.
    extras: Option<Box<Extras>>,
}

#[derive(Clone, Default)]
struct Extras {
    expiry: Option<SystemTime>,
    /// `AssertUnwindSafe` keeps `Identity` unwind-safe. This crate only stores these values, and
    /// never changes them.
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

    /// Sets when the credentials expire. A login whose identity has already expired is refused. A
    /// later expiry does not close the connection by itself: see [`expired`](Self::expired).
    #[must_use]
    pub fn with_expiry(mut self, expiry: impl Into<Option<SystemTime>>) -> Self {
        self.extras.get_or_insert_default().expiry = expiry.into();
        self
    }

    /// Adds a value of your own, such as roles or a tenant, which [`data`](Self::data) finds by its
    /// type.
    #[must_use]
    pub fn with_data(mut self, data: impl Any + Send + Sync) -> Self {
        self.extras.get_or_insert_default().data.push(Arc::new(AssertUnwindSafe(Box::new(data))));
        self
    }

    /// Lowers the expiry to `end`, if `end` is earlier.
    pub(crate) fn expiring_by(self, end: Option<SystemTime>) -> Self {
        match end.into_iter().chain(self.expiry()).min() {
            Some(expiry) => self.with_expiry(expiry),
            None => self,
        }
    }

    /// Prepares this identity to replace `proved`, by copying the authzid and the `with_data`
    /// values from `proved`. The result expires at the earlier of the two expiry times.
    pub(crate) fn inheriting_from(mut self, proved: &Self) -> Self {
        if let Some(earlier) = &proved.extras {
            self.extras.get_or_insert_default().data.splice(..0, earlier.data.iter().cloned());
        }
        self.with_authzid(proved.authzid().unwrap_or_default()).expiring_by(proved.expiry())
    }

    /// Records the user that the client asks to act as. An empty name, or the client's own name,
    /// changes nothing.
    ///
    /// The acceptor refuses any other name unless its [policy](crate::SaslAcceptor::authorize)
    /// allows it, so a mechanism need not check.
    #[must_use]
    pub fn with_authzid(mut self, authzid: &str) -> Self {
        if !authzid.is_empty() && self.user() != Some(authzid) {
            self.authzid = Some(authzid.into());
        }
        self
    }

    /// Like [`with_authzid`](Self::with_authzid), but also ignores an authzid that equals
    /// `login_name`. That is the client's own name from before a check renamed the user.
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

    /// When the credentials expire, if that is known.
    pub fn expiry(&self) -> Option<SystemTime> {
        self.extras.as_ref()?.expiry
    }

    /// Waits until the [expiry](Self::expiry), or for ever if there is none. It follows the system
    /// clock, and notices within 10 s if that clock is set forward.
    ///
    /// Use it in `select!` to end a connection when its credentials expire. With this crate's
    /// connection layer, use `ConnectionOptions::expire_at` instead.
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
