//! The most that one stranger can make a listener hold. One test, because the counters are global.

use std::{future::pending, io::Write, net::TcpStream, sync::Arc, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    listen::Listener,
    mechanism::{Credentials, Identity, LoginServer, MechanismError, PlainServer, UserStore},
    tls::rustls::{ClientConfig, ClientConnection, StreamOwned},
};
use tokio::{task::spawn_blocking, time::sleep};

#[path = "support/authority.rs"]
mod authority;
#[path = "../benches/support/heap.rs"]
mod heap;

const KIB: isize = 1024;
/// The default limit, less room for a frame's own bytes.
const FULL: usize = 64 * 1024 - 100;

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn sasl_frame(descriptor: u8, fields: &[&[u8]]) -> Vec<u8> {
    let list = sized(&[&(fields.len() as u32).to_be_bytes(), &fields.concat()[..]].concat());
    let size = (list.len() as u32 + 12).to_be_bytes();
    [&size[..], &[2, 1, 0, 0, 0, 0x53, descriptor, 0xd0], &list].concat()
}

fn binary(bytes: &[u8]) -> Vec<u8> {
    [&[0xb0], &sized(bytes)[..]].concat()
}

fn init(mechanism: &str, response: &[u8], hostname: &[u8]) -> Vec<u8> {
    let name = [&[0xa3, mechanism.len() as u8], mechanism.as_bytes()].concat();
    [
        &b"AMQP\x03\x01\0\0"[..],
        &sasl_frame(0x41, &[&name, &binary(response), &[b"\xb1", &sized(hostname)[..]].concat()]),
    ]
    .concat()
}

fn method(id: u8, fields: &[&[u8]]) -> Vec<u8> {
    let body = [&[0, 10, 0, id], &fields.concat()[..]].concat();
    [&[1, 0, 0], &sized(&body)[..], &[0xce]].concat()
}

fn filled(start: &str) -> Vec<u8> {
    [start.as_bytes(), &vec![b'x'; FULL - start.len()]].concat()
}

/// Logins that stop where they have made us hold most.
fn logins() -> Vec<Vec<u8>> {
    let unfinished = &sasl_frame(0x43, &[&binary(&filled(""))])[..FULL];
    let entries =
        (0..1023).map(|n| [format!("\x04{n:04}S").as_bytes(), &sized(&[b'x'; 53])].concat());
    let properties = sized(&entries.collect::<Vec<_>>().concat());
    let start_ok = method(11, &[&properties, b"\x05LOGIN", &sized(b"alice"), b"\0"]);
    vec![
        [&init("PLAIN", &filled("\0alice\0"), b""), unfinished].concat(),
        [&init("SCRAM-SHA-256", &filled("n,,n=alice,r=abc,x=")[..8192], b""), unfinished].concat(),
        [&init("LOGIN", b"alice", &filled("")), unfinished].concat(),
        [&b"AMQP\0\0\x09\x01"[..], &start_ok, &method(21, &[&sized(&filled(""))])].concat(),
    ]
}

/// Behind the longest request, in WebSocket messages, the last of which is unfinished.
fn over_websocket(login: &[u8]) -> Vec<u8> {
    let frame = |first: u8, payload: &[u8]| {
        [&[first, 0xfe][..], &(payload.len() as u16).to_be_bytes(), &[0; 4], payload].concat()
    };
    let request = format!(
        "GET /{} HTTP/1.1\r\nHost: localhost\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\
         Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\
         Sec-WebSocket-Protocol: amqp\r\n\r\n",
        "x".repeat(16_000)
    );
    let mut bytes = request.into_bytes();
    for piece in login.chunks(FULL) {
        bytes.extend(frame(0x82, piece));
    }
    bytes.extend(frame(0x02, &[]));
    bytes
}

/// The heap that the listener holds for a client that sends `bytes` and stays.
async fn held(listener: &Listener, tls: Option<Arc<ClientConfig>>, bytes: Vec<u8>) -> isize {
    let clients = listener.listen(tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let (at, bytes) = (clients.local_addr().unwrap(), Arc::new(bytes));
    let send = async {
        let bytes = bytes.clone();
        let sending = spawn_blocking(move || {
            let mut tcp = TcpStream::connect(at)?;
            let Some(config) = tls else { return tcp.write_all(&bytes).map(|()| tcp) };
            let session = ClientConnection::new(config, "localhost".try_into().unwrap()).unwrap();
            let mut stream = StreamOwned::new(session, tcp);
            stream.write_all(&bytes).and(stream.flush()).map(|()| stream.sock)
        });
        let tcp = sending.await.unwrap().unwrap();
        sleep(Duration::from_millis(300)).await;
        tcp
    };
    let (_tcp, [_, held, _]) = heap::measure(send).await;
    let counters = clients.monitor().counters();
    assert_eq!(counters.waiting + counters.checking, 1, "it is not held");
    drop(clients);
    sleep(Duration::from_millis(20)).await;
    held
}

async fn never(_held: Credentials) -> Result<Identity, MechanismError> {
    pending().await
}

#[tokio::test]
async fn a_stranger_holds_no_more_than_the_manual_says() {
    let ca = authority::Authority::new("CA");
    let acceptor = SaslAcceptor::with_users(&UserStore::new())
        .mechanism(PlainServer::new(never))
        .mechanism(LoginServer::new(never));
    let listener = Listener::new(acceptor).tls(ca.acceptor()).websocket(true).amqp091(true);
    let tls = ca.client(ca.issue("stranger"));

    assert!(held(&listener, None, Vec::new()).await < 8 * KIB);
    for (login, extra) in logins().into_iter().zip([0, 0, 64, 128]) {
        for (bytes, extra) in [(over_websocket(&login), extra + 32), (login, extra)] {
            for (tls, extra) in [(None, extra), (Some(tls.clone()), extra + 64)] {
                let (held, limit) = (held(&listener, tls, bytes.clone()).await / KIB, 96 + extra);
                println!("{held} KiB of {limit}");
                assert!((64..limit).contains(&held));
            }
        }
    }
}
