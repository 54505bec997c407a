//! Whom the dialer and an acceptor take, and what they say of the others.

use std::{process::Stdio, sync::Arc};

use amqp_sasl::{
    Error, TlsErrorKind as Kind,
    dial::Dialer,
    mechanism::Context,
    tls::{
        ClientCertificates, TlsAcceptor, TlsConnector,
        rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs, version::TLS13},
    },
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, duplex},
    net::TcpListener,
    process::Command,
};

use crate::{openssl::Folder, setup};

/// `version_1 NAME` signs with no extensions, which newer versions of openssl have a flag for.
const VERSION_1: &str = r#"
version_1() {
    openssl req -new $new -subj /CN=$1 -keyout $1.key -out $1.csr
    openssl req -config /dev/null -x509v1 -in $1.csr -CA ca.pem -CAkey ca.key -out $1.pem ||
        openssl x509 -req -in $1.csr -CA ca.pem -CAkey ca.key -out $1.pem
    openssl x509 -in $1.pem -text | grep -q "Version: 1"
}
"#;

impl Folder {
    fn acceptor(&self, name: &str, clients: ClientCertificates) -> TlsAcceptor {
        let loader = self.loader(&format!("middle.pem {name}.pem {name}.key"));
        let (chain, key) = loader.chain_and_key().unwrap();
        TlsAcceptor::with_certificate(chain, key, clients).unwrap()
    }

    fn present(&self, dialer: Dialer, name: &str) -> Dialer {
        let loader = self.loader(&format!("middle.pem {name}.pem {name}.key"));
        let (chain, key) = loader.chain_and_key().unwrap();
        dialer.certificate(chain, key)
    }
}

/// What the client and the server each make of a handshake.
async fn meet(
    tls: &TlsAcceptor,
    set_up: impl FnOnce(Dialer) -> Dialer,
) -> (Result<Context, Error>, Result<Context, Error>) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("amqps://{}", listener.local_addr().unwrap());
    let dialer = set_up(Dialer::new(url.parse().unwrap()).tls_name("localhost"));
    let client = async { Ok(dialer.reach().await?.0.context()) };
    let server = async { Ok(tls.accept(listener.accept().await.unwrap().0).await?.context()) };
    tokio::join!(client, server)
}

#[track_caller]
fn assert_refused<T>(result: Result<T, Error>, expected: Kind, words: &str) {
    let Err(error) = result else { panic!("no error for {words:?}") };
    let text = error.to_string();
    assert!(matches!(error, Error::Tls { kind, .. } if kind == expected), "{error:?}");
    assert!(text.contains(words) && !text.contains("Other") && !error.is_retryable(), "{text}");
}

#[tokio::test]
async fn an_acceptor_sends_its_whole_chain_and_has_the_end_point_binding() {
    let folder = Folder::new("acceptor", "");
    let tls = folder.acceptor("leaf", ClientCertificates::NotAsked);
    let (client, server) = meet(&tls, |dialer| dialer.roots(folder.expected("ca"))).await;
    let end_point = |context: Context| context.channel_bindings()[1].data().to_vec();
    assert_eq!(end_point(client.unwrap()), end_point(server.unwrap()));

    let (_, key) = folder.loader("ca.pem ca.key").chain_and_key().unwrap();
    for (chain, words) in [(folder.expected("leaf"), "does not match"), (vec![], "empty")] {
        let result = TlsAcceptor::with_certificate(chain, key.clone_key(), Default::default());
        assert!(result.unwrap_err().to_string().contains(words));
    }
}

#[tokio::test]
async fn a_root_is_accepted_as_that_very_certificate_with_name_and_use_checked() {
    let folder = Folder::new(
        "pinned",
        r#"
        own twin -addext $host
        mv twin.pem first-twin.pem
        own twin -addext $host
        own client-only -addext $host -addext extendedKeyUsage=clientAuth
        own localhost
        "#,
    );
    let dial = async |server, root, name| {
        let tls = folder.acceptor(server, ClientCertificates::NotAsked);
        meet(&tls, |dialer| dialer.roots(folder.expected(root)).tls_name(name)).await.0
    };
    dial("twin", "ca twin", "localhost").await.unwrap();
    dial("twin", "twin", "127.0.0.1").await.unwrap();
    dial("leaf", "leaf", "localhost").await.unwrap();
    assert_refused(
        dial("twin", "twin", "other").await,
        Kind::WrongName,
        "lists localhost, 127.0.0.1",
    );
    assert_refused(dial("twin", "first-twin", "localhost").await, Kind::Untrusted, "self-signed");
    assert_refused(
        dial("client-only", "client-only", "localhost").await,
        Kind::BadCertificate,
        "extendedKeyUsage",
    );
    assert_refused(
        dial("localhost", "localhost", "localhost").await,
        Kind::BadCertificate,
        "subjectAltName=DNS:localhost",
    );
}

#[tokio::test]
async fn a_root_as_the_servers_own_must_be_within_its_dates() {
    for (start, end, kind, words) in [
        (2001, 2002, Kind::Expired, "ended at 2002-01-01"),
        (2201, 2202, Kind::BadCertificate, "not valid before 2201-01-01"),
    ] {
        let mut params = rcgen::CertificateParams::new(["localhost".into()]).unwrap();
        params.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        params.not_before = rcgen::date_time_ymd(start, 1, 1);
        params.not_after = rcgen::date_time_ymd(end, 1, 1);
        let key = rcgen::KeyPair::generate().unwrap();
        let chain = vec![params.self_signed(&key).unwrap().der().clone()];
        let tls = TlsAcceptor::with_certificate(chain.clone(), key.into(), Default::default());
        assert_refused(meet(&tls.unwrap(), |dialer| dialer.roots(chain)).await.0, kind, words);
    }
}

#[tokio::test]
async fn a_faulty_server_certificate_is_refused_with_its_remedy() {
    let script = r#"
        version_1 old
        signed localhost ca basicConstraints=CA:FALSE
        signed mail ca subjectAltName=email:a@example.org
        signed authority ca "basicConstraints=CA:TRUE\n$host"
        signed odd ca "1.2.3.4=critical,DER:0500\n$host"
        signed sha1 ca $host
        openssl x509 -req -in sha1.csr -CA ca.pem -CAkey ca.key -extfile sha1.ext -sha1 -out sha1.pem
        "#;
    let folder = Folder::new("faulty", &format!("{VERSION_1}{script}"));
    for (name, words) in [
        ("old", "version 1 certificate: have it reissued"),
        ("localhost", "reissued with subjectAltName=DNS:localhost"),
        ("mail", "reissued with subjectAltName=DNS:localhost"),
        ("authority", "CA:FALSE"),
        ("odd", "critical extension"),
        ("sha1", "SHA-256"),
    ] {
        let tls = folder.acceptor(name, ClientCertificates::NotAsked);
        let (client, _) = meet(&tls, |dialer| dialer.roots(folder.expected("ca"))).await;
        assert_refused(client, Kind::BadCertificate, words);
    }
}

#[tokio::test]
async fn a_configuration_of_ones_own_gets_reasons_in_words_too() {
    let folder = Folder::new("given", "own server -addext $host");
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(folder.expected("server"));
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let tls = folder.acceptor("server", ClientCertificates::NotAsked);
    let (client, _) = meet(&tls, |dialer| dialer.tls_config(Arc::new(config))).await;
    assert_refused(client, Kind::BadCertificate, "it is a CA's certificate");
}

#[tokio::test]
async fn an_acceptor_verifies_clients_as_it_was_told() {
    let folder =
        Folder::new("clients", &format!("{VERSION_1}version_1 old; own pinned; own stranger"));
    let roots = folder.expected("ca pinned");
    let optional = folder.acceptor("leaf", ClientCertificates::Optional(roots.clone()));
    let required = folder.acceptor("leaf", ClientCertificates::Required(roots.clone()));
    let visit = async |tls, name: Option<&str>| {
        let set_up = |dialer: Dialer| {
            name.iter()
                .fold(dialer.roots(roots.clone()), |dialer, name| folder.present(dialer, name))
        };
        let context = meet(tls, set_up).await.1?;
        Ok(context.external_identity().map(str::to_owned))
    };
    for tls in [&optional, &required] {
        assert_eq!(visit(tls, Some("leaf")).await.unwrap().unwrap(), "CN=leaf");
        assert_eq!(visit(tls, Some("pinned")).await.unwrap().unwrap(), "CN=pinned");
        assert_refused(visit(tls, Some("stranger")).await, Kind::Untrusted, "self-signed");
        assert_refused(visit(tls, Some("old")).await, Kind::BadCertificate, "version 1");
    }
    assert_eq!(visit(&optional, None).await.unwrap(), None);
    assert_refused(visit(&required, None).await, Kind::CertificateRequired, "client certificate");
}

#[tokio::test]
async fn openssl_takes_our_version_1_client_certificate() {
    let folder =
        Folder::new("old-client", &format!("{VERSION_1}version_1 old; signed server ca $host"));
    let mut server = Command::new("openssl")
        .args("s_server -accept 127.0.0.1:0 -www -Verify 1 -verify_return_error".split(' '))
        .args("-CAfile ca.pem -cert server.pem -key server.key".split(' '))
        .current_dir(folder.path(""))
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines();
    let url = loop {
        if let Some(address) = lines.next_line().await.unwrap().unwrap().strip_prefix("ACCEPT ") {
            break format!("amqps://{address}");
        }
    };
    let dialer = Dialer::new(url.parse().unwrap()).roots(folder.expected("ca"));
    let (mut transport, _) = folder.present(dialer.clone(), "old").reach().await.unwrap();
    transport.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    let mut page = String::new();
    let _ = transport.read_to_string(&mut page).await;
    assert!(page.contains("Subject: CN=old") && page.contains("Version: 1"), "{page}");

    let (_, key) = folder.loader("leaf.pem leaf.key").chain_and_key().unwrap();
    let error = dialer.certificate(folder.expected("old"), key).connect().await.unwrap_err();
    assert!(error.to_string().contains("does not match"), "{error}");
}

#[tokio::test]
async fn only_the_alert_internal_error_is_retryable() {
    for (alert, retryable) in [(80, true), (40, false), (42, false), (70, false)] {
        let (near, mut far) = duplex(1 << 16);
        far.write_all(&[21, 3, 3, 0, 2, 2, alert]).await.unwrap();
        far.shutdown().await.unwrap();
        let error =
            TlsConnector::new(setup(&TLS13).0).connect("localhost", near).await.unwrap_err();
        assert!(matches!(error, Error::Tls { .. }) && error.is_retryable() == retryable, "{error}");
    }
}
