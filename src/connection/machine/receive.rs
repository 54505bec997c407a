//! Parses the input into the peer's header, its open, and frames.

use std::{mem, sync::Arc};

use bytes::{Buf, BytesMut};

use super::{Machine, Role, State, close::DeadlineKind, inbox::Received, state::Action};
use crate::{
    codec::{
        FrameError, ProtocolHeader,
        envelope::{Envelope, HEADER_LEN, MIN_MAX_FRAME_SIZE},
    },
    connection::{
        Open,
        frame::{
            condition::{FRAMING_ERROR, ILLEGAL_STATE, INTERNAL_ERROR, INVALID_FIELD, NOT_ALLOWED},
            performative::{self, CLOSE, FRAME_TYPE, Fields, OPEN},
        },
    },
    handshake::{unreadable, wrong_header},
};

impl Machine {
    /// Receives the whole frames in `input`, until a queue is full.
    pub(crate) fn receive(&mut self, input: &mut BytesMut) {
        let (before, frames_before) = (input.len(), self.frames_received);
        while !self.is_input_finished() && !self.awaits_answer() {
            let goes_on = if self.is_congested() {
                self.drop_stalled_reader()
            } else {
                self.receive_one(input)
            };
            if !goes_on {
                break;
            }
        }
        // While a full queue has paused reading, we cannot see the peer's frames. Count the
        // reader's progress as activity instead.
        let reader_made_room = mem::take(&mut self.budget.reader_made_room);
        let frame_has_grown = input.len() > self.budget.unread.max(HEADER_LEN);
        let has_moved = reader_made_room || frame_has_grown || self.frames_received > frames_before;
        if reader_made_room && self.ending.write_error.is_some() && self.relayed.is_none() {
            // The peer has gone, so only a finite amount of input is left. Give a slow reader the
            // time to take all of it.
            self.note_progress();
        } else if has_moved && self.ending.failure.is_none() {
            self.note_incoming_progress();
        }
        if reader_made_room || input.len() < before {
            (self.last_activity, self.budget.last_moved) = (self.now, self.now);
        }
        if !self.channels.backlog.is_empty() {
            self.budget.unaccepted_since.get_or_insert(self.now);
        }
        self.budget.unread = input.len();
    }

    /// Receives all of `input`, even beyond the queue limits, because nothing more will be read.
    pub(super) fn receive_rest(&mut self, input: &mut BytesMut) {
        let allowed = mem::replace(&mut self.budget.allowed, usize::MAX);
        self.receive(input);
        self.budget.allowed = allowed;
    }

    fn receive_one(&mut self, input: &mut BytesMut) -> bool {
        if self.state().allows(Action::ReceiveHeader) {
            return self.receive_header(input);
        }
        if self.skip > 0 {
            let skipped = self.skip.min(input.len());
            input.advance(skipped);
            self.skip -= skipped;
        }
        // The peer may send frames of over 512 bytes as soon as our open has been sent.
        let strict = self.settings.strict && self.open.is_some();
        let limit = if strict { MIN_MAX_FRAME_SIZE } else { self.settings.max_frame_size as usize };
        match Envelope::peek(input, FRAME_TYPE, limit) {
            Ok(None) => return false,
            Ok(Some(Envelope { size, body_start, channel })) => {
                self.receive_frame(channel, input.split_to(size), body_start);
            }
            Err(error @ FrameError::TooLarge { size, .. }) => {
                self.skip = size;
                self.violation(FRAMING_ERROR, error);
            }
            Err(error) => {
                // The next frame's start cannot be found, so skip all further input, including the
                // peer's close.
                self.skip = usize::MAX;
                self.violation(INTERNAL_ERROR, error);
                self.shorten_deadline();
            }
        }
        true
    }

    fn receive_header(&mut self, input: &mut BytesMut) -> bool {
        let error = match ProtocolHeader::decode(input) {
            Ok(None) => return false,
            Ok(Some(ProtocolHeader::AMQP)) => {
                self.settings.tracer.received(&ProtocolHeader::AMQP);
                self.act(Action::ReceiveHeader);
                self.send_header();
                return true;
            }
            Ok(Some(other)) => wrong_header(other, self.step(), ProtocolHeader::AMQP),
            Err(error) => unreadable(error, self.step(), ProtocolHeader::AMQP),
        };
        self.record(error.into());
        self.send_header();
        self.enter(State::End);
        false
    }

    fn receive_frame(&mut self, channel: u16, bytes: BytesMut, body_start: usize) {
        let body = &bytes[body_start..];
        let parsed = (!body.is_empty()).then(|| performative::peek(body)).transpose();
        let channel_max = self.peer.as_ref().map_or(0, |_| self.settings.channel_max);
        match parsed {
            Ok(Some((CLOSE, fields, _)))
                if self.state() == State::Discarding || channel <= channel_max =>
            {
                self.receive_close(fields);
            }
            Ok(Some((descriptor, ..))) if self.channels.follows_end(channel, descriptor) => {
                tracing::debug!(channel, "dropping a frame that follows its session's end");
            }
            Ok(Some((descriptor, fields, _)))
                if self.state() == State::Discarding && self.ending.failure.is_none() =>
            {
                self.frames_received += 1;
                self.discard(channel, descriptor, fields);
            }
            _ if self.state() == State::Discarding => {}
            Err(error) => self.violation(INTERNAL_ERROR, error),
            Ok(Some((OPEN, fields, _))) => self.receive_open(channel, fields),
            _ if channel > channel_max => {
                self.violation(
                    FRAMING_ERROR,
                    format_args!("channel {channel} is above the maximum of {channel_max}"),
                );
            }
            Ok(None) => self.settings.tracer.received(&format_args!("Empty")),
            Ok(Some(_)) if !self.state().allows(Action::ReceiveFrame) => {
                self.violation(ILLEGAL_STATE, "the first frame is not open");
            }
            Ok(Some((descriptor, _, len))) => {
                self.frames_received += 1;
                let (performative_len, number) = (len as u32, self.frames_received);
                self.deliver(Received {
                    bytes,
                    data_offset: (body_start / 4) as u8,
                    channel,
                    performative_len,
                    descriptor,
                    number,
                });
            }
        }
    }

    fn receive_open(&mut self, channel: u16, fields: Fields<'_>) {
        if !self.state().allows(Action::ReceiveOpen) {
            return self.violation(ILLEGAL_STATE, "a second open");
        }
        if channel != 0 {
            return self.violation(NOT_ALLOWED, "open is not on channel 0");
        }
        let open = match Open::decode(fields) {
            Ok(open) => open,
            Err(error) => return self.violation(INVALID_FIELD, error),
        };
        self.settings.tracer.received(&open);
        let least = self.settings.min_peer_idle_timeout;
        if let Some(idle) = open.idle_timeout().filter(|&idle| idle < least) {
            let description =
                format_args!("an idle time-out of {idle:?} is too short: the least is {least:?}");
            return self.violation(INVALID_FIELD, description);
        }
        self.peer = Some(Arc::new(open));
        self.act(Action::ReceiveOpen);
        if self.role == Role::Server {
            self.send_open();
        }
        if !self.is_being_refused() {
            self.deadline.take_if(|deadline| deadline.kind == DeadlineKind::Open);
        }
    }
}
