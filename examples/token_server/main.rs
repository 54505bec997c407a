//! Admits clients by RS256 tokens, in both protocols, and ends each connection when its token
//! expires.
//!
//! Usage: `token_server HOST:PORT PUBLIC_KEY_PEM AUDIENCE [USERS_FILE]`
//!
//! The users file has lines of `NAME VERIFIER`, with verifiers from `amqp-verifier`. Those users
//! log in by PLAIN, or by SCRAM with the hash of the file's first verifier.

use std::{
    env,
    future::ready,
    io,
    time::{Duration, UNIX_EPOCH},
};

use amqp_sasl::{
    SaslAcceptor,
    amqp091::{Close, Codec, Frame, Renewal, Tune},
    connection::ConnectionOptions,
    listen::{Client, Listener},
    mechanism::*,
};
use futures::{FutureExt, SinkExt, TryStreamExt};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::codec::Framed;

mod rs256;
mod users_file;

const LAST_WORDS: Duration = Duration::from_secs(1);

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

#[derive(serde::Deserialize)]
struct Claims {
    sub: String,
    exp: f64,
    scope: Option<Scopes>,
}

/// Identity providers send scopes either as a list or as one string.
#[derive(Debug, serde::Deserialize)]
#[serde(untagged)]
#[expect(dead_code, reason = "a real server would do more than log them")]
enum Scopes {
    Words(String),
    List(Vec<String>),
}

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let arguments: Vec<_> = env::args().skip(1).collect();
    let [address, key, audience, file @ ..] = &arguments[..] else {
        return Err("usage: token_server HOST:PORT PUBLIC_KEY_PEM AUDIENCE [USERS_FILE]".into());
    };
    let (key, mut rules) = (rs256::load_key(key)?, Validation::new(Algorithm::RS256));
    rules.set_audience(&[audience]);
    rules.set_required_spec_claims(&["aud", "exp", "sub"]);
    // The issuer's clock may be a minute ahead. `exp` stays exact: the acceptor enforces the expiry.
    (rules.validate_nbf, rules.leeway) = (true, 60);
    let by_token = move |login: Credentials| ready(check(&login, &key, &rules));

    let mut users = UserStore::new();
    let mut acceptor = SaslAcceptor::new(OAuthBearerServer::new(by_token.clone()))
        .mechanism(XOAuth2Server::new(by_token.clone()));
    if let Some(path) = file.first() {
        let scram;
        (users, scram) = users_file::follow(path)?;
        acceptor = acceptor.mechanism(scram);
    }
    let acceptor = acceptor.mechanism(PlainServer::new(move |login| {
        let is_token = jsonwebtoken::decode_header(login.secret()).is_ok();
        if is_token { by_token(login).boxed() } else { users.check(login).boxed() }
    }));

    let listener =
        Listener::new(acceptor).amqp091(true).on_failure(|failure| tracing::warn!(%failure));
    let mut clients = listener.listen(TcpListener::bind(address).await?);
    println!("listening on {}", clients.local_addr()?);
    loop {
        let client = clients.accept().await?;
        tracing::info!(?client, scopes = ?client.identity().data::<Scopes>(), "logged in");
        tokio::spawn(serve(client).map(|result| tracing::info!(?result, "left")));
    }
}

fn check(
    login: &Credentials,
    key: &DecodingKey,
    rules: &Validation,
) -> Result<Identity, MechanismError> {
    let token = jsonwebtoken::decode::<Claims>(login.secret(), key, rules);
    let claims = token.map_err(|why| MechanismError::new(MechanismErrorKind::Refused, why))?.claims;
    if claims.sub.is_empty() {
        return Err(MechanismError::wrong_credentials());
    }
    // Cap the expiry at the year 9999, which every platform's clock can represent.
    let expiry = UNIX_EPOCH + Duration::from_secs_f64(claims.exp.clamp(0.0, 253e9));
    let scopes = claims.scope.unwrap_or(Scopes::List(Vec::new()));
    Ok(Identity::new(claims.sub).with_expiry(expiry).with_data(scopes))
}

/// Answers open, close and renewals, until the credentials end.
async fn serve(client: Client) -> Result<()> {
    match client.renewal() {
        Some(login) => serve_091(client, login).await,
        None => {
            let options =
                ConnectionOptions::new("token-server").expire_at(client.identity().expiry());
            let connection = options.listen(client.into_stream()).await?;
            // Dropping a session answers and ends it. Qpid JMS waits for that as it connects.
            while connection.accept().await.is_ok() {}
            Ok(connection.monitor().closed().await?)
        }
    }
}

async fn serve_091(client: Client, mut login: Renewal) -> Result<()> {
    let mut frames = Framed::new(client.into_stream(), Codec::new());
    let mut answer = Some(Frame::Tune(Tune::new(2047, 65536, 0)));
    let (close, error) = loop {
        // Race the whole exchange against the expiry, so that a client which stops reading cannot
        // outlast its token.
        let exchange = async {
            if let Some(answer) = answer.take() {
                frames.send(answer).await?;
            }
            frames.try_next().await
        };
        let frame = tokio::select! {
            frame = exchange => frame,
            () = login.identity().expired() => {
                break (Close::new(320, "CONNECTION_FORCED - the token has expired"), "expired".into());
            }
        };
        match frame {
            Ok(Some(Frame::Open(_))) => answer = Some(Frame::OpenOk),
            Ok(Some(Frame::Heartbeat)) => answer = Some(Frame::Heartbeat),
            Ok(Some(Frame::UpdateSecret(token, _))) => match login.renew(token).await {
                Ok(()) => answer = Some(Frame::UpdateSecretOk),
                Err(error) => break (refuse_renewal(&error), error.into()),
            },
            Ok(Some(Frame::Close(_)) | None) => {
                return Ok(timeout(LAST_WORDS, frames.send(Frame::CloseOk)).await??);
            }
            Ok(Some(_)) => {}
            Err(error) => break (Close::new(540, "NOT_IMPLEMENTED - no channels"), error.into()),
        }
    };
    let closing = async { frames.send(Frame::Close(close)).await.and(frames.try_next().await) };
    let _ = timeout(LAST_WORDS, closing).await;
    Err(error)
}

fn refuse_renewal(error: &amqp_sasl::Error) -> Close {
    if error.is_retryable() {
        Close::new(541, "INTERNAL_ERROR - the new secret could not be checked, try again")
    } else {
        Close::new(530, "NOT_ALLOWED - the new secret is refused")
    }
}
