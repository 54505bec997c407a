//! The processor time of a relay, against that of a proxy which only copies bytes.

use std::{
    io::{Read, Write},
    net, thread,
    time::Duration,
};

use amqp_sasl::connection::{ConnectionOptions, relay};
use tokio::{io::copy_bidirectional_with_sizes, net::TcpStream, task::spawn_blocking};

use crate::{
    Figures, HEADER_AND_OPEN,
    connection::{BEGIN, TRANSFER},
    interleave, listener, runtime, sockets,
};

pub fn ratios() -> Figures {
    let copy = async |mut down, mut up| {
        let _ = copy_bidirectional_with_sizes(&mut down, &mut up, 1 << 17, 1 << 17).await;
    };
    let ours = async |down, up| {
        let options = ConnectionOptions::new("bench");
        let (down, up) = tokio::try_join!(options.listen(down), options.open(up)).unwrap();
        let _ = relay(down, up).await;
    };
    let ratio = |size| {
        let [copy, ours] = interleave(7, [&|| cost(size, copy), &|| cost(size, ours)]);
        println!(
            "300 MB in frames of {size} B: {:.0} ms, copying {:.0} ms",
            ours / 1e6,
            copy / 1e6
        );
        copy / ours
    };
    vec![("relay_small_ratio", ratio(1024)), ("relay_large_ratio", ratio(60 * 1024))]
}

fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 8).to_be_bytes()[..], &[2, 0, 0, 0], body].concat()
}

/// The two peers have threads of their own, whose time does not count.
fn cost(size: usize, proxy: impl AsyncFn(TcpStream, TcpStream)) -> Duration {
    let megabyte = frame(&[TRANSFER, &vec![7; size]].concat()).repeat(1_000_000 / size);
    let mut missing = 300 * megabyte.len();
    runtime().block_on(async {
        let listener = listener().await;
        let ((client, down), (up, broker)) = (sockets(&listener).await, sockets(&listener).await);
        let (mut client, mut broker) = (opened(client), opened(broker));
        let sender = thread::spawn(move || {
            client.write_all(&frame(BEGIN)).unwrap();
            for _ in 0..300 {
                // The receiver counts the opening too, and so may leave just before the end.
                let _ = client.write_all(&megabyte);
            }
            client
        });
        let receiver = spawn_blocking(move || {
            let mut block = vec![0; 1 << 18];
            while missing > 0 {
                let count = broker.read(&mut block).unwrap();
                assert!(count > 0, "the proxy hung up");
                missing = missing.saturating_sub(count);
            }
            broker
        });
        let start = processor_time();
        tokio::select! {
            broker = receiver => drop((broker.unwrap(), sender)),
            () = proxy(down, up) => panic!("the proxy ended"),
        }
        processor_time() - start
    })
}

fn opened(tcp: TcpStream) -> net::TcpStream {
    let mut tcp = tcp.into_std().unwrap();
    tcp.set_nonblocking(false).and(tcp.write_all(HEADER_AND_OPEN)).unwrap();
    tcp
}

/// Of this thread, on Linux.
fn processor_time() -> Duration {
    let stat = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap();
    Duration::from_nanos(stat.split(' ').next().unwrap().parse().unwrap())
}
