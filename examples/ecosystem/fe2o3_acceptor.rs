//! This crate accepts the login, and fe2o3-amqp's acceptor serves the connection. The client is
//! fe2o3-amqp's too.

use std::error::Error;

use amqp_sasl::{
    SaslAcceptor,
    mechanism::{Identity, MechanismError, PlainServer},
};
use fe2o3_amqp::{Connection, acceptor::ConnectionAcceptor};
use tokio::net::TcpListener;

type Result<T> = std::result::Result<T, Box<dyn Error>>;

async fn serve(listener: TcpListener) -> Result<Option<Identity>> {
    let acceptor = SaslAcceptor::new(PlainServer::new(|login| async move {
        let right = login.user() == "alice" && login.secret() == "secret";
        right.then(|| Identity::new("alice")).ok_or_else(MechanismError::wrong_credentials)
    }));
    let stream = acceptor.accept(listener.accept().await?.0).await?;
    let identity = stream.negotiated().identity().cloned();

    // This acceptor has no SASL of its own, so it starts at the AMQP header.
    let mut connection = ConnectionAcceptor::new("server").accept(stream).await?;
    let ending = connection.on_close().await;
    println!("{identity:?} opened a connection, which ended with {ending:?}");
    Ok(identity)
}

async fn visit(url: String) -> Result<()> {
    Ok(Connection::open("client", url.as_str()).await?.close().await?)
}

async fn run() -> Result<Option<Identity>> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("amqp://alice:secret@{}", listener.local_addr()?);
    Ok(tokio::try_join!(serve(listener), visit(url))?.0)
}

#[tokio::main]
async fn main() -> Result<()> {
    run().await.map(drop)
}

#[tokio::test]
async fn their_client_reaches_their_acceptor_through_ours() {
    assert_eq!(run().await.unwrap(), Some(Identity::new("alice")));
}
