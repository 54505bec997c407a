//! MSSBCBS: an init with no initial response. Azure defines it; there is no RFC.

use super::{Anonymous, AnonymousServer};
use crate::mechanism::{
    Accepted, BoxFuture, ClientExchange, ClientMechanism, MechanismError, Properties,
    ServerExchange, ServerMechanism,
};

const NAME: &str = "MSSBCBS";

/// Logs in to Azure Service Bus or Event Hubs without credentials. You must then send a token to
/// the `$cbs` node.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Mssbcbs;

impl Mssbcbs {
    /// Logs in with no credentials.
    pub fn new() -> Self {
        Self
    }
}

impl ClientMechanism for Mssbcbs {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Anonymous::new().properties()
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move { server.send_nothing().await?.into_success().map(drop) })
    }
}

/// Serves MSSBCBS: lets everyone in, [unauthenticated](crate::mechanism::Identity::is_authenticated).
/// Checking the token that follows is up to you.
#[derive(Clone, Debug, Default)]
pub struct MssbcbsServer(AnonymousServer);

impl MssbcbsServer {
    /// Lets everyone in.
    pub fn new() -> Self {
        Self::default()
    }
}

impl ServerMechanism for MssbcbsServer {
    fn name(&self) -> &str {
        NAME
    }

    fn is_cleartext(&self) -> bool {
        false
    }

    fn authenticate<'a>(
        &'a self,
        client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        self.0.authenticate(client)
    }
}
