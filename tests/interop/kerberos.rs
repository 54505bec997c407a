//! What GSSAPI does beyond logging in, with tickets from the real KDC.

use amqp_sasl::{Error, SaslAcceptor, SaslStream, mechanism::*};
use libgssapi::{
    context::{ClientCtx, CtxFlags, SecurityContext, ServerCtx},
    name::Name,
    oid::{GSS_MECH_KRB5, GSS_NT_HOSTBASED_SERVICE},
};
use tokio::io::duplex;
use tokio_util::io::InspectReader;

use crate::{peers, trace::Trace};

/// A peer that takes confidentiality and nothing less.
struct Insistent;

const CONFIDENTIALITY: &[u8] = &[4, 0, 16, 0];

impl ClientMechanism for Insistent {
    fn name(&self) -> &str {
        "GSSAPI"
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            let target = Name::new(b"amqp@localhost", Some(GSS_NT_HOSTBASED_SERVICE)).unwrap();
            let mut context =
                ClientCtx::new(None, target, CtxFlags::GSS_C_MUTUAL_FLAG, Some(GSS_MECH_KRB5));
            let ticket = context.step(None, None).unwrap().unwrap().to_vec();
            let proof = server.send(&ticket).await?.into_challenge()?;
            context.step(Some(proof.as_bytes()), None).unwrap();
            server.send(b"").await?;
            let choice = context.wrap(false, CONFIDENTIALITY).unwrap().to_vec();
            server.send(&choice).await.map(drop)
        })
    }
}

impl ServerMechanism for Insistent {
    fn name(&self) -> &str {
        "GSSAPI"
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let (mut context, ticket) = (ServerCtx::new(None), client.first_message().await?);
            let proof = context.step(ticket.as_bytes(), None).unwrap().unwrap().to_vec();
            client.challenge(&proof).await?;
            let offer = context.wrap(false, CONFIDENTIALITY).unwrap().to_vec();
            client.challenge(&offer).await?;
            Ok(Identity::anonymous().into())
        })
    }
}

/// Returns both results, and the bytes that the client sent.
async fn meet(
    client: impl ClientMechanism,
    server: impl ServerMechanism,
) -> ([Result<(), Error>; 2], Vec<u8>) {
    // Kerberos is set up by the same variables as the peers.
    peers::var("CA");
    let ((near, far), acceptor, mut sent) = (duplex(4096), SaslAcceptor::new(server), Vec::new());
    let far = InspectReader::new(far, |bytes| sent.extend_from_slice(bytes));
    let (client, server) = tokio::join!(SaslStream::connect(near, client), acceptor.accept(far));
    ([client.map(drop), server.map(drop)], sent)
}

#[tokio::test]
async fn a_peer_that_insists_on_a_security_layer_is_pointed_to_tls() {
    let ([client, _], _) = meet(Gssapi::new("amqp", "localhost"), Insistent).await;
    let ([_, server], _) = meet(Insistent, GssapiServer::new("amqp")).await;
    for error in [client, server].map(|result| result.unwrap_err().to_string()) {
        assert!(error.contains("security layer") && error.contains("TLS"), "{error}");
    }
}

#[tokio::test]
async fn no_ticket_reaches_a_trace_or_an_error() {
    let (trace, subscriber) = Trace::new();
    let _guard = tracing::dispatcher::set_default(&subscriber);
    for service in ["amqp", "other"] {
        let (results, sent) =
            meet(Gssapi::new("amqp", "localhost"), GssapiServer::new(service)).await;
        assert_eq!(results[0].is_ok(), service == "amqp");
        let seen = format!("{} {results:?}", trace.take());
        assert!(seen.contains(r#"Init("GSSAPI", Some(<redacted>)"#), "{seen}");
        // From the encrypted part of the ticket.
        let piece = &sent[300..308];
        let hex: String = piece.iter().map(|byte| format!("{byte:02x}")).collect();
        let forms =
            [format!("{piece:?}").replace(['[', ']'], ""), piece.escape_ascii().to_string(), hex];
        assert!(!forms.iter().any(|form| seen.contains(form)), "{seen}");
    }
}
