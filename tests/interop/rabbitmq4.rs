//! Tokens and virtual hosts on RabbitMQ 4, on both protocols. Passwords and certificates are in
//! `login` and `amqp091`, beside RabbitMQ 3.

use amqp_sasl::{
    Error, SaslStream,
    amqp091::Frame,
    connection::{Connection, ConnectionError, ConnectionOptions},
    mechanism::Plain,
};

use crate::{
    amqp091::{ask, tuned},
    peers::{self, PASSWORD, USER, token, var},
};

const BROKER: &str = "RABBITMQ4";

async fn open(login: Plain, virtual_host: &str) -> Result<Connection, ConnectionError> {
    let stream = SaslStream::connect(peers::tcp(BROKER).await, login).await.unwrap();
    let options = ConnectionOptions::new("tests").hostname(format!("vhost:{virtual_host}"));
    options.open(stream).await
}

#[track_caller]
fn assert_closed(frame: Frame, code: u16, words: &str) {
    let Frame::Close(close) = frame else { panic!("no close: {frame:?}") };
    let text = String::from_utf8_lossy(close.text());
    assert!(close.code() == code && text.contains(words), "{}: {text}", close.code());
}

#[tokio::test]
async fn a_jwt_is_taken_as_the_password() {
    let login = Plain::new("", token(60, 1500, "bob").await);
    open(login.clone(), "/").await.unwrap().close().await.unwrap();
    let mut frames = tuned(peers::tcp(BROKER).await, login).await.unwrap();
    assert_eq!(ask(&mut frames, Frame::Open("/".into())).await, Frame::OpenOk);
}

/// The README says this.
#[tokio::test]
async fn fe2o3_amqp_can_use_a_large_jwt_only_through_our_login() {
    use fe2o3_amqp::{Connection, sasl_profile::SaslProfile};

    let (jwt, builder) = (token(60, 600, "bob").await, || Connection::builder().container_id("x"));
    let alone = async |username: &str, password: &str| {
        let login = SaslProfile::Plain { username: username.into(), password: password.into() };
        builder().sasl_profile(login).open_with_stream(peers::tcp(BROKER).await).await
    };
    alone(USER, PASSWORD).await.unwrap().close().await.unwrap();
    assert!(alone("", &jwt).await.is_err());

    let stream = SaslStream::connect(peers::tcp(BROKER).await, Plain::new("", jwt)).await.unwrap();
    builder().open_with_stream(stream).await.unwrap().close().await.unwrap();
}

#[tokio::test]
async fn an_expired_jwt_is_refused_for_good() {
    let login = Plain::new("", token(-60, 0, "bob").await);
    let (new, old) = tokio::join!(
        SaslStream::connect(peers::tcp(BROKER).await, login.clone()),
        tuned(peers::tcp(BROKER).await, login),
    );
    for error in [new.unwrap_err(), old.unwrap_err()] {
        assert!(matches!(error, Error::Refused(_)) && !error.is_retryable(), "{error}");
    }
}

#[tokio::test]
async fn a_token_is_renewed_on_an_open_connection() {
    let login = Plain::new("", token(60, 0, "bob").await);
    let mut frames = tuned(peers::tcp(BROKER).await, login).await.unwrap();
    assert_eq!(ask(&mut frames, Frame::Open("/".into())).await, Frame::OpenOk);

    let renewal = |token: String| Frame::UpdateSecret(token.into(), "renewal".into());
    let long = token(120, 20_000, "bob").await;
    assert_eq!(ask(&mut frames, renewal(long)).await, Frame::UpdateSecretOk);
    let answer = ask(&mut frames, renewal(token(120, 0, "eve").await)).await;
    assert_closed(answer, 530, "NOT_ALLOWED");
}

#[tokio::test]
async fn only_a_permitted_virtual_host_opens() {
    let alice = || Plain::new(USER, PASSWORD);
    let open_091 = async |name: &str| {
        let mut frames = tuned(peers::tcp(BROKER).await, alice()).await.unwrap();
        ask(&mut frames, Frame::Open(name.into())).await
    };
    let (permitted, forbidden) = (var("VHOST"), var("FORBIDDEN_VHOST"));
    assert_eq!(open_091(&permitted).await, Frame::OpenOk);
    assert_closed(open_091(&forbidden).await, 530, "refused for user 'alice'");
    assert_closed(open_091("nowhere").await, 530, "vhost nowhere not found");

    open(alice(), &permitted).await.unwrap().close().await.unwrap();
    let (forbidden, missing) = tokio::join!(open(alice(), &forbidden), open(alice(), "nowhere"));
    assert!(forbidden.is_err() && missing.is_err());
}
