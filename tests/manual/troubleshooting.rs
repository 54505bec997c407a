//! Provokes each error that docs/troubleshooting.md quotes.

#[path = "../support/loopback.rs"]
#[expect(dead_code, reason = "shared with other tests")]
mod loopback;
#[path = "../sasl/support/mod.rs"]
#[expect(dead_code, unused_imports, reason = "shared with other tests")]
mod support;

use std::time::Duration;

use amqp_sasl::{
    SaslConnector,
    amqp091::{self, Codec, FieldTable, Start},
    codec::SaslMechanisms,
    connection::ConnectionOptions,
    dial::{Dialer, Proxy, Url},
    listen::Listener,
    mechanism::{
        ChannelBinding, Context, ExternalServer, MechanismError, Plain, Scram, ScramHash::Sha256,
    },
};
use bytes::BytesMut;
use support::{wire::*, *};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, duplex},
    net::TcpStream,
    sync::mpsc,
};
use tokio_util::codec::Encoder;

async fn from_scripted_servers() -> Vec<String> {
    let plain = |last: Vec<u8>| [offer(&["PLAIN"]), last].concat();
    let scram = SaslConnector::new(Scram::new(Sha256, "alice", "secret"));
    let cases = [
        (alice(), plain(outcome(1))),
        (alice(), plain(outcome(2))),
        (alice(), plain(outcome(4))),
        (alice(), plain(Vec::new())),
        (alice(), plain(challenge(&[0; 70_000]))),
        (alice(), offer(&["GSSAPI"])),
        (alice(), Vec::new()),
        (alice(), AMQP.into()),
        (alice(), b"AMQP\0\0\x09\x01".into()),
        (alice(), b"\x15\x03\x01\0\x02\x02\x0a".into()),
        (alice(), b"HTTP/1.1 400".into()),
        (alice(), b"\0\0\x01\x51\x01ActiveMQ".into()),
        (
            SaslConnector::with_password("zoë", "secret"),
            [offer(&["SCRAM-SHA-1"]), outcome(1)].concat(),
        ),
        (alice().allow_cleartext(false), Vec::new()),
        (scram, [offer(&["SCRAM-SHA-256"]), outcome(0)].concat()),
    ];
    let mut said = Vec::new();
    for (client, script) in cases {
        said.push(client.connect(Mock::new([script]).0).await.unwrap_err().to_string());
    }
    let silent = Mock::then_silent([offer(&["PLAIN"])]).0;
    said.push(alice().timeout(Duration::ZERO).connect(silent).await.unwrap_err().to_string());

    let start = Start::new(FieldTable::new(), SaslMechanisms::new(["PLAIN"]), "en_US");
    let mut bytes = BytesMut::new();
    Codec::new().encode(amqp091::Frame::Start(start), &mut bytes).unwrap();
    let old = amqp091::Connector::new(alice());
    said.push(old.connect(Mock::new([bytes]).0).await.unwrap_err().to_string());
    said
}

async fn from_our_own_server() -> Vec<String> {
    let bound =
        |byte| Context::new().with_channel_binding(ChannelBinding::tls_exporter([byte; 32]));
    let scram = || Scram::new(Sha256, "alice", "secret");
    let stripped = SaslConnector::new(scram()).mechanism(scram().plus()).pipeline(true);
    let cases = [
        (SaslConnector::new(Plain::new("alice", "secret").authzid("bob")), [bound(0), bound(0)]),
        (SaslConnector::new(scram().iterations(5000..=6000)), [bound(0), bound(0)]),
        (SaslConnector::new(scram().plus()), [bound(0), bound(1)]),
        (stripped.order(["SCRAM-SHA-256", "SCRAM-SHA-256-PLUS"]), [bound(0), bound(0)]),
    ];
    let mut said = Vec::new();
    for (client, contexts) in cases {
        let (near, far) = meet_with(&client, &loopback::acceptor(), contexts).await;
        said.extend([near.unwrap_err().to_string(), far.unwrap_err().to_string()]);
    }
    said
}

async fn from_connections() -> Vec<String> {
    let options = ConnectionOptions::new("x").hostname("vhost:a");
    let (near, mut far) = duplex(4096);
    far.write_all(AMQP).await.unwrap();
    far.shutdown().await.unwrap();
    let hang_up = options.open(near).await.unwrap_err();

    let (near, mut far) = duplex(4096);
    far.write_all(b"AMQP\0\x01\0\0\0\0\0\x11\x02\0\0\0\0\x53\x10\xc0\x04\x01\xa1\x01x")
        .await
        .unwrap();
    let connection = options.idle_timeout(Duration::from_millis(1)).open(near).await.unwrap();
    vec![hang_up.to_string(), connection.monitor().closed().await.unwrap_err().to_string()]
}

async fn from_the_dialer() -> Vec<String> {
    let mut said = Vec::new();
    for text in ["amqp://h?x=1", "amqp://a:b/c@h", "amqps://h?verify=verify_none"] {
        said.push(text.parse::<Url>().unwrap_err().to_string());
    }
    let (server, at) = loopback::bind().await;
    let dialer = |address: String| Dialer::new(address.parse().unwrap());
    let proxy: Proxy = at.to_string().parse().unwrap();
    let cases = [
        (dialer(format!("amqp://{at}")).proxy(proxy), &["HTTP/1.1 407 No\r\n\r\n"][..]),
        (dialer(format!("ws://{at}")), &["HTTP/1.1 404 No\r\n\r\n"]),
        (dialer(format!("amqps://{at}")).roots([loopback::tls().1]), &["AMQP\x03\x01\0\0"]),
        (dialer(format!("amqp://{at},{at}")), &["no", "no"]),
    ];
    for (dialer, answers) in cases {
        let serve = async {
            for answer in answers {
                let mut tcp = server.accept().await.unwrap().0;
                tcp.write_all(answer.as_bytes()).await.unwrap();
                let _ = tcp.read_to_end(&mut Vec::new()).await;
            }
        };
        said.push(tokio::join!(dialer.connect(), serve).0.unwrap_err().to_string());
    }
    said
}

/// A server refuses everyone, over TLS. The dialer takes it for another machine, behind a proxy.
async fn from_refusals() -> Vec<String> {
    let (tls, chain, key) = loopback::mutual_tls();
    let nobody = loopback::acceptor().mechanism(ExternalServer::new());
    let nobody = nobody.map_identity(|_, _| async { Err(MechanismError::wrong_credentials()) });
    let ((proxy, at), mut said) = (loopback::bind().await, Vec::new());
    for login in ["guest:guest@", ""] {
        let dialer = Dialer::new(format!("amqps://{login}broker.invalid").parse().unwrap());
        let dialer = dialer.proxy(at.to_string().parse::<Proxy>().unwrap()).tls_name("localhost");
        let dialer = dialer.roots(chain.clone()).certificate(chain.clone(), key.clone_key());
        let serve = async {
            let (mut tcp, mut request) = (proxy.accept().await.unwrap().0, Vec::new());
            while !request.ends_with(b"\r\n\r\n") {
                request.push(tcp.read_u8().await.unwrap());
            }
            tcp.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await.unwrap();
            let transport = tls.accept(tcp).await.unwrap();
            let context = transport.context();
            nobody.accept_with(transport, context).await
        };
        said.push(tokio::join!(dialer.connect(), serve).0.unwrap_err().to_string());
    }
    said
}

async fn from_the_listener() -> Vec<String> {
    const BRIEF: Duration = Duration::from_millis(500);
    let listener = || Listener::new(acceptor());
    let cases: [(_, &[&[u8]]); 5] = [
        (listener(), &[b"PROXY UNKNOWN\r\n"]),
        (listener().proxy_protocol(|_| true), &[SASL]),
        (listener().max_pending(1), &[b"", b""]),
        (listener().deny_addresses(|_| true), &[b""]),
        (listener().require_sasl(false).max_pending_per_source(1).timeout(BRIEF), &[AMQP, AMQP]),
    ];
    let mut said = Vec::new();
    for (listener, clients) in cases {
        let ((tcp, at), (log, mut failures)) = (loopback::bind().await, mpsc::unbounded_channel());
        let _listening =
            listener.on_failure(move |failure| drop(log.send(failure.to_string()))).listen(tcp);
        let mut held = Vec::new();
        for bytes in clients {
            let mut tcp = TcpStream::connect(at).await.unwrap();
            tcp.write_all(bytes).await.unwrap();
            held.push(tcp);
        }
        said.push(failures.recv().await.unwrap());
    }
    said
}

/// ` ... ` in a quote stands for any text.
fn contains(message: &str, quote: &str) -> bool {
    let after = |rest, part| str::split_once(rest, part).map(|(_, rest)| rest);
    quote.split(" ... ").try_fold(message, after).is_some()
}

#[tokio::test]
async fn each_message_on_the_page_is_one_that_we_print() {
    let said = [
        from_scripted_servers().await,
        from_our_own_server().await,
        from_connections().await,
        from_the_dialer().await,
        from_refusals().await,
        from_the_listener().await,
    ]
    .concat();
    let table = include_str!("../../docs/troubleshooting.md").split_once("## Messages").unwrap().1;
    let first_cells = table.lines().filter_map(|row| row.split('|').nth(1));
    let quotes: Vec<_> = first_cells.flat_map(|cell| cell.split('`').skip(1).step_by(2)).collect();
    assert!(quotes.len() >= 30, "the table has moved");
    for quote in quotes {
        assert!(
            said.iter().any(|message| contains(message, quote)),
            "`{quote}` is not in {said:#?}"
        );
    }
}
