//! Processor time a login. fe2o3-amqp's SASL phase is its open with SASL less its open without.

use std::{
    cell::Cell,
    future::poll_fn,
    pin::pin,
    time::{Duration, Instant},
};

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    mechanism::{Scram, ScramHash::Sha256, UserStore},
};
use fe2o3_amqp::{
    Connection,
    acceptor::{ConnectionAcceptor, SaslPlainMechanism},
    sasl_profile::{SaslProfile, SaslScramSha256},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex},
    task::JoinHandle,
};

use crate::{Figures, HEADER_AND_OPEN, batch, interleave, support::*};

const COUNT: usize = 32;

fn speedup(name: &'static str, [ours, with, without]: [f64; 3]) -> Figures {
    let [ours, theirs] = [ours, with - without].map(|nanos| nanos / COUNT as f64);
    println!("{name}: ours {ours:.0} ns, theirs {theirs:.0} ns");
    vec![(name, theirs / ours)]
}

pub fn plain() -> Figures {
    let connector = connector();
    let profile = SaslProfile::Plain { username: "alice".into(), password: "secret".into() };
    let builder = || Connection::builder().container_id("x");
    let ours = async || connector.connect(Script::new(&[OFFER, OUTCOME])).await.unwrap();
    let with = async || {
        let script = Script::new(&[OFFER, OUTCOME, HEADER_AND_OPEN]);
        builder().sasl_profile(profile.clone()).open_with_stream(script).await.unwrap()
    };
    let without =
        async || builder().open_with_stream(Script::new(&[HEADER_AND_OPEN])).await.unwrap();
    speedup(
        "plain_speedup",
        interleave(
            1001,
            [&|| batch(COUNT, ours), &|| batch(COUNT, with), &|| batch(COUNT, without)],
        ),
    )
}

pub fn accept() -> Figures {
    let (acceptor, bare) = (acceptor(), ConnectionAcceptor::new("x"));
    let sasl = ConnectionAcceptor::builder()
        .container_id("x")
        .sasl_acceptor(SaslPlainMechanism::new("alice", "secret"))
        .build();
    let ours = async || acceptor.accept(Script::new(&[SASL, INIT])).await.unwrap();
    let with = async || sasl.accept(Script::new(&[SASL, INIT, HEADER_AND_OPEN])).await.unwrap();
    let without = async || bare.accept(Script::new(&[HEADER_AND_OPEN])).await.unwrap();
    speedup(
        "accept_speedup",
        interleave(
            1001,
            [&|| batch(COUNT, ours), &|| batch(COUNT, with), &|| batch(COUNT, without)],
        ),
    )
}

/// Nonces rule out a script, so both clients talk to our server, whose time is taken out.
pub fn scram() -> Figures {
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    let acceptor = SaslAcceptor::new(users.scram(Sha256));
    let serving = Cell::new(Duration::ZERO);
    // The server also served the batch's warm-up run.
    let less_server = |total: Duration| total - serving.take() * COUNT as u32 / (COUNT as u32 + 1);
    let serve = async |io| {
        let mut accept = pin!(acceptor.accept(io));
        let timed = poll_fn(|cx| {
            let (start, poll) = (Instant::now(), accept.as_mut().poll(cx));
            serving.set(serving.get() + start.elapsed());
            poll
        });
        let mut stream = timed.await.unwrap();
        stream.write_all(HEADER_AND_OPEN).await.unwrap();
        stream
    };
    let fresh = || SaslConnector::new(Scram::new(Sha256, "alice", "secret"));
    let ours = async |connector: &SaslConnector| {
        let (near, far) = duplex(4096);
        tokio::join!(connector.connect(near), serve(far)).0.unwrap()
    };
    let builder = || Connection::builder().container_id("x");
    let with = async || {
        let (near, far) = duplex(4096);
        let profile = SaslProfile::ScramSha256(SaslScramSha256::new("alice", "secret"));
        let (connection, server) =
            tokio::join!(builder().sasl_profile(profile).open_with_stream(near), serve(far));
        (connection.unwrap(), server)
    };
    let without =
        async || builder().open_with_stream(Script::new(&[HEADER_AND_OPEN])).await.unwrap();
    let reused = fresh();
    let [first, repeat, with, without] = interleave(
        41,
        [
            &|| less_server(batch(COUNT, async || ours(&fresh()).await)),
            &|| less_server(batch(COUNT, async || ours(&reused).await)),
            &|| less_server(batch(COUNT, with)),
            &|| batch(COUNT, without),
        ],
    );
    [
        speedup("scram_first_speedup", [first, with, without]),
        speedup("scram_repeat_speedup", [repeat, with, without]),
    ]
    .concat()
}

/// Both roles of each handshake as tasks, all begun before any ends. The control passes as many
/// messages with no login, to show how much of the ratio is the machine's.
pub fn scaling() -> Figures {
    let (connector, acceptor) = (connector(), acceptor());
    let ours = |near, far| {
        let (connector, acceptor) = (connector.clone(), acceptor.clone());
        tokio::spawn(async move { drop(acceptor.accept(far).await.unwrap()) });
        tokio::spawn(async move { drop(connector.connect(near).await.unwrap()) })
    };
    let control = |near, far| {
        let talk = async |mut io: DuplexStream| {
            for _ in 0..2 {
                io.write_u64(0).await.unwrap();
                io.read_u64().await.unwrap();
            }
        };
        tokio::spawn(talk(far));
        tokio::spawn(talk(near))
    };
    growth("scaling, control", control);
    vec![("scaling_ratio", growth("scaling_ratio", ours))]
}

fn growth(name: &str, spawn: impl Fn(DuplexStream, DuplexStream) -> JoinHandle<()>) -> f64 {
    let storm = async |count| {
        let pipes = (0..count).map(|_| duplex(256));
        for task in pipes.map(|(near, far)| spawn(near, far)).collect::<Vec<_>>() {
            task.await.unwrap();
        }
    };
    let [few, many] = interleave(
        21,
        [&|| batch(10, async || storm(1000).await), &|| batch(1, async || storm(10_000).await)],
    );
    println!("{name}: {:.0} ns each at 1,000, {:.0} ns at 10,000", few / 1e4, many / 1e4);
    many / few
}
