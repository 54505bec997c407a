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

fn alice() -> Gssapi {
    Gssapi::new("amqp", "localhost")
}

/// The client's error, with and without a principal named: the library then asks the KDC in
/// different calls.
async fn assert_fails(retryable: bool, words: &str) {
    for client in [alice(), alice().principal("alice")] {
        let ([client, _], _) = meet(client, GssapiServer::new("amqp")).await;
        let error = client.unwrap_err();
        assert!(error.is_retryable() == retryable && error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn an_anonymous_ticket_is_not_authenticated() {
    if !peers::in_own_realm("kerberos::an_anonymous_ticket_is_not_authenticated").await {
        return;
    }
    let acceptor = SaslAcceptor::new(GssapiServer::new("amqp"));
    // The second shows the client's realm.
    for kinit in ["kinit -n", "kinit -n @PEERS.TEST"] {
        peers::shell(&format!("rm -f ${{KRB5_CLIENT_KTNAME#FILE:}}; {kinit}")).await;
        let (near, far) = duplex(4096);
        let (_, server) = tokio::join!(SaslStream::connect(near, alice()), acceptor.accept(far));
        assert_eq!(server.unwrap().negotiated().identity(), Some(&Identity::anonymous()));
    }
}

#[tokio::test]
async fn a_kdc_that_is_down_is_retried() {
    if !peers::in_own_realm("kerberos::a_kdc_that_is_down_is_retried").await {
        return;
    }
    // First the ticket for the service is lacking, and then also the one that grants it.
    for line in ["$PEERS stop kdc", "kdestroy"] {
        peers::shell(line).await;
        assert_fails(true, "Cannot contact any KDC for realm 'PEERS.TEST'").await;
    }
}

#[tokio::test]
async fn what_needs_an_administrator_is_not_retried() {
    if !peers::in_own_realm("kerberos::what_needs_an_administrator_is_not_retried").await {
        return;
    }
    let cases = [
        ("delprinc amqp/localhost", "amqp/localhost@PEERS.TEST not found"),
        ("cpw -pw changed alice", "integrity check failed"),
        ("modprinc +requires_preauth alice", "Preauthentication failed"),
        ("modprinc -allow_tix alice", "revoked"),
        ("delprinc alice", "'alice@PEERS.TEST' not found"),
    ];
    for (change, words) in cases {
        peers::shell(&format!("kdestroy; kadmin.local -p admin {change}")).await;
        assert_fails(false, words).await;
    }
    peers::shell("rm ${KRB5_CLIENT_KTNAME#FILE:}").await;
    assert_fails(false, "No credentials").await;
}

#[tokio::test]
async fn the_server_keeps_mits_reason() {
    if !peers::in_own_realm("kerberos::the_server_keeps_mits_reason").await {
        return;
    }
    let cases = [
        ("kadmin.local -p admin cpw -randkey amqp/localhost", "kvno 3"),
        ("rm ${KRB5_KTNAME#FILE:}", "amqp.keytab"),
    ];
    for (change, words) in cases {
        peers::shell(change).await;
        let ([client, server], _) = meet(alice(), GssapiServer::new("amqp")).await;
        let (client, server) = (client.unwrap_err(), server.unwrap_err());
        assert!(server.to_string().contains(words), "{server}");
        assert!(!client.is_retryable(), "{client}");
    }
}

#[tokio::test]
async fn a_peer_that_insists_on_a_security_layer_is_pointed_to_tls() {
    let ([client, _], _) = meet(alice(), Insistent).await;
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
        let (results, sent) = meet(alice(), GssapiServer::new(service)).await;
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

#[tokio::test]
async fn an_identity_expires_with_its_ticket() {
    if !peers::in_own_realm("kerberos::an_identity_expires_with_its_ticket").await {
        return;
    }
    peers::shell(r#"kinit -l 20m -k -t "$KRB5_CLIENT_KTNAME" alice"#).await;
    let ((near, far), acceptor) = (duplex(4096), SaslAcceptor::new(GssapiServer::new("amqp")));
    let (_, stream) =
        tokio::try_join!(SaslStream::connect(near, alice()), acceptor.accept(far)).unwrap();
    let expiry = stream.negotiated().identity().unwrap().expiry().unwrap();
    let left = expiry.duration_since(std::time::SystemTime::now()).unwrap();
    // MIT adds its five minutes of clock skew.
    assert!((24 * 60..=25 * 60).contains(&left.as_secs()), "{left:?}");
}
