//! The two directions of the transport, which end apart.

use std::io;

use bytes::BytesMut;

use super::{Machine, Role};
use crate::{
    Error, Step,
    connection::{
        ConnectionError, State,
        output::{Batch, Written},
        state::Action,
    },
    login::driver::LINGER,
};

const VIRTUAL_HOST_HINT: &str =
    "the virtual host may not exist, or this user may have no access to it";

impl Machine {
    /// Hands over all that waits to be written.
    pub(in crate::connection) fn take_output(&mut self) -> Option<Batch> {
        // Frames that a flood of replies held up can now be received.
        self.wake.task |= self.outbox.is_flooded();
        let batch = self.outbox.take().filter(|_| self.write_error.is_none())?;
        self.last_sent = self.now;
        Some(batch)
    }

    /// Hands over our header and open, for a login to write.
    pub(in crate::connection) fn take_flight(&mut self) -> Vec<u8> {
        self.flushed = self.outbox.position;
        self.take_output().map_or(Vec::new(), |batch| Vec::from(batch.chunks).concat())
    }

    pub(in crate::connection) fn wrote(&mut self, written: Written) {
        match written {
            Written::Nothing => return,
            Written::Part => {}
            Written::Flushed(position) => (self.flushed, self.wake.flushed) = (position, true),
        }
        // While we cannot hear the peer, all that it can do to show life is to take our bytes. Once
        // either side has closed, none of them is a mere heartbeat.
        if self.is_deaf() || self.state() != State::Opened {
            self.last_life = self.now;
        }
    }

    pub(super) fn is_all_flushed(&self) -> bool {
        self.flushed == self.outbox.position
    }

    /// `None` while the stream may yet be flushed up to `position`.
    pub(in crate::connection) fn flushed_to(
        &self,
        position: u64,
    ) -> Option<Result<(), ConnectionError>> {
        if self.flushed >= position {
            return Some(Ok(()));
        }
        if self.write_error.is_none() && !self.finished {
            return None;
        }
        self.why_unsendable().map(Err)
    }

    pub(super) fn can_send(&self) -> bool {
        self.state().allows(Action::SendFrame) && self.write_error.is_none()
    }

    /// Whether no frame will ever be taken again.
    pub(in crate::connection) fn has_stopped_sending(&self) -> bool {
        !self.can_send() && self.open.is_none()
    }

    /// Why no frame is taken. `None` while the peer's last words may yet explain it.
    pub(super) fn why_unsendable(&self) -> Option<ConnectionError> {
        let undecided = self.reason_due.is_some() || self.awaits_explanation();
        self.ending().or_else(|| (!undecided).then(|| self.why_unsendable_so_far()))
    }

    pub(super) fn why_unsendable_so_far(&self) -> ConnectionError {
        self.failure.clone().or(self.write_error.clone()).unwrap_or(ConnectionError::Closed)
    }

    /// Stops writing. What the peer has sent is still read to its end.
    pub(in crate::connection) fn write_failed(&mut self, cause: io::Error) {
        let step = if self.peer.is_some() { Step::Send } else { self.step() };
        self.write_error = Some(self.transport_error(step, false, cause).into());
        (self.reason_due, self.last_life) = (Some(self.now + LINGER), self.now);
        self.wake.handles = true;
        self.pressure.allow_overdraft();
        if self.state() == State::CloseRcvd {
            self.close(None);
        }
    }

    /// Stops reading. The peer still gets what is queued, and our close.
    pub(in crate::connection) fn read_failed(&mut self, input: &mut BytesMut, cause: io::Error) {
        self.receive_rest(input);
        if self.has_heard_all() {
            return;
        }
        let half_closed = cause.kind() == io::ErrorKind::UnexpectedEof;
        let error = self.transport_error(self.step(), !input.is_empty(), cause);
        // Of the two directions' errors, a mere hang-up says the least.
        match &self.write_error {
            Some(ConnectionError::Transport(earlier))
                if is_hang_up(&error) && !is_hang_up(earlier) =>
            {
                self.record(ConnectionError::Transport(earlier.clone()));
            }
            _ => self.record(error.into()),
        }
        if self.state().allows(Action::SendClose) {
            self.queue_close(None);
        }
        self.enter(State::Error);
        if !half_closed {
            self.hurry();
        }
    }

    fn transport_error(&self, step: Step, mid_frame: bool, cause: io::Error) -> Error {
        let mut error = Error::transport(step, mid_frame, cause);
        // RabbitMQ 4 has no other way to say so.
        if let Error::HungUp { hint, mid_frame: false, .. } = &mut error
            && self.role == Role::Client
            && self.peer.is_none()
            && self.settings.names_virtual_host
        {
            *hint = Some(VIRTUAL_HOST_HINT);
        }
        error
    }

    /// Finishes if both directions have ended, and returns whether the task is done.
    pub(in crate::connection) fn try_finish(&mut self) -> bool {
        let writing_is_over = self.is_all_flushed() || self.write_error.is_some();
        if !self.finished && self.state().is_final() && writing_is_over {
            // A peer that has closed need not wait for our close, but it must not miss a frame.
            if self.flushed < self.promised {
                self.record(self.why_unsendable_so_far());
            }
            (self.finished, self.wake.handles) = (true, true);
        }
        self.finished
    }

    /// Gives up on both directions.
    pub(super) fn fail(&mut self, failure: ConnectionError) {
        self.record(failure);
        if !self.state().is_final() {
            self.enter(State::Error);
        }
        self.finished = true;
    }

    /// For when the task is gone.
    pub(in crate::connection) fn cancel(&mut self) {
        if !self.finished {
            let cause = io::Error::other("the connection's task was cancelled");
            self.fail(Error::Io { step: self.step(), cause }.into());
        }
        // Handles can outlive the task, and should keep neither it nor its frames allocated.
        self.task = None;
        self.outbox.take();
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
