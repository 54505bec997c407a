//! What web servers and proxies may answer.

use std::time::Duration;

use amqp_sasl::{
    connection::{ErrorCondition, Value},
    dial::Proxy,
    listen::Listener,
};
use futures::StreamExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{handshake::derive_accept_key, protocol::Role},
};

use crate::{broker::*, loopback::*};

/// Reads a request, and gives `answer` with the right key for `KEY`. Returns the request.
async fn answer(io: &mut (impl AsyncRead + AsyncWrite + Unpin), answer: &str) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(io.read_u8().await.unwrap().into());
    }
    let key = head.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: "));
    let answer = answer.replace("KEY", &derive_accept_key(key.unwrap_or_default().as_bytes()));
    io.write_all(answer.as_bytes()).await.unwrap();
    head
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

#[tokio::test]
async fn a_header_goes_in_the_request_and_is_treated_as_a_secret() {
    let (tcp, at) = bind().await;
    let with = |address: &str, name, value| dialer(address).websocket_header(name, value);
    let good = with(&format!("ws://{at}"), "Authorization", "Bearer Qz7");
    let serve = async { answer(&mut tcp.accept().await.unwrap().0, UPGRADE).await };
    let (reached, request) = tokio::join!(good.reach(), serve);
    assert!(
        reached.is_ok() && request.ends_with("\r\nAuthorization: Bearer Qz7\r\n\r\n"),
        "{request}"
    );

    let proxy: Proxy = at.to_string().parse().unwrap();
    for (dialer, words) in [
        (with("ws://broker.invalid", "Authorization", "Qz7"), "would reveal"),
        (with("ws://localhost", "Authorization", "Qz7\r\nHost: x"), "line break"),
        (with("ws://localhost", "Authorization: Qz7", ""), "its name"),
        (with("ws://localhost", "HOST", "Qz7"), "its name"),
    ] {
        let dialer = dialer.proxy(proxy.clone());
        let serve = async {
            let (mut tunnel, mut sent) = (tcp.accept().await.unwrap().0, Vec::new());
            answer(&mut tunnel, "HTTP/1.1 200 OK\r\n\r\n").await;
            tunnel.read_to_end(&mut sent).await.unwrap();
            sent
        };
        let (reached, sent) = tokio::join!(dialer.reach(), serve);
        let said = format!("{} {dialer:?}", reached.unwrap_err());
        assert!(said.contains(words) && !said.contains("Qz7") && sent.is_empty(), "{said}");
    }
}

#[tokio::test]
async fn no_redirect_takes_a_header_to_another_host() {
    let (tcp, other) = bind().await;
    let redirect =
        ErrorCondition::new("amqp:connection:redirect").with_info("network-host", "127.0.0.1");
    let redirect = |_| Some(redirect.with_info("port", Value::Ushort(other.port())));
    let first = Broker::with(Listener::new(acceptor()).websocket(true), redirect).await.at;
    let dialer = dialer(format!("ws://alice:secret@{first}")).max_redirects(1);
    let (dialer, options) = (dialer.websocket_header("Authorization", "Qz7"), options());
    let serve =
        async { answer(&mut tcp.accept().await.unwrap().0, "HTTP/1.1 401 No\r\n\r\n").await };
    let request = tokio::join!(dialer.open(&options), serve).1;
    assert!(request.starts_with("GET /") && !request.contains("Qz7"), "{request}");
}
