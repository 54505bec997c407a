//! Bulk throughput through our WebSocket, and through tokio-tungstenite used as a byte stream.

use std::time::{Duration, Instant};

use amqp_sasl::{SaslStream, dial::Dialer, listen::Listener, tls::Transport};
use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{Message, protocol::Role},
};

use crate::{Figures, interleave, listener, runtime, support::acceptor};

type Stream = SaslStream<Transport<tokio::net::TcpStream>>;

const BLOCK: usize = 64 * 1024;
/// As large as tungstenite's own.
const READ_BUFFER: usize = 128 * 1024;
const BLOCKS: usize = 1000;

pub fn ratio() -> Figures {
    let runtime = runtime();
    let ratios =
        [(true, "client to server"), (false, "server to client")].map(|(is_upload, name)| {
            let [ours, theirs] = interleave(
                21,
                [&|| runtime.block_on(ours(is_upload)), &|| runtime.block_on(theirs(is_upload))],
            );
            let speed = |nanos| (BLOCK * BLOCKS) as f64 * 1e3 / nanos;
            println!(
                "WebSocket, {name}: {:.0} MB/s, tokio-tungstenite {:.0} MB/s",
                speed(ours),
                speed(theirs)
            );
            theirs / ours
        });
    vec![("websocket_ratio", ratios[0].min(ratios[1]))]
}

/// Both contestants get sockets with the same options and the same login behind them, since the
/// kernel sizes its buffers by a socket's history.
async fn logged_in(scheme: &str) -> (Stream, Stream) {
    let mut clients = Listener::new(acceptor()).websocket(true).listen(listener().await);
    let address = format!("{scheme}://alice:secret@{}", clients.local_addr().unwrap());
    let dialer = Dialer::new(address.parse().unwrap());
    let (client, server) = tokio::join!(dialer.connect(), clients.accept());
    (client.unwrap(), server.unwrap().into_stream())
}

async fn ours(is_upload: bool) -> Duration {
    let (client, server) = logged_in("ws").await;
    let (mut from, mut to) = if is_upload { (client, server) } else { (server, client) };
    let (sent, mut received, start) = (vec![7; BLOCK], vec![0; READ_BUFFER], Instant::now());
    let send = async {
        for _ in 0..BLOCKS {
            from.write_all(&sent).await.unwrap();
        }
        from.flush().await.unwrap();
    };
    let receive = async {
        let mut left = BLOCK * BLOCKS;
        while left > 0 {
            left -= to.read(&mut received).await.unwrap();
        }
    };
    tokio::join!(send, receive);
    start.elapsed()
}

/// Each block is one message. As with any stream, it comes from the sender's buffer and ends in
/// the receiver's.
async fn theirs(is_upload: bool) -> Duration {
    let (client, server) = logged_in("amqp").await;
    let client = WebSocketStream::from_raw_socket(client, Role::Client, None).await;
    let server = WebSocketStream::from_raw_socket(server, Role::Server, None).await;
    let (mut from, mut to) = if is_upload { (client, server) } else { (server, client) };
    let (sent, mut received, start) = (vec![7; BLOCK], vec![0; BLOCK], Instant::now());
    let send = async {
        for _ in 0..BLOCKS {
            from.feed(Message::binary(sent.clone())).await.unwrap();
        }
        from.flush().await.unwrap();
    };
    let receive = async {
        for _ in 0..BLOCKS {
            received.copy_from_slice(&to.next().await.unwrap().unwrap().into_data());
            std::hint::black_box(&mut received);
        }
    };
    tokio::join!(send, receive);
    start.elapsed()
}
