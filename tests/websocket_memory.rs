//! Alone in its process, since it counts the heap.

#[path = "../benches/support/heap.rs"]
mod heap;

use std::io::Write;

use amqp_sasl::{SaslAcceptor, listen::Listener, mechanism::AnonymousServer};
use tokio::io::AsyncReadExt;

const REQUEST: &[u8] =
    b"GET / HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
    Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\
    Sec-WebSocket-Protocol: amqp\r\n\r\n";
const LOGIN: &[u8] =
    b"AMQP\x03\x01\0\0\0\0\0\x19\x02\x01\0\0\0\x53\x41\xc0\x0c\x01\xa3\x09ANONYMOUS";

#[tokio::test]
async fn a_websocket_message_of_any_size_takes_no_memory() {
    const BLOCKS: usize = 3000;
    let listener = Listener::new(SaslAcceptor::new(AnonymousServer::new())).websocket(true);
    let mut clients = listener.listen(tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let mut tcp = std::net::TcpStream::connect(clients.local_addr().unwrap()).unwrap();
    let sender = std::thread::spawn(move || {
        let header =
            |len: usize| [&[0x82, 0xff][..], &(len as u64).to_be_bytes(), &[0; 4]].concat();
        tcp.write_all(&[REQUEST, &header(LOGIN.len()), LOGIN, &header(BLOCKS * 10_000)].concat())?;
        (0..BLOCKS).try_for_each(|_| tcp.write_all(&[7; 10_000])).map(|()| tcp)
    });
    let mut stream = clients.accept().await.unwrap().into_stream();
    let read_half = async {
        for _ in 0..BLOCKS / 2 {
            stream.read_exact(&mut [0; 10_000]).await.unwrap();
        }
    };
    let ((), [_, held, _]) = heap::measure(read_half).await;
    assert!(held < 1024, "{held} bytes are held in the middle of a message");
    tokio::io::copy(&mut (&mut stream).take(BLOCKS as u64 * 5000), &mut tokio::io::sink())
        .await
        .unwrap();
    sender.join().unwrap().unwrap();
}
