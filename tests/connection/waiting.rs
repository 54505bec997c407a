//! Waiting is fair and bounded.

use std::{
    future::poll_fn,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use amqp_sasl::connection::*;
use futures::{FutureExt, future::join_all};
use tokio::{
    io::AsyncWriteExt,
    time::{Instant, sleep, timeout},
};

use crate::peer::*;

fn impatient() -> ConnectionOptions {
    options().idle_timeout(SECOND)
}

async fn send_for_ever(endpoint: &Endpoint, size: usize) -> ConnectionError {
    loop {
        if let Err(error) = endpoint.send(transfer(size)).await {
            return error;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn senders_take_turns() {
    for size in [10, 1000, 60_000] {
        let (connection, mut peer) = Peer::opened(options(), &[]).await;
        for _ in 0..8 {
            let endpoint = begun(&connection).await;
            tokio::spawn(async move { send_for_ever(&endpoint, size).await });
        }
        // The first sender has had the room to itself.
        for _ in 0..20 + 140_000 / (size + 15) {
            peer.raw().await;
        }
        let mut counts = [0; 8];
        for _ in 0..400 {
            counts[usize::from(peer.raw().await.0)] += 1;
        }
        assert!(counts.iter().all(|count| (48..=52).contains(count)), "{size}: {counts:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_waiting_sender_is_woken_once_and_in_its_turn() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let polls = Arc::new(AtomicUsize::new(0));
    let mut endpoints = Vec::new();
    for _ in 0..300 {
        endpoints.push(begun(&connection).await);
        peer.raw().await;
    }
    let senders = endpoints.into_iter().map(|endpoint| {
        let polls = polls.clone();
        tokio::spawn(async move {
            let mut send = endpoint.send(transfer(20_000)).boxed();
            let counted = poll_fn(|cx| {
                polls.fetch_add(1, Relaxed);
                send.poll_unpin(cx)
            });
            counted.await.unwrap();
            drop(send);
            endpoint
        })
    });
    let read = async {
        for channel in 0..300 {
            assert_eq!(peer.raw().await.0, channel);
        }
    };
    tokio::join!(join_all(senders), read);
    assert!(polls.load(Relaxed) <= 600, "{polls:?}");
}

#[tokio::test(start_paused = true)]
async fn a_sender_that_is_cancelled_or_no_longer_polled_holds_up_no_other() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let endpoint = begun(&connection).await;
    let mut queued = 0;
    while timeout(SECOND, endpoint.send(transfer(60_000))).await.is_ok() {
        queued += 1;
    }
    let mut parked: Vec<_> = (0..20).map(|_| endpoint.send(transfer(65_536)).boxed()).collect();
    assert!(parked.iter_mut().all(|send| send.now_or_never().is_none()));
    let send = async {
        for _ in 0..9 {
            endpoint.send(transfer(60_000)).await.unwrap();
        }
        connection.close().await.unwrap_err();
    };
    assert_eq!(tokio::join!(send, peer.transfers()).1, queued + 9);
}

#[tokio::test(start_paused = true)]
async fn room_that_was_set_aside_and_never_used_goes_to_a_later_sender() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let endpoint = begun(&connection).await;
    let mut parked: Vec<_> = (0..9).map(|_| endpoint.send(transfer(65_536)).boxed()).collect();
    parked.retain_mut(|send| send.now_or_never().is_none());
    tokio::spawn(async move { peer.rest().await });
    sleep(MINUTE).await;
    timeout(SECOND, endpoint.send(transfer(1))).await.unwrap().unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_sender_with_no_cooperative_budget_left_is_woken() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let endpoint = begun(&connection).await;
    tokio::spawn(async move { peer.rest().await });
    for _ in 0..20 {
        while tokio::task::coop::consume_budget().now_or_never().is_some() {}
        timeout(SECOND, endpoint.send(transfer(60_000))).await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn our_own_heartbeats_are_no_sign_of_life_while_we_can_hear_the_peer() {
    let (connection, mut peer) = Peer::opened(impatient(), &[NULL, NULL, b"\x52\xc8"]).await;
    let transfers = frame(0, &[TRANSFER, &[0; 1000]].concat()).repeat(40);
    peer.write(&[frame(0, &begin(None)), transfers].concat()).await;
    let endpoint = connection.accept().await.unwrap();
    timeout(4 * SECOND, connection.monitor().closed()).await.unwrap().unwrap_err();
    assert!(matches!(count(&endpoint, SECOND).await, (40, ConnectionError::IdleTimeout(_))));
}

#[tokio::test(start_paused = true)]
async fn waiting_senders_learn_of_the_end() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    let endpoint = begun(&connection).await;
    let senders = join_all((0..9).map(|_| send_for_ever(&endpoint, 60_000)));
    let close = async {
        sleep(SECOND).await;
        peer.write(&close_with(&[FORCED])).await;
    };
    let (errors, ()) = timeout(2 * SECOND, async { tokio::join!(senders, close) }).await.unwrap();
    assert!(errors.iter().all(|error| matches!(error, ConnectionError::Peer(_))));
}

#[tokio::test(start_paused = true)]
async fn two_ends_that_both_stop_reading_time_out() {
    let (client, server) = pair(&impatient()).await;
    let ((near, far), start) = (session(&client, &server).await, Instant::now());
    let errors = join_all([send_for_ever(&near, 4000), send_for_ever(&far, 4000)]).await;
    for error in errors {
        assert!(matches!(error, ConnectionError::IdleTimeout(_)), "{error}");
        assert!(error.to_string().contains("nothing moved"));
    }
    assert_eq!(start.elapsed().as_secs(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_slow_reader_is_no_reason_for_either_end_to_time_out() {
    let (client, server) = pair(&impatient()).await;
    let (near, far) = session(&client, &server).await;
    let read = async {
        for _ in 0..200 {
            sleep(MINUTE).await;
            far.recv().await.unwrap();
        }
    };
    tokio::select! {
        error = send_for_ever(&near, 4000) => panic!("{error}"),
        () = read => assert_eq!(server.monitor().state(), State::Opened),
    }
}

#[tokio::test(start_paused = true)]
async fn a_full_queue_does_not_hide_a_peer_that_has_gone() {
    for (size, hangs_up) in [(1000, false), (1000, true), (9, false), (9, true)] {
        let (connection, mut peer) = Peer::opened(impatient(), &[]).await;
        let transfers = frame(0, &[TRANSFER, &vec![0; size]].concat()).repeat(200);
        let flight = [frame(0, &begin(None)), transfers].concat();
        let (_endpoint, _) =
            tokio::join!(connection.accept(), timeout(SECOND, peer.0.write_all(&flight)));
        let _silent = (!hangs_up).then_some(peer);
        let error = timeout(9 * MINUTE, connection.monitor().closed()).await.unwrap().unwrap_err();
        assert_eq!(matches!(error, ConnectionError::IdleTimeout(_)), !hangs_up, "{error}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_bytes_of_a_slow_frame_count_as_life() {
    let (connection, mut peer) = Peer::opened(impatient(), &[]).await;
    for byte in frame(0, &begin(None)) {
        sleep(SECOND).await;
        peer.write(&[byte]).await;
    }
    connection.accept().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn sessions_that_nobody_accepts_are_turned_away_after_the_time_out() {
    let busy = [frame(1, &begin(None)), frame(1, &[TRANSFER, &[0; 1000]].concat()).repeat(200)];
    let many: Vec<_> = (1..=200).map(|channel| frame(channel, &begin(None))).collect();
    for (flight, turned_away) in [(busy.concat(), 1), (many.concat(), 200 - 32)] {
        let (connection, mut peer) = Peer::opened(options(), &[]).await;
        let (endpoint, start) = (begun(&connection).await, Instant::now());
        peer.raw().await;
        peer.write(&[flight, frame(0, &begin(Some(0)))].concat()).await;
        endpoint.recv().await.unwrap();
        assert_eq!(start.elapsed().as_secs(), 30);
        for _ in 0..turned_away {
            assert!(matches!(peer.next().await.1, Performative::Begin(_)));
            assert!(matches!(peer.next().await.1, Performative::End(end) if end.error.is_some()));
        }
        timeout(MINUTE, peer.raw()).await.unwrap_err();
    }
}

#[tokio::test(start_paused = true)]
async fn a_server_that_accepts_slowly_loses_no_session() {
    let (connection, mut peer) = Peer::opened(options().queue_size(2), &[]).await;
    for channel in 0..50 {
        peer.send(channel, &begin(None)).await;
    }
    for channel in 0..50 {
        sleep(20 * SECOND).await;
        assert_eq!(connection.accept().await.unwrap().incoming_channel(), Some(channel));
    }
}

#[tokio::test(start_paused = true)]
async fn sessions_that_nobody_accepts_do_not_hide_a_hang_up() {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    for channel in 0..99 {
        peer.send(channel, &begin(None)).await;
    }
    drop(peer);
    timeout(SECOND, connection.monitor().closed()).await.unwrap().unwrap_err();
}

#[tokio::test(flavor = "multi_thread", worker_threads = 4)]
async fn on_many_threads_no_sender_or_reader_misses_its_wake_up() {
    let (client, server) = pair(&options().queue_size(1)).await;
    let mut tasks = Vec::new();
    for size in [4, 4, 500, 500, 3000, 20_000] {
        let (near, far) = session(&client, &server).await;
        tasks.push(tokio::spawn(async move {
            for n in 0..500_u32 {
                let payload = n.to_be_bytes().repeat(size / 4);
                near.send(Frame::new(TRANSFER).with_payload(payload)).await.unwrap();
            }
            near.flush().await.unwrap();
        }));
        tasks.push(tokio::spawn(async move {
            for n in 0..500_u32 {
                assert!(far.recv().await.unwrap().unwrap().payload().ends_with(&n.to_be_bytes()));
            }
        }));
    }
    futures::future::try_join_all(tasks).await.unwrap();
    client.close().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_idle_time_out_also_ends_a_close_that_has_stopped_moving() {
    for peer_closes in [false, true] {
        let (connection, mut peer) = Peer::opened(impatient().timeout(Duration::MAX), &[]).await;
        let endpoint = begun(&connection).await;
        for _ in 0..100 {
            endpoint.send(transfer(1000)).await.unwrap();
        }
        if peer_closes {
            peer.send(0, CLOSE).await;
        }
        let start = Instant::now();
        let read_some = async {
            for _ in 0..50 {
                sleep(SECOND).await;
                peer.raw().await;
            }
        };
        let (closed, ()) = tokio::join!(connection.close(), read_some);
        assert!(matches!(closed, Err(ConnectionError::IdleTimeout(_))), "{closed:?}");
        assert_eq!(start.elapsed().as_secs(), 52);
    }
}
