//! Passes frames between two connections, with one ordered pump for each direction.
//!
//! Invariants, which the simulation in the tests checks:
//! - A peer gets a clean close only if the other closed cleanly, and every frame was passed on.
//! - Frames leave in the order in which they came, across sessions too.
//! - A session keeps its channel number if that is free. A session within channel-max is never refused.
//! - A slow side holds the other back within a fixed number of bytes.

use std::{future::pending, pin::pin};

use futures::future::{join, select};
use tokio::sync::watch;

use self::sessions::{FrameAction, NO_CHANNEL, Sessions};
use super::{
    Connection, ConnectionError, ErrorCondition, State,
    frame::condition::{FORCED, INTERNAL_ERROR, REDIRECT, RESOURCE_LIMIT_EXCEEDED, Violation},
    machine::{Machine, READ_BUFFER, Received},
};
use crate::sync::Mutex;

mod sessions;

/// Carries every session that either peer begins over the other connection, until both are closed.
///
/// Frames keep their order, across sessions too, and a session keeps its channel number if it can.
/// A peer that is slow holds the other back once
/// [`max_queued_bytes`](super::ConnectionOptions::max_queued_bytes) are waiting.
///
/// When one peer closes, the other peer gets the remaining frames, and then a close with the same
/// error. A redirect is the exception: it would make the client bypass the proxy, so it becomes
/// `amqp:connection:forced`.
///
/// A peer gets a clean close only if the other peer closed cleanly and every frame was passed on.
/// After a hang-up or a time-out, or if this future is dropped, the close has `amqp:connection:forced`.
/// The end of a relay times out if no frame has moved for the
/// [`timeout`](super::ConnectionOptions::timeout), or if a peer still sends frames in place of its close
/// after ten times that long.
///
/// Make each connection with options that [`mirror`](super::ConnectionOptions::mirror) the other
/// peer's open, so that all frames fit.
///
/// ```no_run
/// use amqp_sasl::connection::{ConnectionOptions, relay};
///
/// # use tokio::net::TcpStream;
/// # async fn f(from_client: TcpStream, to_broker: TcpStream) -> std::io::Result<()> {
/// let options = ConnectionOptions::new("proxy");
/// let client = options.read_open(from_client).await?;
/// let broker = options.clone().mirror(client.peer_open()).open(to_broker).await?;
/// let client = client.answer(&options.mirror(&*broker.opened().await?))?;
/// relay(client, broker).await?;
/// # Ok(()) }
/// ```
///
/// # Errors
///
/// With the first thing that went wrong on either connection, a peer's error included. `Ok` means
/// that every frame was passed on, and that both peers were closed cleanly.
pub fn relay(
    one: Connection,
    other: Connection,
) -> impl Future<Output = Result<(), ConnectionError>> {
    relay_until(one, other, pending())
}

/// Like [`relay`], but stops gracefully when `stop` gives a reason.
///
/// The relay then passes on the frames that it has taken, drops any later ones, and closes both
/// connections with that reason. Use `amqp:connection:forced`, which clients take as a cue to
/// reconnect.
///
/// ```no_run
/// use amqp_sasl::connection::{Connection, ErrorCondition, relay_until};
///
/// # async fn f(client: Connection, broker: Connection) {
/// let stop = async {
///     let _ = tokio::signal::ctrl_c().await;
///     ErrorCondition::new("amqp:connection:forced").with_description("the proxy is restarting")
/// };
/// println!("{:?}", relay_until(client, broker, stop).await);
/// # }
/// ```
///
/// # Errors
///
/// The same as for [`relay`]. After a stop, the error is
/// [`RelayStopped`](ConnectionError::RelayStopped) if every frame that the relay had taken was
/// passed on.
pub fn relay_until(
    one: Connection,
    other: Connection,
    stop: impl Future<Output = ErrorCondition>,
) -> impl Future<Output = Result<(), ConnectionError>> {
    // Start outside the future, so that dropping it unpolled also gives the peers a forced close.
    let sides = [one, other];
    for side in &sides {
        side.0.update(Machine::start_relaying);
    }
    async move {
        let relay = Relay { sides, state: Mutex::default(), taken: Default::default() };
        let stopping = async {
            relay.stop(stop.await).await;
            pending::<()>().await;
        };
        select(pin!(join(relay.direction(0), relay.direction(1))), pin!(stopping)).await;
        let (one, other) = (relay.sides[0].monitor(), relay.sides[1].monitor());
        let closed = one.closed().await.and(other.closed().await);
        let failure = relay.state.lock().failure.take();
        failure.map_or(closed, Err)
    }
}

struct Relay {
    sides: [Connection; 2],
    state: Mutex<RelayState>,
    /// For each side, the sequence number of the last frame that was taken from its queue.
    taken: [watch::Sender<u64>; 2],
}

#[derive(Default)]
struct RelayState {
    sessions: Sessions,
    /// The first thing that went wrong. `FramesDropped` is used only if no cause is known.
    failure: Option<ConnectionError>,
    /// For each side, whether one of its frames could not be passed on. Its later frames are then
    /// dropped too.
    lost: [bool; 2],
    stop_reason: Option<ErrorCondition>,
}

impl Relay {
    /// Passes the frames from `side` to the other connection, and then passes on its close.
    async fn direction(&self, side: usize) {
        let (from, to) = (&self.sides[side], &self.sides[1 - side]);
        let start_deadlines = async {
            from.0
                .wait(&from.0.changed, |it| (it.ending().is_some() || !it.can_send()).then_some(()))
                .await;
            self.expect_end();
        };
        join(self.pump(side), start_deadlines).await;
        self.state.lock().lost[side] |= from.0.update(|it| it.has_lost_sessions());
        self.taken[side].send_replace(u64::MAX);

        // Before we close `to` cleanly, the frames that `to` has sent must be written to `from`. If `to`
        // closes during that wait, it may have sent more frames first, so wait once more.
        if from.0.update(|machine| machine.failure()).is_none() {
            self.wait_until_written(1 - side).await;
            if to.monitor().state() == State::CloseRcvd {
                self.wait_until_written(1 - side).await;
            }
        }
        let error = self.note_ending(from.0.update(|machine| machine.failure()));
        to.start_closing(error.as_ref());
    }

    /// Passes on the frames that are already queued, and then closes both sides with `reason`.
    async fn stop(&self, reason: ErrorCondition) {
        self.state.lock().stop_reason = Some(reason);
        self.expect_end();
        for side in &self.sides {
            side.0.update(Machine::stop_relaying);
        }
        join(self.wait_until_written(0), self.wait_until_written(1)).await;
        let error = self.note_ending(None);
        for side in &self.sides {
            side.start_closing(error.as_ref());
        }
    }

    /// Starts the deadline on both connections, so that a peer that has stopped reading cannot keep
    /// an ending relay for ever.
    fn expect_end(&self) {
        for side in &self.sides {
            side.0.update_now(Machine::expect_end);
        }
    }

    /// Runs until `side` has ended, and its frames are written to the other or lost.
    async fn pump(&self, side: usize) {
        let (from, to) = (&self.sides[side].0, &self.sides[1 - side].0);
        while from.wait(&from.changed, |machine| machine.has_relayed()).await {
            // Wait for the other peer's open, which says which channels may be used.
            to.wait(&to.changed, |machine| machine.has_open_or_ended().then_some(())).await;
            // Wait for room in the other outbox first, so that frames never pile up in between.
            to.when_sendable(READ_BUFFER, |_| ()).await;
            let frames = from.update(|machine| machine.take_relayed(READ_BUFFER));
            let last = frames.last().map_or(0, |frame| frame.number);
            self.forward(side, frames);
            self.taken[side].send_replace(last);
        }
        self.wait_until_written(side).await;
    }

    /// Waits until the frames that have come from `side` so far are written to the other, or lost.
    async fn wait_until_written(&self, side: usize) {
        if let Some(last) = self.sides[side].0.update(|machine| machine.last_relayed()) {
            let _ = self.taken[side].subscribe().wait_for(|&taken| taken >= last).await;
        }
        let is_lost = self.sides[1 - side].flush().await.is_err();
        self.state.lock().lost[side] |= is_lost;
    }

    /// Queues `frames` on the other side. Never holds the locks of both connections at once.
    fn forward(&self, side: usize, frames: Vec<Received>) {
        let (from, to, mut state) = (&self.sides[side], &self.sides[1 - side], self.state.lock());
        if state.lost[side] {
            return;
        }
        let mut refused = Vec::new();
        let stopped = to.0.update_now(|machine| {
            if !machine.can_send() {
                return Err(ForwardError::Closed);
            }
            for mut frame in frames {
                let is_free = |channel| machine.is_free_to_relay_on(channel);
                match state
                    .sessions
                    .route(side, &mut frame, is_free)
                    .map_err(ForwardError::Violation)?
                {
                    FrameAction::Forward => {
                        machine.forward(frame).map_err(ForwardError::Unsendable)?
                    }
                    FrameAction::Refuse => refused.push(frame.channel()),
                    FrameAction::Drop => {}
                }
            }
            Ok(())
        });
        let stopped = stopped.and_then(|()| {
            refused
                .into_iter()
                .try_for_each(|channel| refuse(from, side, channel, &mut state.sessions))
        });
        match stopped {
            Ok(()) => return,
            Err(ForwardError::Closed) => {}
            Err(ForwardError::Violation((condition, description))) => {
                from.0.update_now(|machine| machine.violation(condition, description));
                state.failure = state.failure.take().or(from.0.update(|it| it.failure()));
            }
            Err(ForwardError::Unsendable(error)) => {
                let error = ConnectionError::Unsendable(error);
                let condition = ErrorCondition::new(INTERNAL_ERROR)
                    .with_description(format!("cannot relay a frame: {error}"));
                from.start_closing(Some(&condition));
                to.start_closing(Some(&condition));
                state.failure.get_or_insert(error);
            }
        }
        state.lost[side] = true;
    }

    /// Records how one side has ended, and returns the error to close the other side with.
    fn note_ending(&self, failure: Option<ConnectionError>) -> Option<ErrorCondition> {
        let mut state = self.state.lock();
        state.failure = state.failure.take().or(failure.clone());
        let has_lost_frames = state.lost.contains(&true);
        if has_lost_frames && state.failure.is_none() {
            let causes = self.sides.each_ref().map(|side| side.0.update(|it| it.failure()));
            let cause = causes.into_iter().flatten().next();
            state.failure = Some(cause.unwrap_or(ConnectionError::FramesDropped));
        }
        if failure.is_none() && state.stop_reason.is_some() {
            state.failure.get_or_insert(ConnectionError::RelayStopped);
            return state.stop_reason.clone();
        }
        match failure.or(has_lost_frames.then_some(ConnectionError::FramesDropped))? {
            ConnectionError::Peer(error) if error.condition() == REDIRECT => {
                let description = "the peer behind the proxy has redirected the connection";
                Some(ErrorCondition::new(FORCED).with_description(description))
            }
            ConnectionError::Peer(error) => Some(ErrorCondition::clone(&error)),
            failure => {
                let description = format!("the proxy's other connection failed: {failure}");
                Some(ErrorCondition::new(FORCED).with_description(description))
            }
        }
    }
}

/// Why frames cannot be passed on.
enum ForwardError {
    Closed,
    Violation(Violation),
    Unsendable(crate::codec::FrameError),
}

/// Answers the session that `side` has begun on `channel`, and ends it at once.
fn refuse(
    from: &Connection,
    side: usize,
    channel: u16,
    sessions: &mut Sessions,
) -> Result<(), ForwardError> {
    from.0.update(|machine| {
        let ours = sessions.free_channel(1 - side, channel, |it| machine.is_free_to_relay_on(it));
        let ours = ours.ok_or(ForwardError::Violation((RESOURCE_LIMIT_EXCEEDED, NO_CHANNEL)))?;
        let error = ErrorCondition::new(RESOURCE_LIMIT_EXCEEDED).with_description(NO_CHANNEL);
        machine.reject_session(ours, channel, Some(&error));
        Ok(())
    })
}
