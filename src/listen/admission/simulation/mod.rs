//! Simulates seeded crowds of clients. `World` checks invariants 1 to 6 after every step. The tests
//! below also check the bound on guesses, and that good clients get in.

use std::{collections::BTreeSet, time::Duration};

use self::world::{HUNG, Kind, Peer, World};
use super::{Limits, throttle::TOKENS};

mod world;

const SECOND: Duration = Duration::from_secs(1);

fn limits(clients: usize, clients_per_address: usize) -> Limits {
    let (first_byte_grace, step_grace, refill_time) = (SECOND / 2, 3 * SECOND, 2 * SECOND);
    Limits { clients, clients_per_address, first_byte_grace, step_grace, refill_time }
}

fn world(seed: u64, limits: Limits) -> World {
    println!("seed {seed}");
    World::new(seed, limits)
}

#[test]
fn a_mixed_crowd_keeps_the_invariants() {
    use Kind::*;

    let mut seen = BTreeSet::new();
    for seed in 0..60 {
        let pick = |sizes: &[usize]| sizes[seed as usize % sizes.len()];
        let refill_time = Duration::from_millis([0, 300, 2000][seed as usize % 3]);
        let limits =
            Limits { refill_time, ..limits(pick(&[1, 4, 16, 48]), pick(&[1, 3, 7, 12, 99])) };
        let mut world = world(seed, limits);
        world.check_millis = &[1, 1, 100, 100, 3000, 60_000];
        for _ in 0..1500 {
            let (host, name) = (world.rng.below(4) as u8, world.rng.below(6));
            let kind = world.rng.pick(&[Silent, Slow, Far, Guesser, Hasty, Good, Good]);
            let peer = Peer { kind, host, name, retries: false };
            match world.rng.below(400) {
                0 => world.stop_consumer(),
                1..4 => world.run_short(),
                4..10 => (0..world.rng.below(60)).for_each(|_| world.connect(peer, Duration::ZERO)),
                10..60 => world.connect(peer, Duration::ZERO),
                _ => {}
            }
            world.step();
        }
        world.drain();
        seen.append(&mut world.seen);
    }
    assert_eq!(seen.len(), 10, "some stage was never reached: {seen:?}");
}

/// The guessers attack user 0. Meanwhile the real user 0 keeps logging in, and so does a guesser
/// with its own account, user 1.
#[test]
fn guessers_gain_one_burst_and_one_guess_for_each_login_of_their_victim() {
    for seed in 0..8 {
        let mut world = world(seed, limits(60, 40));
        world.check_millis = world.rng.pick(&[&[1][..], &[100], &[3000]]);
        for _ in 0..40 {
            let kind = world.rng.pick(&[Kind::Guesser, Kind::Hasty]);
            world.connect(Peer { kind, host: 1, name: 0, retries: true }, SECOND);
        }
        for name in (0..200).map(|n| usize::from(n % 20 != 0)) {
            world.connect(Peer { kind: Kind::Good, host: 1, name, retries: false }, 100 * SECOND);
        }
        world.run_for(100 * SECOND);
        let allowed = 50 * TOKENS + TOKENS + 40 + 10;
        assert!((200..=allowed).contains(&world.refusals), "5: {} guesses", world.refusals);
    }
}

/// Makes `count` clients of `kind` connect within a second, and retry until they have logged in.
/// Their user names start at `first_name`.
fn fleet(world: &mut World, kind: Kind, first_name: usize, count: usize, hosts: usize) {
    for name in first_name..first_name + count {
        world.connect(Peer { kind, host: 1 + (name % hosts) as u8, name, retries: true }, SECOND);
    }
}

#[test]
fn far_clients_make_progress() {
    for seed in 0..10 {
        let mut world = world(seed, limits(20, 10));
        fleet(&mut world, Kind::Far, 0, 100, 3);
        world.run_for(60 * SECOND);
        assert_eq!((world.logins, world.evictions), (100, 0), "7");
    }
}

#[test]
fn clients_that_have_logged_in_before_make_progress_beside_stale_neighbours() {
    for seed in 0..10 {
        let mut world = world(seed, limits(99, 99));
        fleet(&mut world, Kind::Good, 0, 40, 1);
        world.run_for(3 * SECOND);
        fleet(&mut world, Kind::Guesser, 10, 30, 1);
        world.run_for(40 * SECOND);
        // Three clients share each name.
        (0..3).for_each(|_| fleet(&mut world, Kind::Good, 0, 10, 1));
        world.run_for(2 * SECOND);
        assert_eq!(world.logins, 70, "7");
        // A user that has not logged in before must queue behind the clients with old passwords.
        fleet(&mut world, Kind::Good, 50, 5, 1);
        world.run_for(15 * SECOND);
        assert_eq!(world.logins, 75, "7");
    }
}

#[test]
fn clients_make_progress_once_a_hung_directory_is_back() {
    for seed in 0..10 {
        let mut world = world(seed, limits(400, 300));
        world.check_millis = &[HUNG];
        fleet(&mut world, Kind::Impatient, 0, 30, 1);
        world.run_for(world.rng.pick(&[20, 65, 100]) * SECOND);
        world.check_millis = &[1000];
        world.run_for(9 * SECOND);
        assert_eq!(world.impatient_outside(), 0, "7");
    }
}
