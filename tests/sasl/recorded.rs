//! What real brokers and clients sent, cut into two reads at every position.

use amqp_sasl::{Error, codec::SaslCode, mechanism::*};
use tokio::io::AsyncReadExt;

use crate::support::{wire::AMQP, *};

fn recordings(sender: &str) -> Vec<(&'static str, Vec<u8>)> {
    let lines =
        include_str!("recorded.txt").lines().map(|line| line.split(' ').collect::<Vec<_>>());
    let unhex = |hex: &str| {
        (0..hex.len()).step_by(2).map(|i| u8::from_str_radix(&hex[i..i + 2], 16).unwrap()).collect()
    };
    let found: Vec<_> =
        lines.filter(|words| words[1] == sender).map(|words| (words[0], unhex(words[2]))).collect();
    assert!(found.len() >= 6);
    found
}

/// The AMQP header and all that follows it.
fn next_layer(bytes: &[u8]) -> &[u8] {
    &bytes[bytes.windows(8).position(|window| window == AMQP).unwrap()..]
}

async fn read_all(mut stream: impl AsyncReadExt + Unpin) -> Vec<u8> {
    let mut bytes = Vec::new();
    stream.read_to_end(&mut bytes).await.unwrap();
    bytes
}

#[tokio::test]
async fn bytes_after_the_outcome_reach_the_reader() {
    for (id, bytes) in recordings("server") {
        for cut in 0..bytes.len() {
            let result = alice().connect(Mock::new([&bytes[..cut], &bytes[cut..]]).0).await;
            if id.ends_with("success") {
                assert_eq!(read_all(result.unwrap()).await, next_layer(&bytes), "{id} at {cut}");
            } else {
                assert!(
                    matches!(result, Err(Error::Refused(r)) if r.code() == Some(SaslCode::AUTH))
                );
            }
        }
    }
}

#[tokio::test]
async fn real_clients_are_served_however_their_bytes_are_cut() {
    let acceptor = acceptor().mechanism(AnonymousServer::new()).mechanism(ExternalServer::new());
    for (id, bytes) in recordings("client") {
        for cut in 0..bytes.len() {
            let (io, _) = Mock::new([&bytes[..cut], &bytes[cut..]]);
            let result =
                acceptor.accept_with(io, Context::new().with_external_identity("alice")).await;
            if id.ends_with("wrong-password") {
                assert_eq!(mechanism_kind(&result.unwrap_err()), MechanismErrorKind::Refused);
                continue;
            }
            let stream = result.unwrap();
            assert!(id.contains(stream.negotiated().mechanism()));
            assert_eq!(user(&stream), (!id.contains("ANONYMOUS")).then_some("alice"));
            assert_eq!(read_all(stream).await, next_layer(&bytes), "{id} at {cut}");
        }
    }
}
