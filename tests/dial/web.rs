//! What web servers and proxies may answer.

use std::time::Duration;

use amqp_sasl::dial::Proxy;
use futures::StreamExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{handshake::derive_accept_key, protocol::Role},
};

use crate::{broker::*, loopback::*};

/// Reads a request, and gives `answer` with the right key for `KEY`.
async fn answer(io: &mut (impl AsyncRead + AsyncWrite + Unpin), answer: &str) {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(io.read_u8().await.unwrap().into());
    }
    let key = head.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: "));
    let answer = answer.replace("KEY", &derive_accept_key(key.unwrap_or_default().as_bytes()));
    io.write_all(answer.as_bytes()).await.unwrap();
}

const UPGRADE: &str = "HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
                       Sec-WebSocket-Protocol: amqp\r\nSec-WebSocket-Accept: KEY\r\n\r\n";

#[tokio::test]
async fn an_upgrade_is_judged_by_the_standard() {
    let (tcp, at) = bind().await;
    for (old, new, is_good) in [
        (": Upgrade", ": keep-alive, upgrade", true),
        ("Connection:", "Connection: keep-alive\r\nConnection:", true),
        ("HTTP/1.1 101", "HTTP/1.1 103 Early\r\n\r\nHTTP/1.1 101", true),
        (": Upgrade", ": close", false),
        (": websocket", ": h2c", false),
        ("KEY", "other", false),
        (": amqp", ": mqtt", false),
        ("Upgrade: ", "Sec-WebSocket-Extensions: permessage-deflate\r\nUpgrade: ", false),
    ] {
        let (dialer, text) = (dialer(format!("ws://{at}")), UPGRADE.replace(old, new));
        let serve = async { answer(&mut tcp.accept().await.unwrap().0, &text).await };
        assert_eq!(tokio::join!(dialer.reach(), serve).0.is_ok(), is_good, "{text}");
    }
}

#[tokio::test]
async fn a_pipelined_header_has_a_message_of_its_own() {
    let (tcp, at) = bind().await;
    let serve = async {
        let mut client = tcp.accept().await.unwrap().0;
        answer(&mut client, UPGRADE).await;
        let messages = WebSocketStream::from_raw_socket(client, Role::Server, None).await;
        messages.take(4).map(|message| message.unwrap().into_data()).collect::<Vec<_>>().await
    };
    let dial = async {
        let dialer = dialer(format!("ws://{at}")).timeout(Duration::from_secs(5));
        let (io, connector) = dialer.reach().await.unwrap();
        options().open_pipelined(&connector, io, Default::default()).await
    };
    let messages = tokio::join!(serve, dial).0;
    assert_eq!([&messages[0][..], &messages[2][..]], [b"AMQP\x03\x01\0\0", b"AMQP\0\x01\0\0"]);
}

#[tokio::test]
async fn only_a_proxy_whose_trouble_may_pass_is_retried() {
    let (tcp, at) = bind().await;
    let dialer = dialer("amqp://broker").proxy(format!("{at}").parse::<Proxy>().unwrap());
    for (status, may_pass) in [(500, true), (501, false), (503, true), (505, false), (511, false)] {
        let text = format!("HTTP/1.1 {status} No\r\n\r\n");
        let serve = async { answer(&mut tcp.accept().await.unwrap().0, &text).await };
        assert_eq!(tokio::join!(dialer.connect(), serve).0.unwrap_err().is_retryable(), may_pass);
    }
}
