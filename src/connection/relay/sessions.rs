//! Which channel each session has on either side. There is no I/O here.
//!
//! The two directions of a session are apart, as they are in the standard (section 2.5.2): a channel
//! is free once its own `end` has passed. So where both peers allow the same channels, every frame
//! keeps its number and its bytes.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use crate::connection::{
    frame::{
        condition::{INVALID_FIELD, NOT_ALLOWED, RESOURCE_LIMIT_EXCEEDED},
        performative::{self, BEGIN, END},
    },
    machine::Received,
};

/// How many sessions one peer may begin that the other has not answered.
const MAX_UNANSWERED: usize = 2 << 16;

/// A rule that the sender of a frame has broken: a condition and its description.
pub(super) type Violation = (&'static str, &'static str);

/// What to do with a frame.
pub(super) enum FrameAction {
    Forward,
    /// It begins a session that the other side has no channel for.
    Refuse,
    /// It belongs to such a session.
    Drop,
}

/// By the side that sends.
#[derive(Default)]
pub(super) struct Sessions([Direction; 2]);

#[derive(Default)]
struct Direction {
    /// From the sender's channel to ours on the other side, or `None` if the session was refused.
    channels: BTreeMap<u16, Option<u16>>,
    /// Those on the other side.
    in_use: BTreeSet<u16>,
    next_channel: u16,
    /// From our channel to the sender's, for each begin that is not answered, oldest first.
    unanswered: BTreeMap<u16, VecDeque<u16>>,
    unanswered_count: usize,
}

impl Sessions {
    /// Gives a frame from `side` its channel on the other, where `is_free` says what may be used.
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
        let ours = known.ok_or((NOT_ALLOWED, "a frame on a channel with no session"))?;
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
        const MALFORMED: Violation = (INVALID_FIELD, "remote-channel is malformed");

        let theirs = frame.channel();
        if self.0[side].channels.contains_key(&theirs) {
            return Err((NOT_ALLOWED, "begin on a channel that is in use"));
        }
        let ours = self.free_channel(side, theirs, is_free);
        match (performative::remote_channel(frame.body()).map_err(|_| MALFORMED)?, ours) {
            (None, None) => {}
            (None, Some(ours)) => self.0[side].await_answer(ours, theirs)?,
            (Some(_), None) => return Err((RESOURCE_LIMIT_EXCEEDED, NO_CHANNEL)),
            (Some(named), Some(_)) => {
                let original = self.0[1 - side].take_answered(named)?;
                if original != named {
                    frame.set_remote_channel(original).map_err(|_| MALFORMED)?;
                }
            }
        }
        self.0[side].channels.insert(theirs, ours);
        let Some(ours) = ours else { return Ok(FrameAction::Refuse) };
        self.0[side].in_use.insert(ours);
        frame.set_channel(ours);
        Ok(FrameAction::Forward)
    }

    /// A channel for what `side` sends: `wanted` if it can be, and otherwise each in turn, so as not
    /// to take one that has just ended.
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
        const STRAY: Violation =
            (NOT_ALLOWED, "remote-channel names no session that awaits a begin");

        let waiting = self.unanswered.get_mut(&ours).ok_or(STRAY)?;
        let theirs = waiting.pop_front().ok_or(STRAY)?;
        if waiting.is_empty() {
            self.unanswered.remove(&ours);
        }
        self.unanswered_count -= 1;
        Ok(theirs)
    }
}
