//! One port for AMQP 1.0 and 0-9-1, each with and without TLS and WebSocket.
//!
//! Usage: `one_port HOST:PORT USER PASSWORD CERT_FILE KEY_FILE [--proxy-protocol]`

use std::{env, error::Error, io, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    amqp091::{Codec, Frame, Tune},
    connection::ConnectionOptions,
    listen::{Client, Listener},
    mechanism::{AmqPlainServer, UserStore},
    tls::{CertificateLoader, ClientCertificates, Protocol, TlsAcceptor},
};
use futures::{SinkExt, TryStreamExt};
use tokio::{net::TcpListener, time::timeout};
use tokio_util::codec::Framed;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let mut arguments: Vec<_> = env::args().skip(1).collect();
    let proxied = arguments.pop_if(|last| last == "--proxy-protocol").is_some();
    let [address, user, password, cert, key] = &arguments[..] else {
        return Err(
            "usage: one_port HOST:PORT USER PASSWORD CERT_FILE KEY_FILE [--proxy-protocol]".into(),
        );
    };
    let (chain, key) = CertificateLoader::new().file(cert).file(key).chain_and_key()?;
    let users = UserStore::new();
    users.insert(user, password)?;
    let acceptor = SaslAcceptor::with_users(&users)
        .mechanism(AmqPlainServer::new(move |login| users.check(login)));
    let listener = Listener::new(acceptor)
        .tls(TlsAcceptor::with_certificate(chain, key, ClientCertificates::NotAsked)?)
        .websocket(true)
        .amqp091(true)
        .proxy_protocol(move |peer| proxied && peer.is_loopback())
        .on_failure(|failure| tracing::warn!(%failure));

    let tcp = TcpListener::bind(address).await?;
    println!("listening on {}", tcp.local_addr()?);
    let mut clients = listener.listen(tcp);
    loop {
        let client = clients.accept().await?;
        tracing::info!(?client, "logged in");
        tokio::spawn(async move {
            let result = timeout(Duration::from_secs(60), serve(client)).await;
            tracing::info!(?result, "left");
        });
    }
}

/// Answers open and close.
async fn serve(client: Client) -> Result<()> {
    if client.protocol() != Protocol::Amqp091 {
        let connection = ConnectionOptions::new("one-port").listen(client.into_stream()).await?;
        // Dropping a session answers and ends it. Qpid JMS waits for that as it connects.
        while connection.accept().await.is_ok() {}
        return Ok(connection.monitor().closed().await?);
    }
    let mut frames = Framed::new(client.into_stream(), Codec::new());
    frames.send(Frame::Tune(Tune::new(2047, 65536, 0))).await?;
    while let Some(frame) = frames.try_next().await? {
        match frame {
            Frame::Open(_) => frames.send(Frame::OpenOk).await?,
            Frame::Close(_) => return Ok(frames.send(Frame::CloseOk).await?),
            _ => {}
        }
    }
    Ok(())
}
