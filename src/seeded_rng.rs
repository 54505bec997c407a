//! Random numbers for the seeded simulations.

use std::{cell::Cell, time::Duration};

/// A SplitMix64 generator. We keep our own, so that no dependency update can change what a seed
/// does.
pub struct SeededRng(pub Cell<u64>);

impl SeededRng {
    pub fn below(&self, bound: usize) -> usize {
        self.0.set(self.0.get().wrapping_add(0x9e37_79b9_7f4a_7c15));
        let z = self.0.get();
        let z = (z ^ (z >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        let z = (z ^ (z >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        ((z ^ (z >> 31)) % bound as u64) as usize
    }

    pub fn one_in(&self, n: usize) -> bool {
        self.below(n) == 0
    }

    pub fn pick<T: Copy>(&self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    pub fn millis(&self, bounds: &[usize]) -> Duration {
        Duration::from_millis(self.below(self.pick(bounds)) as u64)
    }
}
