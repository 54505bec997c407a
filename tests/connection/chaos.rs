//! Two ends that do as they like, over a pipe that does too, or through a relay.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    io::ErrorKind,
    pin::pin,
    rc::Rc,
};

use amqp_sasl::connection::*;
use futures::{
    StreamExt,
    future::{Either, OptionFuture, join_all, select},
    stream::FuturesUnordered,
};
use tokio::time::{sleep, timeout};

use crate::{
    peer::*,
    pipe::{Lane, pipe},
    seeded_rng::SeededRng,
};

/// A session's name, and the side that sends.
type Stream = (u8, usize);

struct World {
    rng: SeededRng,
    /// What each side writes to, and then what a relay writes to for each.
    lanes: Vec<Lane>,
    next_number: Cell<u32>,
    /// The numbers of the frames for which `send` gave `Ok`.
    sent: RefCell<BTreeMap<Stream, Vec<u32>>>,
    received: RefCell<BTreeMap<Stream, Vec<u32>>>,
    /// Streams whose reader came to the end, and was told of nothing amiss.
    whole: RefCell<Vec<Stream>>,
    /// The sessions that each side began, and those that it accepted.
    begun: [Cell<usize>; 2],
    accepted: [Cell<usize>; 2],
    accepted_all: [Cell<bool>; 2],
    seen: RefCell<BTreeSet<String>>,
}

impl World {
    fn note<T>(&self, call: &str, result: &Result<T, ConnectionError>) {
        let outcome = result.as_ref().map_or_else(|error| format!("{error:?}"), |_| "Ok".into());
        assert!(!outcome.contains("cancelled") && !outcome.contains("Violation"), "{outcome}");
        self.seen.borrow_mut().insert(format!("{call} {}", outcome.split('(').next().unwrap()));
    }

    fn sent_by(&self, side: usize) -> Vec<u32> {
        let sent = self.sent.borrow();
        sent.iter().filter(|(stream, _)| stream.1 == side).flat_map(|(_, n)| n.clone()).collect()
    }

    fn assert_flushed(&self, side: usize, numbers: &[u32]) {
        let mut flushed = BTreeSet::new();
        self.lanes[side].change(|lane| {
            let mut rest = lane.written.get(8..lane.flushed).unwrap_or_default();
            while let Some(size) = rest.first_chunk() {
                let frame = rest.split_off(..u32::from_be_bytes(*size) as usize).unwrap();
                flushed.extend(frame[8..].strip_prefix(TRANSFER).map(number));
            }
        });
        assert!(numbers.iter().all(|n| flushed.contains(n)), "Ok, with frames unwritten");
    }

    /// Returns false if the connection takes no more.
    async fn send(&self, endpoint: &Endpoint, stream: Stream, size: usize) -> bool {
        let number = self.next_number.replace(self.next_number.get() + 1);
        let payload = [&number.to_be_bytes()[..], &vec![0; size]].concat();
        let send = endpoint.send(Frame::new(TRANSFER).with_payload(payload));
        let result = if self.rng.one_in(8) {
            let Ok(result) = timeout(self.rng.millis(&[1, 20]), send).await else { return true };
            result
        } else {
            send.await
        };
        self.note("send", &result);
        if result.is_ok() {
            self.sent.borrow_mut().entry(stream).or_default().push(number);
        }
        result.is_ok()
    }

    async fn write(&self, endpoint: &Endpoint, stream: Stream) {
        let (size, pause) = (self.rng.pick(&[9, 3000, 60_000]), self.rng.pick(&[3, 50, 999]));
        for _ in 0..self.rng.below(90) {
            if !self.send(endpoint, stream, self.rng.below(size)).await {
                break;
            }
            if self.rng.one_in(pause) {
                sleep(self.rng.millis(&[9, 300])).await;
            }
            if self.rng.one_in(40) {
                let (numbers, result) = (self.sent_by(stream.1), endpoint.flush().await);
                self.note("flush", &result);
                if result.is_ok() {
                    self.assert_flushed(stream.1, &numbers);
                }
            }
        }
    }

    async fn read(&self, endpoint: &Endpoint, (session, side): Stream) {
        let (stream, pause) = ((session, 1 - side), self.rng.pick(&[1, 9, 99, 1500]));
        let mut answers = self.rng.pick(&[0, 0, 60]);
        for _ in 0..self.rng.pick(&[9, usize::MAX, usize::MAX, usize::MAX]) {
            let result = loop {
                if let Ok(result) = timeout(self.rng.millis(&[9, 9999]), endpoint.recv()).await {
                    break result;
                }
            };
            self.note("recv", &result);
            let frame = match result {
                Ok(Some(frame)) => frame,
                Ok(None) | Err(ConnectionError::Closed) => {
                    return self.whole.borrow_mut().push(stream);
                }
                Err(_) => return,
            };
            if frame.performative() == TRANSFER {
                self.received.borrow_mut().entry(stream).or_default().push(number(frame.payload()));
            }
            // Two readers that send can each wait for the other.
            if answers > 0 {
                answers -= 1;
                self.send(endpoint, (session, side), 30_000).await;
            }
            sleep(self.rng.millis(&[pause])).await;
        }
    }

    /// Runs one end of a session, and drops `busy` when it has no more to write.
    async fn session(&self, endpoint: Endpoint, stream: Stream, busy: Rc<()>) {
        let write = async {
            self.write(&endpoint, stream).await;
            drop(busy);
        };
        let write = pin!(write);
        let read = pin!(self.read(&endpoint, stream));
        // A reader that leaves takes the endpoint with it, or it would hold up the rest for good.
        if let Either::Right((_, read)) = select(read, write).await {
            read.await;
        }
    }

    async fn side(&self, connection: Connection, side: usize) {
        let (monitor, busy) = (connection.monitor(), Rc::new(()));
        let mut ours = Vec::new();
        for n in 0..self.rng.below(3) {
            let name = (10 * side + n) as u8;
            let Ok(endpoint) = connection.endpoint() else { break };
            if endpoint.send(Frame::new(begin(None)).with_payload(vec![name])).await.is_ok() {
                self.begun[side].set(n + 1);
                ours.push(self.session(endpoint, (name, side), busy.clone()));
            }
        }
        let (accepted, theirs) = futures::channel::mpsc::unbounded();
        let theirs = theirs.for_each_concurrent(None, async |(endpoint, busy): (Endpoint, _)| {
            let name = endpoint.recv().await.unwrap().unwrap().payload()[0];
            let answer = begin(endpoint.incoming_channel().map(|channel| channel as u8));
            _ = endpoint.send(Frame::new(answer)).await;
            self.session(endpoint, (name, side), busy).await;
        });
        let owner = async {
            let accept = async {
                sleep(self.rng.millis(&[1, 3000])).await;
                loop {
                    match connection.accept().await {
                        Ok(endpoint) => accepted.unbounded_send((endpoint, busy.clone())).unwrap(),
                        Err(error) => {
                            break self.accepted_all[side]
                                .set(matches!(error, ConnectionError::Closed));
                        }
                    }
                    self.accepted[side].set(self.accepted[side].get() + 1);
                }
            };
            let patient = self.rng.one_in(2);
            let leave = async {
                sleep(self.rng.millis(&[9, 500, 9000])).await;
                while patient && Rc::strong_count(&busy) > 1 {
                    sleep(SECOND).await;
                }
            };
            if self.rng.one_in(5) {
                select(pin!(accept), pin!(leave)).await;
            } else {
                let close = async {
                    leave.await;
                    if self.rng.one_in(5) {
                        _ = connection.close_with(ErrorCondition::new("x")).await;
                    }
                    _ = connection.close().await;
                };
                tokio::join!(accept, close);
            }
            drop((connection, accepted));
        };
        tokio::join!(owner, ours.into_iter().collect::<FuturesUnordered<_>>().count(), theirs);
        let closed = monitor.closed().await;
        self.note("closed", &closed);
        if closed.is_ok() {
            self.assert_flushed(side, &self.sent_by(side));
        }
    }

    async fn faults(&self) {
        for _ in 0..self.rng.below(3) {
            sleep(self.rng.millis(&[9, 500, 5000])).await;
            let lane = &self.lanes[self.rng.below(self.lanes.len())];
            match self.rng.below(7) {
                0 => lane.cut(),
                1 => lane.half_close(),
                2 => lane.change(|lane| lane.write_error = Some(ErrorKind::Other)),
                3 => lane.change(|lane| lane.stalled = true),
                _ => {
                    lane.change(|lane| lane.stalled = true);
                    sleep(self.rng.millis(&[99, 3000])).await;
                    lane.change(|lane| lane.stalled = false);
                }
            }
        }
    }
}

fn number(payload: &[u8]) -> u32 {
    u32::from_be_bytes(*payload.first_chunk().unwrap())
}

/// The frames of sessions that were written whole, and whether a clean close came after them.
fn written(lane: &Lane) -> (Vec<Vec<u8>>, bool) {
    lane.change(|lane| {
        let (mut rest, mut frames) = (&lane.written[8..], Vec::new());
        while let Some(size) = rest.first_chunk()
            && let Some(frame) = rest.split_off(..u32::from_be_bytes(*size) as usize)
        {
            match frame[8..] {
                [] | [0, 0x53, 0x10, ..] => {}
                [0, 0x53, 0x18, ..] => return (frames, frame.len() < 16),
                _ => frames.push(frame.to_vec()),
            }
        }
        (frames, false)
    })
}

/// The bytes that a relay has read from `side`, and has yet to write to the other.
fn in_relay(lanes: &[Lane], side: usize) -> usize {
    let read = lanes[side].change(|lane| lane.written.len() - lane.bytes.len());
    read.saturating_sub(lanes[3 - side].change(|lane| lane.written.len()))
}

/// Holds a relay to its invariants.
async fn watch(world: &World, (down, up): (Connection, Connection), seed: u64) {
    // Each side's frames may be in a read buffer, the queue, the outbox and a batch.
    const MOST: usize = BUDGET + 64 * 1024 + 192 * 1024 + 2 * (128 + 192 + 64) * 1024;

    let (lanes, monitors) = (&world.lanes, [down.monitor(), up.monitor()]);
    // After a stop the relay drops what it reads, which `in_relay` would count as held.
    let is_stopped = Cell::new(false);
    let measure = async {
        loop {
            sleep(world.rng.millis(&[50]) + MILLISECOND).await;
            let is_sound =
                |lane: &Lane| !is_stopped.get() && lane.change(|lane| lane.write_error.is_none());
            if lanes.iter().all(is_sound) && monitors.iter().all(|it| it.state() == State::Opened) {
                let held = in_relay(lanes, 0).max(in_relay(lanes, 1));
                assert!(held < MOST, "seed {seed}: the relay holds {held} bytes");
            }
        }
    };
    let stop = async {
        sleep(world.rng.millis(&[3000, 9_000_000, 9_000_000])).await;
        is_stopped.set(true);
        ErrorCondition::new("x:stop")
    };
    let Either::Left((result, _)) = select(pin!(relay_until(down, up, stop)), pin!(measure)).await;
    world.note("relay", &result);
    for side in [0, 1] {
        let ((sent, closed_cleanly), (passed, is_clean)) =
            (written(&lanes[side]), written(&lanes[3 - side]));
        assert!(
            sent.starts_with(&passed),
            "seed {seed}: frames are changed, left out or reordered"
        );
        let is_whole = closed_cleanly && sent == passed;
        assert!(is_whole || !(is_clean || result.is_ok()), "seed {seed}: a loss is hidden");
    }
}

const BUDGET: usize = 100_000;

/// Returns the kinds of results that the calls gave.
async fn run(seed: u64, is_relayed: bool) -> BTreeSet<String> {
    let rng = SeededRng(Cell::new(seed));
    let (near, mut far) = pipe(rng.pick(&[700, 16_384, 4_000_000]));
    let options = || {
        let options = options().idle_timeout(SECOND).queue_size(rng.pick(&[0, 2, 32]));
        options.defer_close(rng.one_in(4)).max_queued_bytes(rng.pick(&[BUDGET, 4 << 20]))
    };
    let mut lanes = vec![near.outgoing.clone(), far.outgoing.clone()];
    let mut proxy = None;
    if is_relayed {
        let (up, beyond) = pipe(rng.pick(&[700, 16_384, 4_000_000]));
        let down = std::mem::replace(&mut far, beyond);
        lanes = [&near, &far, &down, &up].map(|pipe| pipe.outgoing.clone()).into();
        let options = options().defer_close(true).max_queued_bytes(BUDGET);
        proxy = Some(async move { tokio::try_join!(options.listen(down), options.open(up)) });
    }
    let (client, server, proxy) = (options(), options(), OptionFuture::from(proxy));
    let (client, server, proxy) = tokio::join!(client.open(near), server.listen(far), proxy);
    let (client, server) = (client.unwrap(), server.unwrap());
    let world = World {
        rng,
        lanes,
        next_number: Cell::new(0),
        sent: RefCell::default(),
        received: RefCell::default(),
        whole: RefCell::default(),
        begun: Default::default(),
        accepted: Default::default(),
        accepted_all: Default::default(),
        seen: RefCell::default(),
    };
    let sides = join_all([world.side(client, 0), world.side(server, 1)]);
    let proxy = OptionFuture::from(proxy.map(|sides| watch(&world, sides.unwrap(), seed)));
    let all = timeout(60 * MINUTE, async { tokio::join!(sides, world.faults(), proxy) }).await;
    assert!(all.is_ok(), "seed {seed}: a call did not return");

    let (sent, received) = (world.sent.take(), world.received.take());
    for (stream, numbers) in &received {
        assert!(sent[stream].starts_with(numbers), "seed {seed}: out of order, or twice");
    }
    for stream in world.whole.take() {
        assert_eq!(received.get(&stream), sent.get(&stream), "seed {seed}: lost in silence");
    }
    for side in [0, 1].into_iter().filter(|&side| world.accepted_all[side].get()) {
        assert_eq!(world.accepted[side], world.begun[1 - side], "seed {seed}: a session is lost");
    }
    world.seen.take()
}

#[tokio::test(start_paused = true)]
async fn frames_arrive_in_order_or_their_loss_is_reported_and_every_call_returns() {
    let seeds = std::env::var("CHAOS_SEEDS").map_or(200, |seeds| seeds.parse().unwrap());
    let mut seen = BTreeSet::new();
    for seed in 0..seeds {
        seen.append(&mut run(seed, false).await);
        seen.append(&mut run(seed, true).await);
    }
    for outcome in [
        "closed Ok",
        "closed IdleTimeout",
        "closed Peer",
        "closed Transport",
        "flush Ok",
        "flush Transport",
        "recv Closed",
        "recv FramesDropped",
        "relay Ok",
        "relay Peer",
        "relay RelayStopped",
        "relay Transport",
        "send IdleTimeout",
    ] {
        assert!(seen.contains(outcome), "no run had {outcome}: {seen:?}");
    }
}
