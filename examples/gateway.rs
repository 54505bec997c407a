//! Lets clients log in, and relays their sessions to a broker. The gateway logs in to the broker
//! with the credentials in UPSTREAM_URL.
//!
//! Usage: `gateway HOST:PORT UPSTREAM_URL [--tls CERT_FILE KEY_FILE] [USER:PASSWORD...]`.
//! With no user, anyone may log in. On SIGTERM the gateway passes on the frames that it holds, closes
//! every connection, and exits.

use std::{env, error::Error, io, pin::pin, sync::Arc, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    connection::{ConnectionError, ConnectionOptions, ErrorCondition, relay_until},
    dial::{CancellationToken, Dialer, Url},
    listen::{Client, Listener},
    mechanism::{AnonymousServer, UserStore},
    tls::{CertificateLoader, ClientCertificates, TlsAcceptor},
};
use futures::FutureExt;
use tokio::{net::TcpListener, signal, task::JoinSet};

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
    let upstream: Url = upstream.parse()?;
    let gateway = Arc::new(Gateway {
        virtual_host: upstream.virtual_host().unwrap_or("/").into(),
        dialer: Dialer::new(upstream),
        stop: CancellationToken::new(),
    });

    let (tcp, mut signal) = (TcpListener::bind(address).await?, pin!(stop_signal()?));
    println!("listening on {}", tcp.local_addr()?);
    let (mut clients, mut tasks) = (listener.listen(tcp), JoinSet::new());
    loop {
        tokio::select! {
            client = clients.accept() => {
                let Ok(client) = client else { break };
                let (peer, gateway) = (client.address(), gateway.clone());
                tasks.spawn(async move {
                    if let Err(error) = gateway.serve(client).await {
                        tracing::warn!(%peer, %error);
                    }
                });
            }
            Some(_) = tasks.join_next() => {}
            () = &mut signal, if !gateway.stop.is_cancelled() => {
                gateway.stop.cancel();
                clients.close(Duration::ZERO);
            }
        }
    }
    tasks.join_all().await;
    Ok(())
}

#[cfg(unix)]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal::unix::signal(signal::unix::SignalKind::terminate())?;
    Ok(async move { _ = terminate.recv().await })
}

#[cfg(not(unix))]
fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    Ok(async { _ = signal::ctrl_c().await })
}

struct Gateway {
    dialer: Dialer,
    /// The virtual host that the dialer opens.
    virtual_host: String,
    stop: CancellationToken,
}

impl Gateway {
    async fn serve(&self, client: Client) -> Result<(), ConnectionError> {
        let options = ConnectionOptions::new("gateway").idle_timeout(Duration::from_secs(120));
        let reading = self.stop.run_until_cancelled(options.read_open(client.into_stream()));
        let Some(client) = reading.await.transpose()? else { return Ok(()) };

        // Only a hostname with RabbitMQ's prefix `vhost:` asks for a virtual host. Any other
        // hostname is the gateway's own name.
        let asked = client.peer_open().hostname().and_then(|name| name.strip_prefix("vhost:"));
        if asked.is_some_and(|asked| asked != self.virtual_host) {
            let reason = "the gateway does not serve this virtual host";
            return client
                .refuse(ErrorCondition::new("amqp:not-found").with_description(reason))
                .await;
        }
        let as_client = options.clone().mirror(client.peer_open());
        let upstream = match self.stop.run_until_cancelled(self.dialer.open(&as_client)).await {
            Some(Ok(upstream)) => upstream,
            Some(Err(error)) => {
                client.refuse(condition(&error)).await?;
                return Err(error);
            }
            None => return client.refuse(stopping()).await,
        };
        let client = client.answer(&options.mirror(&*upstream.opened().await?))?;
        relay_until(client, upstream, self.stop.cancelled().map(|()| stopping())).await
    }
}

fn stopping() -> ErrorCondition {
    ErrorCondition::new("amqp:connection:forced").with_description("the gateway is stopping")
}

/// Returns the error for the client. The broker's own refusal is passed on. For any other failure,
/// the client learns only whether to retry.
fn condition(error: &ConnectionError) -> ErrorCondition {
    let condition = match error {
        // Never pass on a redirect. The client would follow it, and send its password for the
        // gateway to the broker.
        ConnectionError::Peer(refusal) if refusal.condition() != "amqp:connection:redirect" => {
            return ErrorCondition::clone(refusal);
        }
        _ if error.is_retryable() => "amqp:internal-error",
        _ => "amqp:not-allowed",
    };
    ErrorCondition::new(condition).with_description("the gateway cannot connect to its broker")
}
