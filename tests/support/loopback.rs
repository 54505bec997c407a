//! Servers on loopback, for the tests of the dialer and the listener.

use std::{net::SocketAddr, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    mechanism::UserStore,
    tls::{
        ClientCertificates, TlsAcceptor,
        rustls::pki_types::{CertificateDer, PrivateKeyDer},
    },
};
use tokio::{net::TcpListener, time};

pub async fn bind() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Lets in alice, by SCRAM or PLAIN.
pub fn acceptor() -> SaslAcceptor {
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    SaslAcceptor::with_users(&users)
}

/// A new one each time, self-signed, for `localhost` and 127.0.0.1.
pub fn certificate() -> rcgen::CertifiedKey<rcgen::KeyPair> {
    rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap()
}

pub fn tls() -> (TlsAcceptor, CertificateDer<'static>) {
    let rcgen::CertifiedKey { cert, signing_key } = certificate();
    let (chain, key) = (vec![cert.der().clone()], PrivateKeyDer::from(signing_key));
    let acceptor = TlsAcceptor::with_certificate(chain, key, ClientCertificates::NotAsked);
    (acceptor.unwrap(), cert.der().clone())
}

/// Moves the clock on. It runs otherwise, since a paused one would outrun real sockets.
pub async fn skip(duration: Duration) {
    time::pause();
    time::advance(duration).await;
    time::resume();
}

#[track_caller]
pub fn assert_says(error: impl ToString, words: &str) {
    let said = error.to_string();
    assert!(said.contains(words), "{said:?} lacks {words:?}");
}

/// While this lives, the paused clock moves only by `advance`, and so cannot outrun real sockets.
/// It lets go in the end, so that a test fails and does not hang.
pub fn hold_clock() -> std::sync::mpsc::Sender<()> {
    let (hold, released) = std::sync::mpsc::channel();
    tokio::task::spawn_blocking(move || released.recv_timeout(Duration::from_secs(300)));
    hold
}

/// An acceptor that demands its own certificate of each client, with that certificate and its key.
#[allow(dead_code, reason = "not every test binary that includes this file uses it")]
pub fn mutual_tls() -> (TlsAcceptor, Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
    let rcgen::CertifiedKey { cert, signing_key } = certificate();
    let (chain, key) = (vec![cert.der().clone()], PrivateKeyDer::from(signing_key));
    let clients = ClientCertificates::Required(chain.clone());
    (TlsAcceptor::with_certificate(chain.clone(), key.clone_key(), clients).unwrap(), chain, key)
}
