//! What the connection layer costs: in memory when idle, and in speed against the socket under it.

use std::time::{Duration, Instant};

use amqp_sasl::connection::{Connection, ConnectionOptions, Endpoint, Frame};
use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex},
    task::JoinSet,
};
use tokio_util::codec::{FramedRead, FramedWrite, LengthDelimitedCodec};

use crate::{Figures, heap::measure, interleave, listener, runtime, sockets};

pub const BEGIN: &[u8] = b"\0\x53\x11\xc0\x05\x04\x40\x43\x43\x43";
pub const TRANSFER: &[u8] = b"\0\x53\x14\xc0\x02\x01\x43";
/// What a frame takes on the wire besides its payload.
const OVERHEAD: usize = 8 + TRANSFER.len();

fn transfer(payload: &Bytes) -> Frame {
    Frame::new(TRANSFER).with_payload(payload.clone())
}

async fn pair<T>((near, far): (T, T)) -> (Connection, Connection)
where
    T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    let options = ConnectionOptions::new("bench").idle_timeout(Duration::from_secs(600));
    tokio::try_join!(options.open(near), options.listen(far)).unwrap()
}

/// The two endpoints of a session on which the client can send.
async fn session(client: &Connection, server: &Connection) -> (Endpoint, Endpoint) {
    let sender = client.endpoint().unwrap();
    sender.send(Frame::new(BEGIN)).await.unwrap();
    let receiver = server.accept().await.unwrap();
    receiver.recv().await.unwrap();
    (sender, receiver)
}

async fn pump(sender: &Endpoint, receiver: &Endpoint, payload: &Bytes, count: usize) {
    let send = async {
        for _ in 0..count {
            sender.send(transfer(payload)).await.unwrap();
        }
    };
    let receive = async {
        for _ in 0..count {
            receiver.recv().await.unwrap().unwrap();
        }
    };
    tokio::join!(send, receive);
}

/// A pipe whose buffer has grown to its full size, so that it will not be counted.
async fn warm_pipe() -> (DuplexStream, DuplexStream) {
    let mut block = [0; 4096];
    let (mut near, mut far) = duplex(block.len());
    tokio::try_join!(near.write_all(&[0; 4096]), far.read_exact(&mut block)).unwrap();
    tokio::try_join!(far.write_all(&[0; 4096]), near.read_exact(&mut block)).unwrap();
    (near, far)
}

/// Each connection keeps one session, which has carried small frames and large.
pub fn idle() -> Figures {
    const CONNECTIONS: usize = 10_000;
    runtime().block_on(async {
        let (small, large) = (Bytes::from(vec![7; 64]), Bytes::from(vec![7; 30_000]));
        let mut pipes = Vec::new();
        for _ in 0..CONNECTIONS / 2 {
            pipes.push(warm_pipe().await);
        }
        let mut kept = Vec::with_capacity(pipes.len());
        let ((), [_, live, _]) = measure(async {
            while let Some(pipe) = pipes.pop() {
                let (client, server) = pair(pipe).await;
                let (sender, receiver) = session(&client, &server).await;
                pump(&sender, &receiver, &small, 100).await;
                pump(&sender, &receiver, &large, 3).await;
                kept.push((client, server, sender, receiver));
            }
            tokio::time::sleep(Duration::from_millis(50)).await;
        })
        .await;
        vec![("idle_connection_bytes", live as f64 / CONNECTIONS as f64)]
    })
}

/// Each sender is a task with a session of its own, and the peer drops what it reads.
pub fn senders() -> Figures {
    const FRAMES: usize = 100_000;
    let payload = Bytes::from(vec![7; 1024]);
    let run = |senders: usize| {
        runtime().block_on(async {
            let (near, mut far) = sockets(&listener().await).await;
            far.write_all(crate::HEADER_AND_OPEN).await.unwrap();
            tokio::spawn(async move {
                let mut block = vec![0; 128 * 1024];
                while let Ok(1..) = far.read(&mut block).await {}
            });
            let connection = ConnectionOptions::new("bench").open(near).await.unwrap();
            let mut endpoints = Vec::new();
            for _ in 0..senders {
                let endpoint = connection.endpoint().unwrap();
                endpoint.send(Frame::new(BEGIN)).await.unwrap();
                endpoints.push(endpoint);
            }
            let (mut tasks, start) = (JoinSet::new(), Instant::now());
            for endpoint in endpoints {
                let payload = payload.clone();
                tasks.spawn(async move {
                    for _ in 0..FRAMES / senders {
                        endpoint.send(transfer(&payload)).await.unwrap();
                    }
                    endpoint
                });
            }
            let _endpoints = tasks.join_all().await;
            connection.flush().await.unwrap();
            start.elapsed()
        })
    };
    let [many, few] = interleave(11, [&|| run(10_000), &|| run(1_000)]).map(|t| t / FRAMES as f64);
    println!("a frame of 1 KiB: {many:.0} ns with 10,000 senders, {few:.0} ns with 1,000");
    vec![("senders_scaling", many / few)]
}

pub fn frames() -> Figures {
    vec![
        ("large_frames_ratio", ratio(60 * 1024, 1_000, "the bare socket", bare)),
        ("small_frames_ratio", ratio(64, 100_000, "length-delimited", length_delimited)),
    ]
}

/// Our rate over that of `rival`, with both ends of a loopback socket on one thread.
fn ratio(
    size: usize,
    count: usize,
    name: &str,
    rival: impl AsyncFn(&Bytes, usize) -> Duration,
) -> f64 {
    let (runtime, payload) = (runtime(), Bytes::from(vec![7; size]));
    let [ours, theirs] = interleave(
        41,
        [&|| runtime.block_on(through_endpoints(&payload, count)), &|| {
            runtime.block_on(rival(&payload, count))
        }],
    );
    let rate = |nanos: f64| (count * size) as f64 * 1e3 / nanos;
    println!(
        "frames of {size} B: {:.0} a second, {:.0} MB/s; {name} {:.0} MB/s",
        count as f64 * 1e9 / ours,
        rate(ours),
        rate(theirs)
    );
    theirs / ours
}

async fn through_endpoints(payload: &Bytes, count: usize) -> Duration {
    let (client, server) = pair(sockets(&listener().await).await).await;
    let ((sender, receiver), start) = (session(&client, &server).await, Instant::now());
    pump(&sender, &receiver, payload, count).await;
    start.elapsed()
}

/// As many bytes with no framing, in writes and reads of 128 KiB.
async fn bare(payload: &Bytes, count: usize) -> Duration {
    let (mut near, mut far) = sockets(&listener().await).await;
    let (out, mut back) = (vec![7; 128 * 1024], vec![0; 128 * 1024]);
    let blocks = (count * (OVERHEAD + payload.len())).div_ceil(out.len());
    let start = Instant::now();
    for _ in 0..blocks {
        tokio::try_join!(near.write_all(&out), far.read_exact(&mut back)).unwrap();
    }
    start.elapsed()
}

/// tokio-util's codec, flushed only when its buffer is full.
async fn length_delimited(payload: &Bytes, count: usize) -> Duration {
    let (near, far) = sockets(&listener().await).await;
    let mut sink = FramedWrite::new(near, LengthDelimitedCodec::new());
    let (mut stream, start) = (FramedRead::new(far, LengthDelimitedCodec::new()), Instant::now());
    let send = async {
        for _ in 0..count {
            sink.feed(payload.clone()).await.unwrap();
        }
        SinkExt::<Bytes>::flush(&mut sink).await.unwrap();
    };
    let receive = async {
        for _ in 0..count {
            stream.next().await.unwrap().unwrap();
        }
    };
    tokio::join!(send, receive);
    start.elapsed()
}
