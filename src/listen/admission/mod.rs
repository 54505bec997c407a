//! Who may enter, be checked, or must go. It has no I/O, and is told the time.
//!
//! 1. A client counts against the cap on all from `enter` to `leave`. It counts against its
//!    source's too, or else is queued for that and has not been read from.
//! 2. One that is being checked or has logged in is never told to go.
//! 3. One that we wait for is told to go only after its grace, and only for another that waits.
//! 4. Nobody waits for a place that a silent client holds, and no newcomer for that of a queued or
//!    throttled one. The silent go first.
//! 5. No check of a slowed source begins during the pause after a refusal, or while a whole batch
//!    of its checks is running. Otherwise no check waits.
//! 6. A shortage of descriptors lowers the cap once in `SHORTAGE`, and never below `LEAST_CAP`.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    net::IpAddr,
    time::Duration,
};

use tokio::time::Instant;

use self::{
    refusals::{BATCH, Refusals},
    roster::Roster,
    source::Source,
};

mod refusals;
mod roster;
#[cfg(test)]
mod simulation;
mod source;

pub(super) use roster::{Id, Stage};

/// How long the cap stays lower after we have run out of descriptors.
const SHORTAGE: Duration = Duration::from_secs(10);
/// Fewer clients than this are not what took the descriptors.
const LEAST_CAP: usize = 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) clients: usize,
    pub(super) clients_per_source: usize,
    /// How long a client may take over one step before it counts as silent.
    pub(super) grace: Duration,
    pub(super) longest_pause: Duration,
}

/// How a check has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    /// A yes, a challenge, or an error that says nothing of the credentials.
    NotRefused,
    Refused,
    /// Its time ran out. That counts as a refusal, or a guesser would wait only for a yes. But its
    /// pause runs from when the check began, so a directory that hangs causes none.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    Free,
    /// Ask again after any change, or at this time.
    Taken {
        retry: Option<Instant>,
    },
}

pub(super) struct Admission {
    limits: Limits,
    next_id: Id,
    // These are trees, which unlike hash tables shrink again.
    clients: BTreeMap<Id, Client>,
    all: Roster,
    sources: BTreeMap<Source, Group>,
    /// When the mere passing of time changes something for a source.
    timers: BTreeSet<(Instant, Source)>,
    refusals: Refusals,
    /// A lower cap, and until when.
    shortage: Option<(usize, Instant)>,
    /// The clients whose stage was changed on another's account, and who have yet to be told.
    moved: Vec<Id>,
}

struct Client {
    stage: Stage,
    /// Behind a balancer it is not known at first.
    source: Option<Source>,
    /// Its checks never wait, and its refusals do not count.
    exempt: bool,
}

/// The clients of one source.
#[derive(Default)]
struct Group {
    roster: Roster,
    timer: Option<Instant>,
}

impl Admission {
    pub(super) fn new(limits: Limits) -> Self {
        Self {
            limits,
            next_id: 0,
            clients: BTreeMap::new(),
            all: Roster::default(),
            sources: BTreeMap::new(),
            timers: BTreeSet::new(),
            refusals: Refusals::new(limits.longest_pause),
            shortage: None,
            moved: Vec::new(),
        }
    }

    /// Makes room for a newcomer, by telling clients to go if need be.
    pub(super) fn make_room(&mut self, now: Instant) -> Room {
        let shortage = self.shortage.filter(|&(_, until)| now < until);
        let cap = shortage.map_or(self.limits.clients, |(cap, _)| cap);
        while self.all.staying() >= cap {
            if !self.displace(cap, now) {
                break;
            }
        }
        if self.all.len() < cap {
            return Room::Free;
        }
        let times = [self.all.first_grace_ends(), shortage.map(|(_, until)| until)];
        Room::Taken { retry: times.into_iter().flatten().filter(|&at| at > now).min() }
    }

    /// Gives up a quarter of the places for a while, so that there are descriptors for new clients
    /// and for the rest of the program. However few there are, one client makes way.
    pub(super) fn note_shortage(&mut self, now: Instant) {
        let held = self.all.len();
        if self.shortage.is_none_or(|(_, until)| until <= now) {
            let cap = (held - held / 4).max(LEAST_CAP).min(self.limits.clients);
            self.shortage = Some((cap, now + SHORTAGE));
        }
        if self.all.staying() == held {
            self.displace(held, now);
        }
    }

    /// Lets in the newcomer for whom room has been made.
    pub(super) fn enter(&mut self, now: Instant) -> Id {
        let (id, stage) = (self.next_id, Stage::Awaited { until: now + self.limits.grace });
        self.next_id += 1;
        self.clients.insert(id, Client { stage, source: None, exempt: false });
        self.all.insert(id, stage);
        id
    }

    /// Counts the client against its source, and queues it if that is at its cap.
    pub(super) fn identify(&mut self, id: Id, address: IpAddr, exempt: bool, now: Instant) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        let source = Source::from(address);
        (client.source, client.exempt) = (Some(source), exempt);
        let roster = &mut self.sources.entry(source).or_default().roster;
        let is_full = roster.placed() >= self.limits.clients_per_source;
        roster.insert(id, client.stage);
        let until = now + self.limits.grace;
        let stage = if is_full { Stage::Queued { until } } else { Stage::Awaited { until } };
        self.advance(id, stage, now);
    }

    /// The client has done what we were waiting for, and has a new grace for its next step.
    pub(super) fn note_progress(&mut self, id: Id, now: Instant) {
        if self.stage(id).is_some_and(Stage::waits_for_client) {
            self.advance(id, Stage::Awaited { until: now + self.limits.grace }, now);
        }
    }

    /// The client has sent something to check. That may begin once its stage is `Checking`.
    pub(super) fn request_check(&mut self, id: Id, now: Instant) {
        if let Some(client) = self.clients.get(&id)
            && client.stage.waits_for_client()
        {
            let checking = Stage::Checking { since: now, extra: false };
            self.advance(id, if client.exempt { checking } else { Stage::Throttled }, now);
        }
    }

    /// Ends the client's check, or its wait for one.
    pub(super) fn end_check(&mut self, id: Id, verdict: Verdict, now: Instant) {
        let Some(client) = self.clients.get(&id) else { return };
        if let Stage::Checking { since, extra } = client.stage
            && let Some(source) = client.source.filter(|_| !client.exempt)
        {
            match verdict {
                Verdict::NotRefused => {}
                Verdict::Refused => self.refusals.add(source, now, extra, now),
                Verdict::Unknown => self.refusals.add(source, since, extra, now),
            }
        }
        if matches!(client.stage, Stage::Checking { .. } | Stage::Throttled) {
            self.advance(id, Stage::Awaited { until: now + self.limits.grace }, now);
        }
    }

    /// The client keeps its place until it leaves.
    pub(super) fn note_login(&mut self, id: Id, now: Instant) {
        if let Some(source) = self.clients.get(&id).and_then(|client| client.source) {
            self.refusals.note_login(source);
        }
        self.advance(id, Stage::LoggedIn, now);
    }

    /// The client's socket is closed, or has been taken.
    pub(super) fn leave(&mut self, id: Id, now: Instant) {
        let Some(Client { stage, source, .. }) = self.clients.remove(&id) else { return };
        self.all.remove(id, stage);
        if let Some(source) = source
            && let Some(group) = self.sources.get_mut(&source)
        {
            group.roster.remove(id, stage);
            self.settle(source, now);
        }
    }

    /// When to call `handle_timeout`.
    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(&(at, source)) = self.timers.first()
            && at <= now
        {
            self.settle(source, now);
        }
    }

    pub(super) fn stage(&self, id: Id) -> Option<Stage> {
        self.clients.get(&id).map(|client| client.stage)
    }

    /// The clients that must look at their stage again.
    pub(super) fn take_moved(&mut self) -> Vec<Id> {
        mem::take(&mut self.moved)
    }

    pub(super) fn roster(&self) -> &Roster {
        &self.all
    }

    /// Tells one client to go for the cap on all, and says whether there was one to tell.
    fn displace(&mut self, limit: usize, now: Instant) -> bool {
        let (id, stage) = if let Some(id) = self.all.silent(now) {
            (id, Stage::Overdue { limit })
        } else if let Some(&id) = self.all.queued().last() {
            (id, Stage::Dismissed { limit: self.limits.clients_per_source })
        } else if let Some(&id) = self.all.throttled().last() {
            (id, Stage::Dismissed { limit })
        } else {
            return false;
        };
        self.moved.push(id);
        self.advance(id, stage, now);
        true
    }

    /// Changes a client's stage, with all that follows for the others of its source.
    fn advance(&mut self, id: Id, stage: Stage, now: Instant) {
        if let Some(source) = self.set_stage(id, stage) {
            self.settle(source, now);
        }
    }

    /// Moves on every client of `source` that can move, and notes when the next one can.
    fn settle(&mut self, source: Source, now: Instant) {
        while let Some((id, stage)) = self.next_move(source, now) {
            self.moved.push(id);
            self.set_stage(id, stage);
        }
        let Some(Group { roster, timer }) = self.sources.get_mut(&source) else { return };
        let grace_ends = roster.first_grace_ends().filter(|_| roster.needs_places());
        let pause_ends = roster
            .throttled()
            .first()
            .and_then(|_| self.refusals.wait(source, roster.checking(), now));
        let next = grace_ends.into_iter().chain(pause_ends).min();
        if let Some(old) = mem::replace(timer, next) {
            self.timers.remove(&(old, source));
        }
        self.timers.extend(next.map(|at| (at, source)));
        if roster.len() == 0 {
            self.sources.remove(&source);
        }
    }

    fn next_move(&self, source: Source, now: Instant) -> Option<(Id, Stage)> {
        let (roster, limit) = (&self.sources.get(&source)?.roster, self.limits.clients_per_source);
        if let Some(&id) = roster.queued().first()
            && roster.placed() < limit
            && let Some(Stage::Queued { until }) = self.stage(id)
        {
            // Its grace has run in the queue, since it could send its first byte there.
            return Some((id, Stage::Awaited { until }));
        }
        if roster.needs_places()
            && let Some(id) = roster.silent(now)
        {
            return Some((id, Stage::Overdue { limit }));
        }
        let &id = roster.throttled().first()?;
        let extra = roster.checking() >= BATCH && self.refusals.is_slowed(source, now);
        let must_wait = self.refusals.wait(source, roster.checking(), now).is_some();
        (!must_wait).then_some((id, Stage::Checking { since: now, extra }))
    }

    /// Gives the client's source.
    fn set_stage(&mut self, id: Id, stage: Stage) -> Option<Source> {
        let client = self.clients.get_mut(&id)?;
        let old = mem::replace(&mut client.stage, stage);
        let own = client.source.and_then(|source| self.sources.get_mut(&source));
        for roster in own.map(|group| &mut group.roster).into_iter().chain([&mut self.all]) {
            roster.remove(id, old);
            roster.insert(id, stage);
        }
        client.source
    }
}
