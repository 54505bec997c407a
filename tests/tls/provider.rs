//! What happens once a process. Each test runs itself again, to have a process of its own.

use std::{
    env, fs,
    process::Command,
    sync::OnceLock,
    thread::{self, ThreadId},
};

use amqp_sasl::{
    Error, TlsErrorKind,
    dial::Dialer,
    tls::{
        TlsAcceptor,
        rustls::{
            ClientConfig, RootCertStore,
            crypto::{CryptoProvider, GetRandomFailed, SecureRandom, aws_lc_rs},
            version::TLS13,
        },
    },
};
use tokio::net::TcpListener;

use crate::{openssl::Folder, setup};

/// In the first process, runs the test again with `roots` as the platform's, and gives false.
fn is_alone(roots: impl FnOnce() -> String) -> bool {
    if env::var_os("TEST_IS_ALONE").is_some() {
        return true;
    }
    let output = Command::new(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap()])
        .env("TEST_IS_ALONE", "1")
        .env("SSL_CERT_FILE", roots())
        .env_remove("SSL_CERT_DIR")
        .output()
        .unwrap();
    let said = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && said.contains("1 passed"), "{said}");
    false
}

async fn dial(tls: &TlsAcceptor, set_up: impl FnOnce(Dialer) -> Dialer) -> Result<(), Error> {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("amqps://{}", listener.local_addr().unwrap());
    let tls = tls.clone();
    tokio::spawn(async move { tls.accept(listener.accept().await.unwrap().0).await });
    set_up(Dialer::new(url.parse().unwrap()).tls_name("localhost")).reach().await.map(drop)
}

/// The thread that first asks for a random number is the one that aws-lc would block.
static FIRST_DRAW: OnceLock<ThreadId> = OnceLock::new();

#[derive(Debug)]
struct Watched;

impl SecureRandom for Watched {
    fn fill(&self, bytes: &mut [u8]) -> Result<(), GetRandomFailed> {
        FIRST_DRAW.get_or_init(|| thread::current().id());
        aws_lc_rs::default_provider().secure_random.fill(bytes)
    }
}

fn watched() -> CryptoProvider {
    CryptoProvider { secure_random: &Watched, ..aws_lc_rs::default_provider() }
}

#[tokio::test]
async fn the_processs_provider_is_used_and_seeded_off_the_executor() {
    if is_alone(String::new) {
        watched().install_default().unwrap();
        let (_, tls, root) = setup(&TLS13);
        dial(&tls, |dialer| dialer.roots([root])).await.unwrap();
        assert_ne!(*FIRST_DRAW.get().unwrap(), thread::current().id());
    }
}

#[tokio::test]
async fn the_provider_of_a_given_configuration_is_seeded_off_the_executor() {
    if is_alone(String::new) {
        let config = ClientConfig::builder_with_provider(watched().into())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(RootCertStore::empty())
            .with_no_client_auth();
        let result = dial(&setup(&TLS13).1, |dialer| dialer.tls_config(config.into())).await;
        assert!(matches!(result, Err(Error::Tls { kind: TlsErrorKind::Untrusted, .. })));
        assert_ne!(*FIRST_DRAW.get().unwrap(), thread::current().id());
    }
}

#[tokio::test]
async fn the_platforms_roots_are_read_once_but_their_absence_is_not_kept() {
    if is_alone(|| Folder::new("platform", "").path("store.pem")) {
        let store = std::path::PathBuf::from(env::var_os("SSL_CERT_FILE").unwrap());
        let loader = ["leaf.pem", "middle.pem", "leaf.key"]
            .iter()
            .fold(amqp_sasl::tls::CertificateLoader::new(), |loader, name| {
                loader.file(store.with_file_name(name))
            });
        let (chain, key) = loader.chain_and_key().unwrap();
        let tls = TlsAcceptor::with_certificate(chain, key, Default::default()).unwrap();

        let error = dial(&tls, |dialer| dialer).await.unwrap_err();
        assert!(error.to_string().contains("the platform has none"), "{error}");
        fs::copy(store.with_file_name("ca.pem"), &store).unwrap();
        dial(&tls, |dialer| dialer).await.unwrap();
        fs::remove_file(&store).unwrap();
        dial(&tls, |dialer| dialer).await.unwrap();
    }
}
