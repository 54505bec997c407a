//! PLAIN: <https://www.rfc-editor.org/rfc/rfc4616#section-2>

use crate::{
    Secret,
    mechanism::{
        Accepted, BoxFuture, ClientExchange, ClientMechanism, Context, Credentials, Identity,
        MechanismError, Properties, ServerExchange, ServerMechanism,
        callback::{self, ClientSecret, CredentialCheck, SecretCallback, reject_nul},
    },
};

const NAME: &str = "PLAIN";

/// Logs in by PLAIN ([RFC 4616](https://www.rfc-editor.org/rfc/rfc4616)).
///
/// The password is sent in cleartext, so use TLS.
#[derive(Clone, Debug)]
pub struct Plain {
    authzid: String,
    user: String,
    password: ClientSecret<SecretCallback>,
}

impl Plain {
    /// Logs in with a fixed password.
    pub fn new(user: impl Into<String>, password: impl Into<Secret>) -> Self {
        Self {
            authzid: String::new(),
            user: user.into(),
            password: ClientSecret::Fixed(password.into()),
        }
    }

    /// Calls the closure `source` for the password at each login. Unlike a
    /// [`SecretSource`](crate::mechanism::SecretSource), this does not track expiry or hold back a
    /// refused password, so retries can lock the account.
    ///
    /// The user may be empty. That is how RabbitMQ takes a JWT:
    ///
    /// ```
    /// # use amqp_sasl::mechanism::{MechanismError, Plain};
    /// # async fn fresh_jwt() -> Result<String, MechanismError> { Ok("eyJ".into()) }
    /// let mechanism = Plain::from_source("", || async { Ok(fresh_jwt().await?.into()) });
    /// ```
    pub fn from_source<F>(
        user: impl Into<String>,
        source: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Secret, MechanismError>> + Send + 'static,
    {
        Self {
            authzid: String::new(),
            user: user.into(),
            password: ClientSecret::from_callback(source),
        }
    }

    /// Asks to act as another user. By default the client acts as itself.
    #[must_use]
    pub fn authzid(mut self, authzid: impl Into<String>) -> Self {
        self.authzid = authzid.into();
        self
    }
}

impl ClientMechanism for Plain {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Properties::default().with_single_message(true).with_renewable(true)
    }

    fn check(&self, _: &Context) -> Result<(), MechanismError> {
        reject_nul(self.authzid.as_bytes())?;
        reject_nul(self.user.as_bytes())?;
        reject_nul(self.password.fixed().map_or(b"", Secret::as_bytes))
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            let password = self.password.get().await?;
            let password = password.as_bytes();
            reject_nul(password)?;
            let message = [self.authzid.as_bytes(), b"\0", self.user.as_bytes(), b"\0", password];
            let reply = server.send_parts(&message).await.map_err(|e| e.redact(password))?;
            reply.into_success().map(drop)
        })
    }
}

/// Serves PLAIN.
///
/// ```
/// use amqp_sasl::mechanism::{Identity, MechanismError, PlainServer};
///
/// let plain = PlainServer::new(|login| async move {
///     if login.user() == "alice" && login.secret() == "secret" {
///         return Ok(Identity::new("alice"));
///     }
///     Err(MechanismError::wrong_credentials())
/// });
/// ```
#[derive(Clone, Debug)]
pub struct PlainServer {
    check: CredentialCheck,
    /// Returns whether `authzid` is only another spelling of the user that the check returned.
    pub(super) same_after_saslprep: fn(authzid: &str, user: &str) -> bool,
}

impl PlainServer {
    /// Calls `check` with each client's user name and password. `check` returns the client's
    /// identity, or refuses the login.
    ///
    /// The check gets the name and password as sent, without SASLprep. The name may be empty.
    ///
    /// Some logins are refused without calling the check: a name of over 1024 bytes, and a password
    /// that is empty or has a NUL. Many directories would take such a password for an anonymous
    /// bind.
    pub fn new<F>(check: impl Fn(Credentials) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Identity, MechanismError>> + Send + 'static,
    {
        Self { check: CredentialCheck::new(check), same_after_saslprep: |_, _| false }
    }
}

impl ServerMechanism for PlainServer {
    fn name(&self) -> &str {
        NAME
    }

    fn claimed_user(&self, message: &[u8], _: &Context) -> Option<String> {
        // Require all three fields. In a message with only two, the second may be the password.
        let mut fields = message.split(|&byte| byte == 0);
        fields.nth(1).filter(|_| fields.next().is_some()).map(callback::lossy_name)
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let message = client.first_message().await?;
            let mut fields = message.as_bytes().split(|&byte| byte == 0);
            let (Some(authzid), Some(user), Some(password), None) =
                (fields.next(), fields.next(), fields.next(), fields.next())
            else {
                return Err(MechanismError::malformed(
                    "the message does not have exactly two NULs",
                ));
            };
            let authzid = if authzid == user { "" } else { callback::name(authzid)? }.to_owned();
            let checking = self.check.verify(user, password, client.context())?;
            drop(message);
            let identity = checking.await?;
            let is_own =
                identity.user().is_some_and(|user| (self.same_after_saslprep)(&authzid, user));
            Ok(if is_own { identity } else { identity.with_authzid(&authzid) }.into())
        })
    }

    fn renew(&self, credentials: Credentials) -> BoxFuture<'_, Result<Identity, MechanismError>> {
        self.check.renew(credentials)
    }
}
