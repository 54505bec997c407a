//! Lets any mechanism log in with the secret of a `SecretSource`.

use std::{fmt, sync::Arc, time::Duration};

use super::{Credential, SecretSource};
use crate::{
    Secret,
    mechanism::{
        BoxFuture, ClientExchange, ClientMechanism, Context, MechanismError, MechanismErrorKind,
        Properties,
    },
    sync::Mutex,
};

const NEEDS_USER: MechanismError = MechanismError::unusable(
    "the source gives a user name, which `SecretSource::mechanism` cannot pass on: use \
     `Dialer::secret_source` or `SaslConnector::with_secret_source`",
);

pub(super) struct SourcedMechanism<M, F> {
    source: SecretSource,
    /// The user name to use if the source gives none. `None` if `make` ignores the name.
    default_user: Option<String>,
    make: F,
    /// A mechanism with a placeholder secret, which supplies the name and properties. It never logs
    /// in.
    prototype: M,
    /// The mechanism for the current secret. It is reused until the secret changes, because SCRAM
    /// caches its derived keys.
    last: Mutex<Option<(Credential, Arc<M>)>>,
}

impl<M, F: Fn(String, Secret) -> M> SourcedMechanism<M, F> {
    pub(super) fn new(source: SecretSource, default_user: Option<String>, make: F) -> Self {
        let user = if source.gives_user() { Some("placeholder") } else { default_user.as_deref() };
        let prototype = make(user.unwrap_or_default().into(), "placeholder".into());
        Self { source, default_user, make, prototype, last: Mutex::default() }
    }

    fn with(&self, credential: &Credential) -> Arc<M> {
        let mut last = self.last.lock();
        last.take_if(|(old, _)| old != credential);
        let (_, mechanism) = last.get_or_insert_with(|| {
            let Credential { user, secret } = credential.clone();
            let user = user.or_else(|| self.default_user.clone()).unwrap_or_default();
            (credential.clone(), Arc::new((self.make)(user, secret)))
        });
        mechanism.clone()
    }
}

impl<M, F> ClientMechanism for SourcedMechanism<M, F>
where
    M: ClientMechanism,
    F: Fn(String, Secret) -> M + Send + Sync + 'static,
{
    fn name(&self) -> &str {
        self.prototype.name()
    }

    fn properties(&self) -> Properties {
        self.prototype.properties()
    }

    fn check(&self, context: &Context) -> Result<(), MechanismError> {
        if self.source.gives_user() && self.default_user.is_none() {
            return Err(NEEDS_USER);
        }
        self.prototype.check(context)
    }

    fn secret_source(&self) -> Option<&SecretSource> {
        Some(&self.source)
    }

    fn authenticate<'a>(
        &'a self,
        server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            let given = server.lease.filter(|lease| lease.is_usable_for(&self.source));
            let lease = match given {
                Some(lease) => lease.clone(),
                None => self.source.lease(Duration::MAX).await?,
            };
            let mechanism = self.with(&lease.entry.credential);
            mechanism.check(server.context())?;
            server.mailbox.set_expiry(lease.expiry());
            let result = mechanism.authenticate(server).await;
            match &result {
                Err(error) if error.kind() == MechanismErrorKind::Refused => lease.refuse(),
                // A dialer reports success for its own lease later, because some brokers refuse the
                // credentials only at the `open`.
                Ok(()) if given.is_none() => lease.accept(),
                _ => {}
            }
            result
        })
    }
}

impl<M: ClientMechanism, F> fmt::Debug for SourcedMechanism<M, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(self.prototype.name()).field(&self.source).finish()
    }
}
