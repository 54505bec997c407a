//! Simulates a year of one service through seeded outages, with the real loop, logins and secret
//! source.

use std::{
    cell::Cell,
    collections::HashMap,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use futures::FutureExt;
use tokio::time::{Instant, sleep};

use crate::{
    Error, Secret,
    dial::{
        Dialer, Reconnector,
        attempt::Attempt,
        reconnect::{
            BoxError,
            driver::{Connected, wait_for_next_secret},
        },
        search::simulation::{Answer, HOUR, Host, SECOND, TICK, log_in},
    },
    mechanism::SecretSource,
    seeded_rng::SeededRng,
};

/// The seconds for which a secret is held back after its first, second, third and any later refusal.
const HELD_BACK: [u64; 5] = [0, 10, 60, 240, 900];
/// The seconds that a new password takes to reach the source.
const ROTATION_LAG: u64 = 500;

/// A kind of outage. An outage begins on the hour, and lasts up to ten minutes.
#[derive(Clone, Copy)]
enum Trouble {
    SourceFails,
    SourceHangs,
    /// The brokers refuse every secret.
    DirectoryDown,
    FirstHostSilent,
    SecondHostSilent,
}

/// The simulated brokers and secret store. A secret is the number of the period in which it was
/// issued. Times are seconds from the start.
#[derive(Clone, Copy)]
struct World {
    seed: u64,
    start: Instant,
    /// A token lasts two periods, and a password one.
    period: u64,
    has_tokens: bool,
}

impl World {
    fn now(self) -> u64 {
        self.start.elapsed().as_secs()
    }

    fn has(self, trouble: Trouble, at: u64) -> bool {
        let rng = SeededRng(Cell::new(self.seed << 40 | (trouble as u64) << 32 | (at / 3600)));
        rng.one_in(4) && at % 3600 < rng.below(600) as u64
    }

    fn source_lags(self, at: u64) -> bool {
        !self.has_tokens && at > self.period && at % self.period < ROTATION_LAG
    }

    fn keeps_us_out(self, at: u64) -> bool {
        use Trouble::*;

        let has = |trouble| self.has(trouble, at);
        has(SourceFails)
            || has(SourceHangs)
            || has(DirectoryDown)
            || self.source_lags(at)
            || (has(FirstHostSilent) && has(SecondHostSilent))
    }

    fn is_good(self, secret: u64) -> bool {
        self.now() / self.period - secret < if self.has_tokens { 2 } else { 1 }
    }

    fn source(self) -> SecretSource {
        let fetch = move || async move {
            if self.has(Trouble::SourceFails, self.now()) {
                return Err(BoxError::from("an outage"));
            }
            if self.has(Trouble::SourceHangs, self.now()) {
                sleep(HOUR).await;
            }
            Ok(self.now() / self.period - u64::from(self.source_lags(self.now())))
        };
        if !self.has_tokens {
            return SecretSource::new(move || async move { Ok(fetch().await?.to_string()) });
        }
        SecretSource::expiring(move || async move {
            let secret = fetch().await?;
            // The wall clock ignores Tokio's paused clock, so compute the expiry from the remaining
            // lifetime.
            let life = Duration::from_secs(self.period * (secret + 2)) - self.start.elapsed();
            Ok((secret.to_string(), SystemTime::now() + life))
        })
    }
}

/// What the brokers have seen.
#[derive(Default)]
struct Log {
    /// For each secret that was refused since the last login: how often, and when last.
    refused: HashMap<u64, (usize, u64)>,
    outage_since: Option<u64>,
    outages: u32,
    hand_overs: u32,
    lapsed_refusals: u32,
}

impl Log {
    fn judge(&mut self, world: World, secret: u64) -> Option<Answer> {
        let now = world.now();
        assert!(!world.has_tokens || world.is_good(secret), "an expired token is sent");
        let (times, last) = self.refused.get(&secret).copied().unwrap_or_default();
        let held_back = HELD_BACK[times.min(4)];
        assert!(now - last >= held_back, "a refused secret is sent again too soon");
        if world.has(Trouble::DirectoryDown, now) || !world.is_good(secret) {
            self.refused.insert(secret, (times + 1, now));
            return Some(Answer::No);
        }
        self.refused.clear();
        self.lapsed_refusals += u32::from(times > 0);
        let Some(since) = self.outage_since.take() else {
            self.hand_overs += 1;
            return None;
        };
        let cause_ended = (since..now).rfind(|&at| world.keeps_us_out(at)).unwrap_or(since);
        // Allow for the longest pause, for a round that was under way (30 s), and for a silent
        // host's share of the next round (15 s).
        let limit = held_back.max(30) + 30 + 15;
        assert!(
            now - cause_ended <= limit,
            "an outage outlasts its cause by {} s",
            now - cause_ended
        );
        self.outages += 1;
        None
    }
}

async fn dial(
    world: World,
    log: &Arc<Mutex<Log>>,
    rng: &SeededRng,
    attempt: Attempt,
) -> Result<Connected<()>, Error> {
    let number = |secret: &Secret| secret.to_str().unwrap().parse().unwrap();
    let trouble = [Trouble::FirstHostSilent, Trouble::SecondHostSilent]
        [usize::from(attempt.plan.host.port) - 1];
    let answers = Host::Answers { offer: TICK, after: TICK, answer: Answer::Yes };
    let host = if world.has(trouble, world.now()) { Host::Silent } else { answers };
    let (judging, log) = (log.clone(), log.clone());
    log_in(&attempt, host, move |secret| judging.lock().unwrap().judge(world, number(secret)))
        .await?;

    // Cut the connection at a random time, and often just as an outage begins.
    let to_the_hour = HOUR - SECOND * (world.now() % 3600) as u32;
    let life = rng.pick(&[to_the_hour, to_the_hour + 23 * HOUR, rng.millis(&[90_000_000])]);
    let secret = number(attempt.lease.as_ref().unwrap().secret());
    let ended = async move {
        sleep(life + TICK).await;
        assert!(!world.has_tokens || world.is_good(secret), "a connection outlives its token");
        log.lock().unwrap().outage_since = Some(world.now());
        "cut".into()
    };
    let secret_changed = wait_for_next_secret(attempt.lease).boxed();
    Ok(Connected {
        connection: (),
        ended: ended.boxed(),
        secret_changed,
        opened: None,
        closer: Box::new(()),
    })
}

#[tokio::test(start_paused = true)]
async fn a_service_stays_connected_for_a_year() {
    for (seed, has_tokens, hours) in [(1, true, 3), (2, false, 24), (3, false, 1)] {
        let world = World { seed, start: Instant::now(), period: hours * 3600, has_tokens };
        // Start between two outages, because a refusal of the very first login would end the loop.
        sleep(HOUR / 2).await;
        let dialer = Dialer::new("amqp://wren@h:1,h:2".parse().unwrap());
        let (dialer, rng) =
            (dialer.order(["PLAIN"]).secret_source(world.source()), SeededRng(Cell::new(seed)));
        let log = Arc::new(Mutex::new(Log::default()));

        let attempt = |attempt| dial(world, &log, &rng, attempt);
        let run = Reconnector::new(dialer.clone()).stop_on(sleep(365 * 24 * HOUR)).run(
            |round| dialer.dial_round(dialer.settings.secret_source(), round, attempt),
            |(), finish| finish.cancelled_owned().map(Ok::<_, BoxError>),
        );
        run.await.unwrap();

        let Log { outage_since, outages, hand_overs, lapsed_refusals, .. } = *log.lock().unwrap();
        assert!(outage_since.is_none_or(|since| world.now() - since < 1800), "it is stranded");
        assert!(outages > 500 && lapsed_refusals > 5, "{outages} {lapsed_refusals}");
        assert_eq!(hand_overs > 1000, has_tokens, "{hand_overs}");
    }
}
