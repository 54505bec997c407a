//! Holds 5,000 silent or trickling clients on loopback while good ones log in.

use std::{fs, time::Duration};

use amqp_sasl::{Error, SaslAcceptor, SaslConnector, mechanism::UserStore};
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    task::JoinSet,
};

use crate::{ALONE, TRICKLE, heap};

const IDLE: usize = 5000;

fn descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}

/// Returns the most descriptors that were open.
async fn siege(
    listener: &TcpListener,
    acceptor: &SaslAcceptor,
    connector: &SaslConnector,
) -> usize {
    let connect = async || {
        let connecting = TcpStream::connect(listener.local_addr().unwrap());
        tokio::try_join!(connecting, listener.accept()).map(|(near, (far, _))| (near, far)).unwrap()
    };
    let (mut clients, mut handshakes) = (Vec::new(), JoinSet::new());
    for _ in 0..IDLE {
        let ((near, far), acceptor) = (connect().await, acceptor.clone());
        clients.push(near);
        handshakes.spawn(async move { acceptor.accept(far).await.map(drop) });
    }
    for &byte in TRICKLE {
        for client in &mut clients[..IDLE / 2] {
            client.write_u8(byte).await.unwrap();
        }
        for name in ["SCRAM-SHA-256", "PLAIN"] {
            let ((near, far), connector) = (connect().await, connector.clone().order([name]));
            tokio::try_join!(connector.connect(near), acceptor.accept(far)).unwrap();
        }
    }
    assert!(handshakes.try_join_next().is_none());
    let most = descriptors();

    // The clients never leave: the deadline has to remove them.
    tokio::time::pause();
    let results = handshakes.join_all().await;
    tokio::time::resume();
    assert!(results.iter().all(|result| matches!(result, Err(Error::Timeout { .. }))));
    drop(clients);
    // The reactor frees a socket's registration on its next turn.
    tokio::time::sleep(Duration::from_millis(10)).await;
    most
}

#[tokio::test]
async fn idle_clients_hold_up_nobody_and_leave_nothing_behind() {
    let _alone = ALONE.lock().await;
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    let acceptor = SaslAcceptor::with_users(&users).timeout(Duration::from_secs(600));
    let connector = SaslConnector::with_password("alice", "secret");
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();

    // Once unmeasured, to fill the key cache and let the runtime's own tables grow.
    siege(&listener, &acceptor, &connector).await;
    let before = descriptors();
    // A leak would show each time. One of those tables may still double, with the timing.
    for _ in 0..3 {
        let (most, [_, left, peak]) = heap::measure(siege(&listener, &acceptor, &connector)).await;
        let after = descriptors();
        println!(
            "descriptors: {before}, then {most}, then {after}; heap: {peak} bytes more at most, {left} at the end"
        );
        assert!(most >= before + 2 * IDLE && after == before);
        if left < IDLE as isize {
            return;
        }
    }
    panic!("a byte or more is left for each client");
}
