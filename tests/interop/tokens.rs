//! Real clients with the example `token_server`, and OpenSSL with revocation lists.

use std::{env, fs, path::PathBuf, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    dial::Dialer,
    listen::Listener,
    mechanism::{ExternalServer, ScramVerifier},
    tls::{CertificateLoader, ClientCertificates, TlsAcceptor},
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    sync::mpsc,
    time::{sleep, timeout},
};

use crate::peers::{self, Server, client, shell, token, var};

/// Long enough for a client to start on a busy machine.
const BRIEF: i32 = 6;

async fn token_server(users_file: &[&str]) -> Server {
    let key = format!("{}/tls/jwt.pub", var("DIR"));
    Server::start("token_server", &[&[&key, "rabbitmq"], users_file].concat()).await
}

fn folder(name: &str) -> String {
    let path = PathBuf::from(env!("CARGO_TARGET_TMPDIR")).join(name);
    let _ = fs::remove_dir_all(&path);
    fs::create_dir_all(&path).unwrap();
    path.to_str().unwrap().into()
}

fn verifier() -> String {
    env::current_exe().unwrap().with_file_name("../amqp-verifier").to_str().unwrap().into()
}

#[tokio::test]
async fn amqplib_outlives_its_token_only_if_it_renews() {
    let server = token_server(&[]).await;
    let (long, other) = (token(3600, 0, "bob").await, token(3600, 0, "eve").await);
    let (brief, stay) = (token(BRIEF, 0, "bob").await, format!("--stay={}", BRIEF + 1));
    let (login, renew) = (["PLAIN", "", &brief], |token| format!("--renew={token}"));
    let (renewed, lapsed, swapped) = tokio::join!(
        async { client("amqplib", server.port, login, &[&renew(&long), &stay]).await },
        async { client("amqplib", server.port, login, &[&stay]).await },
        async { client("amqplib", server.port, login, &[&renew(&other)]).await },
    );
    renewed.unwrap();
    assert!(lapsed.as_ref().unwrap_err().contains("the token has expired"), "{lapsed:?}");
    assert!(swapped.as_ref().unwrap_err().contains("the new secret is refused"), "{swapped:?}");
}

#[tokio::test]
async fn a_token_may_start_within_a_minute_but_must_not_have_ended() {
    let server = token_server(&[]).await;
    for (ends, starts, is_good) in [(3600, 30, true), (3600, 90, false), (-5, -60, false)] {
        let token = shell(&format!("STARTS_IN={starts} $PEERS token {ends}")).await;
        let login = ["PLAIN", "", token.trim_end()];
        assert_eq!(client("amqplib", server.port, login, &[]).await.is_ok(), is_good, "{starts}");
    }
}

#[tokio::test]
async fn rhea_hears_why_its_connection_ends() {
    let mut server = token_server(&[]).await;
    let login = ["XOAUTH2", "bob", &token(BRIEF, 0, "bob").await];
    let said = client("rhea", server.port, login, &["--stay"]).await.unwrap_err();
    assert!(said.contains("amqp:unauthorized-access the credentials have expired"), "{said}");
    let mut log = BufReader::new(server.process.stderr.take().unwrap()).lines();
    assert!(log.next_line().await.unwrap().unwrap().contains("rabbitmq.write:*/*"));
}

#[tokio::test]
async fn proton_logs_in_by_scram_from_a_users_file_that_changes() {
    let file = folder("users") + "/users";
    let line = |name| format!("echo \"{name} $(echo pear | {})\"", verifier());
    shell(&format!("{} > {file}", line("ann"))).await;
    let mut server = token_server(&[&file]).await;
    let log_in =
        async |name| client("proton", server.port, ["SCRAM-SHA-256", name, "pear"], &[]).await;
    log_in("ann").await.unwrap();

    // As Windows PowerShell writes it.
    shell(&format!("{} | iconv -t UTF-16 > {file}", line("bob"))).await;
    sleep(Duration::from_secs(5)).await;
    assert!(log_in("ann").await.is_err() && log_in("bob").await.is_ok());

    shell(&format!("({}; echo eve SCRAM) > {file}", line("ann"))).await;
    let mut log = BufReader::new(server.process.stderr.take().unwrap()).lines();
    let report = async { while !log.next_line().await.unwrap().unwrap().contains("line 2: ") {} };
    timeout(Duration::from_secs(10), report).await.unwrap();
    assert!(log_in("ann").await.is_err() && log_in("bob").await.is_ok());
}

#[tokio::test]
async fn the_verifier_reads_from_a_terminal_without_echo() {
    let screen = folder("terminal") + "/screen";
    let typing = "(sleep 2; echo pear; sleep 1; echo pear; sleep 1)";
    shell(&format!("{typing} | script -qec {} /dev/null > {screen}", verifier())).await;
    let screen = fs::read_to_string(screen).unwrap();
    let verifier: ScramVerifier = screen.lines().last().unwrap().parse().unwrap();
    assert!(screen.contains("Password: ") && !screen.contains("pear"), "{screen}");
    assert!(verifier.matches(&"pear".into()));
}

#[tokio::test]
async fn a_certificate_that_openssl_has_revoked_is_refused_in_both_roles() {
    let folder = folder("revoked");
    shell(&format!(
        r#"cd {folder}; touch index; echo 01 > number
        printf '[ca]\ndefault_ca=it\n[it]\ndatabase=index\ncrlnumber=number\ndefault_md=sha256' > ca.cnf
        ca() {{ openssl ca -config ca.cnf -cert "$PEERS_CA" -keyfile "$PEERS_DIR/tls/ca.key" "$@"; }}
        ca -gencrl -crldays 1 -out before.crl
        ca -revoke "$PEERS_CLIENT_CERT"; ca -revoke "$PEERS_SERVER_CERT"
        ca -gencrl -crldays 1 -out after.crl"#
    ))
    .await;
    let file = |path: String| CertificateLoader::new().file(path);
    let lists = |name| file(format!("{folder}/{name}.crl")).revocation_lists().unwrap();
    let roots = file(var("CA")).roots().unwrap();

    let url = format!("amqps://alice:secret@localhost:{}", var("RABBITMQ4_TLS_PORT"));
    let dialer = Dialer::new(url.parse().unwrap()).roots(roots.clone());
    dialer.clone().revocation_lists(lists("before")).connect().await.unwrap();
    let error = dialer.revocation_lists(lists("after")).connect().await.unwrap_err();
    assert!(error.to_string().contains("it has been revoked"), "{error}");

    let (chain, key) = file(var("SERVER_CERT")).file(var("SERVER_KEY")).chain_and_key().unwrap();
    let tls =
        TlsAcceptor::with_certificate(chain, key, ClientCertificates::Required(roots)).unwrap();
    let ((log, mut failures), (tcp, port)) = (mpsc::unbounded_channel(), peers::listen().await);
    let listener = Listener::new(SaslAcceptor::new(ExternalServer::new()))
        .tls(tls.clone().revocation_lists(lists("before")).unwrap())
        .on_failure(move |failure| drop(log.send(failure.to_string())));
    let mut clients = listener.listen(tcp);
    let log_in = async || client("rhea", port, ["EXTERNAL", "", ""], &["--cert"]).await;
    tokio::select! { client = clients.accept() => drop(client), said = log_in() => panic!("{said:?}") }

    listener.replace_tls(tls.revocation_lists(lists("after")).unwrap());
    let (said, logged) = (log_in().await.unwrap_err(), failures.recv().await.unwrap());
    assert!(said.contains("revoked"), "{said}");
    assert!(logged.contains("it has been revoked") && logged.contains("CN=alice"), "{logged}");
}
