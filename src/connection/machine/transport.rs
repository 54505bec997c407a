//! The two directions of the transport, which end apart.

use std::io;

use bytes::BytesMut;

use super::{
    Machine, Role, State,
    close::WriteError,
    outbox::{Batch, OUTBOX_BYTES, Written},
    state::Action,
};
use crate::{Error, Step, connection::ConnectionError, login::driver::LINGER};

impl Machine {
    /// Hands over all that waits to be written.
    pub(crate) fn take_output(&mut self) -> Option<Batch> {
        // A write now would carry only a frame of each.
        if self.senders.are_taking_turns()
            && self.outbox.room() > OUTBOX_BYTES / 2
            && self.can_send()
        {
            return None;
        }
        // Frames that a flood of replies held up can now be received.
        self.wake.task |= self.outbox.is_flooded();
        let batch = self.outbox.take().filter(|_| self.ending.write_error.is_none())?;
        self.last_sent = self.now;
        Some(batch)
    }

    /// Hands over our header and open, for a login to write.
    pub(crate) fn take_flight(&mut self) -> Vec<u8> {
        self.flushed = self.outbox.position;
        self.take_output().map_or(Vec::new(), |batch| Vec::from(batch.chunks).concat())
    }

    pub(crate) fn wrote(&mut self, written: io::Result<Written>) {
        match written {
            Err(cause) => return self.write_failed(cause),
            Ok(Written::Nothing) => return,
            Ok(Written::Part) => {}
            Ok(Written::Flushed(position)) => (self.flushed, self.wake.flushed) = (position, true),
        }
        // While we cannot hear the peer, all that it can do to show life is to take our bytes. Once
        // either side has closed, none of them is a mere heartbeat.
        if self.reading_paused() || self.state() != State::Opened {
            self.last_activity = self.now;
        }
    }

    pub(super) fn is_all_flushed(&self) -> bool {
        self.flushed == self.outbox.position
    }

    /// `None` while the stream may yet be flushed up to `position`.
    pub(crate) fn flushed_to(&self, position: u64) -> Option<Result<(), ConnectionError>> {
        if self.flushed >= position {
            return Some(Ok(()));
        }
        if self.ending.write_error.is_none() && !self.ending.finished {
            return None;
        }
        self.why_unsendable().map(Err)
    }

    /// Stops writing. What the peer has sent is still read to its end.
    fn write_failed(&mut self, cause: io::Error) {
        let step = if self.peer.is_some() { Step::Send } else { self.step() };
        let error = self.transport_error(step, false, cause).into();
        self.ending.write_error = Some(WriteError { error, reason_due: Some(self.now + LINGER) });
        (self.last_activity, self.wake.handles) = (self.now, true);
        self.budget.allow_last_frames();
        if self.state() == State::CloseRcvd {
            self.close_unasked();
        }
    }

    /// Stops reading. The peer still gets what is queued, and our close.
    pub(crate) fn read_failed(&mut self, input: &mut BytesMut, cause: io::Error) {
        self.receive_rest(input);
        if self.is_input_finished() {
            return;
        }
        let half_closed = cause.kind() == io::ErrorKind::UnexpectedEof;
        let error = self.transport_error(self.step(), !input.is_empty(), cause);
        // Of the two directions' errors, a mere hang-up says the least.
        match &self.write_error() {
            Some(ConnectionError::Transport(earlier))
                if is_hang_up(&error) && !is_hang_up(earlier) =>
            {
                self.record(ConnectionError::Transport(earlier.clone()));
            }
            _ => self.record(error.into()),
        }
        if self.state().allows(Action::SendClose) {
            self.queue_close(self.unasked_error().as_ref());
        }
        self.enter(State::Error);
        if !half_closed {
            self.shorten_deadline();
        }
    }

    fn transport_error(&self, step: Step, mid_frame: bool, cause: io::Error) -> Error {
        let mut error = Error::transport(step, mid_frame, cause);
        // RabbitMQ 4 reports a missing or forbidden virtual host only by hanging up before its open.
        if let Error::HungUp { hint, mid_frame: false, .. } = &mut error
            && self.role == Role::Client
            && self.peer.is_none()
            && self.settings.names_virtual_host
        {
            *hint = Some(crate::error::hint::VIRTUAL_HOST);
        }
        error
    }

    pub(super) fn step(&self) -> Step {
        match self.state() {
            State::Start => Step::ClientHeader,
            State::HdrSent | State::OpenPipe | State::OcPipe => Step::ServerHeader,
            State::Opened if !self.is_being_refused() => Step::Opened,
            State::Opened | State::CloseSent | State::Discarding => Step::Close,
            State::CloseRcvd | State::End | State::Error => Step::Send,
            _ => Step::Open,
        }
    }
}

fn is_hang_up(error: &Error) -> bool {
    matches!(error, Error::HungUp { .. })
}
