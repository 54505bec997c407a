//! ANONYMOUS: <https://www.rfc-editor.org/rfc/rfc4505#section-2>

use crate::mechanism::{
    Accepted, BoxFuture, ClientExchange, ClientMechanism, Identity, MechanismError, Properties,
    ServerExchange, ServerMechanism,
};

const NAME: &str = "ANONYMOUS";

/// Logs in without credentials, by ANONYMOUS ([RFC 4505](https://www.rfc-editor.org/rfc/rfc4505)).
#[derive(Clone, Debug)]
pub struct Anonymous {
    trace: String,
}

impl Anonymous {
    /// Logs in with the trace `anonymous`.
    pub fn new() -> Self {
        Self { trace: "anonymous".into() }
    }

    /// Sets the text that the server may log, such as an e-mail address.
    #[must_use]
    pub fn trace(mut self, trace: impl Into<String>) -> Self {
        self.trace = trace.into();
        self
    }
}

impl Default for Anonymous {
    fn default() -> Self {
        Self::new()
    }
}

impl ClientMechanism for Anonymous {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Properties::default().with_strength(0).with_cleartext(false).with_single_message(true)
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move { server.send_non_secret(self.trace.as_bytes()).await })
    }
}

/// Serves ANONYMOUS: lets everyone in, [unauthenticated](Identity::is_authenticated).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AnonymousServer;

impl AnonymousServer {
    /// Lets everyone in.
    pub fn new() -> Self {
        Self
    }
}

impl ServerMechanism for AnonymousServer {
    fn name(&self) -> &str {
        NAME
    }

    fn is_cleartext(&self) -> bool {
        false
    }

    fn authenticate<'a>(
        &'a self,
        _: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        // Do not ask for a missing trace. It is only informative, and the clients that omit it
        // (uamqp, fe2o3-amqp) cannot answer a challenge.
        Box::pin(async { Ok(Identity::anonymous().into()) })
    }
}
