//! Real logins on the paused clock, against brokers and sources that misbehave by a seed.

use std::{
    cell::{Cell, RefCell},
    collections::HashSet,
    future::pending,
    pin::pin,
    sync::{Arc, Mutex},
    time::{Duration, SystemTime},
};

use futures::future::{Either, select};
use tokio::{
    io::duplex,
    time::{Instant, sleep, timeout},
};

use crate::{
    Error, SaslAcceptor, Secret, Step,
    dial::{
        Dialer,
        attempt::{Attempt, Route},
        credentials,
        time::VERDICT,
    },
    dice::Dice,
    mechanism::{Identity, Lease, MechanismError, MechanismErrorKind, PlainServer, SecretSource},
};

const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
/// Timers are rounded up to this.
const TICK: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Host {
    Down,
    Silent,
    Answers { offer: Duration, after: Duration, verdict: Verdict },
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Verdict {
    Yes,
    No,
    Busy,
    Never,
}

/// One attempt on `host`, which gives `judge` the secret. All of it is in this one future.
async fn log_in(
    attempt: &Attempt,
    host: Host,
    judge: impl Fn(&Secret) -> Option<Verdict> + Send + Sync + 'static,
) -> Result<(), Error> {
    let route = Route { is_local: true, has_certificate: false };
    let connector = attempt.fit(credentials::connector(&attempt.plan, false)?, route);
    let (near, far) = duplex(4096);
    let server = async {
        let Host::Answers { offer, after, verdict } = host else { return pending().await };
        sleep(offer).await;
        let check = move |login: crate::mechanism::Credentials| {
            let verdict = judge(login.secret()).unwrap_or(verdict);
            async move {
                sleep(after).await;
                match verdict {
                    Verdict::Yes => Ok(Identity::new("wren")),
                    Verdict::No => Err(MechanismError::wrong_credentials()),
                    Verdict::Busy => Err(MechanismError::new(MechanismErrorKind::Transient, "")),
                    Verdict::Never => pending().await,
                }
            }
        };
        let _ = SaslAcceptor::new(PlainServer::new(check)).timeout(HOUR).accept(far).await;
        pending::<()>().await
    };
    if host == Host::Down {
        return Err(Error::transport(Step::Connect, false, std::io::Error::other("down")));
    }
    match select(pin!(connector.connect(near)), pin!(server)).await {
        Either::Left((result, _)) => result.map(drop),
        Either::Right(_) => unreachable!(),
    }
}

fn any_host(dice: &Dice) -> Host {
    let verdict = dice.pick(&[Verdict::Yes, Verdict::No, Verdict::Busy, Verdict::Never]);
    let (offer, after) = (dice.millis(&[1, 1, 4000]), dice.millis(&[1, 4990]));
    let answers = Host::Answers { offer, after, verdict };
    dice.pick(&[Host::Down, Host::Silent, Host::Silent, answers, answers, answers])
}

#[derive(Debug)]
struct Seen {
    index: usize,
    began: Instant,
    /// When the host got the secret.
    sent: Arc<Mutex<Option<Instant>>>,
    ended: Option<Instant>,
}

#[tokio::test(start_paused = true)]
async fn the_search_keeps_its_invariants() {
    let (mut refusals, mut overtimes, mut logins) = (0, 0, 0);
    for seed in 0..3000 {
        let dice = Dice(Cell::new(seed));
        let hosts: Vec<_> = (0..=dice.below(4)).map(|_| any_host(&dice)).collect();
        let (limit, retries) = (dice.pick(&[1, 4, 9, 30]) * SECOND, dice.pick(&[0, 0, 2]));
        let places: Vec<_> = (1..=hosts.len()).map(|port| format!("h:{port}")).collect();
        let query = dice.pick(&["", "?connection_timeout=700"]);
        let url = format!("amqp://wren:pear@{}{query}", places.join(","));
        let dialer = Dialer::new(url.parse().unwrap()).timeout(limit).retries(retries);
        let patience = if dice.one_in(5) { dice.millis(&[9000]) } else { HOUR };

        let (seen, start) = (RefCell::new(Vec::<Seen>::new()), Instant::now());
        let call = dialer.log_in_by(async |attempt: Attempt| {
            let (index, sent) = (usize::from(attempt.plan.host.port) - 1, Arc::default());
            let record =
                Seen { index, began: Instant::now(), sent: Arc::clone(&sent), ended: None };
            seen.borrow_mut().push(record);
            let result = log_in(&attempt, hosts[index], move |_| {
                *sent.lock().unwrap() = Some(Instant::now());
                None
            });
            let result = result.await;
            seen.borrow_mut().last_mut().unwrap().ended = Some(Instant::now());
            result
        });
        let result = timeout(patience, call).await;
        let (seen, took) = (seen.take(), start.elapsed());
        let case = format!("seed {seed}: {hosts:?} in {limit:?}{query} gave {result:?}");

        for (n, one) in seen.iter().enumerate() {
            assert_eq!(Arc::strong_count(&one.sent), 1, "an attempt is left running, {case}");
            let is_last = n + 1 == seen.len();
            let spent = one.ended.map(|ended| ended - one.began).unwrap_or_default();
            match (hosts[one.index], *one.sent.lock().unwrap()) {
                (Host::Answers { verdict: Verdict::No, .. }, Some(_)) => {
                    assert!(is_last, "a refused secret is sent again, {case}");
                    refusals += 1;
                }
                (Host::Answers { verdict: Verdict::Never, .. }, Some(sent)) if !is_last => {
                    assert!(
                        one.ended.unwrap() + TICK >= sent + VERDICT,
                        "a verdict is cut, {case}"
                    );
                    overtimes += 1;
                }
                (Host::Silent, _) => {
                    let most = limit / (hosts.len() - one.index) as u32;
                    assert!(spent <= most + TICK, "a silent host takes {spent:?}, {case}");
                }
                _ => {}
            }
        }
        let answering = hosts.iter().find(|host| !matches!(host, Host::Down | Host::Silent));
        if let (Some(Host::Answers { offer, after, verdict: Verdict::Yes }), Ok(result)) =
            (answering, &result)
            && *offer + *after < TICK
        {
            assert!(result.is_ok(), "a good host is not reached, {case}");
            logins += 1;
        }
        if retries == 0 {
            assert!(
                took <= limit + crate::login::driver::LINGER + TICK,
                "it takes {took:?}, {case}"
            );
        } else if result.is_ok() && seen.iter().filter(|one| one.index == 0).count() > 1 {
            assert!(seen[hosts.len() - 1].index == hosts.len() - 1, "a host is left out, {case}");
        }
        assert_eq!(tokio::runtime::Handle::current().metrics().num_alive_tasks(), 0, "{case}");
    }
    assert!(refusals > 100 && overtimes > 100 && logins > 100, "{refusals} {overtimes} {logins}");
}

/// A year of one service's world. Each secret is the number of the period that it was issued in.
#[derive(Clone, Copy)]
struct World {
    seed: u64,
    start: Instant,
    /// A token lasts two periods. A password lasts one, and reaches the source late.
    period: Duration,
    has_tokens: bool,
}

impl World {
    const LONGEST_TROUBLE: Duration = Duration::from_secs(600);

    fn now(self) -> u64 {
        self.start.elapsed().as_secs()
    }

    /// Whether a trouble of this kind, which comes at the start of one hour in `every`, is on.
    fn has(self, kind: u64, every: usize) -> bool {
        let dice = Dice(Cell::new(self.seed << 40 | kind << 32 | (self.now() / 3600)));
        dice.one_in(every) && self.now() % 3600 < dice.below(600) as u64
    }

    fn current(self) -> u64 {
        self.now() / self.period.as_secs()
    }

    fn is_good(self, number: u64) -> bool {
        self.current() - number < if self.has_tokens { 2 } else { 1 }
    }

    fn source(self) -> SecretSource {
        let fetch = move || async move {
            if self.has(0, 5) {
                return Err("an outage".into());
            }
            sleep(if self.has(1, 20) { HOUR } else { Duration::ZERO }).await;
            let lags = !self.has_tokens && self.now() % self.period.as_secs() < 500;
            Ok::<_, Box<dyn std::error::Error + Send + Sync>>(
                self.current().saturating_sub(lags.into()),
            )
        };
        if !self.has_tokens {
            return SecretSource::new(move || async move { Ok(fetch().await?.to_string()) });
        }
        SecretSource::expiring(move || async move {
            let number = fetch().await?;
            // The wall's clock does not follow the paused one, so only the life is true.
            let life = self.period * (number as u32 + 2) - self.start.elapsed();
            Ok((number.to_string(), SystemTime::now() + life))
        })
    }
}

fn number(secret: &Secret) -> u64 {
    secret.to_str().unwrap().parse().unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_service_stays_connected_for_a_year() {
    for (seed, has_tokens, hours) in [(1, true, 3), (2, false, 24), (3, false, 1)] {
        let start = Instant::now();
        let world = World { seed, start, period: hours * HOUR, has_tokens };
        let dialer = Dialer::new("amqp://wren@h:1,h:2".parse().unwrap()).retries(u32::MAX);
        let dialer = dialer.order(["PLAIN"]).secret_source(world.source());
        let (dice, refused) = (Dice(Cell::new(seed)), Arc::new(Mutex::new(HashSet::new())));
        let (mut dials, mut renewals) = (0, 0);

        while start.elapsed() < 365 * 24 * HOUR {
            let began = Instant::now();
            let dialled = dialer.log_in_by(async |attempt: Attempt| {
                let refused = refused.clone();
                let answers = Host::Answers { offer: TICK, after: TICK, verdict: Verdict::Yes };
                let kind = 2 + u64::from(attempt.plan.host.port);
                let host = if world.has(kind, 3) { Host::Silent } else { answers };
                let judge = move |secret: &Secret| {
                    if world.is_good(number(secret)) {
                        return None;
                    }
                    assert!(!has_tokens, "an expired token is sent");
                    let is_new = refused.lock().unwrap().insert(number(secret));
                    assert!(is_new, "a refused password is sent again");
                    Some(Verdict::No)
                };
                log_in(&attempt, host, judge).await.map(|()| attempt.lease.unwrap())
            });
            let mut lease: Lease = dialled.await.unwrap();
            assert!(
                began.elapsed() < World::LONGEST_TROUBLE + 90 * SECOND,
                "{:?}",
                began.elapsed()
            );
            dials += 1;

            let renewing = async {
                loop {
                    let (since, next) = (Instant::now(), lease.successor().await);
                    assert!(since.elapsed() >= SECOND, "renewals are in a tight loop");
                    assert!(world.is_good(number(lease.secret())), "a renewal is late");
                    (lease, renewals) = (next, renewals + 1);
                }
            };
            // Cuts come at any time, and often just as the trouble begins.
            let to_the_hour = HOUR - SECOND * (world.now() % 3600) as u32;
            let life =
                dice.pick(&[to_the_hour, to_the_hour + 23 * HOUR, dice.millis(&[90_000_000])]);
            let _: Result<(), _> = timeout(life + TICK, renewing).await;
            assert!(!has_tokens || world.is_good(number(lease.secret())), "the token has run out");
        }
        let refusals = refused.lock().unwrap().len();
        assert!(dials > 500, "{dials}");
        assert!(if has_tokens { renewals > 1000 } else { refusals > 5 }, "{renewals} {refusals}");
    }
}
