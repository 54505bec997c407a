//! What real peers sent, one connection to a line of `recorded.txt`.

use amq_protocol::protocol::connection::AMQPMethod as M;
use amqp_sasl::{
    amqp091::{Acceptor, Connector},
    mechanism::AmqPlainServer,
};
use tokio::io::AsyncReadExt;

use crate::{read, support::*};

fn recorded(name: &str) -> Vec<u8> {
    let mut lines = include_str!("recorded.txt").lines();
    let hex = lines.find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')).unwrap();
    (0..hex.len()).step_by(2).map(|i| u8::from_str_radix(&hex[i..i + 2], 16).unwrap()).collect()
}

fn cuts(bytes: &[u8]) -> impl Iterator<Item = Mock> {
    (0..bytes.len()).map(|cut| Mock::new([&bytes[..cut], &bytes[cut..]]).0)
}

#[tokio::test]
async fn rabbitmq_is_understood_however_its_bytes_are_cut() {
    let connector = Connector::new(alice());
    for io in cuts(&recorded("rabbitmq-accepts")) {
        let ((mut stream, start), mut rest) = (connector.connect(io).await.unwrap(), Vec::new());
        assert_eq!(start.properties().get("product").unwrap().as_str(), Some("RabbitMQ"));
        stream.read_to_end(&mut rest).await.unwrap();
        assert!(matches!(read(&rest)[..], [M::Tune(_)]));
    }
    for io in cuts(&recorded("rabbitmq-refuses")) {
        assert_says(connector.connect(io).await.unwrap_err(), "403; it says: ACCESS_REFUSED");
    }
}

#[tokio::test]
async fn real_clients_are_understood_however_their_bytes_are_cut() {
    let acceptor = Acceptor::new(acceptor().mechanism(AmqPlainServer::new(only_alice)));
    for (client, mechanism) in [("pika", "PLAIN"), ("py-amqp", "AMQPLAIN")] {
        for io in cuts(&recorded(client)) {
            let ((mut stream, said), mut rest) = (acceptor.accept(io).await.unwrap(), Vec::new());
            assert_eq!((user(&stream), said.mechanism()), (Some("alice"), mechanism));
            assert!(said.properties().has_capability("consumer_cancel_notify"));
            stream.read_to_end(&mut rest).await.unwrap();
            assert!(matches!(read(&rest)[..], [M::TuneOk(_), M::Open(_)]));
        }
    }
}

#[tokio::test]
async fn asking_for_the_offer_sends_only_the_header() {
    let (io, log) = Mock::new([recorded("rabbitmq-accepts")]);
    let start = Connector::new(alice()).offer(io).await.unwrap();
    assert!(start.mechanisms().contains("RABBIT-CR-DEMO"));
    assert!(log.sent() == crate::HEADER && log.get().shut_down);
}
