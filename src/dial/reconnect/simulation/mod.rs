//! Runs the loop on the paused clock. A seed decides how dials, connections and work misbehave.

use std::{
    cell::Cell,
    future::pending,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::FutureExt;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    Reconnector,
    driver::Connected,
    machine::{LONGEST_WAIT_FOR_SOURCE, STABLE_AFTER, WIND_DOWN},
};
use crate::{
    Error, Step,
    dial::{
        CancellationToken, Dialer,
        round::{FirstHost, Round},
        search::{
            FailureKind,
            simulation::{HOUR, SECOND, TICK},
        },
    },
    seeded_rng::SeededRng,
};

mod year;

const FINISH_TIMEOUT: Duration = Duration::from_secs(5);

/// What the loop has done so far, as its dials and its work see it.
#[derive(Default)]
struct Observed {
    is_dialling: bool,
    /// How dials fail at present.
    fault: Option<FailureKind>,
    /// The earliest and the latest time that are allowed for the next dial.
    next_dial: Option<(Instant, Instant)>,
    connected_since: Option<Instant>,
    must_change_host: bool,
    logins: u32,
    failures: u32,
    password_refusals: usize,
    runs: u32,
    /// When the current run was given a reason to finish, and by when it must be over.
    finishing: Option<(Instant, Instant)>,
    is_running: bool,
}

impl Observed {
    /// Expects the next dial after the default back-off's pause, or after `at_least` if that is
    /// longer.
    fn expect_dial_after_back_off(&mut self, at_least: Duration) {
        let full = (SECOND / 4 * 2_u32.pow(self.failures.min(7))).min(30 * SECOND);
        let now = Instant::now();
        self.next_dial = Some((now + at_least.max(full / 2), now + at_least.max(full)));
        self.failures += 1;
    }

    fn forgive_if_stable(&mut self) {
        if self.connected_since.is_some_and(|since| since.elapsed() >= STABLE_AFTER) {
            self.failures = 0;
        }
    }

    fn expect_finish_within(&mut self, limit: Duration) {
        let now = Instant::now();
        let (since, deadline) = self.finishing.unwrap_or((now, now + limit));
        self.finishing = Some((since, deadline.min(now + limit))).filter(|_| self.is_running);
    }

    /// The work has returned, or its stream has ended.
    fn wind_down(&mut self) {
        if self.finishing.is_none() {
            self.forgive_if_stable();
            self.must_change_host =
                self.connected_since.take().is_some_and(|since| since.elapsed() < STABLE_AFTER);
            if !self.is_dialling {
                self.expect_dial_after_back_off(Duration::ZERO);
            }
        }
        self.expect_finish_within(WIND_DOWN);
    }
}

type Shared = Arc<Mutex<Observed>>;

/// Stands for a connection's socket, and checks when the loop closes it.
struct Socket {
    observed: Shared,
    login: u32,
}

impl Drop for Socket {
    fn drop(&mut self) {
        let Ok(mut observed) = self.observed.lock() else { return };
        if observed.runs == self.login && !std::thread::panicking() {
            let (_, deadline) = observed.finishing.take().expect("a working connection is closed");
            assert!(Instant::now() <= deadline + TICK, "a run outlives its deadline");
            observed.is_running = false;
        }
    }
}

async fn dial(
    rng: &SeededRng,
    shared: &Shared,
    round: Round,
) -> Result<Connected<()>, (FailureKind, Error)> {
    use FailureKind::{Fatal, NoSecret, PasswordRefused, Permanent, SecretRefused, Transient};

    {
        let (mut observed, now) = (shared.lock().unwrap(), Instant::now());
        let (earliest, latest) = observed.next_dial.take().expect("a dial has no reason");
        assert!(earliest <= now && now <= latest + TICK, "{now:?} for {earliest:?} to {latest:?}");
        assert_eq!(round.first_host == FirstHost::AfterLast, observed.must_change_host);
        observed.is_dialling = true;
    }
    sleep(rng.millis(&[5, 5, 8000])).await;
    let (mut observed, now) = (shared.lock().unwrap(), Instant::now());
    observed.is_dialling = false;
    // Failures come in streaks.
    if rng.one_in(4) {
        let failures = [Transient, Permanent, Fatal, PasswordRefused, SecretRefused, NoSecret];
        observed.fault = Some(rng.pick(&failures)).filter(|_| rng.one_in(2));
    }
    if let Some(kind) = observed.fault {
        observed.must_change_host |= matches!(kind, Fatal | PasswordRefused | SecretRefused);
        match kind {
            NoSecret => observed.next_dial = Some((now + TICK, now + LONGEST_WAIT_FOR_SOURCE)),
            PasswordRefused => {
                let seconds = [10, 60, 240, 900][observed.password_refusals.min(3)];
                observed.password_refusals += 1;
                observed.expect_dial_after_back_off(seconds * SECOND);
            }
            _ => observed.expect_dial_after_back_off(Duration::ZERO),
        }
        return Err(match kind {
            Transient | NoSecret => {
                (kind, Error::HungUp { step: Step::Offer, mid_frame: false, hint: None })
            }
            _ => (kind, Error::NoMechanism),
        });
    }
    (observed.logins, observed.password_refusals) = (observed.logins + 1, 0);
    observed.connected_since.get_or_insert(now);
    observed.expect_finish_within(FINISH_TIMEOUT);

    let (life, secrets_life) = (rng.millis(&[300, 20_000, 60_000]), rng.millis(&[9000, 90_000]));
    let (on_end, on_secret_changed) = (shared.clone(), shared.clone());
    let ended = async move {
        sleep(life).await;
        on_end.lock().unwrap().wind_down();
        "cut".into()
    };
    let secret_changed = async move {
        sleep(secrets_life).await;
        let mut observed = on_secret_changed.lock().unwrap();
        if observed.finishing.is_none() {
            observed.forgive_if_stable();
            observed.must_change_host = false;
            observed.next_dial = Some((Instant::now(), Instant::now()));
        }
    };
    let closer = Box::new(Socket { observed: shared.clone(), login: observed.logins });
    Ok(Connected {
        connection: (),
        ended: ended.boxed(),
        secret_changed: secret_changed.boxed(),
        opened: None,
        closer,
    })
}

/// The simulated work. At random it fails, returns early, finishes when asked, or hangs.
async fn work(
    rng: &SeededRng,
    shared: &Shared,
    finish: CancellationToken,
) -> Result<(), &'static str> {
    if timeout(rng.millis(&[100, 30_000, 900_000]), finish.cancelled()).await.is_ok() {
        let (since, _) =
            shared.lock().unwrap().finishing.expect("it is asked to finish for no reason");
        assert!(since.elapsed() <= TICK, "it is asked to finish late");
        if rng.one_in(3) {
            pending::<()>().await;
        }
        sleep(rng.millis(&[5, 7000])).await;
    }
    shared.lock().unwrap().wind_down();
    rng.pick(&[Ok(()), Err("a channel is closed")])
}

#[tokio::test(start_paused = true)]
async fn the_loop_keeps_its_invariants() {
    let (mut runs, mut early_errors) = (0, 0);
    for seed in 0..2000 {
        // The test harness shows this output only if the test fails.
        println!("seed {seed}");
        let (rng, shared, start) = (SeededRng(Cell::new(seed)), Shared::default(), Instant::now());
        shared.lock().unwrap().next_dial = Some((start, start));
        let (stop_at, on_stop) = (start + rng.millis(&[600_000]), shared.clone());
        let reconnector =
            Reconnector::new(Dialer::new("amqp://h".parse().unwrap())).stop_on(async move {
                sleep_until(stop_at).await;
                let mut observed = on_stop.lock().unwrap();
                observed.expect_finish_within(FINISH_TIMEOUT);
                if let Some((_, latest)) = observed.next_dial.take() {
                    assert!(Instant::now() <= latest + TICK, "a dial is overdue");
                }
                observed.connected_since = None;
            });
        let status = reconnector.status();
        let run = reconnector.run(
            |round| dial(&rng, &shared, round),
            |(), finish| {
                let mut observed = shared.lock().unwrap();
                assert!(!observed.is_running, "two runs overlap");
                assert!(status.borrow().is_connected() && Instant::now() <= stop_at + TICK);
                (observed.is_running, observed.runs) = (true, observed.runs + 1);
                work(&rng, &shared, finish)
            },
        );
        let result = timeout(HOUR, run).await.expect("it does not stop");

        let observed = shared.lock().unwrap();
        match result {
            Ok(()) => {
                assert!((stop_at..=stop_at + FINISH_TIMEOUT + 2 * TICK).contains(&Instant::now()))
            }
            Err(error) => assert!(observed.logins == 0 && !error.is_retryable(), "{error}"),
        }
        assert!(!status.borrow().is_connected() && !observed.is_running);
        assert_eq!(Arc::strong_count(&shared), 1, "a dial or a connection is left");
        (runs, early_errors) =
            (runs + observed.runs, early_errors + u32::from(observed.logins == 0));
    }
    assert!(runs > 10_000 && early_errors > 100, "{runs} {early_errors}");
}
