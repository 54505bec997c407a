//! `open_lapin`, against a scripted broker.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, SystemTime},
};

use amqp_sasl::{
    amqp091::{Close, Codec, FieldTable, Frame, Start, Tune},
    codec::SaslMechanisms,
    mechanism::SecretSource,
};
use futures::{SinkExt, StreamExt};
use lapin::{
    ConnectionProperties, Event,
    auth::{AuthProvider, DefaultTokenProvider, TokenAuthProvider},
    types::{LongString, ShortString},
};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_util::codec::Framed;

use crate::{broker::dialer, loopback::*, scripted_rabbit::until, source::answering};

const MS: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, PartialEq)]
enum Mood {
    Serves,
    Crashes,
    CrashesAtOnce,
    IsDown,
    IgnoresOpen,
    IsBrokerJ,
    Redirects,
}

/// It refuses any secret that begins with `bad`.
struct Rabbit {
    at: SocketAddr,
    log: Arc<Mutex<Vec<String>>>,
}

impl Rabbit {
    /// The last mood lasts.
    async fn start(moods: &'static [Mood]) -> Self {
        let ((tcp, at), log) = (bind().await, Arc::new(Mutex::new(Vec::new())));
        let seen = log.clone();
        tokio::spawn(async move {
            for &mood in moods.iter().chain(std::iter::repeat(&moods[moods.len() - 1])) {
                let (client, seen) = (tcp.accept().await.unwrap().0, seen.clone());
                tokio::spawn(async move {
                    let note = |line: String| seen.lock().unwrap().push(line);
                    serve(client, mood, &note).await;
                    note("gone".into());
                });
            }
        });
        Self { at, log }
    }

    fn all(&self, prefix: &str) -> Vec<String> {
        let log = self.log.lock().unwrap();
        log.iter().filter_map(|line| Some(line.strip_prefix(prefix)?.trim().into())).collect()
    }

    fn has_seen_lapin_4_13_or_later(&self) -> bool {
        self.all("version 4.")[0].split('.').next().unwrap().parse::<u32>().unwrap() >= 13
    }

    async fn until(&self, prefix: &str, count: usize) -> Vec<String> {
        let seen = async {
            while self.all(prefix).len() < count {
                sleep(5 * MS).await;
            }
        };
        timeout(20_000 * MS, seen).await.unwrap_or_else(|_| panic!("{:?}", self.all("")));
        self.all(prefix)
    }
}

async fn serve(tcp: TcpStream, mood: Mood, note: &(impl Fn(String) + Sync)) -> Option<()> {
    let mut frames = Framed::new(tcp, Codec::new());
    let judge = |what, secret: &str, yes, code| {
        note(format!("{what} {secret}"));
        if secret.starts_with("bad") { Frame::Close(Close::new(code, "no")) } else { yes }
    };
    loop {
        let answer = match frames.next().await?.ok().filter(|_| mood != Mood::IsDown)? {
            Frame::Header(_) => {
                let product =
                    if mood == Mood::IsBrokerJ { "Apache Qpid Broker-J Core" } else { "RabbitMQ" };
                Frame::Start(Start::new(
                    FieldTable::new().with("product", product),
                    SaslMechanisms::new(["PLAIN"]),
                    "en_US",
                ))
            }
            Frame::StartOk(start_ok, response) => {
                let text = |key| start_ok.properties().get(key).and_then(|it| it.as_str());
                note(format!("name {}", text("connection_name").unwrap_or("-")));
                note(format!("version {}", text("version").unwrap_or("-")));
                let tune = Frame::Tune(Tune::new(2047, 0, 60));
                judge("login", response.to_str()?.rsplit('\0').next()?, tune, 403)
            }
            Frame::UpdateSecret(new, _) => {
                judge("renew", new.to_str()?, Frame::UpdateSecretOk, 530)
            }
            Frame::TuneOk(tune) => {
                note(format!("tune {} {}", tune.heartbeat, tune.frame_max));
                continue;
            }
            Frame::Open(_) if mood == Mood::Redirects => {
                Frame::Redirect("other.example:5673".into())
            }
            Frame::Open(name) if mood != Mood::IgnoresOpen => {
                note(format!("open {name}"));
                Frame::OpenOk
            }
            Frame::Close(_) => Frame::CloseOk,
            Frame::CloseOk => return None,
            _ => continue,
        };
        let crashes =
            answer == Frame::OpenOk && matches!(mood, Mood::Crashes | Mood::CrashesAtOnce);
        frames.send(answer).await.ok()?;
        if crashes {
            sleep(if mood == Mood::Crashes { 200 } else { 0 } * MS).await;
            return None;
        }
    }
}

fn recovering() -> ConnectionProperties {
    let quick = ConnectionProperties::default().enable_auto_recover();
    quick.configure_backoff(|back_off| back_off.with_min_delay(10 * MS).with_max_delay(10 * MS))
}

/// Each lasts two seconds.
fn tokens(name: fn(usize) -> Option<String>) -> SecretSource {
    let asked = AtomicUsize::new(0);
    SecretSource::expiring(move || {
        let token = name(asked.fetch_add(1, SeqCst));
        async move { Ok((token.ok_or("it is down")?, SystemTime::now() + 2000 * MS)) }
    })
}

#[tokio::test]
async fn a_token_is_renewed_through_an_outage_until_the_connection_ends() {
    let rabbit = Rabbit::start(&[Mood::Serves]).await;
    let source = tokens(|n| (n != 2).then(|| format!("t{n}")));
    let dialer = dialer(format!("amqp://{}", rabbit.at)).secret_source(source.clone());
    let connection = dialer.open_lapin(Default::default()).await.unwrap();
    assert_eq!(rabbit.until("renew", 2).await, ["t1", "t3"]);
    connection.update_secret("by hand".into(), "".into()).await.unwrap();
    connection.close(200, "done".into()).await.unwrap();
    rabbit.until("gone", 1).await;
    sleep(2500 * MS).await;
    assert!(source.get().await.unwrap() == "t4", "it was still being renewed");
}

#[tokio::test]
async fn a_token_that_is_refused_as_a_renewal_is_not_sent_by_the_recovery() {
    let rabbit = Rabbit::start(&[Mood::Serves]).await;
    let source = tokens(|n| Some(if (1..4).contains(&n) { "bad".into() } else { format!("t{n}") }));
    let dialer = dialer(format!("amqp://{}", rabbit.at)).secret_source(source);
    let _connection = dialer.open_lapin(recovering()).await.unwrap();
    assert_eq!(rabbit.until("login", 2).await, ["t0", "t4"]);
}

#[tokio::test]
async fn a_recovery_outlasts_an_outage_and_a_rotation_and_asks_each_host_for_its_own() {
    let first = Rabbit::start(&[Mood::Crashes, Mood::IsDown]).await;
    let second = Rabbit::start(&[Mood::Serves]).await;
    let address =
        format!("failover:(amqp://{}/east,amqp://{}/west)?connection_name=n", first.at, second.at);
    let source = answering(&["one", "bad", "bad", "", "", "bad", "two"]);
    let connection = dialer(address).secret_source(source).open_lapin(recovering()).await.unwrap();
    assert_eq!(second.until("open", 1).await, ["west"]);
    assert_eq!(second.all("login"), ["bad", "two"]);
    assert_eq!([first.all("open"), first.all("name")], [["east"], ["n"]]);
    while connection.close(200, "done".into()).await.is_err() {
        sleep(5 * MS).await;
    }
}

#[tokio::test]
async fn a_recovery_that_gives_up_says_why() {
    let source = answering(&["one", "bad"]);
    let cases: [(&[_], _, _); 2] = [
        (&[Mood::Crashes, Mood::IsDown], None, "closed the connection"),
        (&[Mood::Crashes, Mood::Serves], Some(source), "refused"),
    ];
    for (moods, source, words) in cases {
        let rabbit = Rabbit::start(moods).await;
        let mut dialer = dialer(format!("amqp://u:p@{}", rabbit.at));
        if let Some(source) = source {
            dialer = dialer.secret_source(source);
        }
        let connection = dialer.open_lapin(recovering()).await.unwrap();
        let error = last_error(&connection).await;
        assert!(rabbit.all("login bad").len() <= 1);
        // A race within lapin 4.13 can replace the reason.
        if rabbit.has_seen_lapin_4_13_or_later() && error.to_string().contains("canceled") {
            continue;
        }
        assert!(matches!(error.kind(), lapin::ErrorKind::AuthProviderError(_)), "{error}");
        assert_says(&error, "gave up");
        assert_says(error, words);
        assert!(connection.status().errored());
    }
}

#[tokio::test]
async fn a_recovery_that_gives_up_is_reported_even_if_the_provider_answers_any_challenge() {
    struct Obliging;
    impl AuthProvider for Obliging {
        fn mechanism(&self) -> ShortString {
            "PLAIN".into()
        }

        fn auth_starter(&self) -> Result<LongString, String> {
            Ok("\0u\0p".into())
        }

        fn continue_auth(&self, challenge: LongString) -> Result<LongString, String> {
            Ok(challenge)
        }
    }

    let rabbit = Rabbit::start(&[Mood::Crashes, Mood::IsDown]).await;
    let properties = recovering().with_auth_provider(Obliging);
    let dialer = dialer(format!("amqp://u:p@{}", rabbit.at));
    let error = last_error(&dialer.open_lapin(properties).await.unwrap()).await;
    if !rabbit.has_seen_lapin_4_13_or_later() {
        assert_says(error, "gave up");
    }
}

/// Waits for the error with which lapin ends a recovery.
async fn last_error(connection: &lapin::Connection) -> lapin::Error {
    let mut events = connection.events_listener().boxed();
    loop {
        if let Event::Error(error) = timeout(9000 * MS, events.next()).await.unwrap().unwrap()
            && (!error.can_be_recovered() || error.to_string().contains("canceled"))
        {
            return error;
        }
    }
}

#[tokio::test]
async fn dropping_a_connection_without_channels_stops_its_recovery_only_from_lapin_4_13_on() {
    let rabbit = Rabbit::start(&[Mood::Crashes, Mood::IsDown]).await;
    let patient = recovering().configure_backoff(|back_off| back_off.with_max_times(10_000));
    let connection = dialer(format!("amqp://u:p@{}", rabbit.at)).open_lapin(patient).await.unwrap();
    rabbit.until("gone", 3).await;
    drop(connection);
    sleep(500 * MS).await;
    let dials = rabbit.all("gone").len();
    if rabbit.has_seen_lapin_4_13_or_later() {
        sleep(500 * MS).await;
        assert_eq!(rabbit.all("gone").len(), dials);
    } else {
        rabbit.until("gone", dials + 3).await;
    }
}

#[tokio::test]
async fn the_addresss_heartbeat_holds_and_no_frame_size_is_too_much() {
    let rabbit = Rabbit::start(&[Mood::Serves]).await;
    for (query, heartbeat) in
        [("heartbeat=0", 0), ("heartbeat=600", 600), ("frame_max=4294967295", 60)]
    {
        let dialer = dialer(format!("amqp://u:p@{}?{query}", rabbit.at));
        let connection = dialer.open_lapin(Default::default()).await.unwrap();
        assert_eq!(connection.configuration().heartbeat(), heartbeat);
        assert_eq!(rabbit.all("tune").pop().unwrap(), format!("{heartbeat} 1048576"));
    }
    let long = dialer(format!("amqp://u:p@{}/{}", rabbit.at, "v".repeat(256)));
    assert_says(long.open_lapin(Default::default()).await.unwrap_err(), "longer than 255");
}

#[tokio::test]
async fn lapins_provider_is_refused_unless_the_dialer_has_credentials() {
    let rabbit = Rabbit::start(&[Mood::Serves]).await;
    let properties = || {
        let tokens = DefaultTokenProvider::new(|_| None, || Ok("theirs".into()));
        recovering().with_auth_provider(TokenAuthProvider::new(tokens))
    };
    let error = dialer(format!("amqp://{}", rabbit.at)).open_lapin(properties()).await.unwrap_err();
    assert_says(error, "auth provider");
    dialer(format!("amqp://u:ours@{}", rabbit.at)).open_lapin(properties()).await.unwrap();
    assert_eq!(rabbit.all("login"), ["ours"]);
}

#[tokio::test]
async fn an_open_that_fails_or_is_cancelled_leaves_nothing_behind() {
    let rabbit = Rabbit::start(&[Mood::IgnoresOpen]).await;
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let (before, dialer) = (tasks(), dialer(format!("amqp://u:p@{}", rabbit.at)));
    let brief = dialer.clone().timeout(300 * MS);
    assert_says(brief.open_lapin(recovering()).await.unwrap_err(), "timed out");
    let endless = dialer.retries(u32::MAX);
    tokio::select! {
        result = endless.open_lapin(recovering()) => panic!("{result:?}"),
        _ = rabbit.until("tune", 2) => {}
    }
    rabbit.until("gone", 2).await;
    // lapin's own task ends only when its thread does.
    let idle = async {
        while tasks() > before {
            sleep(5 * MS).await;
        }
    };
    timeout(5000 * MS, idle).await.expect("a task is left");
    assert_eq!(rabbit.all("login").len(), 2);
}

#[tokio::test]
async fn a_recovery_outlasts_hang_ups_right_after_the_open() {
    use Mood::*;

    let rabbit =
        Rabbit::start(&[Crashes, CrashesAtOnce, CrashesAtOnce, CrashesAtOnce, Serves]).await;
    let dialer = dialer(format!("amqp://wren:p@{}/team", rabbit.at));
    let connection = dialer.open_lapin(recovering()).await.unwrap();
    rabbit.until("open", 5).await;
    let status = connection.status();
    assert_eq!((status.vhost().as_str(), status.username().as_str()), ("team", "wren"));
}

#[tokio::test]
async fn a_source_that_panics_ends_the_recovery_aloud() {
    let rabbit = Rabbit::start(&[Mood::Crashes]).await;
    let source = answering(&["one", "panic"]);
    let dialer = dialer(format!("amqp://{}", rabbit.at)).secret_source(source);
    let connection = dialer.open_lapin(recovering()).await.unwrap();
    let ended = async {
        while !connection.status().errored() {
            sleep(5 * MS).await;
        }
    };
    timeout(9000 * MS, ended).await.unwrap();
}

#[tokio::test]
async fn a_source_that_panics_during_a_renewal_fails_the_connection() {
    let rabbit = Rabbit::start(&[Mood::Serves]).await;
    let source = tokens(|n| Some(["first"][n].into()));
    let dialer = dialer(format!("amqp://{}", rabbit.at)).secret_source(source);
    let connection = dialer.open_lapin(Default::default()).await.unwrap();
    until("it fails", || connection.status().errored()).await;
}

#[tokio::test]
async fn broker_j_is_never_sent_update_secret() {
    let rabbit = Rabbit::start(&[Mood::IsBrokerJ]).await;
    let dialer =
        dialer(format!("amqp://{}", rabbit.at)).secret_source(tokens(|n| Some(format!("t{n}"))));
    let _connection = dialer.open_lapin(Default::default()).await.unwrap();
    sleep(2000 * MS).await;
    assert_eq!(rabbit.all("renew"), [""; 0]);
}

#[tokio::test]
async fn a_frame_size_is_raised_to_what_lapin_sends() {
    let rabbit = Rabbit::start(&[Mood::Serves]).await;
    let dialer = dialer(format!("amqp://u:p@{}?frame_max=4096", rabbit.at));
    let connection = dialer.open_lapin(Default::default()).await.unwrap();
    assert_eq!(rabbit.all("tune"), [format!("60 {}", connection.configuration().frame_max())]);
}

#[tokio::test]
async fn a_redirect_names_its_target() {
    let rabbit = Rabbit::start(&[Mood::Redirects]).await;
    let opened =
        dialer(format!("amqp://u:p@{}", rabbit.at)).retries(3).open_lapin(Default::default()).await;
    assert_says(opened.unwrap_err(), "redirects us to other.example:5673");
    assert_eq!(rabbit.all("login").len(), 1);
}
