#![no_main]

use amqp_sasl_fuzz::{PAIRS, SECRET, assert_printable, block_on};
use tokio::io::{join, sink};

libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    PAIRS.with(|pairs| {
        let ((connector, acceptor, [near, far]), bytes) =
            (&pairs[usize::from(input.0) % pairs.len()], input.1);
        match block_on(connector(SECRET).connect_with(join(bytes, sink()), near.clone())) {
            Ok(_) => assert!(!acceptor.get_mechanisms().any(|name| name.starts_with("SCRAM"))),
            Err(error) => assert_printable(error),
        }
        assert_printable(
            block_on(acceptor.accept_with(join(bytes, sink()), far.clone())).unwrap_err(),
        );
    });
});
