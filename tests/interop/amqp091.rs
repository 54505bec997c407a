//! AMQP 0-9-1 with RabbitMQ and lapin. Real clients of our server are in `tls`, on the shared port.

use amqp_sasl::{
    Error, SaslConnector,
    amqp091::{Close, Codec, Connector, Frame},
    mechanism::*,
};
use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::codec::Framed;

use crate::peers::{self, PASSWORD, USER};

struct CrDemo(&'static str);

impl ClientMechanism for CrDemo {
    fn name(&self) -> &str {
        "RABBIT-CR-DEMO"
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            assert!(
                server.send(USER.as_bytes()).await?.into_challenge()?
                    == "Please tell me your password"
            );
            server
                .send(format!("My password is {}", self.0).as_bytes())
                .await?
                .into_success()
                .map(drop)
        })
    }
}

async fn open_and_close(
    io: impl AsyncRead + AsyncWrite + Unpin,
    mechanism: impl ClientMechanism,
) -> Result<(), Error> {
    let (stream, start) = Connector::new(SaslConnector::new(mechanism)).connect(io).await?;
    assert_eq!(start.properties().get("product").unwrap().as_str(), Some("RabbitMQ"));
    let mut frames = Framed::new(stream, Codec::new());
    let Some(Ok(Frame::Tune(tune))) = frames.next().await else { panic!("no tune") };
    frames.send(Frame::TuneOk(tune)).await.unwrap();
    for (ask, answer) in [
        (Frame::Open("/".into()), Frame::OpenOk),
        (Frame::Close(Close::new(200, "")), Frame::CloseOk),
    ] {
        frames.send(ask).await.unwrap();
        assert_eq!(frames.next().await.unwrap().unwrap(), answer);
    }
    Ok(())
}

#[tokio::test]
async fn we_log_in_to_rabbitmq_and_a_wrong_password_gives_its_403_text() {
    let mechanisms = |password| -> [Box<dyn ClientMechanism>; 3] {
        [
            Box::new(Plain::new(USER, password)),
            Box::new(AmqPlain::new(USER, password)),
            Box::new(CrDemo(password)),
        ]
    };
    for (right, wrong) in mechanisms(PASSWORD).into_iter().zip(mechanisms("wrong")) {
        open_and_close(peers::tcp("RABBITMQ").await, right).await.unwrap();
        let error = open_and_close(peers::tcp("RABBITMQ").await, wrong).await.unwrap_err();
        assert!(
            error.to_string().contains("403; it says: ACCESS_REFUSED - Login was refused"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn we_log_in_to_rabbitmq_by_certificate() {
    let tls = amqp_sasl::tls::TlsConnector::new(peers::client_config(true));
    open_and_close(
        tls.connect("localhost", peers::tcp("RABBITMQ_TLS").await).await.unwrap(),
        External::new(),
    )
    .await
    .unwrap();
}

#[tokio::test]
async fn lapin_publishes_and_consumes_and_its_capabilities_arrive() {
    let said = peers::example("lapin", &[&peers::address("RABBITMQ"), USER, PASSWORD]).await;
    assert!(said.contains("received hello") && said.contains("cancelled the consumer"), "{said}");
}
