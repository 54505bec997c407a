//! A `UserStore` that remembers verified passwords.

use std::{sync::mpsc, time::Duration};

use amqp_sasl::mechanism::{
    Context, Credentials, MechanismErrorKind, ScramHash, ScramVerifier, UserStore,
};
use futures::FutureExt;
use tokio::{runtime::Builder, task::spawn_blocking, time::advance};

const LIFETIME: Duration = Duration::from_secs(60);

/// Runs `test` on the paused clock, with one thread for blocking work.
fn run(test: impl Future<Output = ()>) {
    let mut builder = Builder::new_current_thread();
    builder
        .enable_time()
        .start_paused(true)
        .max_blocking_threads(1)
        .build()
        .unwrap()
        .block_on(test);
}

fn store(capacity: usize) -> UserStore {
    let users = UserStore::with_iterations(2).cache_passwords(capacity, LIFETIME);
    for user in ["a", "b", "c"] {
        users.insert(user, "secret").unwrap();
    }
    users
}

#[derive(Debug, PartialEq)]
enum Check {
    Cached,
    Derived,
    Refused,
}

use Check::*;

/// Holds up the blocking thread at first, so that only a check which derives no key can finish.
async fn check(users: &UserStore, user: &str, password: &str) -> Check {
    let (release, gate) = mpsc::channel::<()>();
    spawn_blocking(move || gate.recv());
    let mut check = users.check(Credentials::new(user, password, Context::new())).boxed();
    if let Some(result) = (&mut check).now_or_never() {
        result.expect("a refusal must cost a derivation");
        return Cached;
    }
    drop(release);
    if check.await.is_ok() { Derived } else { Refused }
}

#[test]
fn it_is_off_unless_asked_for() {
    run(async {
        let plain = UserStore::with_iterations(2);
        plain.insert("a", "secret").unwrap();
        for users in [plain, store(0)] {
            assert_eq!(check(&users, "a", "secret").await, Derived);
            assert_eq!(check(&users, "a", "secret").await, Derived);
        }
    });
}

#[test]
fn only_the_right_password_of_the_same_user_is_spared_the_derivation() {
    run(async {
        let users = store(9);
        assert_eq!(check(&users, "a", "secret").await, Derived);
        for (user, password) in [("a", "wrong"), ("a", "wrong"), ("a", ""), ("nobody", "secret")] {
            assert_eq!(check(&users, user, password).await, Refused);
        }
        assert_eq!(check(&users.clone(), "a", "secret").await, Cached);
        assert_eq!(check(&users, "b", "secret").await, Derived);
    });
}

#[test]
fn an_entry_expires_however_often_it_is_used() {
    run(async {
        let users = store(9);
        assert_eq!(check(&users, "a", "secret").await, Derived);
        advance(LIFETIME - Duration::from_secs(1)).await;
        assert_eq!(check(&users, "a", "secret").await, Cached);
        advance(Duration::from_secs(1)).await;
        assert_eq!(check(&users, "a", "secret").await, Derived);

        let users = users.cache_passwords(usize::MAX, Duration::MAX);
        assert_eq!(check(&users, "a", "secret").await, Derived);
        assert_eq!(check(&users, "a", "secret").await, Cached);
    });
}

#[test]
fn a_full_cache_drops_its_oldest_entry() {
    run(async {
        let users = store(2);
        for user in ["c", "b", "a"] {
            assert_eq!(check(&users, user, "secret").await, Derived);
            advance(Duration::from_secs(1)).await;
        }
        for (user, expected) in [("a", Cached), ("b", Cached), ("c", Derived)] {
            assert_eq!(check(&users, user, "secret").await, expected);
        }
    });
}

#[test]
fn a_changed_or_removed_user_is_out_at_once() {
    let changes: [fn(&UserStore); 3] = [
        |users| users.insert("a", "new").unwrap(),
        |users| {
            let verifier = ScramVerifier::new(ScramHash::Sha256, "new", 2).unwrap();
            users.insert_verifiers("a", [verifier]).unwrap();
        },
        |users| assert!(users.remove("a")),
    ];
    run(async {
        // A clone from before the cache shares the users, but knows nothing of the cache.
        let earlier = UserStore::with_iterations(2);
        let users = earlier.clone().cache_passwords(9, LIFETIME);
        for change in changes {
            for changed_through in [&users, &earlier] {
                users.insert("a", "secret").unwrap();
                assert_eq!(check(&users, "a", "secret").await, Derived);
                change(changed_through);
                assert_eq!(check(&users, "a", "secret").await, Refused);
            }
        }
    });
}

#[test]
fn a_check_that_was_under_way_does_not_bring_an_old_password_back() {
    run(async {
        let users = store(9);
        let (release, gate) = mpsc::channel::<()>();
        spawn_blocking(move || gate.recv());
        let mut old = users.check(Credentials::new("a", "secret", Context::new())).boxed();
        assert!((&mut old).now_or_never().is_none());
        users.insert("a", "new").unwrap();
        drop(release);
        old.await.unwrap();
        assert_eq!(check(&users, "a", "secret").await, Refused);
    });
}

/// A listener does not count "too busy" as a guess, so the right password must get that answer too.
#[tokio::test]
async fn a_full_queue_turns_away_a_cached_password_as_it_does_a_wrong_one() {
    let users = store(9);
    let ask = |password| users.check(Credentials::new("a", password, Context::new()));
    ask("secret").await.unwrap();
    let room = 1024 + std::thread::available_parallelism().unwrap().get();
    let mut queue = Vec::new();
    while queue.len() < room {
        let mut check = tokio::task::unconstrained(ask("wrong")).boxed();
        if (&mut check).now_or_never().is_none() {
            queue.push(check);
        }
    }
    for password in ["wrong", "secret"] {
        assert_eq!(ask(password).await.unwrap_err().kind(), MechanismErrorKind::Transient);
    }
    drop(queue);
    ask("secret").await.unwrap();
}
