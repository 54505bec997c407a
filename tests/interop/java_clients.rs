//! Qpid JMS, protonj2 and RabbitMQ's two Java clients, with our listener and the examples.

use amqp_sasl::{
    SaslAcceptor,
    amqp091::{Codec, Frame, Tune},
    connection::ConnectionOptions,
    listen::{Client, Listener},
    mechanism::{ExternalServer, UserStore},
    tls::{Protocol, TlsAcceptor},
};
use futures::{SinkExt, TryStreamExt};
use tokio_util::codec::Framed;

use crate::peers::{self, PASSWORD, Server, USER, address, client, var};

const ALICE: [&str; 3] = ["ANY", USER, PASSWORD];

async fn serve(client: Client) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    if client.protocol() != Protocol::Amqp091 {
        // RabbitMQ's client for AMQP 1.0 needs these two properties.
        let options =
            ConnectionOptions::new("broker").property("version", "4.0.5").property("node", "n");
        let connection = options.listen(client.into_stream()).await?;
        while connection.accept().await.is_ok() {}
        return Ok(());
    }
    let mut frames = Framed::new(client.into_stream(), Codec::new());
    frames.send(Frame::Tune(Tune::new(2047, 65536, 0))).await?;
    while let Some(frame) = frames.try_next().await? {
        match frame {
            Frame::Open(_) => frames.send(Frame::OpenOk).await?,
            Frame::Close(_) => frames.send(Frame::CloseOk).await?,
            _ => {}
        }
    }
    Ok(())
}

#[tokio::test]
async fn each_client_logs_in_by_password_and_by_certificate() {
    let ((tcp, port), users) = (peers::listen().await, UserStore::new());
    users.insert(USER, PASSWORD).unwrap();
    let listener = Listener::new(SaslAcceptor::with_users(&users).mechanism(ExternalServer::new()));
    let listener =
        listener.tls(TlsAcceptor::new(peers::server_config())).websocket(true).amqp091(true);
    let mut clients = listener.allow_origins(|_| false).listen(tcp);
    tokio::spawn(async move {
        while let Ok(client) = clients.accept().await {
            tokio::spawn(serve(client));
        }
    });
    for (name, by_certificate) in [
        ("qpid-jms", &["--tls", "--cert", "--ws"][..]),
        ("protonj2", &["--tls", "--cert", "--ws"]),
        ("rabbitmq-1.0", &["--tls", "--cert"]),
        ("rabbitmq-0-9-1", &["--tls", "--cert"]),
    ] {
        client(name, port, ALICE, &[]).await.unwrap();
        client(name, port, ["ANY", USER, "wrong"], &[]).await.unwrap_err();
        client(name, port, ["EXTERNAL", "", ""], by_certificate).await.unwrap();
    }
}

#[tokio::test]
async fn qpid_jms_gets_an_answer_to_its_first_session_from_the_examples() {
    let one_port =
        Server::start("one_port", &[USER, PASSWORD, &var("SERVER_CERT"), &var("SERVER_KEY")]).await;
    client("qpid-jms", one_port.port, ALICE, &[]).await.unwrap();
    let by_token =
        Server::start("token_server", &[&format!("{}/tls/jwt.pub", var("DIR")), "rabbitmq"]).await;
    client("qpid-jms", by_token.port, ["ANY", "bob", &peers::token(600, 0, "bob").await], &[])
        .await
        .unwrap();
}

#[tokio::test]
async fn a_large_message_and_a_backlog_cross_the_gateway_over_wss() {
    let upstream = format!("amqp://{USER}:{PASSWORD}@{}", address("CLASSIC"));
    let arguments = [&upstream, "--tls", &var("SERVER_CERT"), &var("SERVER_KEY"), "alice:secret"];
    let gateway = Server::start("gateway", &arguments).await;
    for name in ["qpid-jms", "protonj2"] {
        for messages in ["1x20000000", "200x20000"] {
            let queue = format!("--queue=q-{}", uuid::Uuid::new_v4());
            let flags = ["--tls", "--ws", &queue, &format!("--messages={messages}")];
            let moved = client(name, gateway.port, ALICE, &flags).await;
            moved.unwrap_or_else(|error| panic!("{name} {messages}: {error}"));
        }
    }
}
