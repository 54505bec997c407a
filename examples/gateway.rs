//! Lets clients log in, and relays their sessions to a broker, as the user in its address.
//!
//! Usage: `gateway HOST:PORT UPSTREAM_URL [--tls CERT_FILE KEY_FILE] [USER:PASSWORD...]`.
//! With no user, anyone may come.

use std::{env, error::Error, io, sync::Arc, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    connection::{ConnectionError, ConnectionOptions, ErrorCondition, relay},
    dial::Dialer,
    listen::{Client, Listener},
    mechanism::{AnonymousServer, UserStore},
    tls::{CertificateLoader, ClientCertificates, TlsAcceptor},
};
use tokio::net::TcpListener;

const USAGE: &str =
    "usage: gateway HOST:PORT UPSTREAM_URL [--tls CERT_FILE KEY_FILE] [USER:PASSWORD...]";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let [address, upstream, rest @ ..] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err(USAGE.into());
    };
    let (certificate, logins) = match rest {
        [flag, cert, key, logins @ ..] if flag == "--tls" => {
            (Some(CertificateLoader::new().file(cert).file(key).chain_and_key()?), logins)
        }
        logins => (None, logins),
    };
    let users = UserStore::new();
    for login in logins {
        let (user, password) = login.split_once(':').ok_or(USAGE)?;
        users.insert(user, password)?;
    }
    let acceptor = match logins {
        [] => SaslAcceptor::new(AnonymousServer::new()),
        _ => SaslAcceptor::with_users(&users),
    };
    let mut listener =
        Listener::new(acceptor).websocket(true).on_failure(|failure| tracing::warn!(%failure));
    if let Some((chain, key)) = certificate {
        listener =
            listener.tls(TlsAcceptor::with_certificate(chain, key, ClientCertificates::NotAsked)?);
    }
    let dialer = Arc::new(Dialer::new(upstream.parse()?));

    let tcp = TcpListener::bind(address).await?;
    println!("listening on {}", tcp.local_addr()?);
    let mut clients = listener.listen(tcp);
    loop {
        let (client, dialer) = (clients.accept().await?, dialer.clone());
        tokio::spawn(async move {
            let peer = client.address();
            if let Err(error) = serve(client, &dialer).await {
                tracing::warn!(%peer, %error);
            }
        });
    }
}

async fn serve(client: Client, dialer: &Dialer) -> Result<(), ConnectionError> {
    let options = ConnectionOptions::new("gateway").idle_timeout(Duration::from_secs(120));
    let client = options.read_open(client.into_stream()).await?;
    let upstream = match dialer.open(&options.clone().mirror(client.peer_open())).await {
        Ok(upstream) => upstream,
        Err(error) => {
            client.refuse(condition(&error)).await?;
            return Err(error);
        }
    };
    let client = client.answer(&options.mirror(&*upstream.opened().await?))?;
    relay(client, upstream).await
}

/// The broker's own refusal is passed on. Of any other failure, a client learns only whether to retry.
fn condition(error: &ConnectionError) -> ErrorCondition {
    let condition = match error {
        ConnectionError::Peer(refusal) => return ErrorCondition::clone(refusal),
        _ if error.is_retryable() => "amqp:internal-error",
        _ => "amqp:not-allowed",
    };
    ErrorCondition::new(condition).with_description("the gateway cannot connect to its broker")
}
