//! The flags for TLS, and what the probe tells of certificates.

use amqp_sasl::{
    SaslAcceptor,
    connection::ConnectionOptions,
    mechanism::{ExternalServer, UserStore},
    tls::{CertificateLoader, ClientCertificates, TlsAcceptor},
};
use serde_json::{Value, json};
use tokio::net::TcpListener;

use crate::{PASSWORD, openssl::Folder, probe};

const FILES: &str = r#"
cat middle.pem leaf.pem leaf.key > server.pem
signed alice ca basicConstraints=CA:FALSE
printf 'Qz7\r\n' > password.txt
openssl pkcs12 -export -in alice.pem -inkey alice.key -passout pass:Qz7 -out alice.p12
openssl x509 -in leaf.pem -noout -enddate -dateopt iso_8601 > end.txt
"#;

/// A server that takes alice by password and, if it asks for one, by certificate.
async fn server(folder: &Folder, asks: bool) -> String {
    let load = |name| CertificateLoader::new().file(folder.path(name));
    let (chain, key) = load("server.pem").chain_and_key().unwrap();
    let roots = load("ca.pem").roots().unwrap();
    let clients =
        if asks { ClientCertificates::Optional(roots) } else { ClientCertificates::NotAsked };
    let tls = TlsAcceptor::with_certificate(chain, key, clients).unwrap();
    let users = UserStore::new();
    users.insert("alice", PASSWORD).unwrap();
    let sasl = SaslAcceptor::with_users(&users).mechanism(ExternalServer::new());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        while let Ok((tcp, _)) = listener.accept().await {
            let Ok(transport) = tls.accept(tcp).await else { continue };
            let context = transport.context();
            let Ok(stream) = sasl.accept_with(transport, context).await else { continue };
            let connection = ConnectionOptions::new("server").listen(stream).await.unwrap();
            connection.monitor().closed().await.unwrap();
        }
    });
    address
}

#[tokio::test]
async fn the_servers_names_and_expiry_are_shown_and_the_name_can_be_chosen() {
    let folder = Folder::new("probe-names", FILES);
    let (url, ca) = (format!("amqps://{}", server(&folder, false).await), folder.path("ca.pem"));
    let list =
        async |name| probe(&[&url, "--ca", &ca, "--list", "--json", "--tls-name", name], "").await;

    let report: Value = serde_json::from_str(&list("localhost").await.1).unwrap();
    let end = std::fs::read_to_string(folder.path("end.txt")).unwrap();
    assert_eq!(report["steps"][2]["names"], json!(["localhost", "127.0.0.1"]));
    assert_eq!(
        report["steps"][2]["expires"],
        end.trim().replace("notAfter=", "").replace(' ', "T")
    );
    assert!(report["setup_ms"].is_f64() && report["notes"] == json!([]));

    let (status, said) = list("other.example").await;
    assert!(status == 3 && said.contains("it lists localhost, 127.0.0.1"), "{said}");
}

#[tokio::test]
async fn a_client_certificate_that_went_unused_is_noted() {
    let folder = Folder::new("probe-unused", FILES);
    let (asking, other) = (server(&folder, true).await, server(&folder, false).await);
    let (ca, cert, password) =
        (folder.path("ca.pem"), folder.path("alice.p12"), folder.path("password.txt"));
    for (url, expected, note) in [
        (format!("amqps://{asking}"), 0, None),
        (format!("amqps://alice@{asking}"), 0, Some("went unused in the login")),
        (format!("amqps://alice@{other}"), 0, Some("never asked for it")),
        (format!("amqps://{other}"), 4, Some("never asked for it")),
    ] {
        let arguments = [&url, "--ca", &ca, "--cert", &cert, "--key-password-file", &password];
        let (status, said) = probe(&arguments, PASSWORD).await;
        assert_eq!((status, said.contains("note:")), (expected, note.is_some()), "{said}");
        assert!(note.is_none_or(|note| said.contains(note)), "{said}");
    }
}

#[tokio::test]
async fn a_missing_flag_is_named_and_an_idle_one_refused() {
    let folder = Folder::new("probe-flags", FILES);
    let address = server(&folder, false).await;
    let (tls, plain) = (format!("amqps://{address}"), format!("amqp://{address}"));
    for (url, flag, value, words) in [
        (&tls, "--cert", "alice.p12", "the flag is --key-password-file\n"),
        (&tls, "--cert", "alice.pem", "the flag is --key\n"),
        (&tls, "--key-password-file", "password.txt", "needs --cert"),
        (&plain, "--tls-name", "localhost", "need TLS"),
    ] {
        let (status, said) = probe(&[url, flag, &folder.path(value)], "").await;
        assert!(status == 2 && said.contains(words), "{said}");
    }
}
