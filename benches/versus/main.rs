//! Runs this crate and fe2o3-amqp on the same work, and ends with one `name=value` line a figure.
//! docs/performance.md gives the method.

use std::time::{Duration, Instant};

use tokio::{
    net::{TcpListener, TcpStream},
    runtime::{Builder, Runtime},
};

#[path = "../support/heap.rs"]
mod heap;
#[path = "../support/mod.rs"]
mod support;

mod connection;
mod cpu;
mod first_dial;
mod listener;
mod memory;
mod relay;
mod round_trips;
mod stack;
mod store;
mod throughput;
mod websocket;

const HEADER_AND_OPEN: &[u8] = b"AMQP\0\x01\0\0\0\0\0\x11\x02\0\0\0\0\x53\x10\xc0\x04\x01\xa1\x01x";

type Figures = Vec<(&'static str, f64)>;

fn main() {
    let parts: &[(_, fn() -> Figures)] = &[
        ("plain", cpu::plain),
        ("accept", cpu::accept),
        ("scram", cpu::scram),
        ("scaling", cpu::scaling),
        ("passthrough", throughput::passthrough),
        ("tcp", throughput::logins_over_tcp),
        ("websocket", websocket::ratio),
        ("open", stack::opens),
        ("storm", listener::storm),
        ("guesses", listener::guesses),
        ("store", store::repeat),
        ("first_dial", first_dial::stall),
        ("redial", stack::redial),
        ("frames", connection::frames),
        ("senders", connection::senders),
        ("relay", relay::ratios),
        ("idle", connection::idle),
        ("memory", memory::all),
        // Last, because pausing Tokio's clock once makes reading it slower for good.
        ("round_trips", round_trips::all),
    ];
    let wanted: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let figures: Figures = parts
        .iter()
        .filter(|(name, _)| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
        .flat_map(|(_, part)| part())
        .collect();
    println!();
    for (name, value) in figures {
        println!("{name}={}", (value * 100.0).round() / 100.0);
    }
}

fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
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

/// Runs the contestants in turn, many times over, and gives each one's median in nanoseconds.
fn interleave<const N: usize>(rounds: usize, contestants: [&dyn Fn() -> Duration; N]) -> [f64; N] {
    let samples: Vec<_> = (0..rounds).map(|_| contestants.map(|contestant| contestant())).collect();
    std::array::from_fn(|i| {
        let mut times: Vec<_> = samples.iter().map(|sample| sample[i]).collect();
        times.sort();
        times[rounds / 2].as_nanos() as f64
    })
}

/// Times `count` runs of `work` on a new runtime. What they return is dropped off the clock.
fn batch<T>(count: usize, mut work: impl AsyncFnMut() -> T) -> Duration {
    runtime().block_on(async {
        let mut outputs = Vec::with_capacity(count + 1);
        outputs.push(work().await);
        let start = Instant::now();
        for _ in 0..count {
            outputs.push(work().await);
        }
        start.elapsed()
    })
}
