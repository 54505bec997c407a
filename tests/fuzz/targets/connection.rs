#![no_main]

use std::{io::Cursor, time::Duration};

use amqp_sasl::connection::{Connection, ConnectionError, ConnectionOptions, relay};
use tokio::io::{AsyncRead, AsyncWrite, join, sink};

// libFuzzer aborts on a panic, even on one in the connection's task.
libfuzzer_sys::fuzz_target!(|input: (u8, &[u8], &[u8])| {
    let (mode, first, second) = input;
    let options = ConnectionOptions::new("fuzz").queue_size(1).channel_max(3);
    let options = options.defer_close(mode & 4 != 0);
    let result = amqp_sasl_fuzz::block_on(async {
        match mode % 4 {
            0 => serve(options.listen(peer(first)).await?).await,
            1 => serve(options.start(peer(first))?).await,
            _ => {
                let client = options.read_open(peer(first)).await?;
                let broker = options.clone().mirror(client.peer_open()).open(peer(second)).await?;
                relay(client.answer(&options.mirror(&*broker.opened().await?))?, broker).await
            }
        }
    });
    result.unwrap_or_else(amqp_sasl_fuzz::assert_printable);
});

fn peer(frames: &[u8]) -> impl AsyncRead + AsyncWrite + Send + Unpin + use<> {
    join(Cursor::new([b"AMQP\0\x01\0\0", frames].concat()), sink())
}

async fn serve(connection: Connection) -> Result<(), ConnectionError> {
    let _ours = connection.endpoint();
    let accept_all = async { while connection.accept().await.is_ok() {} };
    let _ = tokio::time::timeout(Duration::from_secs(1), accept_all).await;
    connection.close().await
}
