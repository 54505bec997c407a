//! A server that offers SCRAM-SHA-256 and PLAIN, and answers open and close.
//!
//! Usage: `server HOST:PORT USER:PASSWORD...`

use std::{env, error::Error, io, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    connection::ConnectionOptions,
    mechanism::{ScramHash, UserStore},
};
use tokio::net::{TcpListener, TcpStream};

const USAGE: &str = "usage: server HOST:PORT USER:PASSWORD...";

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let mut arguments = env::args().skip(1);
    let address = arguments.next().ok_or(USAGE)?;
    let users = UserStore::new();
    for login in arguments {
        let (user, password) = login.split_once(':').ok_or(USAGE)?;
        users.insert(user, password)?;
    }
    let acceptor = SaslAcceptor::new(users.scram(ScramHash::Sha256)).mechanism(users.plain());

    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        match listener.accept().await {
            Ok((tcp, peer)) => {
                let acceptor = acceptor.clone();
                tokio::spawn(async move {
                    if let Err(error) = serve(tcp, acceptor).await {
                        tracing::info!(%peer, %error);
                    }
                });
            }
            // The usual cause is a lack of file descriptors, which ends as clients leave.
            Err(error) => {
                tracing::warn!(%error, "cannot accept");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

async fn serve(tcp: TcpStream, acceptor: SaslAcceptor) -> io::Result<()> {
    tcp.set_nodelay(true)?;
    let stream = acceptor.accept(tcp).await?;
    let options = ConnectionOptions::new("example-server").idle_timeout(Duration::from_secs(30));
    let connection = options.listen(stream).await?;
    // A broker would run a session on each endpoint. Dropping one ends its session.
    while connection.accept().await.is_ok() {}
    Ok(connection.monitor().closed().await?)
}
