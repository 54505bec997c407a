//! The dialer and the listener over loopback TCP, beside fe2o3-amqp's client and acceptor.

use std::{
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use amqp_sasl::{
    connection::ConnectionOptions,
    dial::Dialer,
    listen::Listener,
    tls::{
        ClientCertificates, TlsAcceptor, TlsConnector,
        rustls::{ClientConfig, RootCertStore, crypto::aws_lc_rs},
    },
};
use fe2o3_amqp::{
    Connection,
    acceptor::{ConnectionAcceptor, SaslPlainMechanism},
    connection::ConnectionHandle,
    sasl_profile::SaslProfile,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::sleep,
};

use crate::{Figures, interleave, round_trips::delay, runtime, support::acceptor};

async fn bind() -> (TcpListener, SocketAddr) {
    let tcp = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = tcp.local_addr().unwrap();
    (tcp, address)
}

fn no_delay(tcp: TcpStream) -> TcpStream {
    tcp.set_nodelay(true).unwrap();
    tcp
}

async fn our_server(listener: Listener) -> SocketAddr {
    let ((tcp, address), options) = (bind().await, ConnectionOptions::new("server"));
    let mut clients = listener.listen(tcp);
    tokio::spawn(async move {
        loop {
            let (client, options) = (clients.accept().await.unwrap(), options.clone());
            tokio::spawn(async move {
                options.listen(client.into_stream()).await?.monitor().closed().await
            });
        }
    });
    address
}

async fn their_server() -> SocketAddr {
    let ((tcp, address), plain) = (bind().await, SaslPlainMechanism::new("alice", "secret"));
    let acceptor =
        Arc::new(ConnectionAcceptor::builder().container_id("server").sasl_acceptor(plain).build());
    tokio::spawn(async move {
        loop {
            let (tcp, acceptor) = (no_delay(tcp.accept().await.unwrap().0), acceptor.clone());
            tokio::spawn(async move { acceptor.accept(tcp).await.unwrap().on_close().await });
        }
    });
    address
}

async fn their_open<T>(io: T) -> ConnectionHandle<()>
where
    T: AsyncRead + AsyncWrite + std::fmt::Debug + Send + Unpin + 'static,
{
    let profile = SaslProfile::Plain { username: "alice".into(), password: "secret".into() };
    let builder = Connection::builder().container_id("client").sasl_profile(profile);
    builder.open_with_stream(io).await.unwrap()
}

/// The sizes of a login and an open: header, offer, init, outcome, and the two opens.
const TURNS: [(usize, usize); 3] = [(8, 29), (36, 17), (53, 43)];

/// Takes the same turns with no AMQP at all.
async fn bare_server() -> SocketAddr {
    let (tcp, address) = bind().await;
    tokio::spawn(async move {
        loop {
            let (mut tcp, mut bytes) = (no_delay(tcp.accept().await.unwrap().0), [0; 64]);
            tokio::spawn(async move {
                for (question, answer) in TURNS {
                    assert_eq!(tcp.read(&mut bytes).await?, question);
                    tcp.write_all(&bytes[..answer]).await?;
                }
                tcp.read(&mut bytes).await
            });
        }
    });
    address
}

async fn bare_open(address: SocketAddr) -> TcpStream {
    let (mut tcp, mut bytes) = (no_delay(TcpStream::connect(address).await.unwrap()), [0; 64]);
    for (question, answer) in TURNS {
        tcp.write_all(&bytes[..question]).await.unwrap();
        assert_eq!(tcp.read(&mut bytes).await.unwrap(), answer);
    }
    tcp
}

pub fn opens() -> Figures {
    const COUNT: usize = 50;

    /// The connections are dropped off the clock.
    async fn time<T>(open: impl AsyncFn() -> T) -> Duration {
        let mut connections = vec![open().await];
        let start = Instant::now();
        for _ in 0..COUNT {
            connections.push(open().await);
        }
        start.elapsed()
    }

    let ours = async || {
        let address = our_server(Listener::new(acceptor())).await;
        let dialer = Dialer::new(format!("amqp://alice:secret@{address}").parse().unwrap());
        let options = ConnectionOptions::new("client");
        time(async || dialer.open(&options).await.unwrap()).await
    };
    let theirs = async || {
        let address = their_server().await;
        time(async || their_open(no_delay(TcpStream::connect(address).await.unwrap())).await).await
    };
    let bare = async || {
        let address = bare_server().await;
        time(async || bare_open(address).await).await
    };
    let contestants: [&dyn Fn() -> Duration; 3] =
        [&|| runtime().block_on(ours()), &|| runtime().block_on(theirs()), &|| {
            runtime().block_on(bare())
        }];
    let [ours, theirs, bare] = interleave(101, contestants).map(|nanos| COUNT as f64 * 1e9 / nanos);
    println!("open_speedup: ours {ours:.0} a second, theirs {theirs:.0}, bare sockets {bare:.0}");
    vec![("open_speedup", ours / theirs)]
}

const ONE_WAY: Duration = Duration::from_millis(100);

/// A relay to `server` that delays each direction.
async fn slow_link(server: SocketAddr) -> SocketAddr {
    let (tcp, address) = bind().await;
    tokio::spawn(async move {
        loop {
            let near = no_delay(tcp.accept().await.unwrap().0);
            // TCP's own handshake, which loopback does not delay.
            sleep(2 * ONE_WAY).await;
            let far = no_delay(TcpStream::connect(server).await.unwrap());
            let ((from_client, to_client), (from_server, to_server)) =
                (near.into_split(), far.into_split());
            tokio::spawn(delay(ONE_WAY, from_client, to_server));
            tokio::spawn(delay(ONE_WAY, from_server, to_client));
        }
    });
    address
}

pub fn redial() -> Figures {
    /// Of the second visit. Processor time and timers add a few per cent, which are rounded away.
    async fn count<T>(open: impl AsyncFn() -> T) -> f64 {
        open().await;
        let start = Instant::now();
        open().await;
        start.elapsed().div_duration_f64(2 * ONE_WAY).round()
    }

    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let (certificate, key) = (certified.cert.der().clone(), certified.signing_key.into());
    let mut roots = RootCertStore::empty();
    roots.add(certificate.clone()).unwrap();
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().unwrap();
    let config = Arc::new(config.with_root_certificates(roots).with_no_client_auth());
    let tls = TlsAcceptor::with_certificate(vec![certificate], key, ClientCertificates::NotAsked);

    runtime().block_on(async {
        let address =
            slow_link(our_server(Listener::new(acceptor()).tls(tls.unwrap())).await).await;
        let dialer = Dialer::new(format!("amqps://alice:secret@{address}").parse().unwrap());
        let (dialer, options) =
            (dialer.tls_config(config.clone()), ConnectionOptions::new("client"));
        let by_steps = count(async || dialer.open(&options).await.unwrap()).await;
        let dialer = dialer.pipeline_redials(true);
        let ours = count(async || dialer.open(&options).await.unwrap()).await;
        let theirs = count(async || {
            let tcp = no_delay(TcpStream::connect(address).await.unwrap());
            their_open(TlsConnector::new(config.clone()).connect("127.0.0.1", tcp).await.unwrap())
                .await
        });
        let theirs = theirs.await;
        println!(
            "round_trips_redial: ours {ours}, or {by_steps} a step at a time; theirs {theirs}"
        );
        vec![("round_trips_redial", ours)]
    })
}
