//! LOGIN: the server asks for the name, then for the password. It never became an RFC.

use crate::{
    Secret,
    mechanism::{
        Accepted, BoxFuture, ClientExchange, ClientMechanism, Context, Credentials, Identity,
        MechanismError, Properties, ServerExchange, ServerMechanism,
        callback::{self, CredentialCheck},
    },
};

const NAME: &str = "LOGIN";

/// Logs in by the obsolete LOGIN.
///
/// The password is sent in cleartext, so use TLS.
#[derive(Clone, Debug)]
pub struct Login {
    user: String,
    password: Secret,
}

impl Login {
    /// Logs in with a password.
    pub fn new(user: impl Into<String>, password: impl Into<Secret>) -> Self {
        Self { user: user.into(), password: password.into() }
    }
}

impl ClientMechanism for Login {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Properties::default().with_strength(10).with_renewable(true)
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            // The wording of the prompts varies, so only their order counts.
            server.send_nothing().await?.into_challenge()?;
            server.send(self.user.as_bytes()).await?.into_challenge()?;
            let password = self.password.as_bytes();
            server.send(password).await.map_err(|e| e.redact(password))?.into_success().map(drop)
        })
    }
}

/// Serves LOGIN.
#[derive(Clone, Debug)]
pub struct LoginServer(CredentialCheck);

impl LoginServer {
    /// Calls `check` with each client's user name and password, as
    /// [`PlainServer::new`](super::PlainServer::new) does.
    pub fn new<F>(check: impl Fn(Credentials) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Identity, MechanismError>> + Send + 'static,
    {
        Self(CredentialCheck::new(check))
    }
}

impl ServerMechanism for LoginServer {
    fn name(&self) -> &str {
        NAME
    }

    fn claimed_user(&self, message: &[u8], _: &Context) -> Option<String> {
        Some(callback::lossy_name(message))
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let user = match client.take_initial_response() {
                Some(user) if !user.is_empty() => user,
                _ => client.challenge(b"Username:").await?,
            };
            callback::name(user.as_bytes())?;
            let password = client.challenge(b"Password:").await?;
            let checking = self.0.verify(user.as_bytes(), password.as_bytes(), client.context())?;
            drop(password);
            Ok(checking.await?.into())
        })
    }

    fn renew(&self, credentials: Credentials) -> BoxFuture<'_, Result<Identity, MechanismError>> {
        self.0.renew(credentials)
    }
}
