//! A broker that hangs up right behind its close, with no close of TLS or WebSocket.

use std::time::Duration;

use amqp_sasl::{
    SaslStream,
    amqp091::{Codec, Frame, Tune},
    dial::Dialer,
    listen::{Clients, Listener},
    tls::Transport,
};
use futures::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::sleep,
};
use tokio_util::codec::Framed;

use crate::{broker::*, loopback::*};

const SCHEMES: [&str; 4] = ["amqp", "amqps", "ws", "wss"];
const OPENING: &[u8] = b"AMQP\0\x01\0\0\0\0\0\x11\x02\0\0\0\0\x53\x10\xc0\x04\x01\xa1\x01x";
const CLOSE: &[u8] = b"\0\0\0\x0c\x02\0\0\0\0\x53\x18\x45";

async fn server(scheme: &str) -> (Clients, Dialer) {
    let ((tcp, at), (tls, root)) = (bind().await, tls());
    let listener = Listener::new(acceptor()).tls(tls).websocket(true).amqp091(true);
    (listener.listen(tcp), dialer(format!("{scheme}://alice:secret@{at}")).roots([root]))
}

fn hang_up(stream: SaslStream<Transport<TcpStream>>, by_reset: bool) {
    if by_reset {
        socket2::SockRef::from(stream.get_ref().get_ref())
            .set_linger(Some(Duration::ZERO))
            .unwrap();
    }
}

#[tokio::test]
async fn a_hang_up_behind_the_close_is_clean_and_one_before_it_is_not() {
    for (scheme, by_reset, closes) in
        SCHEMES.into_iter().flat_map(|it| [(it, false, true), (it, true, true), (it, false, false)])
    {
        let (mut clients, dialer) = server(scheme).await;
        let serve = async {
            let mut stream = clients.accept().await.unwrap().into_stream();
            stream.write_all(OPENING).await.and(stream.flush().await).unwrap();
            let mut received = Vec::new();
            while !received.windows(3).any(|bytes| bytes == b"\0\x53\x18") {
                stream.read_buf(&mut received).await.unwrap();
            }
            if closes {
                stream.write_all(CLOSE).await.and(stream.flush().await).unwrap();
            }
            hang_up(stream, by_reset);
        };
        let client = async {
            let builder = fe2o3_amqp::Connection::builder().container_id("x");
            builder.open_with_stream(dialer.connect().await.unwrap()).await.unwrap().close().await
        };
        let closed = tokio::join!(serve, client).1;
        assert_eq!(closed.is_ok(), closes, "{scheme} {by_reset}: {closed:?}");
    }
}

#[tokio::test]
async fn lapin_closes_cleanly_though_the_broker_hangs_up_behind_its_close_ok() {
    for (scheme, by_reset) in SCHEMES.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (mut clients, dialer) = server(scheme).await;
        for _ in 0..10 {
            let serve = async {
                let mut frames =
                    Framed::new(clients.accept().await.unwrap().into_stream(), Codec::new());
                frames.send(Frame::Tune(Tune::new(9, 65536, 0))).await.unwrap();
                loop {
                    match frames.next().await.unwrap().unwrap() {
                        Frame::Open(_) => frames.send(Frame::OpenOk).await.unwrap(),
                        Frame::Close(_) => break frames.send(Frame::CloseOk).await.unwrap(),
                        _ => {}
                    }
                }
                hang_up(frames.into_inner(), by_reset);
            };
            let client =
                async { dialer.open_lapin(Default::default()).await?.close(200, "".into()).await };
            tokio::join!(serve, client)
                .1
                .unwrap_or_else(|error| panic!("{scheme} {by_reset}: {error}"));
        }
    }
}

#[tokio::test]
async fn bytes_that_a_hang_up_keeps_from_being_flushed_are_an_error() {
    for scheme in SCHEMES {
        let (mut clients, dialer) = server(scheme).await;
        let (stream, client) = tokio::join!(dialer.connect(), clients.accept());
        hang_up(client.unwrap().into_stream(), true);
        sleep(Duration::from_millis(20)).await;
        let mut stream = stream.unwrap();
        assert!(stream.write_all(b"lost").await.and(stream.shutdown().await).is_err(), "{scheme}");
    }
}
