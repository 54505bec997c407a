//! Decides which clients enter, are checked, or are evicted. There is no I/O here, and the caller
//! passes in the time.
//!
//! Invariants, which `simulation` checks:
//!
//! 1. A client counts against `max_pending` from `enter` to `leave`. It also counts against
//!    `max_pending_per_source`, unless it is queued for that limit.
//! 2. A client that is being checked, or has logged in, is never evicted.
//! 3. An idle client is evicted only after its grace period, and only if another client needs its slot.
//! 4. If a client needs a slot, idle clients are evicted first. At `max_pending`, queued and
//!    throttled clients are evicted next.
//! 5. A check waits only while its address is throttled and has no token, and its user name has no
//!    pass (see `throttle`). An address gets at most one refusal per token, plus one burst, plus
//!    one for each login.
//! 6. Running out of file descriptors lowers `max_pending` at most once per `SHORTAGE`, and never
//!    below `MIN_CAP`.
//! 7. Good clients get in, even with a long round trip, beside clients of their address that have
//!    an old password, or after an outage of the user directory.

use std::{
    collections::{BTreeMap, BTreeSet},
    mem,
    net::IpAddr,
    time::Duration,
};

use tokio::time::Instant;

use self::{
    address::AddressKey,
    roster::Roster,
    throttle::{NameKey, Permit, Throttle},
};

mod address;
mod roster;
#[cfg(test)]
mod simulation;
mod throttle;

pub(super) use roster::{Id, Stage};

/// How long `max_pending` stays lowered after we have run out of descriptors.
const SHORTAGE: Duration = Duration::from_secs(10);
/// A shortage of descriptors never lowers `max_pending` below this. So few clients cannot be what
/// causes the shortage.
const MIN_CAP: usize = 32;

#[derive(Clone, Copy, Debug)]
pub(super) struct Limits {
    pub(super) clients: usize,
    pub(super) clients_per_address: usize,
    /// How long a client may take to send its first byte, before it counts as idle.
    pub(super) first_byte_grace: Duration,
    /// How long a client may take over each later step, before it counts as idle.
    pub(super) step_grace: Duration,
    /// How long an empty token bucket takes to refill.
    pub(super) refill_time: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CheckResult {
    /// The check ended in a success, a challenge, or an error that says nothing about the
    /// credentials.
    NotRefused,
    Refused,
    /// The check timed out. The user directory may be down, or may hang only on wrong passwords.
    Unanswered,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Room {
    Free,
    /// No slot is free. Ask again after any change, or at the time given.
    Full(Option<Instant>),
}

pub(super) struct Admission {
    limits: Limits,
    next_id: Id,
    // A `BTreeMap` frees its memory after a storm of clients, which a `HashMap` would not.
    clients: BTreeMap<Id, Client>,
    all: Roster,
    addresses: BTreeMap<AddressKey, AddressState>,
    /// For each address with queued or throttled clients, when the next of them may go on.
    timers: BTreeSet<(Instant, AddressKey)>,
    throttle: Throttle,
    /// The lowered `max_pending`, and until when it applies.
    shortage: Option<(usize, Instant)>,
    /// The clients whose tasks must be woken, because their stage has changed.
    moved: Vec<Id>,
}

struct Client {
    stage: Stage,
    /// The client's address. Behind a balancer, it is unknown until the PROXY header has been read.
    address: Option<AddressKey>,
    /// The client's address is exempt, so its checks never wait and its refusals do not count.
    exempt: bool,
}

#[derive(Default)]
struct AddressState {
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
            addresses: BTreeMap::new(),
            timers: BTreeSet::new(),
            throttle: Throttle::new(limits.refill_time),
            shortage: None,
            moved: Vec::new(),
        }
    }

    /// Evicts clients if a new connection needs their slot, and returns whether a slot is free.
    pub(super) fn make_room(&mut self, now: Instant) -> Room {
        let shortage = self.shortage.filter(|&(_, until)| now < until);
        let cap = shortage.map_or(self.limits.clients, |(cap, _)| cap);
        while self.all.not_evicted() >= cap && self.evict_one(cap, now) {}
        if self.all.len() < cap {
            return Room::Free;
        }
        let times = [self.all.first_grace_end(), shortage.map(|(_, until)| until)];
        Room::Full(times.into_iter().flatten().filter(|&at| at > now).min())
    }

    /// Gives up a quarter of the slots for a while, to free descriptors for new clients and for the
    /// rest of the program. Evicts one client even if there are fewer than `MIN_CAP`.
    pub(super) fn note_shortage(&mut self, now: Instant) {
        let held = self.all.len();
        if self.shortage.is_none_or(|(_, until)| until <= now) {
            let cap = (held - held / 4).max(MIN_CAP).min(self.limits.clients);
            self.shortage = Some((cap, now + SHORTAGE));
        }
        if self.all.not_evicted() == held {
            self.evict_one(held, now);
        }
    }

    pub(super) fn enter(&mut self, now: Instant) -> Id {
        let stage = Stage::AwaitingPeer { until: now + self.limits.first_byte_grace };
        self.next_id += 1;
        self.clients.insert(self.next_id, Client { stage, address: None, exempt: false });
        self.all.insert(self.next_id, stage);
        self.next_id
    }

    /// Counts the client against its address, and queues it if the address has no free slot.
    pub(super) fn identify(&mut self, id: Id, address: IpAddr, exempt: bool, now: Instant) {
        let Some(client) = self.clients.get_mut(&id) else { return };
        (client.address, client.exempt) = (Some(address.into()), exempt);
        let roster = &mut self.addresses.entry(address.into()).or_default().roster;
        let is_full = roster.active() >= self.limits.clients_per_address;
        roster.insert(id, client.stage);
        let until = now + self.limits.first_byte_grace;
        let stage = if is_full { Stage::Queued { until } } else { Stage::AwaitingPeer { until } };
        self.advance(id, stage, now);
    }

    /// Starts a new grace period, because the client has finished a step.
    pub(super) fn note_progress(&mut self, id: Id, now: Instant) {
        if self.stage(id).is_some_and(Stage::waits_for_client) {
            self.advance(id, Stage::AwaitingPeer { until: now + self.limits.step_grace }, now);
        }
    }

    /// Requests permission to check the client's credentials. The check may begin once the stage is
    /// `Checking`.
    pub(super) fn request_check(&mut self, id: Id, name: Option<&str>, now: Instant) {
        let address = self.counted_address(id);
        let name = address.zip(name).map(|(address, name)| self.throttle.name_key(address, name));
        let stage = if address.and_then(|it| self.throttle.next_permit(it, now)).is_none() {
            Stage::Checking { name, permit: Permit::Unthrottled }
        } else if name.is_some_and(|name| self.throttle.take_pass(name)) {
            Stage::Checking { name, permit: Permit::Pass }
        } else {
            Stage::Throttled { name }
        };
        self.advance(id, stage, now);
    }

    /// Ends the client's credential check. If the client was still waiting for a check, ends that
    /// wait.
    pub(super) fn end_check(&mut self, id: Id, result: CheckResult, now: Instant) {
        let stage = self.stage(id);
        if let Some(Stage::Checking { name, permit }) = stage
            && let Some(address) = self.counted_address(id)
        {
            self.throttle.end_check(address, permit, result, now);
            match name {
                Some(name) if result == CheckResult::Refused => _ = self.throttle.take_pass(name),
                Some(name) if permit == Permit::Pass => self.give_pass(address, name),
                _ => {}
            }
        }
        if matches!(stage, Some(Stage::Checking { .. } | Stage::Throttled { .. })) {
            self.advance(id, Stage::AwaitingPeer { until: now + self.limits.step_grace }, now);
        }
    }

    /// Records a successful login or renewal. The user `name` earns a pass, which lets its next
    /// check skip the throttle.
    pub(super) fn note_login(&mut self, id: Id, name: Option<&str>, now: Instant) {
        if let Some((address, name)) = self.counted_address(id).zip(name) {
            self.throttle.note_login(address, now);
            self.give_pass(address, self.throttle.name_key(address, name));
        }
        self.advance(id, Stage::LoggedIn, now);
    }

    /// Frees the client's slot, because its socket is closed or the user has taken it.
    pub(super) fn leave(&mut self, id: Id, now: Instant) {
        let Some(Client { stage, address, .. }) = self.clients.remove(&id) else { return };
        self.all.remove(id, stage);
        if let Some(address) = address
            && let Some(state) = self.addresses.get_mut(&address)
        {
            state.roster.remove(id, stage);
            self.advance_address(address, now);
        }
    }

    pub(super) fn next_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|&(at, _)| at)
    }

    pub(super) fn handle_timeout(&mut self, now: Instant) {
        while let Some(&(_, address)) = self.timers.first().filter(|&&(at, _)| at <= now) {
            self.advance_address(address, now);
        }
    }

    pub(super) fn stage(&self, id: Id) -> Option<Stage> {
        self.clients.get(&id).map(|client| client.stage)
    }

    pub(super) fn drain_moved(&mut self) -> impl Iterator<Item = Id> {
        self.moved.drain(..)
    }

    pub(super) fn roster(&self) -> &Roster {
        &self.all
    }

    /// Returns the address that the client's checks count against, unless it is exempt.
    fn counted_address(&self, id: Id) -> Option<AddressKey> {
        self.clients.get(&id).filter(|client| !client.exempt)?.address
    }

    /// Lets the first throttled client that claims `name` skip the throttle. If there is no such
    /// client, keeps the pass for later.
    fn give_pass(&mut self, address: AddressKey, name: NameKey) {
        let mut waiting =
            self.addresses.get(&address).into_iter().flat_map(|it| &it.roster.throttled);
        let Some((&id, &name)) = waiting.find(|&(_, &claimed)| claimed == Some(name)) else {
            return self.throttle.give_pass(name);
        };
        self.set_stage(id, Stage::Checking { name, permit: Permit::Pass });
    }

    /// Evicts one client to make room under `max_pending`: the one furthest past its grace period,
    /// else the newest queued, else the newest throttled. Returns `false` if none can be evicted.
    fn evict_one(&mut self, limit: usize, now: Instant) -> bool {
        let (id, stage) = if let Some(id) = self.all.idle(now) {
            (id, Stage::EvictedIdle { limit })
        } else if let Some(&id) = self.all.queued.last() {
            (id, Stage::EvictedWaiting { limit: self.limits.clients_per_address })
        } else if let Some((&id, _)) = self.all.throttled.last_key_value() {
            (id, Stage::EvictedWaiting { limit })
        } else {
            return false;
        };
        self.advance(id, stage, now);
        true
    }

    /// Changes a client's stage, and then lets any waiting clients of the same address go on.
    fn advance(&mut self, id: Id, stage: Stage, now: Instant) {
        if let Some(address) = self.set_stage(id, stage) {
            self.advance_address(address, now);
        }
    }

    /// Lets the queued and throttled clients of `address` go on, as far as its slots and tokens
    /// allow. Sets a timer for the next one.
    fn advance_address(&mut self, address: AddressKey, now: Instant) {
        while let Some((id, stage)) = self.next_move(address, now) {
            self.set_stage(id, stage);
        }
        let Some(AddressState { roster, timer }) = self.addresses.get_mut(&address) else { return };
        let grace_end = roster.first_grace_end().filter(|_| roster.needs_slots());
        let first = roster.throttled.first_key_value();
        let next_permit = first.and_then(|_| self.throttle.next_permit(address, now));
        let next = grace_end.into_iter().chain(next_permit).min();
        if let Some(old) = mem::replace(timer, next) {
            self.timers.remove(&(old, address));
        }
        self.timers.extend(next.map(|at| (at, address)));
        if roster.len() == 0 {
            self.addresses.remove(&address);
        }
    }

    fn next_move(&mut self, address: AddressKey, now: Instant) -> Option<(Id, Stage)> {
        let (roster, limit) =
            (&self.addresses.get(&address)?.roster, self.limits.clients_per_address);
        if let Some(&id) = roster.queued.first().filter(|_| roster.active() < limit)
            && let Some(Stage::Queued { until }) = self.stage(id)
        {
            return Some((id, Stage::AwaitingPeer { until }));
        }
        if let Some(id) = roster.idle(now).filter(|_| roster.needs_slots()) {
            return Some((id, Stage::EvictedIdle { limit }));
        }
        let (&id, &name) = roster.throttled.first_key_value()?;
        Some((id, Stage::Checking { name, permit: self.throttle.take_permit(address, now)? }))
    }

    /// Sets the client's stage in the overall roster and in the roster of its address. Returns that
    /// address.
    fn set_stage(&mut self, id: Id, stage: Stage) -> Option<AddressKey> {
        let client = self.clients.get_mut(&id)?;
        let old = mem::replace(&mut client.stage, stage);
        let own = client.address.and_then(|address| self.addresses.get_mut(&address));
        for roster in own.map(|state| &mut state.roster).into_iter().chain([&mut self.all]) {
            roster.remove(id, old);
            roster.insert(id, stage);
        }
        self.moved.push(id);
        client.address
    }
}
