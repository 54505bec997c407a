//! The connection's protocol logic. It does no I/O, and is told the time.
//!
//! This file holds the life cycle; the others add receiving, endpoints and timers.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{
    ConnectionError, ConnectionOptions, ErrorCondition, Open, State,
    channels::{Channels, Id},
    outbox::Outbox,
    performative::{self, CLOSE},
    state::Action,
};
use crate::{
    Error, Step,
    codec::{ProtocolHeader, envelope::MIN_MAX_FRAME_SIZE},
};

mod endpoints;
mod receive;
mod timers;

/// How long a close gets when nobody waits for the answer, or the peer has shown that it is gone.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Machine {
    options: ConnectionOptions,
    /// Every state so far, so that a slow observer misses none. No state comes twice.
    pub(super) history: Vec<State>,
    pub(super) peer: Option<Arc<Open>>,
    /// The first thing that went wrong.
    pub(super) failure: Option<ConnectionError>,
    /// Set once the last byte is written, or never will be.
    pub(super) finished: bool,
    pub(super) wake: Wake,
    outbox: Outbox,
    channels: Channels,
    /// Our open, until it is sent.
    open: Option<Bytes>,
    /// The endpoint that got the last frame.
    last_fed: Id,
    /// Bytes still to be dropped from an unreadable frame.
    skip: usize,
    /// Whether a full queue kept us from reading at the last tick.
    held_up: bool,
    now: Instant,
    last_received: Instant,
    last_sent: Instant,
    /// When to give up on the peer's open or close.
    deadline: Option<Instant>,
}

/// Who has something new to look at.
#[derive(Default)]
pub(super) struct Wake {
    pub(super) task: bool,
    pub(super) handles: bool,
}

impl Machine {
    /// A connection that waits for the peer to begin.
    pub(super) fn new(options: &ConnectionOptions, now: Instant) -> Result<Self, ConnectionError> {
        let open = options.open.encode();
        // Found now, since a listener sends its open when nobody is there to take the error.
        Outbox::default()
            .push(0, &open, &Bytes::new(), MIN_MAX_FRAME_SIZE)
            .map_err(ConnectionError::Unsendable)?;
        Ok(Self {
            options: options.clone(),
            history: vec![State::Start],
            peer: None,
            failure: None,
            finished: false,
            wake: Wake::default(),
            outbox: Outbox::default(),
            channels: Channels::default(),
            open: Some(open),
            last_fed: 0,
            skip: 0,
            held_up: false,
            now,
            last_received: now,
            last_sent: now,
            deadline: now.checked_add(options.timeout),
        })
    }

    /// Sends the header and open without waiting for the peer.
    pub(super) fn initiate(mut self) -> Self {
        self.send_header();
        self.send_open();
        self
    }

    pub(super) fn state(&self) -> State {
        self.history.last().copied().unwrap_or(State::Start)
    }

    /// Why nothing more will arrive, once that is so.
    pub(super) fn ending(&self) -> Option<ConnectionError> {
        let over = self.state().is_final() || self.state() == State::Discarding;
        self.failure.clone().or(over.then_some(ConnectionError::Closed))
    }

    fn enter(&mut self, state: State) {
        if state != self.state() {
            tracing::debug!(?state, "connection state");
            self.history.push(state);
            self.wake = Wake { task: true, handles: true };
            self.channels.wake_all();
        }
    }

    /// Takes `action` if it is legal.
    fn act(&mut self, action: Action) -> bool {
        self.state().after(action).map(|state| self.enter(state)).is_some()
    }

    fn outgoing_limit(&self) -> usize {
        self.peer.as_ref().map_or(MIN_MAX_FRAME_SIZE, |peer| peer.max_frame_size() as usize)
    }

    /// Queues a frame with no payload, if it fits.
    fn queue(&mut self, channel: u16, performative: &[u8]) -> bool {
        self.wake.task = true;
        self.outbox.push(channel, performative, &Bytes::new(), self.outgoing_limit()).is_ok()
    }

    fn send_header(&mut self) {
        if self.act(Action::SendHeader) {
            self.options.tracer.sent(&ProtocolHeader::AMQP);
            self.outbox.push_raw(&ProtocolHeader::AMQP.to_bytes());
        }
    }

    fn send_open(&mut self) {
        if self.act(Action::SendOpen)
            && let Some(open) = self.open.take()
        {
            self.options.tracer.sent(&self.options.open);
            self.queue(0, &open);
        }
    }

    /// Sends our close, unless that has been done.
    pub(super) fn close(&mut self, error: Option<&ErrorCondition>, now: Instant) {
        // Open must come first even on a connection that is being turned away.
        self.send_open();
        if self.act(if error.is_some() { Action::SendError } else { Action::SendClose }) {
            self.options.tracer.sent(&format_args!("Close({error:?})"));
            let closes = error.into_iter().flat_map(ErrorCondition::encode_closes);
            closes.chain([performative::encode(CLOSE, [])]).any(|close| self.queue(0, &close));
            self.deadline = now.checked_add(self.options.timeout);
        }
    }

    /// Closes for a `Connection` that is dropped.
    pub(super) fn abandon(&mut self, now: Instant) {
        match self.state() {
            State::Start => self.enter(State::End),
            _ => self.close(None, now),
        }
        self.hurry(now);
    }

    fn hurry(&mut self, now: Instant) {
        self.deadline = self.deadline.into_iter().chain([now + GRACE]).min();
        self.wake.task = true;
    }

    /// Closes with `error`, because of `failure`.
    fn abort(&mut self, failure: ConnectionError, error: &ErrorCondition) {
        self.record(failure);
        self.close(Some(error), self.now);
        if matches!(self.state(), State::ClosePipe | State::CloseSent) {
            self.enter(State::Discarding);
        }
    }

    fn violation(&mut self, condition: &str, description: impl ToString) {
        let error =
            Arc::new(ErrorCondition::new(condition).with_description(description.to_string()));
        self.abort(ConnectionError::Violation(error.clone()), &error);
    }

    fn record(&mut self, failure: ConnectionError) {
        tracing::debug!(error = %failure, "connection failed");
        self.failure.get_or_insert(failure);
    }

    /// Gives up on the transport.
    pub(super) fn fail(&mut self, error: impl FnOnce(Step) -> Error) {
        if !self.state().is_final() {
            self.record(error(self.step()).into());
            self.enter(State::Error);
        }
        self.finish();
    }

    pub(super) fn finish(&mut self) {
        (self.finished, self.wake.handles) = (true, true);
    }

    fn step(&self) -> Step {
        match self.state() {
            State::Start => Step::ClientHeader,
            State::HdrSent | State::OpenPipe | State::OcPipe => Step::ServerHeader,
            State::Opened => Step::Opened,
            State::CloseSent | State::Discarding => Step::Close,
            _ => Step::Open,
        }
    }

    /// Hands over all that waits to be written.
    pub(super) fn take_output(&mut self, into: &mut VecDeque<Bytes>, now: Instant) {
        if !self.outbox.is_empty() {
            self.wake.handles |= self.outbox.is_full();
            self.outbox.take(into);
            self.last_sent = now;
        }
    }
}
