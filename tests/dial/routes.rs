//! Proxies and WebSocket, against scripted peers. The interop suite has real ones.

use std::io::ErrorKind;

use amqp_sasl::{
    Error, SaslAcceptor,
    dial::{Dialer, Proxy},
    listen::Listener,
    mechanism::{Identity, MechanismError, PlainServer},
};
use futures::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{
        Message,
        handshake::server::{Request, Response},
    },
};

use crate::{broker::*, loopback::*};

const GRANTED: &str = "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nVia: here\r\n\r\n";

fn plain() -> SaslAcceptor {
    SaslAcceptor::new(PlainServer::new(|_| async { Ok(Identity::new("alice")) }))
}

/// The proxies here play the broker themselves, and so connect to nothing.
async fn through(scheme: &str, login: &str, broker: &str) -> (TcpListener, Dialer) {
    let (proxy, at) = bind().await;
    let through: Proxy = format!("{scheme}://{login}{at}").parse().unwrap();
    (proxy, dialer(format!("amqp://alice:secret@{broker}")).proxy(through))
}

async fn answer_request(server: &TcpListener, answer: &str) -> (TcpStream, String) {
    let (mut tcp, mut request) = (server.accept().await.unwrap().0, String::new());
    while !request.ends_with("\r\n\r\n") {
        request.push(tcp.read_u8().await.unwrap().into());
    }
    let _ = tcp.write_all(answer.as_bytes()).await;
    (tcp, request)
}

#[tokio::test]
async fn an_http_proxy_gets_the_name_and_its_own_login() {
    let (proxy, dialer) = through("http", "ann:p%40ar@", "[::1]:99").await;
    let serve = async {
        let (tcp, request) = answer_request(&proxy, GRANTED).await;
        plain().accept(tcp).await.map(|_| request)
    };
    let (_, request) = tokio::try_join!(dialer.connect(), serve).unwrap();
    let expected = "CONNECT [::1]:99 HTTP/1.1\r\nHost: [::1]:99\r\n\
                    Proxy-Authorization: Basic YW5uOnBAYXI=\r\n\r\n";
    assert_eq!(request, expected);
}

#[tokio::test]
async fn a_proxy_on_loopback_does_not_make_the_broker_local() {
    let (proxy, dialer) = through("http", "", "broker.invalid").await;
    let serve = async { plain().accept(answer_request(&proxy, GRANTED).await.0).await };
    let error = tokio::join!(dialer.connect(), serve).0.unwrap_err();
    assert!(matches!(error, Error::CleartextForbidden { .. }), "{error}");
}

#[tokio::test]
async fn only_a_guest_that_another_machine_refuses_is_told_of_localhost() {
    let nobody = PlainServer::new(|_| async { Err(MechanismError::wrong_credentials()) });
    let ((proxy, at), server) = (bind().await, SaslAcceptor::new(nobody));
    for (login, is_told) in [
        ("guest:x@broker.invalid", true),
        ("guest:x@127.0.0.1", false),
        ("ann:x@broker.invalid", false),
    ] {
        let through: Proxy = format!("http://{at}").parse().unwrap();
        let dialer = dialer(format!("amqp://{login}")).allow_cleartext(true).proxy(through);
        let serve = async { server.accept(answer_request(&proxy, GRANTED).await.0).await };
        let said = tokio::join!(dialer.connect(), serve).0.unwrap_err().to_string();
        assert_eq!(said.contains("only from localhost"), is_told, "{said}");
    }
}

#[tokio::test]
async fn an_http_proxys_answer_gives_the_reason_and_whether_to_retry() {
    let endless = format!("HTTP/1.1 200 OK\r\nX: {}", "x".repeat(20_000));
    for (answer, words, retryable) in [
        ("HTTP/1.0 407 pear is wrong\r\n\r\n", "407: check the proxy's user and password", false),
        ("HTTP/1.1 403 No\r\n\r\n", "does not allow", false),
        ("HTTP/1.1 502 Bad Gateway\r\n\r\n", "could not reach the broker", true),
        ("AMQP\0\x01\0\0", "not HTTP", false),
        (&endless, "too long", false),
        ("HTTP/1.1 2", "closed the connection while we were talking to the proxy", true),
    ] {
        let (proxy, dialer) = through("http", "ann:pear@", "broker.invalid").await;
        let serve = async { drop(answer_request(&proxy, answer).await) };
        let error = tokio::join!(dialer.connect(), serve).0.unwrap_err();
        assert!(
            error.is_retryable() == retryable && !error.to_string().contains("pear"),
            "{error}"
        );
        assert_says(error, words);
    }
}

#[tokio::test]
async fn a_refused_proxy_login_stops_the_search() {
    let (proxy, dialer) = through("http", "ann:pear@", "a.invalid,b.invalid").await;
    let error = tokio::join!(dialer.connect(), answer_request(&proxy, "HTTP/1.1 407 No\r\n\r\n")).0;
    assert!(
        matches!(error, Err(Error::Io { cause, .. }) if cause.kind() == ErrorKind::PermissionDenied)
    );
}

/// RFC 1928, sections 3 to 6, and RFC 1929, section 2.
#[tokio::test]
async fn a_socks_proxy_gets_the_name_and_its_own_login() {
    let script: [(&[u8], &[u8]); 3] = [
        (b"\x05\x02\0\x02", b"\x05\x02"),
        (b"\x01\x03ann\x04pear", b"\x01\0"),
        (b"\x05\x01\0\x03\x0ebroker.invalid\x16\x28", b"\x05\0\0\x01\0\0\0\0\0\0"),
    ];
    let (proxy, dialer) = through("socks5", "ann:pear@", "broker.invalid").await;
    let serve = async {
        let mut tcp = proxy.accept().await.unwrap().0;
        for (expected, answer) in script {
            let mut request = vec![0; expected.len()];
            tcp.read_exact(&mut request).await.unwrap();
            assert_eq!(request, expected);
            tcp.write_all(answer).await.unwrap();
        }
        acceptor().accept(tcp).await
    };
    tokio::try_join!(dialer.connect(), serve).unwrap();
}

#[test]
fn a_proxy_that_we_cannot_use_is_refused() {
    for (text, words) in [("https://h", "scheme"), ("socks4://h", "scheme"), ("http://h/x", "path")]
    {
        assert_says(text.parse::<Proxy>().unwrap_err(), words);
    }
}

#[tokio::test]
async fn websocket_carries_the_login_and_the_connection_with_and_without_tls() {
    let (tls, certificate) = tls();
    let broker = Broker::with(Listener::new(acceptor()).tls(tls).websocket(true), |_| None).await;
    for (scheme, mechanism) in [("ws", "SCRAM-SHA-512"), ("amqpwss", "SCRAM-SHA-512-PLUS")] {
        let dialer = dialer(format!("{scheme}://alice:secret@{}/any", broker.at));
        let dialer = dialer.roots([certificate.clone()]);
        let stream = dialer.connect().await.unwrap();
        assert_eq!(stream.negotiated().mechanism(), mechanism);
        assert_eq!(stream.get_ref().get_ref().peer_addr().unwrap(), broker.at);
        dialer.open(&options()).await.unwrap().close().await.unwrap();
    }
}

/// Takes the first subprotocol, and also gives the path and that.
async fn upgrade(server: &TcpListener) -> (WebSocketStream<TcpStream>, String) {
    let mut asked = String::new();
    let answer = |request: &Request, mut response: Response| {
        let offer = request.headers()["sec-websocket-protocol"].to_str().unwrap();
        let first = offer.split(',').next().unwrap();
        asked = format!("{} {first}", request.uri());
        response.headers_mut().insert("sec-websocket-protocol", first.parse().unwrap());
        Ok(response)
    };
    let socket =
        tokio_tungstenite::accept_hdr_async(server.accept().await.unwrap().0, answer).await;
    (socket.unwrap(), asked)
}

#[tokio::test]
async fn azure_gets_its_own_path_and_subprotocol_and_a_header_a_message_of_its_own() {
    let (server, at) = bind().await;
    let text =
        format!("Endpoint=sb://{at};TransportType=AmqpWebSockets;UseDevelopmentEmulator=true");
    let anonymous = amqp_sasl::SaslConnector::new(amqp_sasl::mechanism::Anonymous::new());
    let dialer = dialer(text).connector(anonymous.pipeline(true));
    let serve = async {
        let (mut socket, asked) = upgrade(&server).await;
        assert_eq!(asked, "/$servicebus/websocket AMQPWSB10");
        assert_eq!(socket.next().await.unwrap().unwrap().into_data(), b"AMQP\x03\x01\0\0"[..]);
    };
    assert!(matches!(tokio::join!(dialer.connect(), serve).0, Err(Error::HungUp { .. })));
}

#[tokio::test]
async fn a_message_that_is_too_large_or_text_is_an_error() {
    for (message, words) in
        [(Message::binary(vec![0; 1001]), "limit is 1000"), ("AMQP".into(), "is text")]
    {
        let (server, at) = bind().await;
        let dialer = dialer(format!("ws://{at}")).max_message_size(1000);
        let serve = async {
            let mut socket = upgrade(&server).await.0;
            socket.send(message).await.unwrap();
            socket
        };
        let error = tokio::join!(dialer.connect(), serve).0.unwrap_err();
        assert!(!error.is_retryable());
        assert_says(error, words);
    }
}

#[tokio::test]
async fn a_refused_upgrade_gives_the_reason_and_whether_to_retry() {
    for (answer, words, retryable) in [
        ("HTTP/1.1 404 Not Found\r\n\r\n", "404: check the path", false),
        ("HTTP/1.1 503 Unavailable\r\n\r\n", "503", true),
        ("AMQP\x03\x01\0\0", "does not speak HTTP", false),
    ] {
        let (server, at) = bind().await;
        let dialer = dialer(format!("ws://{at}"));
        let error = tokio::join!(dialer.connect(), answer_request(&server, answer)).0.unwrap_err();
        assert_eq!(error.is_retryable(), retryable, "{error}");
        assert_says(error, words);
    }
}
