//! SASL on AMQP 1.0, with real brokers and real clients.

use std::io;

use amqp_sasl::{
    Error, Negotiated, SaslAcceptor, SaslConnector, SaslStream, codec::SaslCode, mechanism::*,
};
use futures::future::join_all;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::peers::{self, PASSWORD, USER};

const HEADER: &[u8] = b"AMQP\0\x01\0\0";
const OPEN: &[u8] = b"\0\0\0\x11\x02\0\0\0\0\x53\x10\xc0\x04\x01\xa1\x01x";
const CYRUS: [&str; 6] =
    ["SCRAM-SHA-1", "SCRAM-SHA-256", "SCRAM-SHA-512", "CRAM-MD5", "LOGIN", "PLAIN"];

/// Shows that the stream is transparent, by getting the peer's header through it.
async fn exchange_headers(
    mut stream: SaslStream<impl AsyncRead + AsyncWrite + Unpin>,
) -> Negotiated {
    stream.write_all(&[HEADER, OPEN].concat()).await.unwrap();
    stream.flush().await.unwrap();
    let mut header = [0; 8];
    stream.read_exact(&mut header).await.unwrap();
    assert_eq!(header, HEADER);
    stream.negotiated().clone()
}

async fn log_in(listener: &str, connector: SaslConnector) -> Result<Negotiated, Error> {
    let tcp = peers::tcp(listener).await;
    if !listener.ends_with("TLS") {
        return Ok(exchange_headers(connector.connect(tcp).await?).await);
    }
    let config = peers::client_config(connector.get_mechanisms().eq(["EXTERNAL"]));
    let tls =
        TlsConnector::from(config).connect("localhost".try_into().unwrap(), tcp).await.unwrap();
    Ok(exchange_headers(connector.connect(tls).await?).await)
}

#[track_caller]
fn assert_refused(result: Result<Negotiated, Error>) {
    assert!(
        matches!(&result, Err(Error::Refused(r)) if r.code() == Some(SaslCode::AUTH)),
        "{result:?}"
    );
}

#[tokio::test]
async fn we_log_in_with_the_right_password_only() {
    let plain = ["RABBITMQ", "RABBITMQ_TLS", "PROTON_TLS", "RHEA", "RHEA_TLS"]
        .map(|listener| (listener, "PLAIN"));
    let cases = plain
        .into_iter()
        .chain(CYRUS.map(|name| ("PROTON", name)))
        .chain([("RABBITMQ", "AMQPLAIN")]);
    join_all(cases.map(|(listener, name)| async move {
        let attempt = |user, password| {
            log_in(listener, SaslConnector::with_password(user, password).order([name]))
        };
        for (user, password) in [(USER, PASSWORD), ("zoë", "pässwörd")] {
            assert_eq!(attempt(user, password).await.expect(listener).mechanism(), name);
        }
        assert_refused(attempt(USER, "wrong").await);
    }))
    .await;
}

#[tokio::test]
async fn we_pick_the_strongest_mechanism_that_proton_offers() {
    let negotiated = log_in("PROTON", SaslConnector::with_password(USER, PASSWORD)).await.unwrap();
    assert_eq!(negotiated.mechanism(), "SCRAM-SHA-512");
}

#[tokio::test]
async fn we_log_in_by_certificate_and_anonymously() {
    for listener in ["RABBITMQ_TLS", "PROTON_MTLS", "RHEA_TLS"] {
        log_in(listener, SaslConnector::new(External::new())).await.expect(listener);
    }
    for listener in ["PROTON_ANON", "RHEA"] {
        log_in(listener, SaslConnector::new(Anonymous::new())).await.expect(listener);
    }
}

#[tokio::test]
async fn we_log_in_to_proton_by_kerberos_with_the_right_ticket_only() {
    let attempt = |mechanism| log_in("PROTON", SaslConnector::new(mechanism));
    assert_eq!(attempt(Gssapi::new("amqp", "localhost")).await.unwrap().mechanism(), "GSSAPI");
    assert_refused(attempt(Gssapi::new("other", "localhost")).await);
    let error = attempt(Gssapi::new("amqp", "localhost").principal("mallory")).await.unwrap_err();
    assert!(matches!(error, Error::Mechanism { .. }), "{error}");
}

/// Serves one real client, which must agree with us on whether it got in.
async fn serve(
    acceptor: SaslAcceptor,
    client: &str,
    login: [&str; 3],
    flags: &[&str],
) -> Option<Identity> {
    async fn open(
        mut stream: SaslStream<impl AsyncRead + AsyncWrite + Unpin>,
    ) -> io::Result<Identity> {
        let identity = stream.negotiated().identity().cloned().unwrap();
        stream.read_exact(&mut [0; 8]).await?;
        stream.write_all(&[HEADER, OPEN].concat()).await?;
        stream.flush().await?;
        let _ = stream.read_to_end(&mut Vec::new()).await;
        Ok(identity)
    }

    let (listener, port) = peers::listen().await;
    let server = async {
        let tcp = listener.accept().await?.0;
        if flags.is_empty() {
            return open(acceptor.accept(tcp).await?).await;
        }
        let tls = TlsAcceptor::from(peers::server_config()).accept(tcp).await?;
        let context = tls
            .get_ref()
            .1
            .peer_certificates()
            .map(|_| Context::new().with_external_identity(USER));
        open(acceptor.accept_with(tls, context.unwrap_or_default()).await?).await
    };
    let server = tokio::time::timeout(std::time::Duration::from_secs(30), server);
    let (ours, theirs) = tokio::join!(server, peers::client(client, port, login, flags));
    let ours = ours.expect("the client never came");
    assert_eq!(ours.is_ok(), theirs.is_ok(), "{client} {login:?}: {ours:?}, {theirs:?}");
    ours.ok()
}

fn everything() -> SaslAcceptor {
    let users = UserStore::new();
    users.insert(USER, PASSWORD).unwrap();
    SaslAcceptor::with_users(&users)
        .mechanism(LoginServer::new(move |login| users.check(login)))
        .mechanism(CramMd5Server::new(|user, _| async move {
            Ok((user == USER).then(|| PASSWORD.into()))
        }))
        .mechanism(ExternalServer::new())
        .mechanism(AnonymousServer::new())
}

#[tokio::test]
async fn protons_client_logs_in_by_every_password_mechanism() {
    for name in CYRUS {
        assert_eq!(
            serve(everything(), "proton", [name, USER, PASSWORD], &[]).await,
            Some(Identity::new(USER))
        );
        assert_eq!(serve(everything(), "proton", [name, USER, "wrong"], &[]).await, None);
    }
}

#[tokio::test]
async fn protons_client_logs_in_by_kerberos_with_the_right_ticket_only() {
    let attempt = |service| {
        serve(SaslAcceptor::new(GssapiServer::new(service)), "proton", ["GSSAPI", "", ""], &[])
    };
    assert_eq!(attempt("amqp").await, Some(Identity::new("alice@PEERS.TEST")));
    assert_eq!(attempt("other").await, None);
}

#[tokio::test]
async fn every_client_logs_in_over_tls() {
    let users = UserStore::new();
    users.insert(USER, PASSWORD).unwrap();
    for client in ["proton", "rhea", "uamqp"] {
        // An offer of one mechanism goes out as a lone symbol.
        for acceptor in [everything(), SaslAcceptor::new(users.plain())] {
            assert_eq!(
                serve(acceptor, client, ["PLAIN", USER, PASSWORD], &["--tls"]).await,
                Some(Identity::new(USER))
            );
        }
        assert_eq!(serve(everything(), client, ["PLAIN", USER, "wrong"], &["--tls"]).await, None);
        assert_eq!(
            serve(everything(), client, ["ANONYMOUS", "", ""], &["--tls"]).await,
            Some(Identity::anonymous())
        );
    }
    for client in ["proton", "rhea"] {
        assert_eq!(
            serve(everything(), client, ["EXTERNAL", "", ""], &["--cert"]).await,
            Some(Identity::new(USER))
        );
    }
}

#[tokio::test]
async fn the_examples_work_with_real_brokers() {
    let said = peers::example("quickstart", &[&peers::address("RABBITMQ"), USER, PASSWORD]).await;
    assert!(said.contains(r"answered AMQP\x00\x01\x00\x00"), "{said}");
    let (port, ca) = (peers::var("RABBITMQ_TLS_PORT"), peers::var("CA"));
    let said = peers::example("fe2o3_client", &["localhost", &port, USER, PASSWORD, &ca]).await;
    assert!(said.contains("hello over TLS"), "{said}");
    let said = peers::example(
        "websocket",
        &[&format!("ws://{}", peers::address("RHEA_WS")), USER, PASSWORD],
    )
    .await;
    assert!(said.contains("opened and closed"), "{said}");
}
