pub mod mock;
mod pairs;
pub mod wire;

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, SaslStream,
    mechanism::{
        Context, Credentials, Identity, MechanismError, MechanismErrorKind, Plain, PlainServer,
    },
};
pub use mock::Mock;
pub use pairs::every_pair;
use proptest::test_runner::{Config, RngSeed};
use tokio::io::{DuplexStream, duplex};

pub type Attempt = Result<SaslStream<DuplexStream>, Error>;

pub fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(5672), failure_persistence: None, ..Config::default() }
}

/// Runs a future on the paused clock, from a test that is not async.
pub fn block_on<F: Future>(future: F) -> F::Output {
    tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap()
        .block_on(future)
}

pub async fn only_alice(login: Credentials) -> Result<Identity, MechanismError> {
    if login.user() == "alice" && login.secret() == "secret" {
        return Ok(Identity::new("alice"));
    }
    Err(MechanismError::wrong_credentials())
}

pub fn alice() -> SaslConnector {
    SaslConnector::new(Plain::new("alice", "secret"))
}

pub fn acceptor() -> SaslAcceptor {
    SaslAcceptor::new(PlainServer::new(only_alice))
}

/// Our client against our server, each with its own context.
pub async fn meet_with(
    connector: &SaslConnector,
    acceptor: &SaslAcceptor,
    [near, far]: [Context; 2],
) -> (Attempt, Attempt) {
    let (client, server) = duplex(256);
    tokio::join!(connector.connect_with(client, near), acceptor.accept_with(server, far))
}

pub async fn meet(connector: &SaslConnector, acceptor: &SaslAcceptor) -> (Attempt, Attempt) {
    meet_with(connector, acceptor, Default::default()).await
}

pub fn user<T>(stream: &SaslStream<T>) -> Option<&str> {
    stream.negotiated().identity().unwrap().user()
}

#[track_caller]
pub fn assert_says(error: impl ToString, words: &str) {
    let said = error.to_string();
    assert!(said.contains(words), "{said:?} lacks {words:?}");
}

#[track_caller]
pub fn mechanism_kind(error: &Error) -> MechanismErrorKind {
    match error {
        Error::Mechanism { cause, .. } => cause.kind(),
        other => panic!("not a mechanism's error: {other}"),
    }
}
