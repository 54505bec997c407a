//! The listener: what one port serves, strangers, and balancers.

#[path = "../support/loopback.rs"]
mod loopback;

#[path = "../support/authority.rs"]
mod authority;

#[path = "../sasl/support/trace.rs"]
mod trace;

mod audit;
mod balancer;
mod caps;
mod certificates;
mod guessing;
mod limits;
mod serving;
mod stopping;
mod websocket;
mod websocket_frames;

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, SaslStream, amqp091,
    listen::{Clients, Counters, Listener},
    mechanism::{Identity, MechanismError, Plain, PlainServer},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    sync::{Semaphore, mpsc},
    time::{sleep, timeout},
};

const HEADER: &[u8] = b"AMQP\x03\x01\0\0";
/// Alice's, with her password.
const INIT: &[u8] =
    b"\0\0\0\x24\x02\x01\0\0\0\x53\x41\xc0\x17\x02\xa3\x05PLAIN\xa0\x0d\0alice\0secret";
const WRONG_INIT: &[u8] =
    b"\0\0\0\x24\x02\x01\0\0\0\x53\x41\xc0\x17\x02\xa3\x05PLAIN\xa0\x0d\0alice\0secreT";

struct Server {
    at: SocketAddr,
    clients: Clients,
    /// Each as `IP MECHANISM USER: ERROR`, with `-` for what is not known.
    failures: mpsc::UnboundedReceiver<String>,
}

impl Server {
    async fn start(listener: Listener) -> Self {
        let (tcp, (log, failures)) = (loopback::bind().await.0, mpsc::unbounded_channel());
        let listener = listener.on_failure(move |failure| {
            let (mechanism, user) =
                (failure.mechanism().unwrap_or("-"), failure.user().unwrap_or("-"));
            let _ = log.send(format!(
                "{} {mechanism} {user}: {}",
                failure.address().ip(),
                failure.error()
            ));
        });
        let clients = listener.listen(tcp);
        Self { at: clients.local_addr().unwrap(), clients, failures }
    }

    /// Connects from 127.0.0.`host`, which takes Linux unless that is 1.
    async fn connect_from(&self, host: u8) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        socket.connect(self.at).await.unwrap()
    }

    /// A client that has sent `bytes`.
    async fn sent(&self, host: u8, bytes: &[&[u8]]) -> TcpStream {
        let mut tcp = self.connect_from(host).await;
        tcp.write_all(&bytes.concat()).await.unwrap();
        tcp
    }

    /// A client that the listener is known to hold, since it has answered.
    async fn lingerer(&self, host: u8) -> TcpStream {
        let mut tcp = self.sent(host, &[HEADER]).await;
        tcp.read_u64().await.unwrap();
        tcp
    }

    /// Logs alice in by AMQP 0-9-1, and returns what renews her login.
    async fn logged_in_091(&mut self, host: u8) -> amqp091::Renewal {
        let connector = amqp091::Connector::new(SaslConnector::new(Plain::new("alice", "secret")));
        let tcp = self.connect_from(host).await;
        tokio::spawn(async move { connector.connect(tcp).await.map(drop) });
        self.clients.accept().await.unwrap().renewal().unwrap()
    }

    async fn failure(&mut self) -> String {
        timeout(Duration::from_secs(20), self.failures.recv()).await.unwrap().unwrap()
    }

    fn counters(&self) -> Counters {
        self.clients.monitor().counters()
    }

    async fn until(&self, holds: impl Fn(Counters) -> bool) {
        let waiting = async {
            while !holds(self.counters()) {
                sleep(Duration::from_millis(2)).await;
            }
        };
        let result = timeout(Duration::from_secs(20), waiting).await;
        assert!(result.is_ok(), "{:?}", self.counters());
    }
}

/// A check of alice's password that counts its calls, and answers only as often as it is let.
struct Directory {
    asked: AtomicUsize,
    answers: Semaphore,
}

impl Directory {
    fn new(answers: usize) -> (Listener, Arc<Self>) {
        let this = Arc::new(Self { asked: AtomicUsize::new(0), answers: Semaphore::new(answers) });
        let directory = this.clone();
        let plain = PlainServer::new(move |login| {
            let directory = directory.clone();
            async move {
                directory.asked.fetch_add(1, SeqCst);
                directory.answers.acquire().await.unwrap().forget();
                let is_right = login.secret() == "secret";
                is_right
                    .then(|| Identity::new("alice"))
                    .ok_or_else(MechanismError::wrong_credentials)
            }
        });
        (Listener::new(SaslAcceptor::new(plain)), this)
    }

    fn asked(&self) -> usize {
        self.asked.load(SeqCst)
    }
}

async fn log_in(tcp: TcpStream, password: &str) -> Result<SaslStream<TcpStream>, Error> {
    SaslConnector::new(Plain::new("alice", password)).connect(tcp).await
}
