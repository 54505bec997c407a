//! Any mechanism, with the secret of a source.

use std::{
    fmt,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use super::SecretSource;
use crate::{
    Secret,
    mechanism::{
        BoxFuture, ClientExchange, ClientMechanism, Context, MechanismError, MechanismErrorKind,
        Properties,
    },
};

pub(super) struct Wrapper<M, F> {
    source: SecretSource,
    make: F,
    /// Made of a placeholder. It never logs in.
    model: M,
    /// Kept for as long as its secret lasts, since SCRAM's holds the derived keys.
    last: Mutex<Option<(Secret, Arc<M>)>>,
}

impl<M, F: Fn(Secret) -> M> Wrapper<M, F> {
    pub(super) fn new(source: SecretSource, make: F) -> Self {
        Self { source, model: make("placeholder".into()), make, last: Mutex::default() }
    }

    fn with(&self, secret: &Secret) -> Arc<M> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        last.take_if(|(old, _)| old != secret);
        last.get_or_insert_with(|| (secret.clone(), Arc::new((self.make)(secret.clone()))))
            .1
            .clone()
    }
}

impl<M, F> ClientMechanism for Wrapper<M, F>
where
    M: ClientMechanism,
    F: Fn(Secret) -> M + Send + Sync + 'static,
{
    fn name(&self) -> &str {
        self.model.name()
    }

    fn properties(&self) -> Properties {
        self.model.properties()
    }

    fn check(&self, context: &Context) -> Result<(), MechanismError> {
        self.model.check(context)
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
            let mechanism = self.with(lease.secret());
            mechanism.check(server.context())?;
            server.mailbox.set_expiry(lease.expiry());
            let result = mechanism.authenticate(server).await;
            match &result {
                Err(error) if error.kind() == MechanismErrorKind::Refused => lease.refuse(),
                // A dialer does that itself, as some brokers judge only the open.
                Ok(()) if given.is_none() => lease.accept(),
                _ => {}
            }
            result
        })
    }
}

impl<M: ClientMechanism, F> fmt::Debug for Wrapper<M, F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple(self.model.name()).field(&self.source).finish()
    }
}
