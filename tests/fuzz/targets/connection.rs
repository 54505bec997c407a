#![no_main]

use std::io::Cursor;

use amqp_sasl::connection::ConnectionOptions;
use tokio::io::{join, sink};

// libFuzzer aborts on a panic, even on one in the connection's task.
libfuzzer_sys::fuzz_target!(|input: (bool, &[u8])| {
    let io = join(Cursor::new([b"AMQP\0\x01\0\0", input.1].concat()), sink());
    let options = ConnectionOptions::new("fuzz").queue_size(1).channel_max(3);
    let result = amqp_sasl_fuzz::block_on(async {
        let connection = if input.0 { options.listen(io).await } else { options.start(io) }?;
        let _ours = connection.endpoint();
        let accept_all = async { while connection.accept().await.is_ok() {} };
        let _ = tokio::time::timeout(std::time::Duration::from_secs(1), accept_all).await;
        connection.close().await
    });
    result.unwrap_or_else(amqp_sasl_fuzz::assert_printable);
});
