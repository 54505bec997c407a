//! What a peer can make a handshake allocate. One test, because the counters are global.

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    mechanism::{Anonymous, AnonymousServer},
};
use proptest::{prelude::*, strategy::ValueTree, test_runner::TestRunner};
use tokio::io::{join, sink};

#[path = "../benches/support/heap.rs"]
mod heap;

#[tokio::test]
async fn memory_follows_the_bytes_received_and_stays_within_the_frame_limit() {
    const LIMIT: usize = 32 * 1024;
    let connector = SaslConnector::new(Anonymous::new()).max_frame_size(LIMIT);
    let acceptor = SaslAcceptor::new(AnonymousServer::new()).max_frame_size(LIMIT);

    // An offer of ever so many empty names, under any size field, cut off anywhere.
    let cases = (prop_oneof![30..LIMIT + 9, Just(LIMIT), 30..u32::MAX as usize], 0..2 * LIMIT);
    let mut runner = TestRunner::deterministic();
    for _ in 0..200 {
        let (size, sent) = cases.new_tree(&mut runner).unwrap().current();
        let word = |less: usize| ((size - less) as u32).to_be_bytes();
        let head = [
            &b"AMQP\x03\x01\0\0"[..],
            &word(0),
            b"\x02\x01\0\0\0\x53\x40\xd0",
            &word(16),
            b"\0\0\0\x01\xf0",
            &word(25),
            &word(30),
            b"\xa3",
        ];
        let bytes = [head.concat(), vec![0; sent]].concat();
        let both = async {
            connector.connect(join(&bytes[..], sink())).await.unwrap_err().to_string();
            acceptor.accept(join(&bytes[..], sink())).await.unwrap_err().to_string();
        };
        let ((), [_, _, peak]) = heap::measure(both).await;
        // While the buffer grows, the old one and the new one exist together.
        let bound = if size > LIMIT { 0 } else { (3 * sent).min(2 * LIMIT) };
        assert!(peak as usize <= bound + 4096, "{peak} bytes for {sent} of {size}");
    }
}
