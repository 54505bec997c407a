//! GSSAPI, which in SASL means Kerberos 5: <https://www.rfc-editor.org/rfc/rfc4752#section-3>

use std::{sync::Arc, time::SystemTime};

use libgssapi::{
    context::{ClientCtx, CtxFlags, SecurityContext, ServerCtx},
    credential::{Cred, CredUsage},
    error::Error as GssError,
    name::Name,
    oid::{GSS_MECH_KRB5, GSS_NT_HOSTBASED_SERVICE, GSS_NT_KRB5_PRINCIPAL, OidSet},
};

use super::workers::Workers;
use crate::{
    Secret,
    mechanism::{
        Accepted, BoxFuture, ClientExchange, ClientMechanism, Context, Identity, MechanismError,
        MechanismErrorKind::{self, Malformed, Refused, Transient, Unusable, Unverified},
        Properties, Reply, ServerExchange, ServerMechanism, callback,
    },
};

const NAME: &str = "GSSAPI";

/// How many Kerberos calls may run at once. They wait for files and for the KDC, so the number of
/// processors is not the limit.
const THREADS: usize = 16;

/// The bit for "no security layer", and a buffer size of zero.
const NO_LAYER: [u8; 4] = [1, 0, 0, 0];

const LAYER_DEMANDED: MechanismError = MechanismError::malformed(
    "the peer insists on a GSSAPI security layer, which is not supported: protect the connection \
     with TLS, and let the peer accept no layer",
);

/// The start of the client's name in an anonymous ticket (RFC 8062, section 3).
const ANONYMOUS: &str = "WELLKNOWN/ANONYMOUS@";

/// The minor codes of transient failures. Any other failure counts as permanent, because each retry
/// with a wrong key counts towards locking the account.
const TRANSIENT_CODES: [i32; 7] = [
    -1_765_328_228, // KRB5_KDC_UNREACH
    -1_765_328_164, // KRB5_REALM_CANT_RESOLVE
    -1_765_328_355, // KRB5KDC_ERR_SVC_UNAVAILABLE
    12,             // ENOMEM
    23,             // ENFILE
    24,             // EMFILE
    28,             // ENOSPC
];

/// Returns a function that converts a GSSAPI error. Call that function on the thread of the failed
/// call, where MIT Kerberos keeps the detailed reason.
fn failed(kind: MechanismErrorKind) -> impl Fn(GssError) -> MechanismError {
    move |error| {
        let kind =
            if TRANSIENT_CODES.contains(&error.minor.cast_signed()) { Transient } else { kind };
        MechanismError::new(kind, error.to_string().trim_end().replace('\n', ": "))
    }
}

fn acquire(name: Option<&Name>, usage: CredUsage) -> Result<Cred, GssError> {
    Cred::acquire(name, None, usage, Some(&OidSet::singleton(GSS_MECH_KRB5)?))
}

/// Logs in with a Kerberos ticket ([RFC 4752](https://www.rfc-editor.org/rfc/rfc4752)), from the
/// system's credential cache or client keytab.
///
/// It authenticates both sides, but does not encrypt the connection. Use TLS to protect the stream.
///
/// A KDC that cannot be reached is a [retryable](crate::Error::is_retryable) error. A wrong key, an
/// unknown principal or a missing ticket is not.
#[derive(Clone, Debug)]
pub struct Gssapi {
    target: String,
    principal: Option<String>,
    authzid: String,
    workers: Arc<Workers>,
}

impl Gssapi {
    /// Logs in to the principal `service/host`. The service is usually `amqp`.
    pub fn new(service: &str, host: &str) -> Self {
        let workers = Arc::new(Workers::new(THREADS));
        Self {
            target: format!("{service}@{host}"),
            principal: None,
            authzid: String::new(),
            workers,
        }
    }

    /// Uses the credentials of this principal. By default the system chooses.
    #[must_use]
    pub fn principal(mut self, principal: impl Into<String>) -> Self {
        self.principal = Some(principal.into());
        self
    }

    /// Asks to act as another user. By default the client acts as itself.
    #[must_use]
    pub fn authzid(mut self, authzid: impl Into<String>) -> Self {
        self.authzid = authzid.into();
        self
    }

    /// Finds our credentials, and asks the KDC for a ticket.
    fn start(&self) -> Result<(ClientCtx, Secret), MechanismError> {
        let mut context = self.context().map_err(failed(Unusable))?;
        let token = context.step(None, None).map_err(failed(Unusable))?;
        Ok((context, token.as_deref().unwrap_or_default().into()))
    }

    fn context(&self) -> Result<ClientCtx, GssError> {
        let principal = self
            .principal
            .as_ref()
            .map(|name| Name::new(name.as_bytes(), Some(GSS_NT_KRB5_PRINCIPAL)));
        let credential = acquire(principal.transpose()?.as_ref(), CredUsage::Initiate)?;
        let target = Name::new(self.target.as_bytes(), Some(GSS_NT_HOSTBASED_SERVICE))?;
        let flags = CtxFlags::GSS_C_MUTUAL_FLAG
            | CtxFlags::GSS_C_SEQUENCE_FLAG
            | CtxFlags::GSS_C_INTEG_FLAG;
        Ok(ClientCtx::new(Some(credential), target, flags, Some(GSS_MECH_KRB5)))
    }
}

fn challenge(reply: Reply) -> Result<Secret, MechanismError> {
    let early = MechanismError::fixed(
        Unverified,
        "the server reported success before it had proved itself",
    );
    reply.into_challenge().map_err(|_| early)
}

impl ClientMechanism for Gssapi {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Properties::default().with_strength(70).with_cleartext(false)
    }

    fn check(&self, _: &Context) -> Result<(), MechanismError> {
        callback::reject_nul(self.target.as_bytes())?;
        callback::reject_nul(self.authzid.as_bytes())?;
        callback::reject_nul(self.principal.as_deref().unwrap_or_default().as_bytes())
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            let this = self.clone();
            let (mut context, mut token) = self.workers.run(move || this.start()).await??;
            while !context.is_complete() {
                let answer = challenge(server.send(token.as_bytes()).await?)?;
                let step = move || {
                    let token = context.step(Some(answer.as_bytes()), None);
                    let token = token.map_err(failed(Unverified))?;
                    Ok((context, token.as_deref().unwrap_or_default().into()))
                };
                (context, token) = self.workers.run(step).await??;
            }
            // `wrap` and `unwrap` do no I/O and are quick, so they need no worker thread.
            let layers = challenge(server.send(token.as_bytes()).await?)?;
            match *context.unwrap(layers.as_bytes()).map_err(failed(Unverified))? {
                [layers, _, _, _] if layers & NO_LAYER[0] != 0 => {}
                [_, _, _, _] => return Err(LAYER_DEMANDED),
                _ => {
                    return Err(MechanismError::malformed(
                        "the offer of security layers is not four bytes",
                    ));
                }
            }
            let choice = [&NO_LAYER, self.authzid.as_bytes()].concat();
            let choice = Secret::from(&*context.wrap(false, &choice).map_err(failed(Unusable))?);
            server.send(choice.as_bytes()).await?.into_success().map(drop)
        })
    }
}

/// Serves GSSAPI from the system's keytab, with no security layer.
///
/// A client logs in under its whole principal name, such as `alice@EXAMPLE.ORG`. A client with an
/// anonymous ticket (`kinit -n`) is let in [unauthenticated](Identity::is_authenticated).
///
/// The identity [expires](Identity::expiry) with the ticket. MIT Kerberos adds its `clockskew` to
/// that, five minutes by default.
#[derive(Clone, Debug)]
pub struct GssapiServer {
    service: Arc<str>,
    workers: Arc<Workers>,
}

impl GssapiServer {
    /// Accepts tickets for `service`, usually `amqp`, on any host that the keytab has a key for.
    pub fn new(service: &str) -> Self {
        Self { service: service.into(), workers: Arc::new(Workers::new(THREADS)) }
    }
}

fn accepting(service: &str) -> Result<ServerCtx, GssError> {
    let service = Name::new(service.as_bytes(), Some(GSS_NT_HOSTBASED_SERVICE))?;
    Ok(ServerCtx::new(Some(acquire(Some(&service), CredUsage::Accept)?)))
}

/// Returns the identity that a complete GSSAPI context has authenticated.
fn identity(context: &ServerCtx, authzid: &str) -> Result<Identity, MechanismError> {
    let name = context.source_name().and_then(|name| name.display_name());
    let name = name.map_err(failed(Refused))?;
    let name = callback::name(&name)?;
    let flags = context.flags().map_err(failed(Refused))?;
    // Check the name too, because MIT Kerberos never sets the anonymous flag.
    let anonymous = flags.contains(CtxFlags::GSS_C_ANON_FLAG) || name.starts_with(ANONYMOUS);
    let identity = if anonymous { Identity::anonymous() } else { Identity::new(name) };
    let end = SystemTime::now().checked_add(context.lifetime().map_err(failed(Refused))?);
    Ok(identity.acting_as(authzid, name).expiring_by(end))
}

impl ServerMechanism for GssapiServer {
    fn name(&self) -> &str {
        NAME
    }

    fn is_cleartext(&self) -> bool {
        false
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let mut token = client.first_message().await?;
            let service = self.service.clone();
            let start = move || accepting(&service).map_err(failed(Unusable));
            let mut context = self.workers.run(start).await??;
            while !context.is_complete() {
                let step = move || {
                    let answer = context.step(token.as_bytes(), None).map_err(failed(Refused))?;
                    Ok((context, answer.as_deref().map(Secret::from)))
                };
                let answer;
                (context, answer) = self.workers.run(step).await??;
                token = match answer {
                    Some(answer) => client.challenge(answer.as_bytes()).await?,
                    None => Secret::default(),
                };
            }
            let layers = Secret::from(&*context.wrap(false, &NO_LAYER).map_err(failed(Unusable))?);
            let choice = client.challenge(layers.as_bytes()).await?;
            let choice = context.unwrap(choice.as_bytes()).map_err(failed(Malformed))?;
            let authzid = match &*choice {
                [1, _, _, _, authzid @ ..] => callback::name(authzid)?,
                [_, _, _, _, ..] => return Err(LAYER_DEMANDED),
                _ => {
                    return Err(MechanismError::malformed(
                        "the choice of security layer is too short",
                    ));
                }
            };
            Ok(identity(&context, authzid)?.into())
        })
    }
}
