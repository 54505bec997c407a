//! EXTERNAL: <https://www.rfc-editor.org/rfc/rfc4422#appendix-A>

use crate::mechanism::{
    Accepted, BoxFuture, ClientExchange, ClientMechanism, Context, Identity, MechanismError,
    Properties, ServerExchange, ServerMechanism,
    callback::{self, Callback},
};

const NAME: &str = "EXTERNAL";

/// amqp091-go sends these bytes when it has no authzid. That works with RabbitMQ, which ignores the
/// response.
const GO_PLACEHOLDER: &[u8] = b"\0*\0*";

/// Logs in with an identity that a lower layer has proved, usually by a TLS client certificate
/// ([RFC 4422](https://www.rfc-editor.org/rfc/rfc4422#appendix-A)).
#[derive(Clone, Debug, Default)]
pub struct External {
    authzid: String,
}

impl External {
    /// Logs in as the identity of the lower layer.
    pub fn new() -> Self {
        Self::default()
    }

    /// Asks to act as another user. By default the client acts as itself.
    #[must_use]
    pub fn authzid(mut self, authzid: impl Into<String>) -> Self {
        self.authzid = authzid.into();
        self
    }
}

impl ClientMechanism for External {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Properties::default().with_strength(80).with_cleartext(false).with_single_message(true)
    }

    fn check(&self, _: &Context) -> Result<(), MechanismError> {
        callback::reject_nul(self.authzid.as_bytes())
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        // Send a response even if it is empty, because RabbitMQ hangs up if there is none.
        Box::pin(async move { server.send_non_secret(self.authzid.as_bytes()).await })
    }
}

/// Serves EXTERNAL, on connections whose [`Context`] says who the client is.
///
/// If the certificate came through this crate's TLS layer, the identity [expires](Identity::expiry)
/// when the certificate does.
#[derive(Clone, Debug, Default)]
pub struct ExternalServer {
    check: Option<Callback<Context, Identity>>,
}

impl ExternalServer {
    /// Lets a client in under its [external identity](Context::external_identity).
    pub fn new() -> Self {
        Self::default()
    }

    /// Calls `check` to decide who the client is. The context that `check` gets has an external
    /// identity or a [certificate](Context::peer_certificate).
    pub fn from_check<F>(check: impl Fn(Context) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Identity, MechanismError>> + Send + 'static,
    {
        Self { check: Some(Callback::new(check)) }
    }
}

impl ServerMechanism for ExternalServer {
    fn name(&self) -> &str {
        NAME
    }

    fn is_available(&self, context: &Context) -> bool {
        context.external_identity().is_some()
            || (self.check.is_some() && context.peer_certificate().is_some())
    }

    fn is_cleartext(&self) -> bool {
        false
    }

    fn claimed_user(&self, _: &[u8], context: &Context) -> Option<String> {
        context.external_identity().map(Into::into)
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let authzid = client.first_message().await?;
            let authzid = match authzid.as_bytes() {
                GO_PLACEHOLDER => "",
                authzid => callback::name(authzid)?,
            };
            let external = client.context().external_identity();
            let identity = match (&self.check, external) {
                (Some(check), _) => check.call(client.context().clone()).await?,
                (None, Some(name)) => Identity::new(name),
                (None, None) => return Err(MechanismError::refused("no external identity")),
            };
            let identity = identity.expiring_by(client.context().certificate_expiry());
            Ok(identity.acting_as(authzid, external.unwrap_or_default()).into())
        })
    }
}
