//! AMQP 0-9-1 with RabbitMQ and lapin. Real clients of our server are in `clients`.

use amqp_sasl::{
    Error, SaslConnector, SaslStream,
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

/// Logs in and tunes. `connection.open` comes next.
pub async fn tuned<T: AsyncRead + AsyncWrite + Unpin>(
    io: T,
    mechanism: impl ClientMechanism,
) -> Result<Framed<SaslStream<T>, Codec>, Error> {
    let (stream, start) = Connector::new(SaslConnector::new(mechanism)).connect(io).await?;
    assert_eq!(start.properties().get("product").unwrap().as_str(), Some("RabbitMQ"));
    let mut frames = Framed::new(stream, Codec::new());
    let Some(Ok(Frame::Tune(tune))) = frames.next().await else { panic!("no tune") };
    frames.send(Frame::TuneOk(tune)).await.unwrap();
    Ok(frames)
}

pub async fn ask(
    frames: &mut Framed<impl AsyncRead + AsyncWrite + Unpin, Codec>,
    frame: Frame,
) -> Frame {
    frames.send(frame).await.unwrap();
    frames.next().await.unwrap().unwrap()
}

async fn open_and_close(
    io: impl AsyncRead + AsyncWrite + Unpin,
    mechanism: impl ClientMechanism,
) -> Result<(), Error> {
    let mut frames = tuned(io, mechanism).await?;
    assert_eq!(ask(&mut frames, Frame::Open("/".into())).await, Frame::OpenOk);
    assert_eq!(ask(&mut frames, Frame::Close(Close::new(200, ""))).await, Frame::CloseOk);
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
    for broker in ["RABBITMQ", "RABBITMQ4"] {
        for (right, wrong) in mechanisms(PASSWORD).into_iter().zip(mechanisms("wrong")) {
            open_and_close(peers::tcp(broker).await, right).await.unwrap();
            let error = open_and_close(peers::tcp(broker).await, wrong).await.unwrap_err();
            assert!(
                error.to_string().contains("403; it says: ACCESS_REFUSED - Login was refused"),
                "{error}"
            );
        }
    }
}

#[tokio::test]
async fn we_log_in_to_rabbitmq_by_certificate() {
    let connector = amqp_sasl::tls::TlsConnector::new(peers::client_config(true));
    for listener in ["RABBITMQ_TLS", "RABBITMQ4_TLS"] {
        let tls = connector.connect("localhost", peers::tcp(listener).await).await.unwrap();
        open_and_close(tls, External::new()).await.unwrap();
    }
}

#[tokio::test]
async fn lapin_publishes_and_consumes_and_its_capabilities_arrive() {
    let said = peers::example("lapin", &[&peers::address("RABBITMQ"), USER, PASSWORD]).await;
    assert!(said.contains("received hello") && said.contains("cancelled the consumer"), "{said}");
}
