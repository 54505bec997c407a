//! The connection's protocol logic. It does no I/O, and is told the time.
//!
//! This file holds opening and closing. The others add receiving, endpoints, full queues, the ends
//! of the transport, and timers.

use std::{
    sync::Arc,
    task::Waker,
    time::{Duration, Instant, SystemTime},
};

use bytes::Bytes;

use super::{
    ConnectionError, ConnectionOptions, ErrorCondition, Open, State,
    channels::Channels,
    options::Settings,
    outbox::Outbox,
    performative::{self, CLOSE},
    state::Action,
};
use crate::codec::{ProtocolHeader, envelope::MIN_MAX_FRAME_SIZE};

mod endpoints;
mod pressure;
mod receive;
mod timers;
mod transport;

use pressure::Pressure;
use timers::Wait;

/// How long a close gets when nobody waits for the answer, or the peer has shown that it is gone.
const GRACE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Role {
    Client,
    /// Answers the client's open at once.
    Server,
    /// Leaves it to the user to answer the client's open.
    Screener,
}

pub(super) struct Machine {
    role: Role,
    pub(super) settings: Settings,
    state: State,
    /// Every state so far, so that a slow observer misses none. No state comes twice.
    pub(super) history: Vec<State>,
    /// Our open and its encoding, until it is sent.
    open: Option<(Arc<Open>, Bytes)>,
    pub(super) peer: Option<Arc<Open>>,
    /// Whether a user has been told that the connection is open.
    announced: bool,
    /// The first thing that went wrong.
    pub(super) failure: Option<ConnectionError>,
    /// Set once the last byte is written, or never will be.
    pub(super) finished: bool,
    pub(super) wake: Wake,
    pub(super) task: Option<Waker>,
    channels: Channels,
    pressure: Pressure,
    /// Bytes still to be dropped from an unreadable frame.
    skip: usize,

    outbox: Outbox,
    /// The position in the outgoing stream of the end of the last frame that `send` took.
    pub(super) promised: u64,
    /// The position up to which that stream is written and flushed.
    flushed: u64,
    /// Why nothing more can be written. What the peer has sent may give a better reason.
    write_error: Option<ConnectionError>,
    /// Until when senders wait for that better reason.
    reason_due: Option<Instant>,

    now: Instant,
    last_life: Instant,
    last_sent: Instant,
    /// The wait for the peer's open, or for the closes to pass.
    deadline: Option<Wait>,
    pub(super) expiry: Option<SystemTime>,
}

/// Who has something new to look at.
#[derive(Default)]
pub(super) struct Wake {
    pub(super) task: bool,
    pub(super) handles: bool,
    pub(super) flushed: bool,
}

impl Machine {
    /// A client's header and open are queued at once.
    pub(super) fn new(
        options: &ConnectionOptions,
        role: Role,
        now: Instant,
    ) -> Result<Self, ConnectionError> {
        let mut machine = Self {
            role,
            settings: options.settings(),
            state: State::Start,
            history: vec![State::Start],
            // Encoded now, since a server sends its open when nobody is there to take the error.
            open: Some(encoded(options.open.clone())?),
            peer: None,
            announced: false,
            failure: None,
            finished: false,
            wake: Wake::default(),
            task: None,
            channels: Channels::default(),
            pressure: Pressure::new(now),
            skip: 0,
            outbox: Outbox::default(),
            promised: 0,
            flushed: 0,
            write_error: None,
            reason_due: None,
            now,
            last_life: now,
            last_sent: now,
            deadline: None,
            expiry: options.expiry,
        };
        machine.start_wait();
        if role == Role::Client {
            machine.send_header();
            machine.send_open();
        }
        Ok(machine)
    }

    pub(super) fn state(&self) -> State {
        self.state
    }

    /// The peer's open, or why there will be no usable one. `None` until that is known.
    pub(super) fn opened(&mut self) -> Option<Result<Arc<Open>, ConnectionError>> {
        let closed_at_once = self.role == Role::Client
            && !self.announced
            && matches!(self.failure, Some(ConnectionError::Peer(_)));
        match &self.peer {
            Some(open) if !closed_at_once && !self.is_being_refused() => {
                self.announced = true;
                Some(Ok(open.clone()))
            }
            _ => self.ending().map(Err),
        }
    }

    /// Whether the server's open says that a close will follow.
    fn is_being_refused(&self) -> bool {
        self.role == Role::Client && self.peer.as_ref().is_some_and(|open| open.is_refusal())
    }

    /// Whether the server began with something unusable, which a close may yet explain.
    fn awaits_explanation(&self) -> bool {
        self.role == Role::Client
            && self.peer.is_none()
            && self.state() == State::Discarding
            && matches!(self.failure, Some(ConnectionError::Violation(_)))
    }

    /// Why nothing more will arrive, once that is so.
    pub(super) fn ending(&self) -> Option<ConnectionError> {
        if self.awaits_explanation() {
            return None;
        }
        self.failure.clone().or(self.has_heard_all().then_some(ConnectionError::Closed))
    }

    fn has_heard_all(&self) -> bool {
        self.state().is_final() || self.state() == State::CloseRcvd
    }

    /// Whether the client's open waits for the user. What came after it is left unread till then.
    pub(super) fn awaits_answer(&self) -> bool {
        self.state() == State::OpenRcvd
    }

    /// Answers the client's open, and goes on with these options.
    pub(super) fn answer(&mut self, options: &ConnectionOptions) -> Result<(), ConnectionError> {
        self.open = Some(encoded(options.open.clone())?);
        self.settings = options.settings();
        self.expiry = options.expiry.or(self.expiry);
        self.send_open();
        Ok(())
    }

    /// Answers the client's open with one that announces a close, and with that close.
    pub(super) fn refuse(&mut self, error: &ErrorCondition) {
        if let Some((open, _)) = &self.open
            && let Ok(refusal) = encoded(open.to_refusal().into())
        {
            self.open = Some(refusal);
        }
        self.close(Some(error));
    }

    fn enter(&mut self, state: State) {
        if state != self.state() {
            tracing::debug!(?state, "connection state");
            self.state = state;
            self.history.push(state);
            (self.wake.task, self.wake.handles) = (true, true);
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

    /// Queues a frame of the connection's own, if it fits.
    fn queue(&mut self, performative: &[u8]) -> bool {
        self.wake.task = true;
        self.outbox.push(0, performative, &Bytes::new(), self.outgoing_limit()).is_ok()
    }

    fn send_header(&mut self) {
        if self.act(Action::SendHeader) {
            self.settings.tracer.sent(&ProtocolHeader::AMQP);
            self.outbox.push_raw(&ProtocolHeader::AMQP.to_bytes());
        }
    }

    fn send_open(&mut self) {
        if self.act(Action::SendOpen)
            && let Some((open, bytes)) = self.open.take()
        {
            self.settings.tracer.sent(&open);
            self.queue(&bytes);
            // The peer's silence counts from when it can know our idle time-out.
            self.last_life = self.now;
        }
    }

    /// Sends our close, unless that has been done.
    pub(super) fn close(&mut self, error: Option<&ErrorCondition>) {
        // Open must come first even on a connection that is being turned away.
        self.send_open();
        if self.act(if error.is_some() { Action::SendError } else { Action::SendClose }) {
            self.queue_close(error);
            self.pressure.allow_overdraft();
        }
    }

    fn queue_close(&mut self, error: Option<&ErrorCondition>) {
        self.settings.tracer.sent(&format_args!("Close({error:?})"));
        self.start_wait();
        self.last_life = self.now;
        for close in error.into_iter().flat_map(ErrorCondition::encode_closes) {
            if self.queue(&close) {
                return;
            }
        }
        // Those that need the null spelled out are all clients.
        match self.role {
            Role::Client => self.queue(&performative::encode(CLOSE, [])),
            Role::Server | Role::Screener => self.queue(&performative::encode(CLOSE, [None])),
        };
    }

    /// Closes for a `Connection` that is dropped.
    pub(super) fn abandon(&mut self) {
        match self.state() {
            State::Start => self.enter(State::End),
            _ => self.close(None),
        }
        self.hurry();
    }

    /// Closes with `error`, because of `failure`.
    fn abort(&mut self, failure: ConnectionError, error: &ErrorCondition) {
        self.record(failure);
        self.close(Some(error));
        if matches!(self.state(), State::ClosePipe | State::CloseSent) {
            self.enter(State::Discarding);
        }
    }

    fn violation(&mut self, condition: &str, description: impl ToString) {
        let error =
            Arc::new(ErrorCondition::new(condition).with_description(description.to_string()));
        self.abort(ConnectionError::Violation(error.clone()), &error);
        if self.awaits_explanation() {
            self.hurry();
        }
    }

    fn record(&mut self, failure: ConnectionError) {
        tracing::debug!(error = %failure, "connection failed");
        self.failure.get_or_insert(failure);
        self.wake.handles = true;
        self.channels.wake_all();
    }
}

fn encoded(open: Arc<Open>) -> Result<(Arc<Open>, Bytes), ConnectionError> {
    let bytes = open.encode().map_err(ConnectionError::Unsendable)?;
    Ok((open, bytes))
}
