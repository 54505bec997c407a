//! Our client with RabbitMQ 4, on both protocols.

use amqp_sasl::{SaslStream, mechanism::Plain};

use crate::peers;

#[tokio::test]
async fn a_jwt_is_taken_as_the_password() {
    let plain = Plain::new("", peers::token(60, 0, "bob").await);
    SaslStream::connect(peers::tcp("RABBITMQ4").await, plain).await.unwrap();
}
