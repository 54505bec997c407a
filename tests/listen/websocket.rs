//! Clients over WebSocket, and the pages that they run in.

use std::time::Duration;

use amqp_sasl::{
    listen::{Client, Listener},
    mechanism::ExternalServer,
    tls::{TlsConnector, Transport},
};
use futures::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        self, ClientRequestBuilder, Message,
        protocol::{CloseFrame, frame::coding::CloseCode},
    },
};

use crate::{HEADER, INIT, Server, authority::Authority, loopback::*};

type Socket = WebSocketStream<Transport<TcpStream>>;

/// The headers `Origin` and `User-Agent`.
type Headers<'a> = (Option<&'a str>, Option<&'a str>);

fn page(origin: &str) -> Headers<'_> {
    (Some(origin), Some("Mozilla/5.0"))
}

const NO_HEADERS: Headers<'_> = (None, None);

async fn open(
    io: Transport<TcpStream>,
    (origin, agent): Headers<'_>,
) -> tungstenite::Result<Socket> {
    let url = "wss://localhost:8443/bus?token=x".parse().unwrap();
    let mut request = ClientRequestBuilder::new(url).with_sub_protocol("amqp");
    for (name, value) in [("Origin", origin), ("User-Agent", agent)] {
        if let Some(value) = value {
            request = request.with_header(name, value);
        }
    }
    Ok(tokio_tungstenite::client_async(request, io).await?.0)
}

async fn log_in(server: &mut Server, socket: &mut Socket) -> Client {
    socket.send([HEADER, INIT].concat().into()).await.unwrap();
    server.clients.accept().await.unwrap()
}

async fn logged_in() -> (Client, Socket) {
    let mut server = Server::start(Listener::new(acceptor()).websocket(true)).await;
    let mut socket =
        open(Transport::plain(server.connect_from(1).await), NO_HEADERS).await.unwrap();
    (log_in(&mut server, &mut socket).await, socket)
}

#[tokio::test]
async fn a_websocket_needs_a_subprotocol_of_amqp() {
    let mut server = Server::start(Listener::new(acceptor()).websocket(true)).await;
    let tcp = server.connect_from(1).await;
    assert_says(tokio_tungstenite::client_async("ws://localhost/", tcp).await.unwrap_err(), "400");
    assert_says(server.failure().await, "neither subprotocol");
}

#[tokio::test]
async fn a_websocket_request_may_come_a_byte_at_a_time() {
    // The key and its answer are those of RFC 6455, section 1.3.
    let request = "GET / HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
                   Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\nSec-WebSocket-Version: 13\r\n\
                   Sec-WebSocket-Protocol: chat, AMQPWSB10\r\n\r\n";
    let server = Server::start(Listener::new(acceptor()).websocket(true)).await;
    let (mut tcp, mut answer) = (server.connect_from(1).await, String::new());
    tcp.set_nodelay(true).unwrap();
    for byte in request.bytes() {
        tcp.write_u8(byte).await.unwrap();
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    while !answer.ends_with("\r\n\r\n") {
        answer.push(tcp.read_u8().await.unwrap().into());
    }
    assert!(
        answer.contains("s3pPLMBiTxaQ9kYGzzhZRbK+xOo=") && answer.contains("AMQPWSB10"),
        "{answer}"
    );
}

/// Whether a page gets EXTERNAL, if it may come at all. Its browser has alice's certificate.
async fn gets_external(
    set: fn(Listener) -> Listener,
    headers: Headers<'_>,
) -> Result<bool, String> {
    let ca = Authority::new("CA");
    let listener = Listener::new(acceptor().mechanism(ExternalServer::new())).tls(ca.acceptor());
    let mut server = Server::start(set(listener.websocket(true))).await;
    let browser = TlsConnector::new(ca.client(ca.issue("alice")));
    let io = browser.connect("localhost", server.connect_from(1).await).await.unwrap();
    let mut socket = match open(io, headers).await {
        Ok(socket) => socket,
        Err(error) => return Err(format!("{error}; {}", server.failure().await)),
    };
    let client = log_in(&mut server, &mut socket).await;
    assert_eq!(client.link().websocket_path(), Some("/bus"));
    assert!(headers.1.is_none() || client.link().origin() == headers.0);
    let offer = socket.skip(1).next().await.unwrap().unwrap().into_data();
    let is_offered = offer.windows(8).any(|name| name == b"EXTERNAL");
    assert_eq!(client.link().peer_certificate().is_some(), is_offered);
    Ok(is_offered)
}

#[tokio::test]
async fn a_page_of_another_origin_logs_in_only_by_password() {
    for (origin, expected) in [
        (NO_HEADERS, true),
        (page("https://localhost:8443"), true),
        (page("https://localhost"), false),
        (page("http://localhost:8443"), false),
        (page("https://localhost:8443.evil.example"), false),
        (page("null"), false),
        // Qpid JMS, and then two that only resemble it.
        ((Some("http://localhost:8443"), None), true),
        ((Some("http://localhost"), None), false),
        ((Some("https://other.example"), None), false),
    ] {
        assert_eq!(gets_external(|listener| listener, origin).await, Ok(expected), "{origin:?}");
    }
}

#[tokio::test]
async fn only_the_allowed_origins_may_come_and_they_get_external() {
    let set = |listener: Listener| listener.allow_origins(|origin| origin == "https://app.example");
    assert_eq!(gets_external(set, page("https://app.example")).await, Ok(true));
    assert_eq!(gets_external(set, NO_HEADERS).await, Ok(true));
    assert_eq!(gets_external(set, (Some("https://localhost:8443"), None)).await, Ok(true));
    let said = gets_external(set, page("https://localhost:8443")).await.unwrap_err();
    assert_says(&said, "403 Forbidden");
    assert_says(&said, "not allowed here: it is a page of the origin https://localhost:8443");
}

#[tokio::test]
async fn a_close_is_answered() {
    let (client, mut socket) = logged_in().await;
    let close = CloseFrame { code: CloseCode::Normal, reason: "".into() };
    socket.close(Some(close.clone())).await.unwrap();
    assert_eq!(client.into_stream().read(&mut [0]).await.unwrap(), 0);
    let last = socket.map(Result::unwrap).collect::<Vec<_>>().await.pop();
    assert_eq!(last, Some(Message::Close(Some(close))));
}

#[tokio::test]
async fn a_large_message_is_taken_only_after_the_login() {
    let large = || Message::from(vec![7; 200_000]);
    let (client, mut socket) = logged_in().await;
    let (mut stream, mut bytes) = (client.into_stream(), vec![0; 200_000]);
    let (sent, read) = tokio::join!(socket.send(large()), stream.read_exact(&mut bytes));
    assert!(sent.is_ok() && read.is_ok());

    let mut server = Server::start(Listener::new(acceptor()).websocket(true)).await;
    let mut socket =
        open(Transport::plain(server.connect_from(1).await), NO_HEADERS).await.unwrap();
    let _ = socket.send(large()).await;
    assert_says(server.failure().await, "200000 bytes is too large: the limit is 69632");
}

#[tokio::test]
async fn a_reader_that_answers_a_ping_does_not_take_the_wake_up_of_a_writer() {
    const SIZE: usize = 16 << 20;
    let (client, mut socket) = logged_in().await;
    let (mut reader, mut writer) = tokio::io::split(client.into_stream());
    let writing = tokio::spawn(async move {
        writer.write_all(&vec![0; SIZE]).await.and(writer.flush().await).unwrap();
    });
    tokio::time::sleep(Duration::from_millis(200)).await;
    socket.send(Message::Ping("?".into())).await.unwrap();
    socket.send(vec![7].into()).await.unwrap();
    assert_eq!(reader.read_u8().await.unwrap(), 7);

    tokio::spawn(socket.for_each(async |_| ()));
    tokio::time::timeout(Duration::from_secs(20), writing).await.unwrap().unwrap();
}

#[tokio::test]
async fn no_message_that_we_send_has_over_16_kib() {
    const SIZE: usize = 1_000_003;
    let (client, socket) = logged_in().await;
    let (mut stream, sent): (_, Vec<_>) =
        (client.into_stream(), (0..SIZE).map(|n| (n % 251) as u8).collect());
    let send = async { stream.write_all(&sent).await.and(stream.shutdown().await).unwrap() };
    let receive = socket.filter_map(async |message| message.ok().filter(Message::is_binary));
    let messages: Vec<_> = tokio::join!(send, receive.map(Message::into_data).collect()).1;
    assert!(
        messages.iter().all(|message| message.len() <= 16 << 10)
            && messages.concat().ends_with(&sent)
    );
}

#[tokio::test]
async fn a_ping_is_answered_while_we_only_read() {
    let (client, mut socket) = logged_in().await;
    tokio::spawn(async move { client.into_stream().read_u8().await });
    socket.send(Message::Ping("here?".into())).await.unwrap();
    while socket.next().await.unwrap().unwrap() != Message::Pong("here?".into()) {}
}
