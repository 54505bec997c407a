//! The numbers and promises of docs/connection.md that no other file holds to.

use std::time::Duration;

use amqp_sasl::connection::*;
use futures::FutureExt;
use tokio::{
    io::{AsyncWriteExt, duplex},
    time::{sleep, timeout},
};

use crate::{memory::LIVE, peer::*};

const KIB: usize = 1024;
const MIB: usize = 1024 * KIB;

/// A transfer that takes `size` bytes on the wire.
fn sized(channel: u8, size: usize) -> Vec<u8> {
    frame(channel, &[TRANSFER, &vec![0; size - 8 - TRANSFER.len()]].concat())
}

/// Writes `frames` until the peer is held back, and gives the bytes of those that were taken.
async fn taken(peer: &mut Peer, frames: impl Iterator<Item = Vec<u8>>) -> usize {
    let mut bytes = 0;
    for frame in frames {
        if timeout(SECOND, peer.write(&frame)).await.is_err() {
            break;
        }
        bytes += frame.len();
    }
    bytes
}

#[tokio::test(start_paused = true)]
async fn by_default_a_frame_may_take_64_kib_on_any_channel() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    for mut frame in [frame(255, &begin(None)), sized(255, 64 * KIB)] {
        frame[6] = 255;
        peer.write(&frame).await;
    }
    let endpoint = connection.accept().await.unwrap();
    assert_eq!(endpoint.incoming_channel(), Some(65535));
    peer.write(&sized(0, 64 * KIB + 1)).await;
    assert_eq!(peer.close().await.unwrap(), "amqp:connection:framing-error");
    assert_eq!(count(&endpoint, Duration::ZERO).await.0, 1);
}

#[tokio::test(start_paused = true)]
async fn a_peer_may_ask_for_an_idle_time_out_of_100_ms_or_of_what_is_set() {
    let lenient = options().min_peer_idle_timeout(10 * MILLISECOND);
    for (options, least) in [(options(), 100), (lenient, 10)] {
        for millis in [least - 1, least] {
            let (io, mut peer) = Peer::new();
            peer.write(&[HEADER, &frame(0, &open(&[NULL, NULL, &[0x52, millis]]))].concat()).await;
            assert_eq!(options.listen(io).await.is_ok(), millis == least, "{millis} ms");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_queue_takes_32_frames_or_32_kib_before_it_holds_up_other_sessions() {
    for (size, most) in [(2 * KIB, 32), (64, 512)] {
        for frames in [most, most + 1] {
            let (connection, mut peer) = Peer::opened(options(), &[]).await;
            peer.send(0, &begin(None)).await;
            let unread = connection.accept().await.unwrap();
            unread.recv().await.unwrap();
            peer.write(&[sized(0, size).repeat(frames), frame(1, &begin(None))].concat()).await;
            let other = timeout(SECOND, connection.accept()).await;
            assert_eq!(other.is_ok(), frames == most, "{frames} of {size}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn all_queues_together_take_4_mib_or_two_full_queues_or_what_is_set() {
    for (options, budget) in [
        (options().queue_size(16), 4 * MIB),
        (options().queue_size(64), 8 * MIB),
        (options().max_queued_bytes(MIB), MIB),
    ] {
        let (connection, mut peer) = Peer::opened(options, &[]).await;
        let mut unread = Vec::new();
        for channel in 0..20 {
            peer.send(channel, &begin(None)).await;
            unread.push(connection.accept().await.unwrap());
        }
        let bytes = taken(&mut peer, (0..200).map(|n| sized(n % 20, 64 * KIB))).await;
        assert!(bytes.abs_diff(budget) <= 128 * KIB, "{bytes} for {budget}");
    }
}

#[tokio::test(start_paused = true)]
async fn senders_wait_once_128_kib_are_queued_and_as_much_is_in_flight() {
    let (connection, _peer) = Peer::opened(options(), &[]).await;
    let endpoint = begun(&connection).await;
    endpoint.flush().await.unwrap();
    for expected in [128, 128, 0] {
        let mut sent = 0;
        while endpoint.send(transfer(KIB - 8 - TRANSFER.len())).now_or_never().is_some() {
            sent += 1;
        }
        assert_eq!(sent, expected);
        sleep(SECOND).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_reader_that_takes_frames_is_life_though_the_peer_takes_no_heartbeat() {
    let (connection, mut peer) = Peer::opened(options().idle_timeout(SECOND), &[]).await;
    let endpoint = begun(&connection).await;
    endpoint.send(transfer(9999)).await.unwrap();
    let flight = [frame(0, &begin(Some(0))), sized(0, 64).repeat(2000)].concat();
    timeout(MILLISECOND, peer.write(&flight)).await.unwrap_err();
    for _ in 0..20 {
        sleep(SECOND).await;
        endpoint.recv().await.unwrap();
    }
    assert_eq!(connection.monitor().state(), State::Opened);
    let closed = timeout(4 * SECOND, connection.monitor().closed()).await.unwrap();
    assert!(matches!(closed, Err(ConnectionError::IdleTimeout(_))), "{closed:?}");
}

#[tokio::test(start_paused = true)]
async fn while_we_close_a_reader_may_pause_for_less_than_a_second() {
    for (pause, gets_all) in [(900 * MILLISECOND, true), (1100 * MILLISECOND, false)] {
        let (connection, mut peer) = Peer::opened(options(), &[]).await;
        peer.send(0, &begin(None)).await;
        let endpoint = connection.accept().await.unwrap();
        tokio::spawn(async move {
            peer.close().await;
            peer.write(&[sized(0, 60_000).repeat(45), frame(0, CLOSE)].concat()).await;
        });
        let (_, (frames, error)) = tokio::join!(connection.close(), count(&endpoint, pause));
        let is_told = matches!(error, ConnectionError::FramesDropped);
        assert_eq!((frames == 45, is_told), (gets_all, !gets_all), "{frames}, {error}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_last_64_channels_are_taken_in_the_order_in_which_they_came_free() {
    let (connection, _peer) = Peer::opened(options().channel_max(63), &[]).await;
    let endpoints: Vec<_> = (0..64).map(|_| connection.endpoint().unwrap()).collect();
    for endpoint in endpoints.into_iter().rev() {
        drop(endpoint);
    }
    let endpoints: Vec<_> = (0..64).map(|_| connection.endpoint().unwrap()).collect();
    assert!(endpoints.iter().map(Endpoint::outgoing_channel).eq((0..64).rev()));
}

#[tokio::test(start_paused = true)]
async fn buffers_are_given_back_10_ms_after_the_last_byte() {
    let (_connection, mut peer) = Peer::opened(options(), &[]).await;
    // A frame that is not whole makes the connection take a buffer.
    peer.write(&sized(0, 60_000)[..9000]).await;
    sleep(8 * MILLISECOND).await;
    let busy = LIVE.get();
    sleep(4 * MILLISECOND).await;
    assert!(busy - LIVE.get() > 32 * 1024, "{busy} and then {}", LIVE.get());
}

#[test]
fn a_mirror_takes_on_the_locales() {
    let other = options().outgoing_locales(["de"]).incoming_locales(["fr"]);
    let mirror = options().mirror(other.get_open());
    let open = mirror.get_open();
    assert_eq!([open.outgoing_locales(), open.incoming_locales()], [["de"], ["fr"]]);
}

#[tokio::test(start_paused = true)]
async fn a_relay_holds_back_at_its_budget_and_two_outboxes_and_then_passes_all_on() {
    let (down, mut client) = Peer::opened(options().max_queued_bytes(MIB), &[]).await;
    let (up, mut broker) = Peer::opened(options(), &[]).await;
    tokio::spawn(relay(down, up));
    client.send(0, &begin(None)).await;
    let bytes = taken(&mut client, (0..999).map(|_| sized(0, 4 * KIB))).await;
    assert!((MIB..MIB + 4 * 128 * KIB + 64 * KIB).contains(&bytes), "{bytes}");
    for _ in 0..=bytes / (4 * KIB) {
        timeout(SECOND, broker.raw()).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_relay_tells_the_other_side_of_a_time_out() {
    let (down, mut client) = Peer::opened(options().idle_timeout(SECOND), &[]).await;
    let (up, mut broker) = Peer::opened(options(), &[]).await;
    let proxy = tokio::spawn(relay(down, up));
    assert_eq!(client.close().await.unwrap(), "amqp:resource-limit-exceeded");
    assert_eq!(broker.close().await.unwrap(), "amqp:connection:forced");
    assert!(matches!(proxy.await.unwrap(), Err(ConnectionError::IdleTimeout(_))));
}

#[tokio::test(start_paused = true)]
async fn once_one_side_is_over_the_other_has_its_own_time_out_to_take_the_rest() {
    for (pause, gets_all) in [(9 * SECOND, true), (11 * SECOND, false)] {
        let (down, mut client) = Peer::opened(options(), &[]).await;
        let (up, mut broker) = Peer::opened(options().timeout(10 * SECOND), &[]).await;
        tokio::spawn(relay(down, up));
        client.write(&[frame(0, &begin(None)), sized(0, 10_000).repeat(100)].concat()).await;
        drop(client);
        sleep(pause).await;
        assert_eq!(broker.transfers().await == 100, gets_all);
    }
}

#[tokio::test(start_paused = true)]
async fn a_relay_carries_131072_sessions_that_are_not_answered_and_no_more() {
    let (down, mut client) = Peer::opened(options(), &[]).await;
    let (io, mut broker) = duplex(64 * KIB);
    broker.write_all(&[HEADER, &frame(0, &open(&[]))].concat()).await.unwrap();
    tokio::spawn(relay(down, options().open(io).await.unwrap()));
    tokio::spawn(async move { tokio::io::copy(&mut broker, &mut tokio::io::sink()).await });
    let session = [frame(0, &begin(None)), frame(0, END)].concat();
    client.write(&session.repeat(131_072)).await;
    timeout(SECOND, client.raw()).await.unwrap_err();
    client.write(&session).await;
    assert_eq!(client.close().await.unwrap(), "amqp:resource-limit-exceeded");
}
