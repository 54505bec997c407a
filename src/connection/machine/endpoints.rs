//! Passes frames to and from endpoints.

use std::task::Waker;

use super::{
    Machine, State,
    channels::{Holder, Id, SessionHalf, Slot},
    inbox::{Inbox, Received},
    senders::Ticket,
};
use crate::{
    codec::{FrameError, envelope::HEADER_LEN},
    connection::{
        ConnectionError, ErrorCondition, Frame,
        frame::{
            condition::{RESOURCE_LIMIT_EXCEEDED, Violation, violations},
            performative::{self, BEGIN, CLOSE, END, Fields, Name, OPEN},
        },
    },
};

impl Machine {
    fn allocate(&mut self, holder: Holder) -> Option<Id> {
        self.channels.allocate(self.channel_max(), holder)
    }

    pub(crate) fn slot(&self, id: Id) -> &Slot {
        self.channels.get(id)
    }

    pub(crate) fn create_endpoint(&mut self) -> Result<Id, ConnectionError> {
        if !self.can_send() {
            return Err(self.why_unsendable_so_far());
        }
        self.allocate(Holder::User).ok_or(ConnectionError::NoFreeChannel)
    }

    /// Takes the next session from the backlog. Returns `None` if the caller should wait for one.
    pub(crate) fn accept_endpoint(&mut self) -> Option<Result<Id, ConnectionError>> {
        if !self.channels.backlog.is_empty() {
            self.note_reader();
        }
        self.budget.unaccepted_since = None;
        let Some(id) = self.channels.backlog.pop_front() else {
            return Some(Err(match self.ending()? {
                ConnectionError::Closed if self.ending.sessions_lost => {
                    ConnectionError::FramesDropped
                }
                ending => ending,
            }));
        };
        if self.channels.backlog.is_empty() {
            self.channels.backlog.shrink_to_fit();
        }
        self.channels.get_mut(id).holder = Holder::User;
        Some(Ok(id))
    }

    /// Finds the endpoint for an incoming frame; a begin binds one to the channel.
    #[inline]
    fn route(&mut self, frame: &Received) -> Option<Id> {
        let routed = match (frame.descriptor, self.channels.by_incoming.get(&frame.channel())) {
            (BEGIN, Some(_)) => Err(violations::CHANNEL_IN_USE),
            (BEGIN, None) => self.bind(frame.channel(), frame.body()),
            (_, id) => id.copied().ok_or(violations::NO_SESSION),
        };
        routed.map_err(|(condition, description)| self.violation(condition, description)).ok()
    }

    fn bind(&mut self, channel: u16, begin: &[u8]) -> Result<Id, Violation> {
        let answered = performative::remote_channel(begin);
        let id = match answered.map_err(|_| violations::MALFORMED_BEGIN)? {
            Some(ours) => {
                let id = self.channels.by_outgoing.get(&ours).copied();
                id.filter(|&id| self.slot(id).received == SessionHalf::Unused)
                    .ok_or(violations::STRAY_BEGIN)?
            }
            None => {
                let id = self
                    .allocate(Holder::Backlog)
                    .ok_or((RESOURCE_LIMIT_EXCEEDED, "no channel is free to answer on"))?;
                self.channels.backlog.push_back(id);
                self.wake.handles = true;
                id
            }
        };
        self.channels.by_incoming.insert(channel, id);
        let slot = self.channels.get_mut(id);
        (slot.incoming, slot.received) = (Some(channel), SessionHalf::Begun);
        Ok(id)
    }

    #[inline]
    pub(super) fn deliver(&mut self, frame: Received) {
        let (channel, descriptor) = (frame.channel(), frame.descriptor);
        self.settings.tracer.received(&(channel, Name(descriptor), &frame));
        if self.is_relayed(&frame) {
            return self.deliver_to_relay(frame);
        }
        let Some(id) = self.route(&frame) else { return };
        let slot = self.channels.get_mut(id);
        if !slot.cut_off {
            self.budget.held.add(frame.load());
            slot.inbox.push(frame);
            if slot.inbox.has_begun_to_borrow() {
                self.budget.borrowers.insert(id);
            }
            if slot.inbox.len() == 1 {
                slot.readable.notify_waiters();
            }
            self.budget.full = slot.inbox.is_over(self.settings.queue_size).then_some(id);
        }
        if descriptor == END {
            slot.received = SessionHalf::Ended;
            self.channels.by_incoming.remove(&channel);
            self.channels.release_if_done(id);
        }
    }

    /// Drops a frame that came after we closed with an error, and makes its reader get `FramesDropped`.
    pub(super) fn discard(&mut self, channel: u16, descriptor: u8, mut fields: Fields<'_>) {
        let id = if descriptor == BEGIN {
            let ours = fields.ushort("remote-channel").ok().flatten();
            ours.and_then(|ours| self.channels.by_outgoing.get(&ours))
        } else {
            self.channels.by_incoming.get(&channel)
        };
        match id {
            Some(&id) => self.cut_off(id),
            None => self.ending.sessions_lost |= descriptor == BEGIN || self.relayed.is_some(),
        }
    }

    pub(super) fn cut_off(&mut self, id: Id) {
        let slot = self.channels.get_mut(id);
        slot.cut_off |= slot.received != SessionHalf::Ended;
        slot.readable.notify_waiters();
    }

    /// Takes the endpoint's next frame. Returns `None` if the caller should wait for one.
    #[inline]
    pub(crate) fn recv(&mut self, id: Id) -> Option<Result<Option<Received>, ConnectionError>> {
        let closing = self.state() == State::CloseSent;
        let slot = self.channels.get_mut(id);
        if slot.inbox.len() == 0 {
            if slot.cut_off {
                return Some(Err(ConnectionError::FramesDropped));
            }
            if slot.received == SessionHalf::Ended {
                return Some(Ok(None));
            }
            return self.ending().map(Err);
        }
        slot.read_since_close = closing;
        let frame = slot.inbox.pop()?;
        let is_over = slot.inbox.is_over(self.settings.queue_size);
        // Taking a frame resets the idle timer only if this is the endpoint whose full queue has
        // paused reading.
        if self.budget.full.is_none_or(|full| full == id) {
            self.note_reader();
            self.budget.full.take_if(|_| !is_over);
        }
        self.budget.held.remove(frame.load());
        Some(Ok(Some(frame)))
    }

    /// Returns `None` if the caller should call `send` now: it is first in line and the outbox has
    /// room, or the connection can no longer send. Otherwise registers `waker`, and returns the
    /// ticket to pass in at the next poll.
    #[inline]
    pub(crate) fn wait_to_send(
        &mut self,
        ticket: Option<Ticket>,
        size: usize,
        waker: &Waker,
    ) -> Option<Ticket> {
        // A woken sender may overfill the outbox. Otherwise quicker senders could starve it.
        let has_room =
            if ticket.is_some() { !self.outbox.is_overfull() } else { self.outbox.room() > 0 };
        if self.senders.arrive(ticket) && has_room {
            return None;
        }
        if !self.can_send() {
            self.senders.leave(ticket?);
            return None;
        }
        self.wake.task |= self.outbox.room() > 0;
        Some(self.senders.wait(ticket, HEADER_LEN + size, waker))
    }

    pub(crate) fn stop_waiting(&mut self, ticket: Ticket) {
        self.senders.leave(ticket);
    }

    /// Wakes the senders for which there is room, and says whether there were any.
    pub(crate) fn wake_senders(&mut self) -> bool {
        self.senders.wake(if self.can_send() { self.outbox.room() } else { usize::MAX })
    }

    /// Queues a frame. Returns `None` if sending has failed and the reason is not yet known.
    #[inline]
    pub(crate) fn send(&mut self, id: Id, frame: &Frame) -> Option<Result<(), ConnectionError>> {
        if !self.can_send() {
            return self.why_unsendable().map(Err);
        }
        if let Err(error) = self.queue_for(id, frame) {
            return Some(Err(ConnectionError::Unsendable(error)));
        }
        self.sent_up_to = self.outbox.position;
        Some(Ok(()))
    }

    fn queue_for(&mut self, id: Id, frame: &Frame) -> Result<(), FrameError> {
        let (descriptor, _, len) = performative::peek(frame.performative())?;
        let limit = self.outgoing_limit();
        let slot = self.channels.get_mut(id);
        let sent = match (slot.sent, descriptor) {
            _ if len != frame.performative().len() => Err(FrameError::TrailingBytes),
            (_, OPEN | CLOSE) => {
                Err(FrameError::Invalid("open and close belong to the connection"))
            }
            (SessionHalf::Unused, BEGIN) => Ok(SessionHalf::Begun),
            (SessionHalf::Begun, END) => Ok(SessionHalf::Ended),
            (SessionHalf::Begun, other) if other != BEGIN => Ok(SessionHalf::Begun),
            _ => Err(FrameError::Invalid(
                "an endpoint sends begin first and once, and nothing after end",
            )),
        }?;
        self.outbox.push(slot.outgoing, frame.performative(), frame.payload(), limit)?;
        self.settings.tracer.sent(&(slot.outgoing, Name(descriptor), frame));
        self.wake.task = true;
        slot.sent = sent;
        if sent == SessionHalf::Ended {
            self.channels.release_if_done(id);
        }
        Ok(())
    }

    /// Ends the session of a dropped endpoint. Otherwise the peer would keep the session for ever, and
    /// would confuse it with the next session on that channel.
    pub(crate) fn drop_endpoint(&mut self, id: Id, error: Option<&ErrorCondition>) {
        self.note_reader();
        self.budget.held.remove(self.slot(id).inbox.load());
        self.budget.full.take_if(|full| *full == id);
        self.budget.borrowers.remove(&id);
        match *self.slot(id) {
            _ if !self.can_send() => {}
            Slot { sent: SessionHalf::Unused, incoming: Some(theirs), outgoing, .. } => {
                self.reject_session(outgoing, theirs, error);
                self.channels.get_mut(id).sent = SessionHalf::Ended;
            }
            // This cannot fail: the `end` is well formed, legal now, and far below 512 bytes.
            Slot { sent: SessionHalf::Begun, .. } => drop(self.queue_for(id, &end(error))),
            _ => {}
        }
        let slot = self.channels.get_mut(id);
        (slot.holder, slot.cut_off, slot.inbox) = (Holder::Dropped, true, Inbox::default());
        self.channels.release_if_done(id);
    }

    /// Answers the session that the peer has begun on `theirs`, and ends it at once.
    pub(crate) fn reject_session(
        &mut self,
        ours: u16,
        theirs: u16,
        error: Option<&ErrorCondition>,
    ) {
        if !self.can_send() {
            return;
        }
        for (descriptor, frame) in
            [(BEGIN, Frame::new(performative::answering_begin(theirs))), (END, end(error))]
        {
            self.settings.tracer.sent(&(ours, Name(descriptor), &frame));
            let _ = self.outbox.push(
                ours,
                frame.performative(),
                frame.payload(),
                self.outgoing_limit(),
            );
        }
        // Count these replies, so that a peer cannot fill the outbox by beginning sessions without
        // end.
        self.outbox.replies += 1;
        self.wake.task = true;
    }
}

fn end(error: Option<&ErrorCondition>) -> Frame {
    Frame::new(performative::encode(END, [error.map(ErrorCondition::to_value)]))
}
