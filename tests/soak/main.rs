//! Many bad clients on loopback, while good ones log in. Linux only.

#[path = "../../benches/support/heap.rs"]
mod heap;

mod acceptor;
mod listener;

/// Heap and descriptors are counted for the whole process.
static ALONE: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// A header, and the start of a frame of 256 bytes.
const TRICKLE: &[u8] = b"AMQP\x03\x01\0\0\0\0\x01\0\x02\x01\0\0\0\x53\x41\xc0";
