//! How long the first TLS dial of a process holds up the executor. Each sample is a new process.

use std::{
    env,
    future::poll_fn,
    pin::pin,
    process::{self, Command},
    time::{Duration, Instant},
};

use amqp_sasl::{
    dial::Dialer,
    tls::{CertificateLoader, ClientCertificates, TlsAcceptor},
};
use tokio::net::TcpListener;

use crate::{Figures, runtime, support::acceptor};

const PROCESSES: usize = 15;
const LATER_DIALS: usize = 5;

/// Given to the new process: the address to dial, and the certificate to trust.
const URL: &str = "FIRST_DIAL_URL";
const ROOT: &str = "FIRST_DIAL_ROOT";

/// In `main`, this part must have the name `first_dial`, by which it runs itself again.
pub fn stall() -> Figures {
    if let (Ok(url), Ok(root)) = (env::var(URL), env::var(ROOT)) {
        runtime().block_on(client(&url, &root));
        process::exit(0);
    }
    let own = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (chain, root) = (vec![own.cert.der().clone()], own.cert.pem());
    let tls =
        TlsAcceptor::with_certificate(chain, own.signing_key.into(), ClientCertificates::NotAsked);

    let samples = runtime().block_on(async {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("amqps://alice:secret@{}", listener.local_addr().unwrap());
        tokio::spawn(serve(listener, tls.unwrap()));
        let run = move || (0..PROCESSES).map(|_| sample(&url, &root)).collect::<Vec<_>>();
        tokio::task::spawn_blocking(run).await.unwrap()
    });
    let of =
        |figure: fn(&[f64]) -> f64| median(samples.iter().map(|sample| figure(sample)).collect());
    println!(
        "first dial: longest poll {:.0} us, later {:.0} us; the whole dial {:.1} ms",
        of(|sample| sample[0]) * 1e6,
        of(|sample| sample[1]) * 1e6,
        of(|sample| sample[2]) * 1e3,
    );
    vec![("first_dial_stall", of(|sample| sample[0] / sample[1]))]
}

async fn serve(listener: TcpListener, tls: TlsAcceptor) {
    loop {
        let (tcp, _) = listener.accept().await.unwrap();
        tcp.set_nodelay(true).unwrap();
        acceptor().accept(tls.accept(tcp).await.unwrap()).await.unwrap();
    }
}

fn sample(url: &str, root: &str) -> Vec<f64> {
    let mut command = Command::new(env::current_exe().unwrap());
    let output = command.arg("first_dial").env(URL, url).env(ROOT, root).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout)
        .unwrap()
        .split_whitespace()
        .map(|word| word.parse().unwrap())
        .collect()
}

/// Prints, in seconds, the first dial's longest poll, that of a later one, and the first's length.
async fn client(url: &str, root: &str) {
    let roots = CertificateLoader::new().bytes(root).roots().unwrap();
    // A new dialer has no session to resume, so each handshake is a full one.
    let dial = async || {
        let dialer = Dialer::new(url.parse().unwrap()).roots(roots.clone());
        longest_poll(async { dialer.connect().await.unwrap() }).await.as_secs_f64()
    };
    let start = Instant::now();
    let first = dial().await;
    let whole = start.elapsed().as_secs_f64();
    let mut later = Vec::new();
    for _ in 0..LATER_DIALS {
        later.push(dial().await);
    }
    println!("{first} {} {whole}", median(later));
}

async fn longest_poll(work: impl Future) -> Duration {
    let (mut work, mut longest) = (pin!(work), Duration::ZERO);
    poll_fn(|cx| {
        let start = Instant::now();
        let poll = work.as_mut().poll(cx);
        longest = longest.max(start.elapsed());
        poll
    })
    .await;
    longest
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
