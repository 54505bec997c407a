//! The connection's protocol logic. There is no I/O here, and the caller passes in the time.
//!
//! This file holds the state and the opening. `close.rs` explains how a connection ends.

use std::{
    sync::Arc,
    task::Waker,
    time::{Instant, SystemTime},
};

use bytes::Bytes;

use self::{
    budget::Budget,
    channels::Channels,
    close::{Deadline, DeadlineKind, Ending},
    inbox::Inbox,
    outbox::Outbox,
    senders::Senders,
    state::Action,
};
use super::{ConnectionError, ConnectionOptions, ErrorCondition, Open, options::Settings};
use crate::codec::{ProtocolHeader, envelope::MIN_MAX_FRAME_SIZE};

// The data structures of the machine.
mod channels;
mod inbox;
mod outbox;
mod senders;
mod state;

// The methods of `Machine`, by topic.
mod budget;
mod causes;
mod close;
mod endpoints;
mod receive;
mod relayed;
mod timers;
mod transport;

pub use state::State;
pub(super) use {
    budget::READ_BUFFER,
    channels::Id,
    inbox::Received,
    outbox::{Batch, Written},
    senders::Ticket,
};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Role {
    Client,
    /// Answers the client's open at once.
    Server,
    /// Leaves it to the user to answer the client's open.
    DeferredServer,
}

pub(crate) struct Machine {
    role: Role,
    pub(crate) settings: Settings,
    state: State,
    /// Every state so far, so that a slow observer misses none. No state comes twice.
    pub(crate) history: Vec<State>,
    /// Our open and its encoding, until it is sent.
    open: Option<(Arc<Open>, Bytes)>,
    pub(crate) peer: Option<Arc<Open>>,
    /// Whether a user has been told that the connection is open.
    announced: bool,
    ending: Ending,
    pub(crate) wake: Wake,
    pub(crate) task: Option<Waker>,
    channels: Channels,
    budget: Budget,
    /// The queue of a relay, if there is one.
    relayed: Option<Box<Inbox>>,
    /// The relay is stopping, so further frames for it are dropped.
    is_relay_stopped: bool,
    frames_received: u64,
    /// How many bytes of an unreadable frame are still to be skipped.
    skip: usize,

    outbox: Outbox,
    senders: Senders,
    /// Where the last frame that `send` queued ends, as a position in the outgoing stream.
    pub(crate) sent_up_to: u64,
    /// The position up to which the outgoing stream is written and flushed.
    flushed: u64,

    now: Instant,
    last_activity: Instant,
    last_sent: Instant,
    /// The deadline for the peer's open, or for the end of the connection.
    deadline: Option<Deadline>,
    pub(crate) expiry: Option<SystemTime>,
}

/// Which tasks must be woken after a change.
#[derive(Default)]
pub(crate) struct Wake {
    pub(crate) task: bool,
    pub(crate) handles: bool,
    pub(crate) flushed: bool,
}

impl Machine {
    /// Makes the machine. For a client, this also queues the header and the open.
    pub(crate) fn new(
        options: &ConnectionOptions,
        role: Role,
        now: Instant,
    ) -> Result<Self, ConnectionError> {
        let mut machine = Self {
            role,
            settings: options.settings(),
            state: State::Start,
            history: vec![State::Start],
            // Encode the open now, so that an error reaches the caller. A server sends its open
            // later, from the task.
            open: Some(encoded(options.open.clone())?),
            peer: None,
            announced: false,
            ending: Ending::default(),
            wake: Wake::default(),
            task: None,
            channels: Channels::default(),
            budget: Budget::new(now),
            relayed: None,
            is_relay_stopped: false,
            frames_received: 0,
            skip: 0,
            outbox: Outbox::default(),
            sent_up_to: 0,
            flushed: 0,
            senders: Senders::default(),
            now,
            last_activity: now,
            last_sent: now,
            deadline: None,
            expiry: options.expiry,
        };
        machine.start_open_deadline();
        if role == Role::Client {
            machine.send_header();
            machine.send_open();
        }
        Ok(machine)
    }

    pub(crate) fn start_open_deadline(&mut self) {
        self.start_deadline(DeadlineKind::Open);
    }

    pub(crate) fn state(&self) -> State {
        self.state
    }

    /// Returns the peer's open, or the reason why no usable open will come. `None` means not yet.
    pub(crate) fn opened(&mut self) -> Option<Result<Arc<Open>, ConnectionError>> {
        let closed_at_once = self.role == Role::Client
            && !self.announced
            && matches!(self.ending.failure, Some(ConnectionError::Peer(_)));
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

    /// Whether the client's open waits for the user. Later frames stay unread until the answer.
    pub(crate) fn awaits_answer(&self) -> bool {
        self.state() == State::OpenRcvd
    }

    /// Answers the client's open, and goes on with these options.
    pub(crate) fn answer(&mut self, options: &ConnectionOptions) -> Result<(), ConnectionError> {
        self.open = Some(encoded(options.open.clone())?);
        self.settings = options.settings();
        self.expiry = options.expiry.or(self.expiry);
        self.send_open();
        Ok(())
    }

    /// Refuses the client: sends an open that announces a close, and then the close.
    pub(crate) fn refuse(&mut self, error: &ErrorCondition) {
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

    /// Changes the state by `action` if the state diagram allows that, and returns whether it did.
    fn act(&mut self, action: Action) -> bool {
        self.state().after(action).map(|state| self.enter(state)).is_some()
    }

    /// The highest channel to send on.
    fn channel_max(&self) -> u16 {
        self.peer.as_ref().map_or(0, |peer| peer.channel_max().min(self.settings.channel_max))
    }

    fn outgoing_limit(&self) -> usize {
        self.peer.as_ref().map_or(MIN_MAX_FRAME_SIZE, |peer| peer.max_frame_size() as usize)
    }

    /// Queues an open, a close or a heartbeat. Returns `false` if the frame is too large.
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
            // The idle timer starts now, because only our open tells the peer our idle time-out.
            self.last_activity = self.now;
        }
    }
}

fn encoded(open: Arc<Open>) -> Result<(Arc<Open>, Bytes), ConnectionError> {
    let bytes = open.encode().map_err(ConnectionError::Unsendable)?;
    Ok((open, bytes))
}
