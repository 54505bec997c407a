//! Handles every event that ends a connection, other than the user's own `close`. `close.rs`
//! describes the two ways of ending.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use bytes::BytesMut;

use super::{
    Machine, Role, State,
    close::{DeadlineKind, WriteError},
    state::Action,
};
use crate::{
    Error, Step,
    connection::{
        ConnectionError, ErrorCondition,
        frame::{
            condition::{
                FORCED, ILLEGAL_STATE, INTERNAL_ERROR, INVALID_FIELD, RESOURCE_LIMIT_EXCEEDED,
                UNAUTHORIZED_ACCESS,
            },
            performative::Fields,
        },
    },
    login::driver::LINGER,
};

impl Machine {
    /// Handles the peer's close. It is answered at once, unless the user has set `defer_close`.
    pub(super) fn receive_close(&mut self, fields: Fields<'_>) {
        let error = ErrorCondition::decode_close(fields);
        self.settings.tracer.received(&format_args!("Close({error:?})"));
        match error.map(|error| error.map(Arc::new)) {
            Ok(Some(error)) => {
                // Broker-J refuses a client by sending an unusable open, and then a close with the
                // reason. Report that reason.
                if self.awaits_explanation() {
                    self.ending.failure = None;
                }
                self.ending.peer_error = Some(error.clone());
                self.record(ConnectionError::Peer(error));
            }
            Ok(None) => {}
            Err(error) => self.violation(INVALID_FIELD, error),
        }
        if !self.state().allows(Action::ReceiveClose) {
            self.violation(ILLEGAL_STATE, "close came before open");
        }
        self.act(Action::ReceiveClose);
        if self.settings.defer_close && self.can_send() && !self.is_being_refused() {
            self.start_deadline(DeadlineKind::Close);
        } else {
            self.close(self.default_error().as_ref());
        }
    }

    /// Closes the connection, because the user has dropped the `Connection` or the
    /// `PendingConnection`.
    pub(crate) fn abandon(&mut self) {
        match self.state() {
            State::Start => self.enter(State::End),
            // Close with an error. A clean close would suggest to the client that its pipelined
            // frames were processed.
            State::HdrExch | State::OpenRcvd => {
                let description = "the server has given up on this connection before opening it";
                self.refuse(&ErrorCondition::new(INTERNAL_ERROR).with_description(description));
            }
            _ => self.close(self.default_error().as_ref()),
        }
        self.shorten_deadline();
    }

    /// Closes with an error, because the peer has broken a rule of the protocol.
    pub(crate) fn violation(&mut self, condition: &str, description: impl ToString) {
        let error =
            Arc::new(ErrorCondition::new(condition).with_description(description.to_string()));
        self.abort(ConnectionError::Violation(error.clone()), &error);
        if self.awaits_explanation() {
            self.shorten_deadline();
        }
    }

    /// Handles the expiry of the deadline for the open or for the close.
    pub(super) fn on_deadline(&mut self, limit: Duration) {
        match self.state() {
            State::CloseRcvd if self.relayed.is_none() => self.close(None),
            _ => self.time_out(Error::Timeout { step: self.step(), limit, hint: None }.into()),
        }
    }

    /// Ends the connection for a time-out, and tells the peer why if a close can still be sent.
    pub(super) fn time_out(&mut self, failure: ConnectionError) {
        let can_tell = self.state() == State::HdrExch || self.state().allows(Action::SendError);
        if self.ending.write_error.is_some() || !can_tell {
            return self.fail(self.write_error().unwrap_or(failure));
        }
        let is_idle = matches!(failure, ConnectionError::IdleTimeout(_));
        let error = self.default_error().filter(|_| !is_idle).unwrap_or_else(|| {
            ErrorCondition::new(RESOURCE_LIMIT_EXCEEDED).with_description(failure.to_string())
        });
        self.abort(failure, &error);
        self.shorten_deadline();
    }

    /// Closes if the expiry has come. Otherwise returns when to call again. `next_expiry_check` reads the
    /// wall clock.
    pub(crate) fn check_expiry(
        &mut self,
        next_expiry_check: impl FnOnce(SystemTime) -> Option<Duration>,
    ) -> Option<Instant> {
        let expiry = self.expiry.filter(|_| !self.is_input_finished())?;
        if let Some(nap) = next_expiry_check(expiry) {
            return Some(self.now + nap);
        }
        self.expiry = None;
        let error = ErrorCondition::new(UNAUTHORIZED_ACCESS)
            .with_description(ConnectionError::Expired.to_string());
        match self.state() {
            State::Start => self.fail(ConnectionError::Expired),
            _ => self.abort(ConnectionError::Expired, &error),
        }
        None
    }

    /// Handles a failed write. We stop writing, but still read what the peer has sent, until the
    /// deadline.
    pub(super) fn write_failed(&mut self, cause: io::Error) {
        let step = if self.peer.is_some() { Step::Send } else { self.step() };
        let error = self.transport_error(step, false, cause).into();
        self.ending.write_error =
            Some(WriteError { error, reason_due: Some(self.now + LINGER) }.into());
        (self.last_activity, self.wake.handles) = (self.now, true);
        self.start_deadline(DeadlineKind::Close);
        self.budget.allow_last_frames();
        if self.state() == State::CloseRcvd {
            self.close(self.default_error().as_ref());
        }
    }

    /// Handles a failed read. We stop reading, but still send the queued frames and our close.
    pub(crate) fn read_failed(&mut self, input: &mut BytesMut, cause: io::Error) {
        self.receive_rest(input);
        if self.is_input_finished() {
            return;
        }
        let half_closed = cause.kind() == io::ErrorKind::UnexpectedEof;
        let error = self.transport_error(self.step(), !input.is_empty(), cause);
        // If both directions have failed, prefer the error that says more than "hung up".
        let is_hang_up = |error: &Error| matches!(error, Error::HungUp { .. });
        match self.write_error() {
            Some(ConnectionError::Transport(earlier))
                if is_hang_up(&error) && !is_hang_up(&earlier) =>
            {
                self.record(ConnectionError::Transport(earlier));
            }
            _ => self.record(error.into()),
        }
        if self.state().allows(Action::SendClose) {
            self.queue_close(self.default_error().as_ref());
        }
        self.enter(State::Error);
        if !half_closed {
            self.shorten_deadline();
        }
    }

    /// Cleans up after the task has ended, which also happens if its runtime shuts down.
    pub(crate) fn cancel(&mut self) {
        if !self.ending.finished {
            let cause = io::Error::other("the connection's task was cancelled");
            self.fail(Error::Io { step: self.step(), cause }.into());
        }
        // Drop the task's waker and the unsent frames, so that handles which outlive the task do
        // not keep that memory.
        self.task = None;
        self.outbox.take();
        self.senders.wake(usize::MAX);
    }

    /// Returns the error for an automatic close. Under a relay, such a close always has an error,
    /// because only the relay knows whether every frame was passed on.
    fn default_error(&self) -> Option<ErrorCondition> {
        let description = "the proxy has stopped, and frames may not have been passed on";
        self.relayed.as_ref().map(|_| ErrorCondition::new(FORCED).with_description(description))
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
}
