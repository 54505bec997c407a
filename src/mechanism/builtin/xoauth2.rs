//! XOAUTH2: `user=NAME\x01auth=Bearer TOKEN\x01\x01`. Google defines it; there is no RFC.

use super::{bearer, gs2};
use crate::{
    Secret,
    mechanism::{
        Accepted, BoxFuture, ClientExchange, ClientMechanism, Context, Credentials, Identity,
        MechanismError, Properties, ServerExchange, ServerMechanism,
        callback::{self, ClientSecret, CredentialCheck, SecretCallback},
    },
};

const NAME: &str = "XOAUTH2";

/// Logs in with an OAuth 2 bearer token by XOAUTH2, as Qpid Broker-J and Solace take it.
///
/// The token is sent in cleartext, so use TLS.
#[derive(Clone, Debug)]
pub struct XOAuth2 {
    user: String,
    token: ClientSecret<SecretCallback>,
}

impl XOAuth2 {
    /// Logs in with a fixed token.
    pub fn new(user: impl Into<String>, token: impl Into<Secret>) -> Self {
        Self { user: user.into(), token: ClientSecret::Fixed(token.into()) }
    }

    /// Calls the closure `source` for the token at each login. Unlike a
    /// [`SecretSource`](crate::mechanism::SecretSource), this does not hold back a refused token,
    /// so retries can lock the account.
    pub fn from_source<F>(
        user: impl Into<String>,
        source: impl Fn() -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Secret, MechanismError>> + Send + 'static,
    {
        Self { user: user.into(), token: ClientSecret::from_callback(source) }
    }
}

impl ClientMechanism for XOAuth2 {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        bearer::properties()
    }

    fn check(&self, _: &Context) -> Result<(), MechanismError> {
        bearer::check(&[&self.user], &self.token)
    }

    fn authenticate<'a>(
        &'a self,
        server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(bearer::present(server, format!("user={}\x01", self.user), &self.token, b""))
    }
}

/// Serves XOAUTH2.
#[derive(Clone, Debug)]
pub struct XOAuth2Server(CredentialCheck);

impl XOAuth2Server {
    /// Calls `check` with each client's token. `check` returns the identity that the token belongs
    /// to.
    ///
    /// If the client claims another name, that counts as an [authzid](Identity::authzid).
    pub fn new<F>(check: impl Fn(Credentials) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Identity, MechanismError>> + Send + 'static,
    {
        Self(CredentialCheck::new(check))
    }
}

impl ServerMechanism for XOAuth2Server {
    fn name(&self) -> &str {
        NAME
    }

    fn claimed_user(&self, message: &[u8], _: &Context) -> Option<String> {
        let user = bearer::value(gs2::text(message).ok()?, "user").ok()??;
        Some(callback::lossy_name(user.as_bytes()))
    }

    fn authenticate<'a>(
        &'a self,
        client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(bearer::verify(client, &self.0, parse, br#"{"status":"401","schemes":"bearer"}"#))
    }

    fn renew(&self, credentials: Credentials) -> BoxFuture<'_, Result<Identity, MechanismError>> {
        self.0.renew(credentials)
    }
}

/// Returns the user name and the `key=value` pairs of a client's message.
fn parse(message: &[u8]) -> Result<(String, &str), MechanismError> {
    let pairs = gs2::text(message)?;
    let user = bearer::value(pairs, "user")?.unwrap_or_default();
    Ok((callback::name(user.as_bytes())?.into(), pairs))
}
