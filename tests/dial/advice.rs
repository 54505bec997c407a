//! What the dialer tells a user and an operator.

use std::{
    error::Error as _,
    io,
    sync::{Arc, Mutex},
    time::Duration,
};

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    listen::Listener,
    mechanism::*,
    tls::{ClientCertificates, TlsAcceptor},
};
use tokio::io::AsyncReadExt;

use crate::{broker::*, loopback::*};

fn nobody() -> PlainServer {
    PlainServer::new(|_| async { Err(MechanismError::wrong_credentials()) })
}

#[tokio::test]
async fn a_hang_up_at_once_suggests_a_start_and_one_after_silence_a_web_port() {
    let (tcp, at) = bind().await;
    for scheme in ["amqp", "amqps", "ws"] {
        let dialer = dialer(format!("{scheme}://{at}")).roots([tls().1]);
        let hang_up = async || drop(tcp.accept().await);
        assert_says(tokio::join!(dialer.connect(), hang_up()).0.unwrap_err(), "is starting");
        assert_says(tokio::join!(dialer.connect_091(), hang_up()).0.unwrap_err(), "is starting");
    }
    let console = async {
        let mut client = tcp.accept().await.unwrap().0;
        client.read_u64().await.unwrap();
        skip(Duration::from_secs(5)).await;
    };
    let dialer = dialer(format!("amqp://{at}"));
    assert_says(tokio::join!(dialer.connect(), console).0.unwrap_err(), "management port");
}

#[tokio::test]
async fn a_refusal_names_what_we_saw() {
    let server = SaslAcceptor::new(nobody()).mechanism(AnonymousServer::new());
    let server = server.map_identity(|_, _| async { Err(MechanismError::wrong_credentials()) });
    let at =
        Broker::with(Listener::new(server).max_refusal_delay(Duration::ZERO), |_| None).await.at;
    let hints = ["no user or password", "line break", "white space", "in quotes", "held back"];
    for (login, hint, other) in [
        ("", Some(hints[0]), "PLAIN"),
        ("u:Qz7%0A@", Some(hints[1]), "ANONYMOUS"),
        ("u:Qz7%20@", Some(hints[2]), "ANONYMOUS"),
        ("u:%22Qz7%22@", Some(hints[3]), "ANONYMOUS"),
        ("u:Qz7@", None, "ANONYMOUS"),
    ] {
        let said = dialer(format!("amqp://{login}{at}")).connect().await.unwrap_err().to_string();
        assert_eq!(hints.into_iter().find(|hint| said.contains(hint)), hint, "{said}");
        assert!(said.contains(&format!("also offers {other}")) && !said.contains("Qz7"), "{said}");
    }
    let only_passwords = dialer(format!("amqp://{}", Broker::start().await.at));
    assert_says(only_passwords.connect().await.unwrap_err(), hints[0]);
}

#[tokio::test]
async fn a_certificate_that_a_password_holds_back_is_named() {
    let own = certificate();
    let (chain, key) =
        (vec![own.cert.der().clone()], || own.signing_key.serialize_der().try_into().unwrap());
    let clients = ClientCertificates::Required(chain.clone());
    let tls = TlsAcceptor::with_certificate(chain.clone(), key(), clients).unwrap();
    let external = SaslAcceptor::new(ExternalServer::new());
    for server in [external.clone(), external.mechanism(nobody())] {
        let at = Broker::with(Listener::new(server).tls(tls.clone()), |_| None).await.at;
        let dialer = dialer(format!("amqps://u:p@{at}")).roots(chain.clone());
        let error = dialer.certificate(chain.clone(), key()).connect().await.unwrap_err();
        assert_says(error, "our certificate was held back");
    }
}

#[derive(Debug)]
struct Vault(io::Error);

impl std::fmt::Display for Vault {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("the vault is sealed")
    }
}

impl std::error::Error for Vault {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(&self.0)
    }
}

#[tokio::test]
async fn the_cause_under_a_users_error_is_reached_and_nothing_is_said_twice() {
    let (at, sealed) = (Broker::start().await.at, || Vault(io::Error::other("no quorum")));
    let old = Plain::from_source("u", move || async move {
        Err(MechanismError::new(MechanismErrorKind::Transient, sealed()))
    });
    let new = SecretSource::new(move || async move { Err::<String, _>(sealed().into()) });
    for dialer in [
        dialer(format!("amqp://{at}")).connector(SaslConnector::new(old.clone())),
        dialer(format!("amqp://{at},{at}")).connector(SaslConnector::new(old)),
        dialer(format!("amqp://{at}")).secret_source(new),
    ] {
        let error = dialer.open(&options()).await.unwrap_err();
        let (said, cause) = (error.to_string(), error.source().unwrap());
        assert!(said.contains("sealed") && !said.contains("quorum"), "{said}");
        assert!(cause.to_string() == "no quorum" && cause.source().is_none());
    }
}

#[derive(Clone, Default)]
struct Log(Arc<Mutex<Vec<u8>>>);

impl io::Write for Log {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[tokio::test]
async fn each_failure_wait_and_success_is_an_event() {
    let log = Log::default();
    let writer = log.clone();
    let subscriber = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
    // For all threads, since tracing remembers for all whether anyone listens.
    subscriber.with_writer(move || writer.clone()).init();
    let ((_socket, down), good) = (closed_port(), Broker::start().await.at);
    let quick = Duration::from_micros(777);
    dialer(format!("amqp://{down}")).retries(1).back_off(quick, quick).connect().await.unwrap_err();
    dialer(format!("amqp://alice:secret@{down},{good}")).connect().await.unwrap();

    let log = String::from_utf8(log.0.lock().unwrap().clone()).unwrap();
    let count =
        |words: &[&str]| log.lines().filter(|line| words.iter().all(|w| line.contains(w))).count();
    assert_eq!(count(&["WARN", "failed", &format!("host=\"{down}\"")]), 3, "{log}");
    assert_eq!(count(&["INFO", "connected", &format!("host=\"{good}\"")]), 1, "{log}");
    assert!(count(&["INFO", "waiting to try again", "µs"]) > 0, "{log}");
    assert!(count(&[&format!("role=\"client\" host=\"{good}\""), "logged in"]) > 0, "{log}");
    assert!(count(&["role=\"server\" client=127.0.0.1:", "logged in"]) > 0, "{log}");
}

#[tokio::test]
async fn a_refused_certificate_is_named_by_its_subject() {
    let (tls, chain, key) = mutual_tls();
    let server = SaslAcceptor::new(ExternalServer::new());
    let server = server.map_identity(|_, _| async { Err(MechanismError::wrong_credentials()) });
    let at = Broker::with(Listener::new(server).tls(tls), |_| None).await.at;
    let dialer = dialer(format!("amqps://{at}")).roots(chain.clone()).certificate(chain, key);
    assert_says(dialer.connect().await.unwrap_err(), "subject, CN=rcgen self signed cert");
}
