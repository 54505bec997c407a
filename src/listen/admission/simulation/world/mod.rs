//! Simulates the tasks of a listener, which share one `Admission`. Checks invariants 1 to 6 using
//! only what those tasks have been told.

use std::{cell::Cell, collections::VecDeque};

use super::super::*;
use crate::seeded_rng::SeededRng;

mod invariants;

const TIMEOUT: Duration = Duration::from_secs(30);
/// A check whose time is drawn from this bound never finishes, as with a hung directory.
pub(super) const HUNG: usize = 600_000;
const EXEMPT: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Kind {
    Silent,
    /// A client that takes about its whole grace period for each step.
    Slow,
    /// A distant client, which sends its first byte at once and takes up to 2 s for each later
    /// step.
    Far,
    Guesser,
    /// A guesser that hangs up unless it is checked at once.
    Hasty,
    Good,
    /// A good client that connects again every 6 s until it is in, while its old checks run on.
    Impatient,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Peer {
    pub(super) kind: Kind,
    pub(super) host: u8,
    pub(super) name: usize,
    /// Whether the client connects again within a second of a failure.
    pub(super) retries: bool,
}

/// A client's task, which learns of changes by other tasks only from `drain_moved`.
#[derive(Debug)]
struct Task {
    peer: Peer,
    identified: bool,
    has_spoken: bool,
    stage: Stage,
    /// The steps left before the first check.
    steps: usize,
    checks: usize,
    /// When the task acts next, unless it is woken.
    due: Instant,
    deadline: Instant,
    /// When the grace period of its current step ends.
    idle_from: Instant,
}

pub(super) struct World {
    pub(super) rng: SeededRng,
    /// The duration of each check is drawn at random below one of these bounds, in milliseconds.
    pub(super) check_millis: &'static [usize],
    pub(super) logins: usize,
    pub(super) refusals: u32,
    pub(super) evictions: usize,
    pub(super) seen: BTreeSet<&'static str>,
    admission: Admission,
    limits: Limits,
    now: Instant,
    tasks: BTreeMap<Id, Task>,
    arrivals: BTreeMap<Instant, Vec<Peer>>,
    backlog: VecDeque<Peer>,
    retry_room: Option<Instant>,
    consumer_stopped_until: Instant,
    /// For each host, until when it may be throttled for refusals, and until when for unanswered
    /// checks.
    debts: BTreeMap<u8, [Instant; 2]>,
    /// The hosts and names that have logged in, and have not been refused since.
    known: BTreeSet<(u8, usize)>,
    /// For each host and user name, the number of logins minus the number of refused checks that
    /// used a pass.
    passes_earned: BTreeMap<(u8, usize), usize>,
    /// The lowered `max_pending` after a shortage of descriptors, and until when it applies.
    lowered: Option<(usize, Instant)>,
}

impl World {
    pub(super) fn new(seed: u64, limits: Limits) -> Self {
        let now = Instant::now();
        Self {
            rng: SeededRng(Cell::new(seed)),
            check_millis: &[40],
            logins: 0,
            refusals: 0,
            evictions: 0,
            seen: BTreeSet::new(),
            admission: Admission::new(limits),
            limits,
            now,
            tasks: BTreeMap::new(),
            arrivals: BTreeMap::new(),
            backlog: VecDeque::new(),
            retry_room: None,
            consumer_stopped_until: now,
            debts: BTreeMap::new(),
            known: BTreeSet::new(),
            passes_earned: BTreeMap::new(),
            lowered: None,
        }
    }

    pub(super) fn connect(&mut self, peer: Peer, within: Duration) {
        let at = self.now + within * self.rng.below(1000) as u32 / 1000;
        self.arrivals.entry(at).or_default().push(peer);
    }

    pub(super) fn stop_consumer(&mut self) {
        self.consumer_stopped_until = self.now + self.rng.millis(&[20_000]);
    }

    pub(super) fn run_short(&mut self) {
        if self.lowered.is_none_or(|(_, until)| until <= self.now) {
            let cap = (self.tasks.len() * 3).div_ceil(4).max(32);
            self.lowered = Some((cap, self.now + Duration::from_secs(10)));
        }
        self.admission.note_shortage(self.now);
        self.wake(true);
        self.assert_no_slot_is_wasted();
    }

    pub(super) fn run_for(&mut self, time: Duration) {
        let end = self.now + time;
        self.arrivals.entry(end).or_default();
        while self.now < end {
            self.step();
        }
    }

    pub(super) fn drain(&mut self) {
        self.backlog.clear();
        while self.step() {}
        let Admission { clients, addresses, timers, .. } = &self.admission;
        assert!(clients.is_empty() && addresses.is_empty() && timers.is_empty());
    }

    pub(super) fn impatient_outside(&self) -> usize {
        let is_outside = |peer: &&Peer| !self.known.contains(&(peer.host, peer.name));
        self.arrivals.values().flatten().filter(is_outside).count()
    }

    /// Advances the clock to the next event and runs it. Returns whether there was one.
    pub(super) fn step(&mut self) -> bool {
        let task = self.tasks.iter().map(|(&id, task)| (task.due.min(task.deadline), id)).min();
        let arrival = self.arrivals.keys().next().copied();
        let times = [task.map(|it| it.0), arrival, self.admission.next_timeout(), self.retry_room];
        let next = times.into_iter().flatten().min();
        self.now = self.now.max(next.unwrap_or(self.now));
        self.admission.handle_timeout(self.now);
        self.wake(false);
        if let Some((_, id)) = task.filter(|&(at, _)| at <= self.now) {
            self.act(id);
            self.wake(false);
        }
        for peer in self.arrivals.remove(&self.now).unwrap_or_default() {
            if peer.kind == Kind::Impatient {
                if self.known.contains(&(peer.host, peer.name)) {
                    continue;
                }
                self.arrivals.entry(self.now + Duration::from_secs(6)).or_default().push(peer);
            }
            self.backlog.push_back(peer);
        }
        self.accept();
        self.assert_invariants();
        next.is_some()
    }

    fn accept(&mut self) {
        self.retry_room = None;
        while let Some(&peer) = self.backlog.front() {
            let lowered = self.lowered.filter(|&(_, until)| self.now < until);
            let cap = lowered.map_or(usize::MAX, |(cap, _)| cap).min(self.limits.clients);
            let (room, is_full) = (self.admission.make_room(self.now), self.tasks.len() >= cap);
            assert_eq!(room != Room::Free, is_full, "1 and 6: the cap is {cap}");
            self.wake(is_full);
            if let Room::Full(retry) = room {
                self.retry_room = retry;
                self.assert_no_slot_is_wasted();
                let awaited = self.tasks.values().filter(|task| Self::is_awaited(task));
                if let Some(end) = awaited.map(|it| it.idle_from).min().filter(|&at| at > self.now)
                {
                    assert!(retry.is_some_and(|retry| retry <= end), "4: a grace ends unnoticed");
                }
                return;
            }
            self.backlog.pop_front();
            let idle_from = self.now + self.limits.first_byte_grace;
            // Behind a balancer, the client's address is known only after a delay.
            let delay = self.rng.millis(if peer.kind == Kind::Slow { &[700] } else { &[1] });
            let task = Task {
                peer,
                identified: false,
                has_spoken: false,
                stage: Stage::AwaitingPeer { until: idle_from },
                steps: self.rng.below(3),
                checks: 1 + self.rng.below(2),
                due: self.now + delay,
                deadline: self.now + TIMEOUT,
                idle_from,
            };
            self.tasks.insert(self.admission.enter(self.now), task);
        }
    }

    fn act(&mut self, id: Id) {
        let (now, task) = (self.now, self.tasks.get_mut(&id).unwrap());
        let Peer { kind, host, name, .. } = task.peer;
        let mut grace = self.limits.step_grace;
        match task.stage {
            Stage::LoggedIn if now < self.consumer_stopped_until => {
                task.due = self.consumer_stopped_until;
                return;
            }
            _ if task.deadline <= now => return self.fail(id, CheckResult::Unanswered),
            // A client that sent bytes while it was queued survives the eviction, because those
            // bytes are already in its socket.
            Stage::EvictedIdle { .. }
                if kind == Kind::Silent || task.has_spoken && self.rng.one_in(2) =>
            {
                self.evictions += 1;
                return self.leave(id);
            }
            Stage::LoggedIn | Stage::EvictedWaiting { .. } => return self.leave(id),
            Stage::Throttled { .. } => return self.fail(id, CheckResult::NotRefused),
            Stage::Queued { .. } => unreachable!("a queued task waits to be woken"),
            Stage::Checking { .. } => {
                task.checks -= 1;
                if task.checks == 0 && matches!(kind, Kind::Guesser | Kind::Hasty) {
                    return self.fail(id, CheckResult::Refused);
                }
                self.admission.end_check(id, CheckResult::NotRefused, now);
            }
            _ if !task.identified => {
                (task.identified, grace) = (true, self.limits.first_byte_grace);
                self.admission.identify(id, [192, 0, 2, host].into(), host == EXEMPT, now);
            }
            _ if !task.has_spoken || task.steps > 0 => {
                task.steps -= usize::from(mem::replace(&mut task.has_spoken, true));
                self.admission.note_progress(id, now);
            }
            _ if task.checks > 0 => self.admission.request_check(id, Some(&name.to_string()), now),
            _ => {
                self.logins += 1;
                self.known.insert((host, name));
                *self.passes_earned.entry((host, name)).or_default() += 1;
                self.debts.entry(host).and_modify(|debts| debts[1] = now);
                self.admission.note_login(id, Some(&name.to_string()), now);
            }
        }
        self.tasks.get_mut(&id).unwrap().idle_from = now + grace;
        self.plan(id);
    }

    fn fail(&mut self, id: Id, result: CheckResult) {
        let Task { peer, stage, .. } = self.tasks[&id];
        if matches!(stage, Stage::Checking { .. }) && result != CheckResult::NotRefused {
            let debts = self.debts.entry(peer.host).or_insert([self.now; 2]);
            let debt = &mut debts[usize::from(result == CheckResult::Unanswered)];
            *debt = self.now.max(*debt) + self.limits.refill_time / 5;
            if result == CheckResult::Refused {
                self.refusals += 1;
                self.known.remove(&(peer.host, peer.name));
                if let Stage::Checking { permit: Permit::Pass, .. } = stage {
                    let earned = self.passes_earned.entry((peer.host, peer.name)).or_default();
                    *earned = earned.checked_sub(1).expect("5: more guesses by pass than logins");
                }
            }
        }
        self.admission.end_check(id, result, self.now);
        self.leave(id);
    }

    fn leave(&mut self, id: Id) {
        let Task { peer, stage, .. } = self.tasks.remove(&id).unwrap();
        if peer.retries && peer.kind != Kind::Impatient && stage != Stage::LoggedIn {
            self.connect(peer, Duration::from_secs(1));
        }
        self.admission.leave(id, self.now);
    }

    /// Wakes the tasks whose stage has changed. `for_newcomer` is true if a new connection is
    /// waiting at `max_pending`.
    fn wake(&mut self, for_newcomer: bool) {
        for id in self.admission.drain_moved().collect::<BTreeSet<_>>() {
            let Some(task) = self.tasks.get(&id) else { continue };
            let stage = self.admission.stage(id).unwrap();
            if stage == task.stage {
                continue;
            }
            assert!(!matches!(task.stage, Stage::Checking { .. } | Stage::LoggedIn), "2: {task:?}");
            if let Stage::EvictedIdle { .. } = stage {
                assert!(task.idle_from <= self.now, "3: {task:?} had no grace");
                let is_queued = |task: &Task| matches!(task.stage, Stage::Queued { .. });
                assert!(for_newcomer || self.of(task.peer.host).any(is_queued), "3: nobody waits");
            }
            if let Stage::EvictedWaiting { .. } = stage {
                assert!(for_newcomer, "3: nobody waits");
                assert!(self.admission.all.idle(self.now).is_none(), "4: the idle go first");
            }
            self.plan(id);
        }
    }

    /// Makes the task read its stage, and schedules its next action.
    fn plan(&mut self, id: Id) {
        let (stage, task) = (self.admission.stage(id).unwrap(), self.tasks.get_mut(&id).unwrap());
        let (name, bounds): (_, &[_]) = match (stage, task.peer.kind) {
            (Stage::Queued { .. }, _) => ("queued", &[]),
            (Stage::AwaitingPeer { .. }, Kind::Silent) if task.identified => ("silent", &[]),
            (Stage::AwaitingPeer { .. }, Kind::Slow) => ("slow", &[900, 5000]),
            (Stage::AwaitingPeer { .. }, Kind::Far) if task.has_spoken => ("slow", &[2000]),
            (Stage::AwaitingPeer { .. }, _) => ("awaited", &[1, 30]),
            (Stage::Throttled { .. }, Kind::Hasty) => ("hasty", &[50]),
            (Stage::Throttled { .. }, _) => ("throttled", &[]),
            (Stage::Checking { .. }, _) if self.check_millis == [HUNG] => ("checking", &[]),
            (Stage::Checking { .. }, _) => ("checking", self.check_millis),
            (Stage::LoggedIn, _) => ("logged in", &[1, 10]),
            (Stage::EvictedIdle { .. }, _) => ("evicted idle", &[1, 20]),
            (Stage::EvictedWaiting { .. }, _) => ("evicted waiting", &[1, 20]),
        };
        self.seen.insert(name);
        task.stage = stage;
        task.due =
            if bounds.is_empty() { task.deadline } else { self.now + self.rng.millis(bounds) };
        if matches!((stage, task.peer.kind), (Stage::Throttled { .. }, Kind::Impatient)) {
            task.due = self.now + Duration::from_secs(5);
        }
        if stage == Stage::LoggedIn {
            task.deadline = self.now + 1000 * TIMEOUT;
        }
    }

    fn of(&self, host: u8) -> impl Iterator<Item = &Task> {
        self.tasks.values().filter(move |task| task.identified && task.peer.host == host)
    }

    fn is_awaited(task: &Task) -> bool {
        matches!(task.stage, Stage::AwaitingPeer { .. })
    }
}
