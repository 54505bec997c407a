//! What an identity carries besides its names, and users that an operator edits.

use std::{
    panic::{RefUnwindSafe, UnwindSafe},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, SystemTime},
};

use amqp_sasl::{SaslAcceptor, SaslConnector, amqp091, mechanism::*};
use futures::FutureExt;
use tokio::{io::duplex, time::timeout};

use crate::support::*;

const HOUR: Duration = Duration::from_secs(3600);

#[derive(Debug, PartialEq)]
struct Tenant(&'static str);

/// The server's view of a login in each protocol.
async fn in_both_protocols(
    client: SaslConnector,
    server: SaslAcceptor,
    [near, far]: [Context; 2],
) -> [Result<Identity, String>; 2] {
    let new = meet_with(&client, &server, [near.clone(), far.clone()]).await.1;
    let ((a, b), server) = (duplex(4096), amqp091::Acceptor::new(server));
    let client = amqp091::Connector::new(client);
    // The client would wait for tune.
    let old = tokio::select! {
        biased;
        old = server.accept_with(b, far) => old.map(|(stream, _)| stream),
        _ = client.connect_with(a, near).then(|_| std::future::pending::<()>()) => unreachable!(),
    };
    [new, old].map(|result| match result {
        Ok(stream) => Ok(stream.negotiated().identity().unwrap().clone()),
        Err(error) => Err(error.to_string()),
    })
}

#[tokio::test]
async fn an_expiry_and_a_value_come_through_every_mechanism_unless_it_has_passed() {
    let now = SystemTime::now();
    for (client, server, contexts) in every_pair("alice", "secret") {
        let until = |expiry| {
            server.clone().map_identity(move |identity, _| async move {
                Ok(identity.with_expiry(expiry).with_data(Tenant("acme")))
            })
        };
        for identity in
            in_both_protocols(client("secret"), until(now + HOUR), contexts.clone()).await
        {
            let identity = identity.unwrap();
            assert_eq!(
                (identity.expiry(), identity.data()),
                (Some(now + HOUR), Some(&Tenant("acme")))
            );
        }
        for refusal in in_both_protocols(client("secret"), until(now - HOUR), contexts).await {
            assert_says(refusal.unwrap_err(), "the credentials have expired");
        }
    }
}

#[tokio::test]
async fn renaming_loses_neither_the_authzid_nor_the_checks_expiry_and_value() {
    let end = SystemTime::now() + HOUR;
    let check =
        move |_| async move { Ok(Identity::new("a").with_expiry(end).with_data(Tenant("acme"))) };
    let server = SaslAcceptor::new(PlainServer::new(check)).map_identity(move |_, _| async move {
        Ok(Identity::new("alice").with_expiry(end + HOUR))
    });
    let client = SaslConnector::new(Plain::new("a", "secret").authzid("bob"));
    assert_says(meet(&client, &server).await.1.unwrap_err(), "alice may not act as bob");

    let server =
        server.authorize(|identity, _| async move { Ok(identity.data::<Tenant>().is_some()) });
    let stream = meet(&client, &server).await.1.unwrap();
    let identity = stream.negotiated().identity().unwrap();
    assert_eq!(*identity, Identity::new("alice").with_authzid("bob"));
    assert_eq!(identity.expiry(), Some(end));
}

#[test]
fn equality_goes_by_the_names_and_debug_leaves_the_value_out() {
    fn as_released(identity: impl Clone + Eq + Send + Sync + UnwindSafe + RefUnwindSafe) {
        assert!(identity == identity.clone());
    }
    let rich = Identity::new("alice").with_expiry(SystemTime::now()).with_data("hunter2");
    assert_eq!(rich, Identity::new("alice"));
    assert!(!format!("{rich:?}").contains("hunter2") && rich.data::<Tenant>().is_none());
    as_released(rich);
}

#[tokio::test(start_paused = true)]
async fn expiry_goes_by_the_walls_clock() {
    let at = |expiry| Identity::new("alice").with_expiry(expiry).expired();
    let far = SystemTime::UNIX_EPOCH + Duration::from_secs(i64::MAX as u64);
    assert!(timeout(HOUR, Identity::new("alice").expired()).await.is_err());
    assert!(timeout(HOUR, at(far)).await.is_err());
    // Tokio's clock runs ahead here, and that one must not count.
    assert!(timeout(2 * HOUR, at(SystemTime::now() + HOUR)).await.is_err());

    // Here it stands still while the wall's goes on, as in a machine that is suspended.
    let mut soon = Box::pin(at(SystemTime::now() + Duration::from_millis(50)));
    let _ = futures::poll!(&mut soon);
    thread::sleep(Duration::from_millis(60));
    timeout(Duration::from_secs(10), soon).await.unwrap();
}

#[tokio::test]
async fn a_user_that_stays_is_never_missing_while_the_store_is_replaced() {
    let store = |hash, other| {
        let users = UserStore::with_iterations(1).only_hash(hash);
        users.insert("alice", "secret").and(users.insert(other, "pear")).unwrap();
        users
    };
    let versions = [store(ScramHash::Sha256, "bob"), store(ScramHash::Sha512, "Ann\u{ad}")];
    let (users, done) =
        (UserStore::with_iterations(1).cache_passwords(9, HOUR), AtomicBool::new(false));
    let check = |user, password| users.check(Credentials::new(user, password, Context::new()));
    users.replace_with(&versions[0]);
    check("bob", "pear").await.unwrap();

    let runtime = tokio::runtime::Handle::current();
    let refused = thread::scope(|scope| {
        let logins = scope.spawn(|| {
            let _runtime = runtime.enter();
            let logins = (0..2000).map(|_| futures::executor::block_on(check("alice", "secret")));
            let refused = logins.filter(Result::is_err).count();
            done.store(true, Relaxed);
            refused
        });
        for version in versions.iter().cycle().take_while(|_| !done.load(Relaxed)) {
            users.replace_with(version);
        }
        logins.join().unwrap()
    });
    assert_eq!(refused, 0);

    users.replace_with(&versions[1]);
    users.replace_with(&users);
    assert_eq!(users.names(), ["Ann", "alice"]);
    check("bob", "pear").await.unwrap_err();
}
