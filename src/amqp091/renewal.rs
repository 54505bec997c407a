//! RabbitMQ's extension `connection.update-secret`, on a server.

use std::{fmt, future::poll_fn, pin::pin, sync::Arc};

use crate::{
    Error, Negotiated, SaslAcceptor, Secret, Step,
    login::ServerHooks,
    mechanism::{BoxFuture, Context, Credentials, Identity, MechanismError},
};

/// Lets a server check the new secret in a client's
/// [`Frame::UpdateSecret`](super::Frame::UpdateSecret).
///
/// With a listener, get one from `Client::renewal`. [`Codec`](super::Codec) reads only channel 0,
/// so a server that has other channels needs its own codec around it.
///
/// ```no_run
/// use amqp_sasl::amqp091::{Close, Codec, Frame, Renewal};
/// use futures::{SinkExt, TryStreamExt};
///
/// # type Frames = tokio_util::codec::Framed<tokio::net::TcpStream, Codec>;
/// # async fn f(mut login: Renewal, mut frames: Frames) -> Result<(), Box<dyn std::error::Error>> {
/// loop {
///     let frame = tokio::select! {
///         frame = frames.try_next() => frame?,
///         () = login.identity().expired() => break,
///     };
///     match frame {
///         Some(Frame::UpdateSecret(secret, _reason)) => match login.renew(secret).await {
///             Ok(()) => frames.send(Frame::UpdateSecretOk).await?,
///             Err(_) => break,
///         },
///         Some(_) => { /* serve the client */ }
///         None => return Ok(()),
///     }
/// }
/// frames.send(Frame::Close(Close::new(530, "NOT_ALLOWED - no valid credentials"))).await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Renewal {
    acceptor: SaslAcceptor,
    login: Negotiated,
    context: Context,
    /// Set by a listener, to run each renewal under that listener's limits.
    pub(crate) runner: Option<Arc<Runner>>,
}

/// Calls [`Renewal::check_with_hooks`] with hooks that are made for this one renewal.
type Runner = dyn Fn(&Renewal, Secret) -> BoxFuture<'_, Result<Identity, Error>> + Send + Sync;

impl Renewal {
    /// Makes a `Renewal` for a client that `acceptor` has accepted with `context`. Returns `None`
    /// if `negotiated` comes from a client's stream, and so has no identity.
    pub fn new(acceptor: SaslAcceptor, negotiated: &Negotiated, context: Context) -> Option<Self> {
        negotiated.identity()?;
        Some(Self { acceptor, login: negotiated.clone(), context, runner: None })
    }

    /// The client's identity, with the expiry and the values from its latest secret.
    pub fn identity(&self) -> &Identity {
        self.login.identity().expect("`new` has checked that")
    }

    /// Checks `secret` with the mechanism and the user name of the original login. The acceptor's
    /// `map_identity`, `authorize` and time-out apply as in a login.
    ///
    /// # Errors
    ///
    /// If the secret is refused, has expired or belongs to another user, or if the mechanism does
    /// not support renewal. The identity then stays as it was. Close the connection unless the
    /// error [is retryable](Error::is_retryable).
    ///
    /// A listener throttles and reports wrong secrets here as it does for logins. Without a
    /// listener, nothing limits guessing.
    pub async fn renew(&mut self, secret: impl Into<Secret>) -> Result<(), Error> {
        let identity = match &self.runner {
            Some(runner) => runner(self, secret.into()).await?,
            None => self.check_with_hooks(secret.into(), &()).await?,
        };
        self.login.identity = Some(identity);
        Ok(())
    }

    /// Checks a new secret, and calls `hooks` as a login does.
    pub(crate) async fn check_with_hooks(
        &self,
        secret: Secret,
        hooks: &impl ServerHooks,
    ) -> Result<Identity, Error> {
        let deadline = self.acceptor.settings_with_hooks(hooks).deadline();
        hooks.note_user(|| self.login.claimed_user.as_deref().map(Into::into));
        hooks.note_user(|| self.identity().user().map(Into::into));
        let mut steps = pin!(async {
            if let Some(deadline) = hooks.admission_deadline() {
                let permit = poll_fn(|cx| hooks.poll_begin_check(cx).map(Ok));
                Error::with_deadline(Step::Admission, deadline, permit).await?;
            }
            let mechanism = self.login.mechanism.clone();
            let checked = deadline.bound(self.check(secret)).await;
            let checked = checked.map_err(|_| Error::timeout(Step::Mechanism, deadline))?;
            checked.map_err(|cause| Error::Mechanism { mechanism, cause })
        });
        let result = poll_fn(|cx| hooks.poll_steps(cx, steps.as_mut())).await;
        match &result {
            Ok(identity) => {
                hooks.note_identity(identity);
                hooks.check_passed();
            }
            Err(error) => hooks.failed(Some(self.login.mechanism()), error),
        }
        result
    }

    async fn check(&self, secret: Secret) -> Result<Identity, MechanismError> {
        let (old, name) = (self.identity(), self.login.claimed_user.as_deref().unwrap_or_default());
        let entry =
            self.acceptor.mechanisms.iter().find(|entry| entry.name == self.login.mechanism);
        let entry = entry.ok_or(MechanismError::unusable("the acceptor has no such mechanism"))?;
        let new =
            entry.mechanism.renew(Credentials::new(name, secret, self.context.clone())).await?;
        let new = new.with_authzid(old.authzid().unwrap_or_default());
        let new = self.acceptor.approval.approve(new, &self.context).await?;
        if new != *old {
            return Err(MechanismError::refused("the new secret is another user's").with_user(name));
        }
        Ok(new)
    }
}

impl fmt::Debug for Renewal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Renewal").field(&self.login).finish()
    }
}
