//! Seeded crowds of silent, slow, guessing and good clients, with slow and failing checks, a
//! consumer that stops, and shortages of descriptors. The invariants are checked after every step,
//! against what the clients have been told.

use std::{cell::Cell, collections::VecDeque};

use super::{refusals::LARGEST_BATCH, *};
use crate::dice::Dice;

const TIMEOUT: Duration = Duration::from_secs(30);
const GRACE: Duration = Duration::from_millis(500);
const EXEMPT: u8 = 0;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Silent,
    /// Takes about its grace over each step.
    Slow,
    Guesser,
    /// A guesser that hangs up unless it is checked at once.
    Hasty,
    Good,
}

/// A client and its task, which learns of others' changes only from `take_moved`.
#[derive(Debug)]
struct Task {
    kind: Kind,
    host: u8,
    identified: bool,
    stage: Stage,
    /// Its steps before the first check, and then its checks.
    steps: usize,
    checks: usize,
    /// When it acts next, if nobody wakes it.
    due: Instant,
    deadline: Instant,
    /// Since when we have been waiting for its present step.
    asked: Instant,
}

/// A second account of a source's refusals.
#[derive(Default)]
struct Ledger {
    debt: Duration,
    as_of: Option<Instant>,
    paused_until: Option<Instant>,
    /// Since the last refusal.
    logins: usize,
}

impl Ledger {
    fn debt(&self, now: Instant) -> Duration {
        self.as_of.map_or(Duration::ZERO, |as_of| self.debt.saturating_sub(now - as_of))
    }

    fn is_slowed(&self, now: Instant) -> bool {
        self.debt(now) > Duration::from_secs(40)
    }
}

struct World {
    dice: Dice,
    admission: Admission,
    limits: Limits,
    now: Instant,
    tasks: BTreeMap<Id, Task>,
    /// The kernel's queue.
    backlog: VecDeque<(Kind, u8)>,
    retry_room: Option<Instant>,
    consumer_stopped_until: Instant,
    ledgers: BTreeMap<u8, Ledger>,
    /// The cap that a shortage has left, and until when.
    lowered: Option<(usize, Instant)>,
    seen: BTreeSet<&'static str>,
}

impl World {
    fn new(seed: u64) -> Self {
        let dice = Dice(Cell::new(seed));
        let limits = Limits {
            clients: dice.pick(&[1, 4, 16, 48]),
            clients_per_source: dice.pick(&[1, 3, 7, 12, 99]),
            grace: GRACE,
            longest_pause: Duration::from_millis(dice.pick(&[0, 300, 2000, 2000])),
        };
        let now = Instant::now();
        Self {
            dice,
            admission: Admission::new(limits),
            limits,
            now,
            tasks: BTreeMap::new(),
            backlog: VecDeque::new(),
            retry_room: None,
            consumer_stopped_until: now,
            ledgers: BTreeMap::new(),
            lowered: None,
            seen: BTreeSet::new(),
        }
    }

    fn disturb(&mut self) {
        use Kind::*;

        let host = self.dice.below(4) as u8;
        match self.dice.below(400) {
            0 => self.consumer_stopped_until = self.now + self.dice.millis(&[20_000]),
            1..4 => {
                if self.lowered.is_none_or(|(_, until)| until <= self.now) {
                    let cap = (self.tasks.len() * 3).div_ceil(4).max(32);
                    self.lowered = Some((cap, self.now + Duration::from_secs(10)));
                }
                self.admission.note_shortage(self.now);
                self.wake(true);
                self.assert_nobody_holds_a_place_in_vain();
            }
            4..10 => {
                let kind = self.dice.pick(&[Silent, Guesser, Hasty, Good]);
                self.backlog.extend([(kind, host)].repeat(self.dice.below(60)));
            }
            10..60 => {
                self.backlog.push_back((self.dice.pick(&[Silent, Slow, Guesser, Good]), host))
            }
            _ => {}
        }
    }

    /// Lets time pass until the next event, and runs that. Says whether there was one.
    fn step(&mut self) -> bool {
        let task = self.tasks.iter().map(|(&id, task)| (task.due.min(task.deadline), id)).min();
        let times = [task.map(|(at, _)| at), self.admission.next_timeout(), self.retry_room];
        let next = times.into_iter().flatten().min();
        self.now = self.now.max(next.unwrap_or(self.now));
        self.admission.handle_timeout(self.now);
        self.wake(false);
        if let Some((_, id)) = task.filter(|&(at, _)| at <= self.now) {
            self.act(id);
            self.wake(false);
        }
        self.accept();
        self.assert_invariants();
        next.is_some() || !self.tasks.is_empty()
    }

    fn cap(&self) -> usize {
        let lowered = self.lowered.filter(|&(_, until)| self.now < until);
        lowered.map_or(usize::MAX, |(cap, _)| cap).min(self.limits.clients)
    }

    fn accept(&mut self) {
        self.retry_room = None;
        while let Some(&(kind, host)) = self.backlog.front() {
            let (room, is_full) =
                (self.admission.make_room(self.now), self.tasks.len() >= self.cap());
            assert_eq!(room != Room::Free, is_full, "1 and 6: the cap is {}", self.cap());
            self.wake(is_full);
            if let Room::Taken { retry } = room {
                self.retry_room = retry;
                self.assert_nobody_holds_a_place_in_vain();
                let graces = self.tasks.values().filter_map(|task| match task.stage {
                    Stage::Awaited { until } => Some(until),
                    _ => None,
                });
                if let Some(end) = graces.min().filter(|&end| end > self.now) {
                    assert!(retry.is_some_and(|retry| retry <= end), "4: a grace ends unnoticed");
                }
                return;
            }
            self.backlog.pop_front();
            let task = Task {
                kind,
                host,
                identified: false,
                stage: Stage::Awaited { until: self.now + GRACE },
                steps: self.dice.below(3),
                checks: 1 + self.dice.below(2),
                // Behind a balancer its source is told later.
                due: self.now + self.dice.millis(&[1, 1, 700]),
                deadline: self.now + TIMEOUT,
                asked: self.now,
            };
            self.tasks.insert(self.admission.enter(self.now), task);
        }
    }

    fn act(&mut self, id: Id) {
        let (now, task) = (self.now, self.tasks.get_mut(&id).unwrap());
        let answers = task.kind != Kind::Silent;
        match task.stage {
            Stage::LoggedIn if now < self.consumer_stopped_until => {
                task.due = self.consumer_stopped_until;
                return;
            }
            _ if task.deadline <= now => return self.fail(id, Verdict::Unknown),
            Stage::Overdue { .. } if !answers || self.dice.one_in(2) => return self.leave(id),
            Stage::LoggedIn | Stage::Dismissed { .. } => return self.leave(id),
            Stage::Throttled => return self.fail(id, Verdict::NotRefused),
            Stage::Queued { .. } => unreachable!("it waits to be woken"),
            Stage::Checking { .. } => {
                task.checks -= 1;
                if task.checks == 0 && matches!(task.kind, Kind::Guesser | Kind::Hasty) {
                    return self.fail(id, Verdict::Refused);
                }
                if self.dice.one_in(20) {
                    return self.fail(id, Verdict::NotRefused);
                }
                self.admission.end_check(id, Verdict::NotRefused, now);
            }
            _ if !task.identified => {
                task.identified = true;
                self.admission.identify(
                    id,
                    [192, 0, 2, task.host].into(),
                    task.host == EXEMPT,
                    now,
                );
            }
            _ if task.steps > 0 => {
                task.steps -= 1;
                self.admission.note_progress(id, now);
            }
            _ if task.checks > 0 => self.admission.request_check(id, now),
            _ => {
                self.ledgers.entry(task.host).or_default().logins += 1;
                self.admission.note_login(id, now);
            }
        }
        self.tasks.get_mut(&id).unwrap().asked = now;
        self.look(id);
    }

    fn fail(&mut self, id: Id, verdict: Verdict) {
        let (now, task) = (self.now, &self.tasks[&id]);
        if let Stage::Checking { since, extra } = task.stage
            && task.host != EXEMPT
            && verdict != Verdict::NotRefused
            && !self.limits.longest_pause.is_zero()
        {
            let (ledger, share) =
                (self.ledgers.entry(task.host).or_default(), self.limits.longest_pause / 5);
            let is_few = ledger.debt(now) <= Duration::from_secs(290);
            ledger.debt = ledger.debt(now) + if is_few { Duration::from_secs(10) } else { share };
            (ledger.as_of, ledger.logins) = (Some(now), 0);
            ledger.paused_until = ledger.paused_until.map(|until| until + share * u32::from(extra));
            if ledger.is_slowed(now) {
                let refusals = ledger.debt.as_millis().div_ceil(10_000);
                let pause = Duration::from_millis(125 << (refusals - 5).min(9));
                let from = if verdict == Verdict::Refused { now } else { since };
                let until = from + pause.min(self.limits.longest_pause);
                ledger.paused_until = ledger.paused_until.max(Some(until));
            }
        }
        self.admission.end_check(id, verdict, now);
        self.leave(id);
    }

    fn leave(&mut self, id: Id) {
        self.tasks.remove(&id);
        self.admission.leave(id, self.now);
    }

    /// Tells those that were moved. `for_newcomer` says that the cap on all may be the reason.
    fn wake(&mut self, for_newcomer: bool) {
        let moved: BTreeSet<_> = self.admission.take_moved().into_iter().collect();
        for id in moved {
            let Some(task) = self.tasks.get(&id) else { continue };
            let stage = self.admission.stage(id).unwrap();
            if stage == task.stage {
                continue;
            }
            assert!(!matches!(task.stage, Stage::Checking { .. } | Stage::LoggedIn), "2: {task:?}");
            if let Stage::Overdue { .. } = stage {
                assert!(task.asked + GRACE <= self.now, "3: {task:?} had no grace");
                let is_queued = |task: &Task| matches!(task.stage, Stage::Queued { .. });
                assert!(for_newcomer || self.of(task.host).any(is_queued), "3: nobody waits");
            }
            if let Stage::Dismissed { .. } = stage {
                assert!(for_newcomer, "3: nobody waits");
                assert!(self.admission.all.silent(self.now).is_none(), "4: the silent go first");
            }
            self.look(id);
        }
    }

    /// The task reads its stage, and plans its next act.
    fn look(&mut self, id: Id) {
        let (stage, task) = (self.admission.stage(id).unwrap(), &self.tasks[&id]);
        if let Stage::Checking { extra, .. } = stage
            && task.host != EXEMPT
        {
            let is_slowed = self.ledgers.get(&task.host).is_some_and(|l| l.is_slowed(self.now));
            assert_eq!(extra, is_slowed && self.running(task.host) >= BATCH);
            assert!(!self.must_wait(task.host), "5: {task:?} is checked out of turn");
        }
        let (name, bounds): (_, &[_]) = match (stage, task.kind) {
            (Stage::Queued { .. }, _) => ("queued", &[]),
            (Stage::Awaited { .. }, Kind::Silent) if task.identified => ("silent", &[]),
            (Stage::Awaited { .. }, Kind::Slow) => ("slow", &[900]),
            (Stage::Awaited { .. }, _) => ("awaited", &[1, 30]),
            (Stage::Throttled, Kind::Hasty) => ("hasty", &[50]),
            (Stage::Throttled, _) => ("throttled", &[]),
            (Stage::Checking { .. }, _) => ("checking", &[1, 1, 100, 100, 3000, 60_000]),
            (Stage::LoggedIn, _) => ("logged in", &[1, 10]),
            (Stage::Overdue { .. }, _) => ("overdue", &[1, 20]),
            (Stage::Dismissed { .. }, _) => ("dismissed", &[1, 20]),
        };
        self.seen.insert(name);
        let task = self.tasks.get_mut(&id).unwrap();
        task.stage = stage;
        task.due =
            if bounds.is_empty() { task.deadline } else { self.now + self.dice.millis(bounds) };
        if stage == Stage::LoggedIn {
            task.deadline = self.now + 1000 * TIMEOUT;
        }
    }

    fn of(&self, host: u8) -> impl Iterator<Item = &Task> {
        self.tasks.values().filter(move |task| task.identified && task.host == host)
    }

    fn running(&self, host: u8) -> usize {
        self.of(host).filter(|task| matches!(task.stage, Stage::Checking { .. })).count()
    }

    fn must_wait(&self, host: u8) -> bool {
        self.ledgers.get(&host).is_some_and(|ledger| {
            let is_full = self.running(host) >= LARGEST_BATCH.min(BATCH + ledger.logins);
            ledger.paused_until > Some(self.now) || (ledger.is_slowed(self.now) && is_full)
        })
    }

    fn is_silent(&self, task: &Task) -> bool {
        matches!(task.stage, Stage::Awaited { .. }) && task.asked + GRACE <= self.now
    }

    /// While a newcomer waits, either a place is being freed, or none can be.
    fn assert_nobody_holds_a_place_in_vain(&self) {
        if self.tasks.values().all(|task| task.stage.must_go().is_none()) {
            for task in self.tasks.values() {
                let is_held_up = matches!(task.stage, Stage::Queued { .. } | Stage::Throttled);
                assert!(!is_held_up && !self.is_silent(task), "4: {task:?} stays");
            }
        }
    }

    fn assert_invariants(&self) {
        let mut all = Roster::default();
        for (&id, task) in &self.tasks {
            assert_eq!(self.admission.stage(id), Some(task.stage), "it was not told");
            all.insert(id, task.stage);
        }
        assert_eq!(self.admission.all, all);
        assert!(self.tasks.len() <= self.limits.clients, "1");

        for host in 0..4 {
            let count = |is: fn(Stage) -> bool| self.of(host).filter(|task| is(task.stage)).count();
            let queued = count(|stage| matches!(stage, Stage::Queued { .. }));
            let placed =
                count(|stage| !matches!(stage, Stage::Queued { .. } | Stage::Dismissed { .. }));
            assert!(placed <= self.limits.clients_per_source, "1");
            assert!(queued == 0 || placed == self.limits.clients_per_source, "4: a place is free");
            if queued > count(|stage| matches!(stage, Stage::Overdue { .. })) {
                assert!(!self.of(host).any(|task| self.is_silent(task)), "4: a silent one stays");
            }
            if count(|stage| stage == Stage::Throttled) > 0 {
                assert!(host != EXEMPT && self.must_wait(host), "5: a check waits for nothing");
                if let Some(end) = self.ledgers[&host].paused_until.filter(|&end| end > self.now)
                    && self.running(host) < BATCH
                {
                    let timeout = self.admission.next_timeout();
                    assert!(timeout.is_some_and(|at| at <= end), "5: a pause ends unnoticed");
                }
            }
        }
    }
}

#[test]
fn admission_keeps_its_invariants() {
    let mut seen = BTreeSet::new();
    for seed in 0..60 {
        println!("seed {seed}");
        let mut world = World::new(seed);
        for _ in 0..1500 {
            world.disturb();
            world.step();
        }
        world.backlog.clear();
        while world.step() {}
        let Admission { clients, sources, timers, .. } = &world.admission;
        assert!(clients.is_empty() && sources.is_empty() && timers.is_empty());
        seen.append(&mut world.seen);
    }
    assert_eq!(seen.len(), 10, "some stage was never reached: {seen:?}");
}
