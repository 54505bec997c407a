//! Runs real logins on the paused clock. A seed decides how each simulated broker misbehaves.

use std::{
    cell::{Cell, RefCell},
    future::pending,
    pin::pin,
    sync::{Arc, Mutex},
    time::Duration,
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
        attempt::{Attempt, PathInfo},
        credentials,
        deadlines::MIN_OUTCOME_WAIT,
        retry::RetryPolicy,
    },
    mechanism::{Identity, MechanismError, MechanismErrorKind, PlainServer},
    seeded_rng::SeededRng,
};

pub(in crate::dial) const SECOND: Duration = Duration::from_secs(1);
pub(in crate::dial) const HOUR: Duration = Duration::from_secs(3600);
/// The most by which Tokio's rounding can delay a timer.
pub(in crate::dial) const TICK: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::dial) enum Host {
    Down,
    Silent,
    Answers { offer: Duration, after: Duration, answer: Answer },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(in crate::dial) enum Answer {
    Yes,
    No,
    Busy,
    Never,
}

/// Makes one attempt on a simulated `host`. `judge` sees the secret, and can override the host's
/// answer. No task is spawned.
pub(in crate::dial) async fn log_in(
    attempt: &Attempt,
    host: Host,
    judge: impl Fn(&Secret) -> Option<Answer> + Send + Sync + 'static,
) -> Result<(), Error> {
    let path_info = PathInfo { is_local: true, with_certificate: None };
    let connector =
        attempt.configure_connector(credentials::connector(&attempt.plan, false)?, path_info);
    let (near, far) = duplex(4096);
    let server = async {
        let Host::Answers { offer, after, answer } = host else { return pending().await };
        sleep(offer).await;
        let check = move |login: crate::mechanism::Credentials| {
            let answer = judge(login.secret()).unwrap_or(answer);
            async move {
                sleep(after).await;
                match answer {
                    Answer::Yes => Ok(Identity::new("wren")),
                    Answer::No => Err(MechanismError::wrong_credentials()),
                    Answer::Busy => Err(MechanismError::new(MechanismErrorKind::Transient, "")),
                    Answer::Never => pending().await,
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

fn any_host(rng: &SeededRng) -> Host {
    let answer = rng.pick(&[Answer::Yes, Answer::No, Answer::Busy, Answer::Never]);
    let (offer, after) = (rng.millis(&[1, 1, 4000]), rng.millis(&[1, 4990]));
    let answers = Host::Answers { offer, after, answer };
    rng.pick(&[Host::Down, Host::Silent, Host::Silent, answers, answers, answers])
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
        let rng = SeededRng(Cell::new(seed));
        let hosts: Vec<_> = (0..=rng.below(4)).map(|_| any_host(&rng)).collect();
        let (limit, retries) = (rng.pick(&[1, 4, 9, 30]) * SECOND, rng.pick(&[0, 0, 2]));
        let host_ports: Vec<_> = (1..=hosts.len()).map(|port| format!("h:{port}")).collect();
        let query = rng.pick(&["", "?connection_timeout=700"]);
        let url = format!("amqp://wren:pear@{}{query}", host_ports.join(","));
        let dialer = Dialer::new(url.parse().unwrap()).timeout(limit).retries(retries);
        let max_wait = if rng.one_in(5) { rng.millis(&[9000]) } else { HOUR };

        let (seen, start) = (RefCell::new(Vec::<Seen>::new()), Instant::now());
        let call = dialer.retry(RetryPolicy::of(&dialer), async |attempt: Attempt| {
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
        let result = timeout(max_wait, call).await;
        let (seen, took) = (seen.take(), start.elapsed());
        let case = format!("seed {seed}: {hosts:?} in {limit:?}{query} gave {result:?}");

        for (n, one) in seen.iter().enumerate() {
            assert_eq!(Arc::strong_count(&one.sent), 1, "an attempt is left running, {case}");
            let is_last = n + 1 == seen.len();
            let spent = one.ended.map(|ended| ended - one.began).unwrap_or_default();
            match (hosts[one.index], *one.sent.lock().unwrap()) {
                (Host::Answers { answer: Answer::No, .. }, Some(_)) => {
                    assert!(is_last, "a refused secret is sent again, {case}");
                    refusals += 1;
                }
                (Host::Answers { answer: Answer::Never, .. }, Some(sent)) if !is_last => {
                    assert!(
                        one.ended.unwrap() + TICK >= sent + MIN_OUTCOME_WAIT,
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
        if let (Some(Host::Answers { offer, after, answer: Answer::Yes }), Ok(result)) =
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
