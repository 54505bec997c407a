//! Admits clients by RS256 tokens, in both protocols, and ends each connection when its token does.
//!
//! Usage: `token_server HOST:PORT PUBLIC_KEY_PEM AUDIENCE [USERS_FILE]`. That file has lines of
//! `NAME VERIFIER`, from `amqp-verifier`. Its users log in by PLAIN, and by SCRAM if that is SHA-256.

use std::{
    env, fs,
    future::ready,
    io,
    time::{Duration, UNIX_EPOCH},
};

use amqp_sasl::{
    SaslAcceptor,
    amqp091::{Close, Codec, Frame, Tune},
    connection::ConnectionOptions,
    listen::{Client, Listener},
    mechanism::*,
};
use futures::{FutureExt, SinkExt, TryStreamExt};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::codec::Framed;

mod users_file;

const LAST_WORDS: Duration = Duration::from_secs(1);

type Result<T, E = Box<dyn std::error::Error + Send + Sync>> = std::result::Result<T, E>;

#[derive(serde::Deserialize)]
struct Claims {
    sub: String,
    exp: f64,
    scope: Option<Scopes>,
}

/// Identity providers write them in either way.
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
    let (key, mut rules) =
        (DecodingKey::from_rsa_pem(&fs::read(key)?)?, Validation::new(Algorithm::RS256));
    rules.set_audience(&[audience]);
    rules.set_required_spec_claims(&["aud", "exp", "sub"]);
    rules.validate_nbf = true;
    let by_token = move |login: Credentials| ready(check(&login, &key, &rules));

    let users = UserStore::new().only_hash(ScramHash::Sha256);
    let mut acceptor = SaslAcceptor::new(OAuthBearerServer::new(by_token.clone()))
        .mechanism(XOAuth2Server::new(by_token.clone()));
    if let Some(path) = file.first() {
        users_file::follow(path, &users)?;
        acceptor = acceptor.mechanism(users.scram(ScramHash::Sha256));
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
    // That is the year 9999, which every platform's clock can hold.
    let expiry = UNIX_EPOCH + Duration::from_secs_f64(claims.exp.clamp(0.0, 253e9));
    let identity = Identity::new(claims.sub).with_expiry(expiry);
    Ok(claims.scope.into_iter().fold(identity, Identity::with_data))
}

/// Answers open, close and renewals, until the credentials end.
async fn serve(client: Client) -> Result<()> {
    let Some(mut login) = client.renewal() else {
        let expiry = client.identity().expiry();
        let connection =
            ConnectionOptions::new("token-server").listen(client.into_stream()).await?;
        connection.expire_at(expiry);
        return Ok(connection.monitor().closed().await?);
    };
    let mut frames = Framed::new(client.into_stream(), Codec::new());
    let mut answer = Some(Frame::Tune(Tune::new(2047, 65536, 0)));
    let (close, error) = loop {
        // A client that does not read must not outlast its token either.
        let turn = async {
            if let Some(answer) = answer.take() {
                frames.send(answer).await?;
            }
            frames.try_next().await
        };
        let frame = tokio::select! {
            frame = turn => frame?,
            () = login.identity().expired() => {
                break (Close::new(320, "CONNECTION_FORCED - the token has expired"), "expired".into());
            }
        };
        match frame {
            Some(Frame::Open(_)) => answer = Some(Frame::OpenOk),
            Some(Frame::UpdateSecret(token, _)) => match login.renew(token).await {
                Ok(()) => answer = Some(Frame::UpdateSecretOk),
                Err(error) => {
                    break (
                        Close::new(530, "NOT_ALLOWED - the new secret is refused"),
                        error.into(),
                    );
                }
            },
            Some(Frame::Close(_)) | None => {
                return Ok(timeout(LAST_WORDS, frames.send(Frame::CloseOk)).await??);
            }
            Some(_) => {}
        }
    };
    let closing = async { frames.send(Frame::Close(close)).await.and(frames.try_next().await) };
    let _ = timeout(LAST_WORDS, closing).await;
    Err(error)
}
