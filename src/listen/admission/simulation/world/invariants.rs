//! The invariants that hold between the steps of the simulation.

use super::*;

impl World {
    fn is_idle(&self, task: &Task) -> bool {
        Self::is_awaited(task) && task.idle_from <= self.now
    }

    /// Asserts that a new connection waits only if a slot is already being freed, or no client can
    /// be evicted.
    pub(super) fn assert_no_slot_is_wasted(&self) {
        if self.tasks.values().all(|task| task.stage.eviction_limit().is_none()) {
            for task in self.tasks.values() {
                let waits = matches!(task.stage, Stage::Queued { .. } | Stage::Throttled { .. });
                assert!(!waits && !self.is_idle(task), "4: {task:?} stays");
            }
        }
    }

    pub(super) fn assert_invariants(&self) {
        let mut all = Roster::default();
        for (&id, task) in &self.tasks {
            assert_eq!(self.admission.stage(id), Some(task.stage), "the task was not woken");
            all.insert(id, task.stage);
        }
        assert_eq!(self.admission.all, all);
        assert!(self.tasks.len() <= self.limits.clients, "1");

        for host in 0..4 {
            let count = |is: fn(Stage) -> bool| self.of(host).filter(|task| is(task.stage)).count();
            let queued = count(|stage| matches!(stage, Stage::Queued { .. }));
            let active =
                count(|it| !matches!(it, Stage::Queued { .. } | Stage::EvictedWaiting { .. }));
            assert!(active <= self.limits.clients_per_address, "1");
            assert!(queued == 0 || active == self.limits.clients_per_address, "4: a slot is free");
            if queued > count(|stage| matches!(stage, Stage::EvictedIdle { .. })) {
                assert!(!self.of(host).any(|task| self.is_idle(task)), "4: an idle client stays");
            }
            for task in self.of(host).filter(|it| matches!(it.stage, Stage::Throttled { .. })) {
                self.assert_must_wait(task);
            }
        }
    }

    fn assert_must_wait(&self, task: &Task) {
        let Peer { host, name, .. } = task.peer;
        let in_debt = self.debts.get(&host).is_some_and(|it| it.iter().any(|&at| at > self.now));
        assert!(host != EXEMPT && in_debt, "5: {task:?} waits, though its host is not throttled");
        let next_token = self.now + self.limits.refill_time / 5;
        assert!(self.admission.next_timeout().is_some_and(|at| at <= next_token), "5: no timer");
        if self.known.contains(&(host, name)) {
            let uses_pass = |other: &Task| {
                let is_checked =
                    matches!(other.stage, Stage::Checking { permit: Permit::Pass, .. });
                other.peer.name == name && is_checked
            };
            assert!(self.of(host).any(uses_pass), "5: {task:?} waits, though its name has a pass");
        }
    }
}
