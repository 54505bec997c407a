//! Ten times the listener's cap of silent, trickling and guessing clients, from twenty addresses.
//! The listener runs in a process of its own, so that heap and descriptors are its alone.

use std::{
    env, fs,
    net::SocketAddr,
    process::Stdio,
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector,
    listen::Listener,
    mechanism::{Plain, UserStore},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, Lines},
    net::{TcpSocket, TcpStream},
    process::{Child, ChildStdout, Command},
    task::{JoinSet, spawn_blocking},
    time::{Instant, sleep},
};

use crate::{ALONE, TRICKLE, heap};

const CAP: usize = 256;
const CAP_PER_SOURCE: usize = 32;
const MAX_FRAME_SIZE: usize = 8192;
const TIMEOUT: Duration = Duration::from_secs(10);

/// The server's process. It measures its heap from one line of input to the next.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "the other tests run it"]
async fn server() {
    static LOWEST_CAP: AtomicUsize = AtomicUsize::new(CAP);

    let users = UserStore::new().cache_passwords(1, Duration::MAX);
    users.insert("alice", "secret").unwrap();
    let listener = Listener::new(SaslAcceptor::with_users(&users).max_frame_size(MAX_FRAME_SIZE))
        .max_pending(CAP)
        .max_pending_per_source(CAP_PER_SOURCE)
        .timeout(TIMEOUT)
        .on_failure(|failure| {
            if let &Error::Crowded { limit, .. } = failure.error()
                && limit != CAP_PER_SOURCE
            {
                LOWEST_CAP.fetch_min(limit, Relaxed);
            }
        });
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let tcp = socket.listen(4096).unwrap();
    println!("\nsays {}", tcp.local_addr().unwrap());
    let mut clients = listener.listen(tcp);
    tokio::spawn(async move { while clients.accept().await.is_ok() {} });

    let line = || spawn_blocking(|| std::io::stdin().read_line(&mut String::new()).unwrap());
    line().await.unwrap();
    let measuring = async {
        println!("says ready");
        line().await
    };
    let (_, [_, left, peak]) = heap::measure(measuring).await;
    println!("says {left} {peak} {}", LOWEST_CAP.load(Relaxed));
}

struct Server {
    child: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Server {
    fn start(descriptor_limit: usize) -> Self {
        let script =
            format!("ulimit -n {descriptor_limit} && exec \"$0\" --ignored --nocapture server");
        let mut command = Command::new("sh");
        command.args(["-c", &script]).arg(env::current_exe().unwrap()).kill_on_drop(true);
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        Self { output: BufReader::new(child.stdout.take().unwrap()).lines(), child }
    }

    async fn hear(&mut self) -> String {
        loop {
            if let Some(text) =
                self.output.next_line().await.unwrap().unwrap().strip_prefix("says ")
            {
                return text.into();
            }
        }
    }

    async fn ask(&mut self) -> String {
        self.child.stdin.as_mut().unwrap().write_u8(b'\n').await.unwrap();
        self.hear().await
    }

    fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.id().unwrap())).unwrap().count()
    }
}

async fn connect(host: u8, to: SocketAddr) -> TcpStream {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, host], 0).into()).unwrap();
    socket.connect(to).await.unwrap()
}

/// It stays until the server drops it.
async fn misbehave(mut tcp: TcpStream, kind: usize) {
    match kind % 3 {
        0 => {}
        1 => {
            for &byte in TRICKLE {
                let _ = tcp.write_u8(byte).await;
                sleep(Duration::from_millis(50)).await;
            }
        }
        _ => {
            let guess = SaslConnector::new(Plain::new("alice", "guess")).pipeline(true);
            return assert!(guess.timeout(TIMEOUT * 9).connect(tcp).await.is_err());
        }
    }
    let _ = tcp.read_to_end(&mut Vec::new()).await;
}

/// All come at once, a good one among every 32. Gives how many good ones got in.
async fn siege(at: SocketAddr, alice: &SaslConnector) -> usize {
    let (mut bad, mut good) = (JoinSet::new(), JoinSet::new());
    for n in 0..10 * CAP {
        bad.spawn(misbehave(connect(2 + (n % 20) as u8, at).await, n));
        if n % 32 == 0 {
            let name = if n % 64 == 0 { "SCRAM-SHA-256" } else { "PLAIN" };
            let (alice, tcp) = (alice.clone().order([name]), connect(1, at).await);
            good.spawn(async move { alice.connect(tcp).await.map(drop) });
        }
    }
    let logins = good.join_all().await;
    assert!(logins.iter().all(Result::is_ok), "{logins:?}");
    bad.join_all().await;
    logins.len()
}

/// Gives the most descriptors that clients held, and the lowest cap.
async fn soak(descriptor_limit: usize) -> (usize, usize) {
    let _alone = ALONE.lock().await;
    let mut server = Server::start(descriptor_limit);
    let at = server.hear().await.parse().unwrap();
    let alice = SaslConnector::with_password("alice", "secret").timeout(TIMEOUT * 9);
    for name in ["SCRAM-SHA-256", "PLAIN"] {
        alice.clone().order([name]).connect(connect(1, at).await).await.unwrap();
    }
    sleep(Duration::from_millis(100)).await;
    let before = server.descriptors();

    server.ask().await;
    let mut most = 0;
    let watch = async {
        loop {
            most = most.max(server.descriptors());
            sleep(Duration::from_millis(20)).await;
        }
    };
    let logins = tokio::select! { logins = siege(at, &alice) => logins, never = watch => never };
    let waiting = Instant::now();
    while server.descriptors() > before && waiting.elapsed() < TIMEOUT {
        sleep(Duration::from_millis(100)).await;
    }
    let (after, heap) = (server.descriptors(), server.ask().await);
    let figures: Vec<isize> = heap.split(' ').map(|figure| figure.parse().unwrap()).collect();
    let [left, peak, lowest_cap] = figures[..] else { panic!("{heap}") };
    println!(
        "limit {descriptor_limit}: {logins} good logins; lowest cap {lowest_cap}; descriptors: {before}, then {most}, then \
         {after}; heap: {peak} bytes more at most, {left} at the end"
    );
    assert_eq!(after, before);
    // For each client the frame limit, and as much again for its task.
    assert!((peak as usize) < CAP * 2 * MAX_FRAME_SIZE);
    assert!(left < 64 * 1024);
    (most - before, lowest_cap as usize)
}

#[tokio::test]
async fn at_ten_times_the_cap_every_good_client_gets_in() {
    let (held, lowest_cap) = soak(1024).await;
    // One more waits for the place that is being freed. The listing is no snapshot, and can count
    // both a socket that closes and the next one.
    assert!((CAP * 9 / 10..=CAP + 2).contains(&held) && lowest_cap == CAP, "{held}");
}

#[tokio::test]
async fn out_of_descriptors_every_good_client_gets_in() {
    const LIMIT: usize = 160;
    let (_, lowest_cap) = soak(LIMIT).await;
    assert!((LIMIT * 5 / 8..LIMIT * 3 / 4).contains(&lowest_cap), "{lowest_cap}");
}
