//! Each rule that a peer can break, and the condition that we close with.

use amqp_sasl::connection::{ConnectionError, State};
use proptest::{collection::vec, prelude::*, sample::select};

use tokio::io::AsyncWriteExt;

use crate::{peer::*, values::seeded};

const FRAMING: &str = "amqp:connection:framing-error";

#[tokio::test(start_paused = true)]
async fn before_open_we_send_our_open_and_then_the_error() {
    let cases = [
        (frame(0, &[open(&[]), vec![0; 512]].concat()), FRAMING),
        (frame(1, b""), FRAMING),
        (frame(1, &open(&[])), "amqp:not-allowed"),
        (frame(0, &begin(None)), "amqp:illegal-state"),
        (frame(0, CLOSE), "amqp:illegal-state"),
        (frame(0, &list(0x10, &[NULL])), "amqp:invalid-field"),
        (frame(0, &open(&[b"\x70\0\0\x01\xff"])), "amqp:invalid-field"),
        (frame(0, &open(&[b"\xa1\x01x"])), "amqp:invalid-field"),
        (frame(0, &open(&[NULL, NULL, b"\x52\x01"])), "amqp:invalid-field"),
    ];
    for (bytes, condition) in cases {
        let (io, mut peer) = Peer::new();
        peer.write(&[HEADER, &bytes].concat()).await;
        peer.0.shutdown().await.unwrap();
        assert!(
            matches!(options().strict(true).listen(io).await, Err(ConnectionError::Violation(e)) if e.condition() == condition)
        );
        peer.header_and_open().await;
        assert_eq!((peer.close().await.unwrap(), peer.rest().await), (condition.into(), vec![]));
    }
}

#[tokio::test(start_paused = true)]
async fn after_open_we_close_with_the_error_and_discard_until_the_peers_close() {
    let cases = [
        (frame(0, &[0; 1000]), FRAMING),
        (frame(4, b""), FRAMING),
        (frame(0, &open(&[])), "amqp:illegal-state"),
        (frame(0, NULL), "amqp:internal-error"),
        (b"\0\0\0\x08\x01\0\0\0".to_vec(), "amqp:internal-error"),
        (frame(0, DETACH), "amqp:not-allowed"),
        (frame(0, &begin(Some(2))), "amqp:not-allowed"),
        ([frame(0, &begin(Some(0))), frame(1, &begin(Some(0)))].concat(), "amqp:not-allowed"),
        (frame(0, &begin(Some(0))).repeat(2), "amqp:not-allowed"),
        (frame(1, &begin(None)), "amqp:resource-limit-exceeded"),
    ];
    for (bytes, condition) in cases {
        let options = options().max_frame_size(999).channel_max(3);
        let (connection, mut peer) = Peer::opened(options, &[NULL, b"\x60\0\0"]).await;
        let _only_channel = connection.endpoint().unwrap();
        peer.write(&bytes).await;
        assert_eq!(
            (peer.close().await.unwrap(), connection.monitor().state()),
            (condition.into(), State::Discarding)
        );
        peer.write(&[frame(9, DETACH), frame(0, &open(&[])), frame(0, CLOSE)].concat()).await;
        assert!(
            matches!(connection.monitor().closed().await, Err(ConnectionError::Violation(e)) if e.condition() == condition)
        );
        assert_eq!(peer.rest().await, b"");
        // After a broken frame header the peer's close cannot be found.
        assert_eq!(connection.monitor().state() == State::End, bytes[4] == 2);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn whatever_the_peer_sends_the_connection_ends_without_a_panic(
        frames in vec((0..3_u8, prop_oneof![
            9 => select(vec![begin(None), begin(Some(0)), begin(Some(1)), END.into(), DETACH.into(), vec![]]),
            1 => select(vec![open(&[]), CLOSE.into()]),
            1 => vec(any::<u8>(), 1..9).prop_map(|fields| list(0x18, &[&fields])),
        ]), 0..12),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let ending = runtime.block_on(async {
            let (connection, mut peer) = Peer::opened(options().queue_size(1), &[]).await;
            let endpoint = connection.endpoint().unwrap();
            for (channel, body) in frames {
                peer.0.write_all(&frame(channel, &body)).await.ok();
                tokio::time::timeout(std::time::Duration::from_millis(1), connection.accept()).await.ok();
            }
            drop(endpoint);
            connection.close().await
        });
        // A panic in the task shows as its cancellation.
        prop_assert!(ending.is_ok() || !ending.unwrap_err().to_string().contains("cancelled"));
    }
}
