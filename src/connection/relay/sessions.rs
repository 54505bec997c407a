//! Tracks which channel each session has on either side of a relay. There is no I/O here.
//!
//! The two directions of a session are independent, as in the standard (section 2.5.2): a channel
//! is free once `end` has been sent on it. So where both peers allow the same channels, every frame
//! keeps its number and its bytes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::connection::{
    frame::{
        condition::{RESOURCE_LIMIT_EXCEEDED, Violation, violations::*},
        performative::{self, BEGIN, END},
    },
    machine::Received,
};

/// How many sessions one peer may begin that the other has not answered.
const MAX_UNANSWERED: usize = 2 << 16;

/// What to do with a frame.
pub(super) enum FrameAction {
    Forward,
    /// The frame begins a session that the other side has no channel for.
    Refuse,
    /// The frame belongs to a refused session.
    Drop,
}

/// The channel maps, indexed by the side that sends.
#[derive(Default)]
pub(super) struct Sessions([Direction; 2]);

#[derive(Default)]
struct Direction {
    /// Maps the sender's channel to our channel on the other side, or to `None` if the session was
    /// refused.
    channels: BTreeMap<u16, Option<u16>>,
    /// The channels in use on the other side.
    in_use: BTreeSet<u16>,
    next_channel: u16,
    /// Maps our channel to the sender's channels, for each `begin` that is not yet answered, oldest
    /// first.
    unanswered: BTreeMap<u16, VecDeque<u16>>,
    unanswered_count: usize,
}

impl Sessions {
    /// Rewrites the channel of a frame from `side` for the other side. `is_free` says which channels
    /// the other connection allows.
    #[inline]
    pub(super) fn route(
        &mut self,
        side: usize,
        frame: &mut Received,
        is_free: impl Fn(u16) -> bool,
    ) -> Result<FrameAction, Violation> {
        if frame.descriptor == BEGIN {
            return self.begin(side, frame, is_free);
        }
        let direction = &mut self.0[side];
        let known = direction.channels.get(&frame.channel()).copied();
        let ours = known.ok_or(NO_SESSION)?;
        if frame.descriptor == END {
            direction.channels.remove(&frame.channel());
        }
        let Some(ours) = ours else { return Ok(FrameAction::Drop) };
        if frame.descriptor == END {
            direction.in_use.remove(&ours);
        }
        frame.set_channel(ours);
        Ok(FrameAction::Forward)
    }

    fn begin(
        &mut self,
        side: usize,
        frame: &mut Received,
        is_free: impl Fn(u16) -> bool,
    ) -> Result<FrameAction, Violation> {
        let theirs = frame.channel();
        if self.0[side].channels.contains_key(&theirs) {
            return Err(CHANNEL_IN_USE);
        }
        let ours = self.free_channel(side, theirs, is_free);
        match (performative::remote_channel(frame.body()).map_err(|_| MALFORMED_BEGIN)?, ours) {
            (None, None) => {}
            (None, Some(ours)) => self.0[side].await_answer(ours, theirs)?,
            (Some(_), None) => return Err((RESOURCE_LIMIT_EXCEEDED, NO_CHANNEL)),
            (Some(named), Some(_)) => {
                let original = self.0[1 - side].take_answered(named)?;
                if original != named {
                    frame.set_remote_channel(original).map_err(|_| MALFORMED_BEGIN)?;
                }
            }
        }
        self.0[side].channels.insert(theirs, ours);
        let Some(ours) = ours else { return Ok(FrameAction::Refuse) };
        self.0[side].in_use.insert(ours);
        frame.set_channel(ours);
        Ok(FrameAction::Forward)
    }

    /// Picks a channel for a session from `side`: `wanted` if that is free, and otherwise round-robin.
    /// Round-robin avoids a channel whose session has just ended.
    pub(super) fn free_channel(
        &mut self,
        side: usize,
        wanted: u16,
        is_free: impl Fn(u16) -> bool,
    ) -> Option<u16> {
        let Direction { in_use, next_channel, .. } = &mut self.0[side];
        let mut all = [wanted].into_iter().chain(*next_channel..=u16::MAX).chain(0..*next_channel);
        let free = all.find(|channel| is_free(*channel) && !in_use.contains(channel))?;
        *next_channel = free.wrapping_add(1);
        Some(free)
    }
}

pub(super) const NO_CHANNEL: &str = "no channel is free behind the proxy";

impl Direction {
    fn await_answer(&mut self, ours: u16, theirs: u16) -> Result<(), Violation> {
        if self.unanswered_count == MAX_UNANSWERED {
            return Err((RESOURCE_LIMIT_EXCEEDED, "too many sessions are not answered"));
        }
        self.unanswered.entry(ours).or_default().push_back(theirs);
        self.unanswered_count += 1;
        Ok(())
    }

    fn take_answered(&mut self, ours: u16) -> Result<u16, Violation> {
        let waiting = self.unanswered.get_mut(&ours).ok_or(STRAY_BEGIN)?;
        let theirs = waiting.pop_front().ok_or(STRAY_BEGIN)?;
        if waiting.is_empty() {
            self.unanswered.remove(&ours);
        }
        self.unanswered_count -= 1;
        Ok(theirs)
    }
}
