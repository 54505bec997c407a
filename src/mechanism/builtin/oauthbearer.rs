//! OAUTHBEARER: <https://www.rfc-editor.org/rfc/rfc7628#section-3>

use super::{
    bearer,
    gs2::{self, Binding},
};
use crate::{
    Secret,
    mechanism::{
        Accepted, BoxFuture, ClientExchange, ClientMechanism, Context, Credentials, Identity,
        MechanismError, Properties, ServerExchange, ServerMechanism,
        callback::{ClientSecret, CredentialCheck, SecretCallback},
    },
};

const NAME: &str = "OAUTHBEARER";

/// Logs in with an OAuth 2 bearer token by OAUTHBEARER
/// ([RFC 7628](https://www.rfc-editor.org/rfc/rfc7628)).
///
/// The connector's hostname, if set, is sent as `host`. The token is sent in cleartext, so use TLS.
#[derive(Clone, Debug)]
pub struct OAuthBearer {
    authzid: String,
    port: Option<u16>,
    token: ClientSecret<SecretCallback>,
}

impl OAuthBearer {
    /// Logs in with a fixed token.
    pub fn new(token: impl Into<Secret>) -> Self {
        Self { authzid: String::new(), port: None, token: ClientSecret::Fixed(token.into()) }
    }

    /// Calls the closure `source` for the token at each login. Unlike a
    /// [`SecretSource`](crate::mechanism::SecretSource), this does not hold back a refused token,
    /// so retries can lock the account.
    pub fn from_source<F>(source: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Secret, MechanismError>> + Send + 'static,
    {
        Self { authzid: String::new(), port: None, token: ClientSecret::from_callback(source) }
    }

    /// Names the user to act as. By default that is whoever the token belongs to.
    #[must_use]
    pub fn authzid(mut self, authzid: impl Into<String>) -> Self {
        self.authzid = authzid.into();
        self
    }

    /// Tells the server which port the client connected to. By default none is sent.
    #[must_use]
    pub fn port(mut self, port: u16) -> Self {
        self.port = Some(port);
        self
    }
}

impl ClientMechanism for OAuthBearer {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        bearer::properties()
    }

    fn check(&self, context: &Context) -> Result<(), MechanismError> {
        bearer::check(&[&self.authzid, context.hostname().unwrap_or_default()], &self.token)
    }

    fn authenticate<'a>(
        &'a self,
        server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        let mut head = gs2::Header::write(Binding::No, &self.authzid) + "\x01";
        if let Some(host) = server.context().hostname() {
            head += &format!("host={host}\x01");
        }
        if let Some(port) = self.port {
            head += &format!("port={port}\x01");
        }
        Box::pin(bearer::present(server, head, &self.token, b"\x01"))
    }
}

/// Serves OAUTHBEARER.
#[derive(Clone, Debug)]
pub struct OAuthBearerServer(CredentialCheck);

impl OAuthBearerServer {
    /// Calls `check` with each client's token. `check` returns the identity that the token belongs
    /// to. [`Credentials::user`] is the authzid, which is often empty.
    pub fn new<F>(check: impl Fn(Credentials) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Identity, MechanismError>> + Send + 'static,
    {
        Self(CredentialCheck::new(check))
    }
}

impl ServerMechanism for OAuthBearerServer {
    fn name(&self) -> &str {
        NAME
    }

    fn claimed_user(&self, message: &[u8], _: &Context) -> Option<String> {
        Some(parse(message).ok()?.0)
    }

    fn authenticate<'a>(
        &'a self,
        client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(bearer::verify(client, &self.0, parse, br#"{"status":"invalid_token"}"#))
    }

    fn renew(&self, credentials: Credentials) -> BoxFuture<'_, Result<Identity, MechanismError>> {
        self.0.renew(credentials)
    }
}

/// Splits a client's message into the authzid and the `key=value` pairs.
fn parse(message: &[u8]) -> Result<(String, &str), MechanismError> {
    let (header, rest) = gs2::Header::parse(gs2::text(message)?)?;
    if let Binding::By(_) = header.binding {
        return Err(MechanismError::malformed("OAUTHBEARER has no channel binding"));
    }
    let pairs = rest
        .strip_prefix('\x01')
        .ok_or(MechanismError::malformed("no 0x01 follows the GS2 header"))?;
    Ok((header.authzid, pairs))
}
