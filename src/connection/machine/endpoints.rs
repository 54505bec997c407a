//! Frames to and from endpoints.

use super::Machine;
use crate::{
    codec::FrameError,
    connection::{
        ConnectionError, Frame, State, Value,
        channels::{Holder, Id, Progress, Slot},
        condition::{INVALID_FIELD, NOT_ALLOWED, RESOURCE_LIMIT_EXCEEDED},
        endpoint::Parting,
        inbox::{Body, Inbox},
        performative::{self, BEGIN, CLOSE, END, Fields, Name, OPEN},
    },
};

impl Machine {
    fn allocate(&mut self, holder: Holder) -> Option<Id> {
        let peer_max = self.peer.as_ref().map_or(0, |peer| peer.channel_max());
        self.channels.allocate(peer_max.min(self.settings.channel_max), holder)
    }

    pub(in crate::connection) fn slot(&self, id: Id) -> &Slot {
        self.channels.get(id)
    }

    pub(in crate::connection) fn create_endpoint(&mut self) -> Result<Id, ConnectionError> {
        if !self.can_send() {
            return Err(self.why_unsendable_so_far());
        }
        self.allocate(Holder::User).ok_or(ConnectionError::NoFreeChannel)
    }

    /// `None` while there is no endpoint to accept, and there may yet be one.
    pub(in crate::connection) fn accept_endpoint(&mut self) -> Option<Result<Id, ConnectionError>> {
        if self.is_congested() && !self.channels.backlog.is_empty() {
            (self.wake.task, self.pressure.relieved) = (true, true);
        }
        self.pressure.neglected_since = None;
        let Some(id) = self.channels.backlog.pop_front() else {
            return Some(Err(match self.ending()? {
                ConnectionError::Closed if self.pressure.sessions_lost => {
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
                    .allocate(Holder::Backlog)
                    .ok_or((RESOURCE_LIMIT_EXCEEDED, "no channel is free to answer on"))?;
                self.channels.backlog.push_back(id);
                self.wake.handles = true;
                id
            }
        };
        self.channels.by_incoming.insert(channel, id);
        let slot = self.channels.get_mut(id);
        (slot.incoming, slot.received) = (Some(channel), Progress::Begun);
        Ok(id)
    }

    #[inline]
    pub(super) fn deliver(&mut self, id: Id, channel: u16, descriptor: u8, body: Body) {
        self.settings.tracer.received(&(channel, Name(descriptor), &body));
        let slot = self.channels.get_mut(id);
        if !slot.cut_off {
            slot.inbox.push(body);
            if slot.inbox.len() == 1 {
                slot.readable.notify_waiters();
            }
            self.pressure.full = (slot.inbox.len() > self.settings.queue_size).then_some(id);
        }
        if descriptor == END {
            slot.received = Progress::Ended;
            self.channels.by_incoming.remove(&channel);
            self.channels.release_if_done(id);
        }
    }

    /// Drops a frame that came after we closed with an error, and sees that its reader is told.
    pub(super) fn discard(&mut self, channel: u16, descriptor: u8, mut fields: Fields<'_>) {
        let id = if descriptor == BEGIN {
            let ours = fields.ushort("remote-channel").ok().flatten();
            ours.and_then(|ours| self.channels.by_outgoing.get(&ours))
        } else {
            self.channels.by_incoming.get(&channel)
        };
        match id {
            Some(&id) => self.cut_off(id),
            None => self.pressure.sessions_lost |= descriptor == BEGIN,
        }
    }

    pub(super) fn cut_off(&mut self, id: Id) {
        let slot = self.channels.get_mut(id);
        slot.cut_off |= slot.received != Progress::Ended;
        slot.readable.notify_waiters();
    }

    /// `None` while there is no frame, and there may yet be one.
    #[inline]
    pub(in crate::connection) fn recv(
        &mut self,
        id: Id,
    ) -> Option<Result<Option<Body>, ConnectionError>> {
        let closing = self.state() == State::CloseSent;
        let slot = self.channels.get_mut(id);
        if slot.inbox.len() == 0 {
            if slot.cut_off {
                return Some(Err(ConnectionError::FramesDropped));
            }
            if slot.received == Progress::Ended {
                return Some(Ok(None));
            }
            return self.ending().map(Err);
        }
        slot.attended = closing;
        if self.pressure.full == Some(id) {
            (self.wake.task, self.pressure.relieved) = (true, true);
            self.pressure.full.take_if(|_| slot.inbox.len() - 1 <= self.settings.queue_size);
        }
        Some(Ok(slot.inbox.pop()))
    }

    /// Queues a frame for which its sender has taken `room`. `None` while it cannot be sent and the
    /// reason is not yet known.
    #[inline]
    pub(in crate::connection) fn send(
        &mut self,
        id: Id,
        frame: &Frame,
        room: u32,
    ) -> Option<Result<(), ConnectionError>> {
        if !self.can_send() {
            return self.why_unsendable().map(Err);
        }
        if let Err(error) = self.queue_for(id, frame) {
            return Some(Err(ConnectionError::Unsendable(error)));
        }
        self.outbox.room += room as usize;
        self.promised = self.outbox.position;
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
            (Progress::Unused, BEGIN) => Ok(Progress::Begun),
            (Progress::Begun, END) => Ok(Progress::Ended),
            (Progress::Begun, other) if other != BEGIN => Ok(Progress::Begun),
            _ => Err(FrameError::Invalid(
                "an endpoint sends begin first and once, and nothing after end",
            )),
        }?;
        self.outbox.push(slot.outgoing, frame.performative(), frame.payload(), limit)?;
        self.settings.tracer.sent(&(slot.outgoing, Name(descriptor), frame));
        self.wake.task = true;
        slot.sent = sent;
        if sent == Progress::Ended {
            self.channels.release_if_done(id);
        }
        Ok(())
    }

    /// Ends the session on a dropped endpoint's behalf, or the peer would hold it for ever and take
    /// the channel's next user for it.
    pub(in crate::connection) fn drop_endpoint(&mut self, id: Id, parting: &Parting) {
        if self.pressure.full.take_if(|full| *full == id).is_some() {
            (self.wake.task, self.pressure.relieved) = (true, true);
        }
        match parting {
            Parting::End => self.end_session(id, None),
            Parting::Error(error) => self.end_session(id, Some(error.to_value())),
            Parting::Nothing => {}
        }
        let slot = self.channels.get_mut(id);
        (slot.holder, slot.cut_off, slot.inbox) = (Holder::Nobody, true, Inbox::default());
        self.channels.release_if_done(id);
    }

    fn end_session(&mut self, id: Id, error: Option<Value>) {
        if !self.can_send() {
            return;
        }
        // These are well formed, in turn, and far below 512 bytes.
        if let &Slot { sent: Progress::Unused, incoming: Some(theirs), .. } = self.slot(id) {
            let _ = self.queue_for(id, &Frame::new(performative::answering_begin(theirs)));
            // Only these can a peer draw from us at will.
            self.outbox.replies += 1;
        }
        if self.slot(id).sent == Progress::Begun {
            let _ = self.queue_for(id, &Frame::new(performative::encode(END, [error])));
        }
    }
}
