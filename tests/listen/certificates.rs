//! Clients that show a certificate.

use std::{
    sync::Arc,
    time::{Duration, SystemTime},
};

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector,
    listen::{Link, Listener},
    mechanism::{External, ExternalServer, Identity},
    tls::{
        AltName, TlsAcceptor, TlsConnector,
        rustls::{
            ClientConfig, HandshakeKind, ServerConfig,
            crypto::aws_lc_rs,
            server::{NoServerSessionStorage, WebPkiClientVerifier},
            version::TLS12,
        },
    },
};
use rcgen::SanType;
use tokio::time::sleep;

use crate::{
    Server,
    authority::{Authority, DAY, params},
    loopback::*,
};

async fn start(tls: TlsAcceptor) -> Server {
    Server::start(Listener::new(SaslAcceptor::new(ExternalServer::new())).tls(tls)).await
}

/// Says whether the session was resumed.
async fn log_in(server: &Server, client: &Arc<ClientConfig>) -> Result<bool, Error> {
    let io = TlsConnector::new(client.clone())
        .connect("localhost", server.connect_from(1).await)
        .await?;
    let is_resumed = io.tls_state().unwrap().handshake_kind() == Some(HandshakeKind::Resumed);
    SaslConnector::new(External::new()).connect(io).await?;
    Ok(is_resumed)
}

/// rustls reads the wall's clock, so this has to wait.
#[tokio::test]
async fn a_session_is_resumed_only_while_its_certificate_lasts() {
    let ca = Authority::new("CA");
    let provider = Arc::new(aws_lc_rs::default_provider());
    let own_config = |versions| {
        let verifier = WebPkiClientVerifier::builder_with_provider(ca.roots(), provider.clone());
        let builder = ServerConfig::builder_with_provider(provider.clone());
        let builder = builder.with_protocol_versions(versions).unwrap();
        let (chain, key) = ca.issue("server");
        builder
            .with_client_cert_verifier(verifier.build().unwrap())
            .with_single_cert(chain, key)
            .unwrap()
    };
    let mut with_tickets = own_config(amqp_sasl::tls::rustls::DEFAULT_VERSIONS);
    with_tickets.ticketer = aws_lc_rs::Ticketer::new().unwrap();
    let mut without_store = with_tickets.clone();
    without_store.session_storage = Arc::new(NoServerSessionStorage {});
    static OLD: &[&amqp_sasl::tls::rustls::SupportedProtocolVersion] = &[&TLS12];
    let acceptors = [
        ca.acceptor(),
        TlsAcceptor::new(own_config(OLD).into()),
        TlsAcceptor::new(with_tickets.into()),
        TlsAcceptor::new(without_store.into()),
    ];

    let mut pairs = Vec::new();
    for acceptor in acceptors {
        let client = ca.client(ca.sign(params("alice", Duration::from_secs(3))));
        let server = start(acceptor).await;
        assert!(
            !log_in(&server, &client).await.unwrap() && log_in(&server, &client).await.unwrap()
        );
        pairs.push((server, client));
    }
    sleep(Duration::from_millis(4100)).await;
    // A full handshake, in which a client could show a new certificate, ends with an alert.
    for ((server, client), is_full) in pairs.iter_mut().zip([true, true, true, false]) {
        let error = log_in(server, client).await.unwrap_err();
        assert_eq!(error.to_string().contains("CertificateExpired"), is_full, "{error}");
        assert_says(server.failure().await, "certificate has expired");
    }
}

#[tokio::test]
async fn a_rejected_certificate_is_named_and_its_client_hears_the_reason() {
    let ca = Authority::new("CA");
    let mut server = start(ca.acceptor()).await;
    let stranger = ca.client(Authority::new("Other CA").issue("pump\u{202e}-17"));
    assert_says(log_in(&server, &stranger).await.unwrap_err(), "does not trust our issuer");
    let names = r#"its subject is "CN=pump\u{202e}-17", and its issuer "CN=Other CA""#;
    assert_says(server.failure().await, names);
}

#[tokio::test]
async fn a_check_sees_the_link() {
    let ca = Authority::new("CA");
    let external = ExternalServer::from_check(|context| async move {
        let link = context.data::<Link>().unwrap();
        assert!(link.is_encrypted() && link.balancer().is_none() && link.origin().is_none());
        assert!(link.peer_certificate().is_some() && link.channel_bindings().len() == 2);
        let (name, host) = (link.external_identity().unwrap(), link.server_name().unwrap());
        Ok(Identity::new(format!("{name}@{host} from {}", link.address().ip())))
    });
    let listener = Listener::new(SaslAcceptor::new(external)).tls(ca.acceptor());
    let mut server = Server::start(listener).await;
    log_in(&server, &ca.client(ca.issue("alice"))).await.unwrap();
    let client = server.clients.accept().await.unwrap();
    assert_eq!(client.identity().user(), Some("CN=alice@localhost from 127.0.0.1"));
}

#[tokio::test]
async fn external_ends_with_the_certificate_and_a_check_reads_its_alt_names() {
    let external = ExternalServer::from_check(|context| async move {
        let never = SystemTime::now() + 999 * DAY;
        Ok(Identity::new("pump").with_expiry(never).with_data(context.subject_alt_names()))
    });
    let (ca, mut pump) = (Authority::new("CA"), params("pump", DAY));
    let end = SystemTime::from(pump.not_after.replace_nanosecond(0).unwrap());
    pump.subject_alt_names.extend([
        SanType::URI("spiffe://example.org/pump".try_into().unwrap()),
        SanType::DnsName("admin\0.example".try_into().unwrap()),
        SanType::Rfc822Name("pump@example.org".try_into().unwrap()),
        SanType::IpAddress("2001:db8::7".parse().unwrap()),
    ]);
    let mut server =
        Server::start(Listener::new(SaslAcceptor::new(external)).tls(ca.acceptor())).await;
    let client = ca.client(ca.sign(pump));
    for is_resumed in [false, true] {
        assert_eq!(log_in(&server, &client).await.unwrap(), is_resumed);
        let identity = server.clients.accept().await.unwrap().identity().clone();
        assert_eq!(identity.expiry(), Some(end));
        let names = vec![
            AltName::Dns("localhost".into()),
            AltName::Uri("spiffe://example.org/pump".into()),
            AltName::Email("pump@example.org".into()),
            AltName::Ip("2001:db8::7".parse().unwrap()),
        ];
        assert_eq!(identity.data(), Some(&names));
    }
}
