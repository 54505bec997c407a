//! What is left of a transport's speed under the stream and under the connection layer.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use amqp_sasl::connection::{ConnectionOptions, Frame};
use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, duplex},
    net::{TcpListener, TcpStream},
};

use crate::{Figures, batch, interleave, runtime, support::*};

pub fn passthrough() -> Figures {
    vec![("passthrough_ratio", ratio(64, 5_000).min(ratio(64 * 1024, 100)))]
}

/// These have no target, so they are only printed.
pub fn over_tcp() -> Figures {
    logins_over_tcp();
    frames_over_tcp(64, 50_000);
    frames_over_tcp(60 * 1024, 2_000);
    Vec::new()
}

/// Not generic: two copies of this loop are inlined differently, which outweighs what is measured.
async fn pump(
    from: &mut (dyn AsyncWrite + Unpin),
    to: &mut (dyn AsyncRead + Unpin),
    size: usize,
    count: usize,
) -> Duration {
    let (mut block, start) = (vec![7; size], Instant::now());
    for _ in 0..count {
        from.write_all(&block).await.unwrap();
        to.read_exact(&mut block).await.unwrap();
    }
    start.elapsed()
}

fn ratio(size: usize, count: usize) -> f64 {
    let runtime = runtime();
    let run = |wrapped: bool| {
        runtime.block_on(async {
            let ((near, far), connector, acceptor) =
                (duplex(size.max(256)), connector(), acceptor());
            let (mut near, mut far) =
                tokio::try_join!(connector.connect(near), acceptor.accept(far)).unwrap();
            let (from, to): (&mut (dyn AsyncWrite + Unpin), &mut (dyn AsyncRead + Unpin)) =
                match black_box(wrapped) {
                    true => (&mut near, &mut far),
                    false => (near.get_mut(), far.get_mut()),
                };
            pump(from, to, size, count).await
        })
    };
    let [ours, bare] = interleave(501, [&|| run(true), &|| run(false)]);
    println!(
        "passthrough of {size} B: {:.1} ns a write and read, bare {:.1} ns",
        ours / count as f64,
        bare / count as f64
    );
    bare / ours
}

async fn sockets(listener: &TcpListener) -> (TcpStream, TcpStream) {
    let (near, (far, _)) =
        tokio::try_join!(TcpStream::connect(listener.local_addr().unwrap()), listener.accept())
            .unwrap();
    near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
    (near, far)
}

async fn listener() -> TcpListener {
    TcpListener::bind("127.0.0.1:0").await.unwrap()
}

fn logins_over_tcp() {
    const COUNT: usize = 200;
    let (connector, acceptor) = (connector(), acceptor());
    let run = |log_in: bool| {
        let mut shared = None;
        batch(COUNT, async || {
            if shared.is_none() {
                shared = Some(listener().await);
            }
            let (near, far) = sockets(shared.as_ref().unwrap()).await;
            if log_in {
                tokio::try_join!(connector.connect(near), acceptor.accept(far)).unwrap();
            }
        })
    };
    let [ours, bare] =
        interleave(11, [&|| run(true), &|| run(false)]).map(|nanos| COUNT as f64 * 1e9 / nanos);
    println!("loopback TCP: {ours:.0} logins a second, {bare:.0} bare connections");
}

fn frames_over_tcp(size: usize, count: usize) {
    const BEGIN: &[u8] = b"\0\x53\x11\xc0\x05\x04\x40\x43\x43\x43";
    const TRANSFER: &[u8] = b"\0\x53\x14\xc0\x02\x01\x43";

    let (runtime, payload) = (runtime(), Bytes::from(vec![7; size]));
    let ours = async || {
        let ((near, far), options) =
            (sockets(&listener().await).await, ConnectionOptions::new("x"));
        let (client, server) = tokio::try_join!(options.open(near), options.listen(far)).unwrap();
        let sender = client.endpoint().unwrap();
        sender.send(Frame::new(BEGIN)).await.unwrap();
        let (receiver, start) = (server.accept().await.unwrap(), Instant::now());
        let send = async {
            for _ in 0..count {
                sender.send(Frame::new(TRANSFER).with_payload(payload.clone())).await.unwrap();
            }
        };
        let receive = async {
            for _ in 0..=count {
                receiver.recv().await.unwrap();
            }
        };
        tokio::join!(send, receive);
        start.elapsed()
    };
    // The same bytes with no framing, in writes of 128 KiB.
    let bare = async || {
        let (mut near, mut far) = sockets(&listener().await).await;
        let (out, mut back) = (vec![7; 128 * 1024], vec![0; 128 * 1024]);
        let (blocks, start) =
            ((count * (8 + TRANSFER.len() + size)).div_ceil(out.len()), Instant::now());
        for _ in 0..blocks {
            tokio::try_join!(near.write_all(&out), far.read_exact(&mut back)).unwrap();
        }
        start.elapsed()
    };
    let [ours, bare] = interleave(11, [&|| runtime.block_on(ours()), &|| runtime.block_on(bare())]);
    let rate = |nanos: f64| (count * size) as f64 * 1e3 / nanos;
    println!(
        "frames of {size} B: {:.0} a second, {:.0} MB/s; bare socket {:.0} MB/s",
        count as f64 * 1e9 / ours,
        rate(ours),
        rate(bare)
    );
}
