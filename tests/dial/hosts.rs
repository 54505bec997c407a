use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
    time::Duration,
};

use amqp_sasl::{
    Error, SaslAcceptor,
    connection::ErrorCondition,
    dial::{Dialer, Progress},
    listen::Listener,
    mechanism::{MechanismError, MechanismErrorKind, PlainServer},
};
use tokio::io::AsyncReadExt;

use crate::{broker::*, loopback::*};

fn failover(hosts: &[impl ToString], options: &str) -> Dialer {
    let list: Vec<_> = hosts.iter().map(|host| format!("amqp://{}", host.to_string())).collect();
    dialer(format!(
        "failover:({})?jms.username=alice&jms.password=secret&{options}",
        list.join(",")
    ))
}

async fn failing(kind: MechanismErrorKind) -> Broker {
    let check = move |_| async move { Err(MechanismError::new(kind, "no")) };
    Broker::with(Listener::new(SaslAcceptor::new(PlainServer::new(check))), |_| None).await
}

/// Also gives the hosts that the dialer reports as failed.
fn watched(dialer: Dialer) -> (Dialer, Arc<Mutex<Vec<String>>>) {
    let failed = Arc::new(Mutex::new(Vec::new()));
    let log = failed.clone();
    let dialer = dialer.on_progress(move |progress| {
        if let Progress::Failed(host, _) = progress {
            log.lock().unwrap().push(host.to_owned());
        }
    });
    (dialer, failed)
}

#[tokio::test]
async fn hosts_that_are_down_or_unwell_are_passed_over() {
    let ((_socket, down), unwell) = (closed_port(), failing(MechanismErrorKind::Transient).await);
    let (broken, good) = (failing(MechanismErrorKind::Permanent).await, Broker::start().await);
    let (dialer, failed) = watched(failover(&[down, unwell.at, broken.at, good.at], ""));
    let stream = dialer.connect().await.unwrap();
    assert_eq!(dialer.reached(&stream).port(), good.at.port());
    assert_eq!(*failed.lock().unwrap(), [down, unwell.at, broken.at].map(|at| at.to_string()));
}

#[tokio::test]
async fn a_silent_host_has_only_its_share_of_the_deadline() {
    for (options, seconds) in [("", 15), ("transport.connectTimeout=2000", 2)] {
        let ((silent, at), good) = (bind().await, Broker::start().await);
        let dialer = failover(&[at, good.at], options);
        let dialing = tokio::spawn(async move { dialer.connect().await });
        let mut tcp = silent.accept().await.unwrap().0;
        tcp.read_u8().await.unwrap();
        skip(Duration::from_secs(seconds)).await;
        let dialing = tokio::time::timeout(Duration::from_secs(10), dialing);
        dialing.await.unwrap().unwrap().unwrap();
    }
}

#[tokio::test]
async fn a_refused_credential_stops_the_search_and_the_retries() {
    let ((_socket, down), refusing) = (closed_port(), failing(MechanismErrorKind::Refused).await);
    let late = |_| Some(ErrorCondition::new("amqp:unauthorized-access"));
    let refusing_late = Broker::with(Listener::new(acceptor()), late).await;
    let mut good = Broker::start().await;

    let error = failover(&[down, refusing.at, good.at], "").retries(9).connect().await.unwrap_err();
    assert!(matches!(error, Error::Refused(_)) && !error.is_retryable(), "{error}");
    assert_says(error, &format!("[{down}]"));
    let error = failover(&[refusing_late.at, good.at], "").open(&options()).await.unwrap_err();
    assert_says(error, "amqp:unauthorized-access");
    assert!(good.logins.try_recv().is_err());
}

#[tokio::test]
async fn a_slow_refusal_is_waited_for_beyond_the_hosts_share() {
    let slow = PlainServer::new(|_| async {
        skip(Duration::from_secs(3)).await;
        Err(MechanismError::wrong_credentials())
    });
    let slow = Broker::with(Listener::new(SaslAcceptor::new(slow)), |_| None).await;
    let dialer = failover(&[slow.at, Broker::start().await.at], "connection_timeout=2000");
    let result = dialer.connect().await;
    assert!(matches!(result, Err(Error::Refused(_))), "{result:?}");
}

#[tokio::test]
async fn the_error_lists_each_hosts_failure() {
    let ((_socket, down), unwell) = (closed_port(), failing(MechanismErrorKind::System).await);
    let error = failover(&[down, unwell.at], "").connect().await.unwrap_err();
    assert_says(&error, &format!("[{}] the server refused", unwell.at));
    assert!(error.is_retryable());
    let Error::EveryHostFailed { failures, .. } = error else { panic!("{error}") };
    assert_eq!(failures[0].host(), down.to_string());
    assert!(matches!(failures[0].error().downcast_ref(), Some(Error::Io { .. })));
}

#[tokio::test]
async fn retries_are_as_many_as_asked_for() {
    let (_socket, down) = closed_port();
    let quick = Duration::from_millis(1);
    for (dialer, retries) in [
        (failover(&[down], ""), 0),
        (failover(&[down], "").retries(3).back_off(quick, quick), 3),
        (failover(&[down], "failover.maxReconnectAttempts=2&failover.reconnectDelay=1"), 2),
        (failover(&[down], "maxReconnectAttempts=1&startupMaxReconnectAttempts=-1"), 1),
        (failover(&[down], "failover.maxReconnectAttempts=-1").retries(0), 0),
    ] {
        let (dialer, failed) = watched(dialer);
        assert!(matches!(dialer.connect().await, Err(Error::Io { .. })));
        assert_eq!(failed.lock().unwrap().len(), retries);
    }
}

#[tokio::test]
async fn shuffling_spreads_the_clients() {
    let hosts = [Broker::start().await.at, Broker::start().await.at];
    for (options, used) in [("", 1), ("failover.randomize=true", 2)] {
        let (dialer, mut ports) = (failover(&hosts, options), HashSet::new());
        for _ in 0..40 {
            ports.insert(dialer.reach().await.unwrap().0.get_ref().peer_addr().unwrap());
        }
        assert_eq!(ports.len(), used);
    }
}

#[tokio::test]
async fn the_offer_needs_no_credentials() {
    let ((_socket, down), good) = (closed_port(), Broker::start().await);
    let offer = dialer(format!("amqp://alice@{down},{}", good.at)).offer().await.unwrap();
    assert!(offer.contains("PLAIN"));
}

#[test]
fn every_call_can_be_spawned() {
    fn spawnable(_: impl Future + Send) {}

    let (dialer, options) = (dialer("amqp://h"), options());
    spawnable(dialer.connect());
    spawnable(dialer.connect_091());
    spawnable(dialer.reach());
    spawnable(dialer.offer());
    spawnable(dialer.offer_091());
    spawnable(dialer.open(&options));
    spawnable(dialer.open_lapin(Default::default()));
    assert!(size_of_val(&dialer.connect()) < 1024, "the handshake's room is not boxed");
}

#[tokio::test(start_paused = true)]
async fn a_long_time_out_in_the_address_holds_unless_a_setting_wins() {
    let (_silent, at) = bind().await;
    let dialer = dialer(format!("amqp://{at}?connection_timeout=60000"));
    assert_says(dialer.connect().await.unwrap_err(), "after 60s");
    assert_says(dialer.timeout(Duration::from_secs(7)).connect().await.unwrap_err(), "after 7s");
}
