//! Frames to and from endpoints.

use super::Machine;
use crate::{
    codec::FrameError,
    connection::{
        ConnectionError, Frame, State, Value,
        channels::{Id, Progress, Slot},
        condition::{INVALID_FIELD, NOT_ALLOWED, RESOURCE_LIMIT_EXCEEDED},
        performative::{self, BEGIN, CLOSE, END, Fields, OPEN},
        state::Action,
    },
};

impl Machine {
    /// Whether a queue is over its bound. Closing must get through, so nothing is then.
    pub(super) fn is_congested(&self) -> bool {
        let waiting = self.channels.waiting(self.last_fed).max(self.channels.backlog.len());
        self.state() == State::Opened
            && (waiting > self.options.queue_size || self.outbox.is_flooded())
    }

    /// Frees room in a queue, and has the task look again if it had stopped reading.
    fn relieve<R>(&mut self, free: impl FnOnce(&mut Self) -> R) -> R {
        self.wake.task |= self.is_congested();
        free(self)
    }

    fn allocate(&mut self) -> Option<Id> {
        let peer_max = self.peer.as_ref().map_or(0, |peer| peer.channel_max());
        self.channels.allocate(peer_max.min(self.options.open.channel_max()))
    }

    fn check_sendable(&self) -> Result<(), ConnectionError> {
        match self.state().allows(Action::SendFrame) {
            true => Ok(()),
            false => Err(self.ending().unwrap_or(ConnectionError::Closed)),
        }
    }

    pub(in crate::connection) fn slot(&mut self, id: Id) -> &mut Slot {
        self.channels.slot(id)
    }

    pub(in crate::connection) fn create_endpoint(&mut self) -> Result<Id, ConnectionError> {
        self.check_sendable()?;
        self.allocate().ok_or(ConnectionError::NoFreeChannel)
    }

    /// `None` while there is no endpoint to accept, and there may yet be one.
    pub(in crate::connection) fn accept_endpoint(&mut self) -> Option<Result<Id, ConnectionError>> {
        let id = self.relieve(|this| this.channels.backlog.pop_front());
        id.map(Ok).or_else(|| self.ending().map(Err))
    }

    /// Finds the endpoint for an incoming frame; a begin binds one to the channel.
    pub(super) fn route(&mut self, channel: u16, descriptor: u8, fields: Fields<'_>) -> Option<Id> {
        let routed = match (descriptor, self.channels.by_incoming.get(&channel)) {
            (BEGIN, Some(_)) => Err((NOT_ALLOWED, "begin on a channel that is in use")),
            (BEGIN, None) => self.bind(channel, fields),
            (_, id) => id.copied().ok_or((NOT_ALLOWED, "a frame on a channel with no session")),
        };
        routed.map_err(|(condition, description)| self.violation(condition, description)).ok()
    }

    fn bind(
        &mut self,
        channel: u16,
        mut begin: Fields<'_>,
    ) -> Result<Id, (&'static str, &'static str)> {
        let id = match begin
            .ushort("remote-channel")
            .map_err(|_| (INVALID_FIELD, "remote-channel is malformed"))?
        {
            Some(ours) => {
                let id = self.channels.by_outgoing.get(&ours).copied();
                id.filter(|&id| self.slot(id).received == Progress::Unused)
                    .ok_or((NOT_ALLOWED, "remote-channel names no session that awaits a begin"))?
            }
            None => {
                let id = self
                    .allocate()
                    .ok_or((RESOURCE_LIMIT_EXCEEDED, "no channel is free to answer on"))?;
                // Nobody can answer a session that begins after our close.
                match self.state() {
                    State::Opened => self.channels.backlog.push_back(id),
                    _ => self.slot(id).deaf = true,
                }
                self.wake.handles = true;
                id
            }
        };
        self.channels.by_incoming.insert(channel, id);
        let slot = self.slot(id);
        (slot.incoming, slot.received) = (Some(channel), Progress::Begun);
        Ok(id)
    }

    pub(super) fn deliver(&mut self, id: Id, channel: u16, descriptor: u8, frame: Frame) {
        self.options.tracer.received(&(channel, performative::name(descriptor), &frame));
        let (closing, bound) = (self.state() != State::Opened, self.options.queue_size);
        self.last_fed = id;
        let slot = self.slot(id);
        // For good, so that the endpoint sees no gap between frames.
        slot.deaf |= closing && slot.inbox.len() > bound;
        if !slot.deaf {
            slot.inbox.push_back(frame);
            slot.readable.notify_waiters();
        }
        if descriptor == END {
            slot.received = Progress::Ended;
            self.channels.by_incoming.remove(&channel);
            self.channels.release_if_done(id);
        }
    }

    /// `None` while there is no frame, and there may yet be one.
    pub(in crate::connection) fn recv(
        &mut self,
        id: Id,
    ) -> Option<Result<Option<Frame>, ConnectionError>> {
        let frame = self.relieve(|this| this.slot(id).inbox.pop_front());
        let slot = self.slot(id);
        match frame.is_some() || (slot.received == Progress::Ended && !slot.deaf) {
            true => Some(Ok(frame)),
            false => self.ending().map(Err),
        }
    }

    /// `None` while the outbox is full.
    pub(in crate::connection) fn send(
        &mut self,
        id: Id,
        frame: &Frame,
    ) -> Option<Result<(), ConnectionError>> {
        match self.check_sendable() {
            Ok(()) if self.outbox.is_full() => None,
            Ok(()) => Some(self.queue_for(id, frame).map_err(ConnectionError::Unsendable)),
            error => Some(error),
        }
    }

    fn queue_for(&mut self, id: Id, frame: &Frame) -> Result<(), FrameError> {
        let (descriptor, _, len) = performative::peek(frame.performative())?;
        let &mut Slot { outgoing, sent, .. } = self.slot(id);
        let sent = match (sent, descriptor) {
            _ if len != frame.performative().len() => Err(FrameError::TrailingBytes),
            (_, OPEN | CLOSE) => {
                Err(FrameError::Invalid("open and close belong to the connection"))
            }
            (Progress::Unused, BEGIN) => Ok(Progress::Begun),
            (Progress::Begun, END) => Ok(Progress::Ended),
            (Progress::Begun, other) if other != BEGIN => Ok(Progress::Begun),
            _ => Err(FrameError::Invalid(
                "an endpoint sends begin first and once, and nothing after end",
            )),
        }?;
        self.outbox.push(outgoing, frame.performative(), frame.payload(), self.outgoing_limit())?;
        self.options.tracer.sent(&(outgoing, performative::name(descriptor), frame));
        self.wake.task = true;
        self.slot(id).sent = sent;
        self.channels.release_if_done(id);
        Ok(())
    }

    /// Ends the session on a dropped endpoint's behalf, or the peer would hold it for ever and take
    /// the channel's next user for it.
    pub(in crate::connection) fn drop_endpoint(&mut self, id: Id) {
        self.relieve(|this| this.slot(id).inbox.clear());
        if self.check_sendable().is_ok() {
            let &mut Slot { sent, incoming, .. } = self.slot(id);
            let answer = incoming.filter(|_| sent == Progress::Unused).map(|theirs| {
                let zero = || Some(Value::Uint(0));
                performative::encode(BEGIN, [Some(Value::Ushort(theirs)), zero(), zero(), zero()])
            });
            let end = (answer.is_some() || sent == Progress::Begun)
                .then(|| performative::encode(END, []));
            // Only these can a peer draw from us at will.
            self.outbox.replies += usize::from(answer.is_some());
            for performative in answer.into_iter().chain(end) {
                // Both are well formed, in turn, and far below 512 bytes.
                let _ = self.queue_for(id, &Frame::new(performative));
            }
        }
        let slot = self.slot(id);
        (slot.deaf, slot.dropped) = (true, true);
        self.channels.release_if_done(id);
    }
}
