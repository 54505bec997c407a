//! Hands the queued bytes to the task, and tracks how far they are written.

use std::io;

use super::{
    Machine, State,
    outbox::{Batch, OUTBOX_BYTES, Written},
};
use crate::{Step, connection::ConnectionError};

impl Machine {
    /// Takes everything that waits to be written.
    pub(crate) fn take_output(&mut self) -> Option<Batch> {
        // Wait for a fuller batch: a write now would carry only one frame from each sender.
        if self.senders.are_taking_turns()
            && self.outbox.room() > OUTBOX_BYTES / 2
            && self.can_send()
        {
            return None;
        }
        // If too many queued replies had paused receiving, receiving can now go on.
        self.wake.task |= self.outbox.is_flooded();
        let batch = self.outbox.take().filter(|_| self.ending.write_error.is_none())?;
        self.last_sent = self.now;
        Some(batch)
    }

    /// Takes our header and open, so that a pipelined login can send them.
    pub(crate) fn take_flight(&mut self) -> Vec<u8> {
        self.flushed = self.outbox.position;
        self.take_output().map_or(Vec::new(), |batch| Vec::from(batch.chunks).concat())
    }

    pub(crate) fn wrote(&mut self, written: io::Result<Written>) {
        let is_heartbeat = self.can_send() && self.are_frames_flushed();
        match written {
            Err(cause) => return self.write_failed(cause),
            Ok(Written::Nothing) => return,
            Ok(Written::Part) => {}
            Ok(Written::Flushed(position)) => (self.flushed, self.wake.flushed) = (position, true),
        }
        if !is_heartbeat {
            self.note_progress();
        }
        // While reading is paused or the connection is closing, a successful write is the only sign
        // that the peer is alive.
        if self.reading_paused() || self.state() != State::Opened {
            self.last_activity = self.now;
        }
    }

    /// Whether every session frame is flushed. A heartbeat or our close may still be waiting.
    pub(super) fn are_frames_flushed(&self) -> bool {
        self.flushed >= self.sent_up_to
    }

    pub(super) fn is_all_flushed(&self) -> bool {
        self.flushed == self.outbox.position
    }

    /// Returns whether the output was flushed up to `position`, or `None` while it may yet be.
    pub(crate) fn flushed_to(&self, position: u64) -> Option<Result<(), ConnectionError>> {
        if self.flushed >= position {
            return Some(Ok(()));
        }
        if self.ending.write_error.is_none() && !self.ending.finished {
            return None;
        }
        self.why_unsendable().map(Err)
    }

    /// The step that an error would name if it happened now.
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
