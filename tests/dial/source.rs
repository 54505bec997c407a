//! A source of secrets, given to a dialer or to a mechanism.

use std::{
    fs,
    future::pending,
    sync::{
        Arc, Mutex,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, connection::ErrorCondition, listen::Listener, mechanism::*,
};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use tokio::{io::duplex, time::sleep};

use crate::{broker::*, loopback::*};

const SECOND: Duration = Duration::from_secs(1);

/// Gives these answers in turn, and the last for ever. The empty one is an outage.
pub fn answering(answers: &'static [&'static str]) -> SecretSource {
    let asked = AtomicUsize::new(0);
    SecretSource::new(move || {
        let answer = answers[asked.fetch_add(1, SeqCst).min(answers.len() - 1)];
        assert_ne!(answer, "panic");
        async move { if answer.is_empty() { Err("it is down".into()) } else { Ok(answer) } }
    })
}

/// Takes `good`, and notes all that it is sent.
async fn broker() -> (String, Arc<Mutex<Vec<String>>>) {
    let sent = Arc::new(Mutex::new(Vec::new()));
    let log = sent.clone();
    let plain = PlainServer::new(move |login| {
        log.lock().unwrap().push(login.secret().to_str().unwrap().into());
        let is_good = login.secret() == "good";
        async move { is_good.then(|| Identity::new("u")).ok_or_else(MechanismError::wrong_credentials) }
    });
    let at = Broker::with(Listener::new(SaslAcceptor::new(plain)), |_| None).await.at;
    (format!("amqp://u@{at},{at}"), sent)
}

#[tokio::test]
async fn a_refused_secret_is_sent_once_and_another_is_tried() {
    let quick = Duration::from_millis(1);
    let cases: [(&[_], _, &[_], _); 5] = [
        (&["old", "good"], 0, &["old", "good"], None),
        (&["old", "old", "", "old", "good"], 9, &["old", "good"], None),
        (&["old", "older", "old", "older", "good"], 9, &["old", "older", "good"], None),
        (&["old"], 9, &["old"], Some("the server refused")),
        (&[""], 2, &[], Some("no password or token to log in with: it is down")),
    ];
    for (answers, retries, expected, error) in cases {
        for given_to_a_mechanism in [false, true] {
            let ((address, sent), source) = (broker().await, answering(answers));
            let dialer = dialer(address).retries(retries).back_off(quick, quick);
            let dialer = if given_to_a_mechanism {
                dialer.connector(SaslConnector::new(source.mechanism(|it| Plain::new("u", it))))
            } else {
                dialer.secret_source(source)
            };
            match (dialer.connect().await, error) {
                (Ok(_), None) => {}
                (Err(error), Some(words)) => {
                    assert_says(error, words);
                    let again = dialer.connect().await.unwrap_err();
                    assert!(matches!(again, Error::NoSecret { .. }) && again.is_retryable());
                }
                (result, _) => panic!("{answers:?}: {result:?}"),
            }
            assert_eq!(*sent.lock().unwrap(), expected);
        }
    }
}

#[tokio::test]
async fn a_secret_that_is_refused_at_the_open_is_sent_once() {
    let late = |_| Some(ErrorCondition::new("amqp:unauthorized-access"));
    let broker = Broker::with(Listener::new(acceptor()), late).await;
    let dialer =
        dialer(format!("amqp://alice@{}", broker.at)).secret_source(answering(&["secret"]));
    let dialer = dialer.retries(3).back_off(Duration::ZERO, Duration::ZERO);
    assert_says(dialer.open(&options()).await.unwrap_err(), "unauthorized-access");
    assert_eq!(broker.opens.len(), 1);
}

#[tokio::test]
async fn a_rotating_password_keeps_scram_and_every_other_mechanism() {
    let users = UserStore::new();
    let check = {
        let users = users.clone();
        move |login| users.check(login)
    };
    let server = SaslAcceptor::with_users(&users)
        .mechanism(AmqPlainServer::new(check.clone()))
        .mechanism(LoginServer::new(check.clone()))
        .mechanism(XOAuth2Server::new(check.clone()))
        .mechanism(OAuthBearerServer::new(check));
    let at = Broker::with(Listener::new(server), |_| None).await.at;
    for name in
        ["SCRAM-SHA-512", "SCRAM-SHA-1", "PLAIN", "AMQPLAIN", "LOGIN", "XOAUTH2", "OAUTHBEARER"]
    {
        let dialer = dialer(format!("amqp://u@{at}")).secret_source(answering(&["one", "two"]));
        let dialer = if name == "SCRAM-SHA-512" { dialer } else { dialer.order([name]) };
        for password in ["one", "two"] {
            users.insert("u", password).unwrap();
            assert_eq!(dialer.connect().await.unwrap().negotiated().mechanism(), name);
        }
    }
}

#[tokio::test]
async fn a_bare_connector_does_not_send_a_refused_secret_again() {
    let connector =
        SaslConnector::with_secret_source("alice", answering(&["old", "old", "secret"]));
    let mut results = Vec::new();
    for _ in 0..3 {
        let ((near, far), server) = (duplex(4096), acceptor());
        let (client, _) = tokio::join!(connector.connect(near), server.accept(far));
        results.push(client.map(drop));
    }
    assert!(matches!(&results[..], [Err(Error::Refused(_)), Err(e), Ok(())] if e.is_retryable()));
}

#[tokio::test(start_paused = true)]
async fn callers_share_a_fetch_and_a_good_secret_is_reused_for_half_its_life() {
    let fetches = Arc::new(AtomicUsize::new(0));
    let count = fetches.clone();
    let source = SecretSource::expiring(move || {
        let number = count.fetch_add(1, SeqCst);
        async move {
            sleep(SECOND).await;
            if number > 1 {
                pending::<()>().await;
            }
            Ok((number.to_string(), SystemTime::now() + 100 * SECOND))
        }
    });
    let all = futures::future::try_join_all((0..50).map(|_| source.get())).await.unwrap();
    assert!(all.iter().all(|secret| secret == "0") && fetches.load(SeqCst) == 1);
    for (wait, expected) in [(48, "0"), (3, "1"), (60, "1")] {
        sleep(wait * SECOND).await;
        assert!(source.get().await.unwrap() == expected, "{expected}");
    }
    sleep(21 * SECOND).await;
    let error = source.get().await.unwrap_err();
    assert_eq!(error.kind(), MechanismErrorKind::Transient);
    assert_says(error, "timed out after 10s");
}

fn jwt(claims: &str) -> String {
    let part = |json| BASE64_URL_SAFE_NO_PAD.encode(json);
    format!("{}.{}.c2ln", part(r#"{"alg":"RS256"}"#), part(claims))
}

#[tokio::test]
async fn a_login_tells_when_its_jwt_ends() {
    let anyone = PlainServer::new(|_| async { Ok(Identity::new("u")) });
    let at = Broker::with(Listener::new(SaslAcceptor::new(anyone)), |_| None).await.at;
    let with = |token: String| {
        let source = SecretSource::new(move || std::future::ready(Ok(token.clone())));
        dialer(format!("amqp://{at}")).secret_source(source)
    };
    let end = Some(UNIX_EPOCH + 4_000_000_000 * SECOND);
    for (claims, expiry) in [
        (r#"{"exp":4000000000}"#, end),
        (r#"{"a":"exp","b":{"exp":1},"c":"\"exp\":2 ö?>", "exp" : 4e9 ,"d":[]}"#, end),
        (r#"{"exp":"soon"}"#, None),
        (r#"{"exp":1e99}"#, None),
        (r#"{"b":{"exp":1}}"#, None),
    ] {
        let dialer = with(jwt(claims));
        assert_eq!(dialer.connect().await.unwrap().negotiated().expiry(), expiry, "{claims}");
        assert_eq!(dialer.open(&options()).await.unwrap().login_expiry(), expiry);
    }
    // RFC 7519, section 3.1. It ended in 2011.
    let old = "eyJ0eXAiOiJKV1QiLA0KICJhbGciOiJIUzI1NiJ9.eyJpc3MiOiJqb2UiLA0KICJleHAiOjEzMDA4MTkzODAs\
               DQogImh0dHA6Ly9leGFtcGxlLmNvbS9pc19yb290Ijp0cnVlfQ.dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
    assert_says(with(old.into()).connect().await.unwrap_err(), "has expired by our clock");
}

#[tokio::test]
async fn a_file_is_read_anew_and_the_last_secret_serves_while_it_is_gone() {
    let path = format!("{}/source-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let source = SecretSource::file(&path);
    let missing = source.get().await.unwrap_err();
    assert_eq!(missing.kind(), MechanismErrorKind::Transient);
    assert_says(missing, &path);
    for (content, expected) in [("one\n", "one"), ("\u{feff}two \r\n", "two "), ("", "two ")] {
        fs::write(&path, content).unwrap();
        assert!(source.get().await.unwrap() == expected);
    }
    fs::remove_file(&path).unwrap();
    assert!(source.get().await.unwrap() == "two ");
    let slip = SecretSource::file("Qz7/x").get().await.unwrap_err();
    assert!(!format!("{slip} {slip:?} {source:?}").contains("Qz7"));
}

#[tokio::test]
async fn a_pool_tries_an_old_password_once_until_refusals_are_forgotten() {
    let ((address, sent), source) = (broker().await, answering(&["old"]));
    let dialer = dialer(address).secret_source(source.clone());
    for round in 1..=2 {
        let pool = futures::future::join_all((0..8).map(|_| dialer.connect())).await;
        assert!(pool.iter().all(Result::is_err) && sent.lock().unwrap().len() == round);
        source.forget_refusals();
    }
}

#[tokio::test]
async fn a_wrapper_that_names_no_source_still_tells_the_expiry() {
    use amqp_sasl::mechanism::{BoxFuture, ClientExchange, ClientMechanism, MechanismError, Plain};

    struct Wrapper<M>(M);

    impl<M: ClientMechanism> ClientMechanism for Wrapper<M> {
        fn name(&self) -> &str {
            self.0.name()
        }

        fn authenticate<'a>(
            &'a self,
            server: ClientExchange<'a>,
        ) -> BoxFuture<'a, Result<(), MechanismError>> {
            self.0.authenticate(server)
        }
    }

    let source = SecretSource::new(|| std::future::ready(Ok(jwt(r#"{"exp":4000000000}"#))));
    let wrapper = Wrapper(source.mechanism(|token| Plain::new("u", token)));
    let connector = amqp_sasl::SaslConnector::new(wrapper);
    let acceptor = SaslAcceptor::new(PlainServer::new(|_| async { Ok(Identity::new("u")) }));
    let (ours, theirs) = tokio::io::duplex(4096);
    let (client, _server) = tokio::join!(connector.connect(ours), acceptor.accept(theirs));
    assert_eq!(client.unwrap().negotiated().expiry(), Some(UNIX_EPOCH + 4_000_000_000 * SECOND));
}

/// Logs in once a second for 40 minutes. Returns the seconds at which the password was sent.
async fn sendings_of_a_refused_password(source: SecretSource) -> Vec<u64> {
    let (connector, mut sent) =
        (SaslConnector::new(source.mechanism(|it| Plain::new("u", it))), Vec::new());
    let server =
        SaslAcceptor::new(PlainServer::new(|_| async { Err(MechanismError::wrong_credentials()) }));
    let start = tokio::time::Instant::now();
    for second in 0..2400 {
        tokio::time::sleep_until(start + second * SECOND).await;
        let (near, far) = duplex(4096);
        if let (Err(Error::Refused(_)), _) =
            tokio::join!(connector.connect(near), server.accept(far))
        {
            sent.push(second.into());
        }
    }
    sent
}

#[tokio::test(start_paused = true)]
async fn a_refusal_lapses_ever_more_slowly_unless_that_is_switched_off() {
    let source = || answering(&["pear"]);
    assert_eq!(sendings_of_a_refused_password(source()).await, [0, 10, 70, 310, 1210, 2110]);
    assert_eq!(sendings_of_a_refused_password(source().resend_refused(false)).await, [0]);
}

#[tokio::test]
async fn a_refused_secret_is_sent_again_to_the_next_host_and_a_new_one_to_the_first() {
    let nobody = PlainServer::new(|_| async { Err(MechanismError::wrong_credentials()) });
    let first = Broker::with(Listener::new(SaslAcceptor::new(nobody)), |_| None).await.at;
    let address = format!("amqp://alice@{first},{}", Broker::start().await.at);
    let same = dialer(&address).secret_source(answering(&["secret"]));
    assert!(matches!(same.connect().await, Err(Error::Refused(_))));
    skip(10 * SECOND).await;
    same.connect().await.unwrap();

    let changed = dialer(&address).secret_source(answering(&["old", "secret"]));
    assert!(matches!(changed.connect().await, Err(Error::Refused(_))));
}

#[tokio::test]
async fn a_source_can_give_the_user_name() {
    let mut broker = Broker::start().await;
    let source = SecretSource::with_user(|| async { Ok(("alice".into(), "secret", None)) });
    for login in ["", "bob@"] {
        let dialer = dialer(format!("amqp://{login}{}", broker.at)).secret_source(source.clone());
        assert_eq!(dialer.connect().await.unwrap().negotiated().mechanism(), "SCRAM-SHA-512");
        assert_eq!(broker.logins.recv().await.unwrap().identity().unwrap().user(), Some("alice"));
    }
    let blind = SaslConnector::new(source.mechanism(|password| Plain::new("bob", password)));
    assert_says(blind.connect(duplex(64).0).await.unwrap_err(), "gives a user name");
}

fn token_of_a_minute(issued: SystemTime) -> String {
    let issued = issued.duration_since(UNIX_EPOCH).unwrap().as_secs();
    jwt(&format!(r#"{{"iat":{issued},"exp":{}}}"#, issued + 60))
}

#[tokio::test(start_paused = true)]
async fn a_tokens_life_counts_from_its_iat_if_our_clock_is_behind() {
    let token = token_of_a_minute(SystemTime::now() + 3600 * SECOND);
    let source = SecretSource::new(move || std::future::ready(Ok(token.clone())));
    source.get().await.unwrap();
    sleep(59 * SECOND).await;
    source.get().await.unwrap();
    sleep(SECOND).await;
    assert_says(source.get().await.unwrap_err(), "has expired");
}

#[tokio::test]
async fn a_half_written_token_does_not_displace_a_good_one() {
    let path = format!("{}/half-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let [good, next] = [0, 1].map(|age| token_of_a_minute(SystemTime::now() - age * SECOND));
    let source = SecretSource::file(&path);
    fs::write(&path, &good).unwrap();
    source.get().await.unwrap();
    for length in 0..next.len() {
        fs::write(&path, &next[..length]).unwrap();
        assert!(source.get().await.unwrap() == good, "{length}");
    }
    for whole in [&next, "a password"] {
        fs::write(&path, whole).unwrap();
        assert!(source.get().await.unwrap() == whole);
    }
}
