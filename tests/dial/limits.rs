//! The dialer's defaults, limits and parameters, each at its edge.

use std::{
    env, fs,
    future::{pending, ready},
    process::Command,
    sync::{Arc, Mutex},
    thread,
    time::Duration,
};

use amqp_sasl::{
    Error, SaslAcceptor,
    connection::{ErrorCondition, Value},
    dial::{Progress, Proxy, Url},
    listen::Listener,
    mechanism::{AnonymousServer, ExternalServer, Identity, PlainServer, SecretSource},
    tls::{ClientCertificates, TlsAcceptor},
};
use futures::{FutureExt, SinkExt};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::yield_now,
    time::{Instant, advance, timeout},
};
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{handshake::derive_accept_key, protocol::Role},
};

use crate::{broker::*, loopback::*, source::answering};

const MILLISECOND: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

const OFFER: &[u8] =
    b"AMQP\x03\x01\0\0\0\0\0\x19\x02\x01\0\0\0\x53\x40\xc0\x0c\x01\xa3\x09ANONYMOUS";
const OUTCOME: &[u8] = b"\0\0\0\x10\x02\x01\0\0\0\x53\x44\xc0\x03\x01\x50\0";
const OPEN: &[u8] = b"AMQP\0\x01\0\0\0\0\0\x11\x02\0\0\0\0\x53\x10\xc0\x04\x01\xa1\x01b";

#[track_caller]
fn url(text: &str) -> Url {
    text.parse().unwrap()
}

#[test]
fn each_scheme_has_its_tls_its_port_and_its_kind_of_path() {
    for (schemes, expected) in [
        (&["amqp", "amqp+nio"][..], (false, 5672, Some("v"))),
        (&["amqps", "amqp+ssl", "amqp+nio+ssl"], (true, 5671, Some("v"))),
        (&["ws", "amqpws"], (false, 80, None)),
        (&["wss", "amqpwss"], (true, 443, None)),
    ] {
        for scheme in schemes {
            let url = url(&format!("{scheme}://h/v"));
            assert_eq!((url.is_tls(), url.port(), url.virtual_host()), expected, "{scheme}");
        }
    }
}

#[test]
fn an_address_may_have_256_kib_64_hosts_and_128_parameters() {
    let bytes: fn(usize) -> String = |n| format!("amqp://u:{}@h", "p".repeat(n - 11));
    let hosts = |n| format!("amqp://{}", vec!["h"; n].join(","));
    let parameters = |n| (0..n).fold("amqp://h?".into(), |text, i| format!("{text}jms.a{i}=1&"));
    for (address, limit, words) in
        [(bytes, 256 << 10, "256 KiB"), (hosts, 64, "64 hosts"), (parameters, 128, "128 param")]
    {
        url(&address(limit));
        assert_says(address(limit + 1).parse::<Url>().unwrap_err(), words);
    }
}

#[test]
fn zero_sets_no_limit_and_qpid_jms_has_its_own_names() {
    let zero = url("amqp://h?connection_timeout=0&channel_max=0&amqp.maxFrameSize=0");
    assert_eq!((zero.connection_timeout(), zero.channel_max()), (None, None));
    assert_eq!(zero.max_frame_size(), None);
    let qpid = url("amqp://h?amqp.maxFrameSize=4096&amqp.vhost=heron");
    assert_eq!((qpid.max_frame_size(), qpid.virtual_host()), (Some(4096), Some("heron")));
}

#[test]
fn what_is_always_so_may_be_asked_for_and_its_opposite_may_not() {
    for (name, so) in
        [("verifyHost", true), ("trustAll", false), ("tcpNoDelay", true), ("tcpKeepAlive", true)]
    {
        url(&format!("amqps://h?transport.{name}={so}"));
        let opposite = format!("amqps://h?transport.{name}={}", !so);
        assert_says(opposite.parse::<Url>().unwrap_err(), name);
    }
}

#[test]
fn parameters_with_no_effect_can_be_read() {
    for (start, name) in [
        ("amqp://h?", "amqp.drainTimeout"),
        ("failover:(amqp://h)?", "initialReconnectDelay"),
        ("failover:(amqp://h)?", "failover.initialReconnectDelay"),
        ("failover:(amqp://h)?", "failover.warnAfterReconnectAttempts"),
        ("failover:(amqp://h)?", "failover.amqpOpenServerListAction"),
        ("Endpoint=sb://h;", "SharedAccessSignature"),
        ("Endpoint=sb://h;", "OperationTimeout"),
    ] {
        assert_eq!(url(&format!("{start}{name}=7")).parameter(name), Some("7"));
    }
}

/// The waits between the passes of an hour. The source is down, so nothing is dialled.
async fn waits(options: &str) -> Vec<Duration> {
    let fetches = Arc::new(Mutex::new(Vec::new()));
    let log = fetches.clone();
    let source = SecretSource::new(move || {
        log.lock().unwrap().push(Instant::now());
        ready(Err::<String, _>("it is down".into()))
    });
    let (_socket, down) = closed_port();
    let dialer = dialer(format!("failover:(amqp://{down})?{options}")).secret_source(source);
    let _ = timeout(3600 * SECOND, dialer.connect()).await;
    fetches.lock().unwrap().windows(2).map(|pair| pair[1] - pair[0]).collect()
}

#[tokio::test(start_paused = true)]
async fn the_options_of_a_failover_list_set_the_waits() {
    for (options, seconds) in [
        ("", [8, 16, 30]),
        ("reconnectBackOffMultiplier=5&maxReconnectDelay=90000", [8, 40, 90]),
        ("failover.useReconnectBackOff=false", [8, 8, 8]),
    ] {
        let waits = waits(&format!("maxReconnectAttempts=3&reconnectDelay=8000&{options}")).await;
        assert_eq!(waits.len(), 3);
        for (wait, full) in waits.into_iter().zip(seconds.map(Duration::from_secs)) {
            assert!((full / 2..=full).contains(&wait), "{options}: {wait:?} for {full:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn minus_one_retries_for_ever_and_the_count_for_the_start_wins() {
    for options in ["maxReconnectAttempts=-1", "startupMaxReconnectAttempts=-1"] {
        assert!(waits(options).await.into_iter().sum::<Duration>() >= 3570 * SECOND);
    }
    assert_eq!(waits("startupMaxReconnectAttempts=2&maxReconnectAttempts=9").await.len(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_fetch_has_its_own_time_out_within_the_pass() {
    let (_socket, down) = closed_port();
    let hanging = SecretSource::new(pending::<Result<String, _>>);
    for (source, pass, seconds) in
        [(hanging.clone(), 30, 10), (hanging.clone(), 8, 8), (hanging.timeout(SECOND), 30, 1)]
    {
        let dialer = dialer(format!("amqp://{down}")).secret_source(source).timeout(pass * SECOND);
        let start = Instant::now();
        assert!(matches!(dialer.connect().await, Err(Error::NoSecret { .. })));
        assert_eq!(start.elapsed(), seconds * SECOND);
    }
}

#[tokio::test(start_paused = true)]
async fn a_secrets_file_may_have_1_mib() {
    let _hold = hold_clock();
    let path = format!("{}/large-secret-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    fs::write(&path, "x".repeat(1 << 20)).unwrap();
    assert_eq!(SecretSource::file(&path).get().await.unwrap().as_bytes().len(), 1 << 20);
    fs::write(&path, "x".repeat((1 << 20) + 1)).unwrap();
    assert_says(SecretSource::file(&path).get().await.unwrap_err(), "larger than 1 MiB");
    fs::remove_file(path).unwrap();
}

/// Opens a connection to a broker that sends `script` at once. The clock is held until it has come.
async fn time_to_open(query: &str, redirects: u32, script: &[&[u8]]) -> (bool, Duration) {
    let ((tcp, at), hold, start) = (bind().await, hold_clock(), Instant::now());
    let dialer = dialer(format!("amqp://{at}?{query}")).max_redirects(redirects);
    let dialer = dialer.on_progress(move |progress| {
        if let Progress::Offered(_) = progress {
            let _ = hold.send(());
        }
    });
    let serve = async {
        let mut client = tcp.accept().await.unwrap().0;
        client.write_all(&script.concat()).await.unwrap();
        client
    };
    let options = options();
    let (opened, _client) = tokio::join!(dialer.open(&options), serve);
    (opened.is_ok(), start.elapsed())
}

#[tokio::test(start_paused = true)]
async fn a_verdict_has_5_seconds_whatever_the_hosts_share() {
    assert_eq!(time_to_open("connection_timeout=1000", 0, &[OFFER]).await, (false, 5 * SECOND));
}

#[tokio::test(start_paused = true)]
async fn open_waits_half_a_second_for_a_redirect_only_if_it_would_follow_one() {
    assert_eq!(time_to_open("", 0, &[OFFER, OUTCOME, OPEN]).await, (true, Duration::ZERO));
    assert_eq!(time_to_open("", 1, &[OFFER, OUTCOME, OPEN]).await, (true, SECOND / 2));
}

#[tokio::test(start_paused = true)]
async fn a_pipelined_login_falls_back_after_a_hang_up_or_5_seconds_of_silence() {
    let _hold = hold_clock();
    let plain = SaslAcceptor::new(PlainServer::new(|_| async { Ok(Identity::new("alice")) }));
    for stalls in [false, true] {
        let ((tcp, at), (tls, certificate), start) = (bind().await, tls(), Instant::now());
        let dialer = dialer(format!("amqps://alice:secret@{at}")).roots([certificate]);
        let dialer = dialer.pipeline_redials(true);
        let accept = async || tls.accept(tcp.accept().await.unwrap().0).await.unwrap();
        let serve = async || plain.accept(accept().await).await;
        tokio::try_join!(dialer.connect(), serve()).unwrap();

        let stumble = async {
            let mut first = accept().await;
            // The header, and the start of `sasl-init`.
            first.read_exact(&mut [0; 9]).await.unwrap();
            if stalls {
                advance(5 * SECOND - MILLISECOND).await;
                for _ in 0..100 {
                    yield_now().await;
                }
                assert!(tcp.accept().now_or_never().is_none());
                advance(MILLISECOND).await;
            } else {
                first.shutdown().await.unwrap();
            }
            serve().await
        };
        tokio::try_join!(dialer.connect(), stumble).unwrap();
        assert_eq!(start.elapsed(), u32::from(stalls) * 5 * SECOND);
    }
}

#[tokio::test]
async fn a_token_and_azures_key_go_by_plain_though_scram_is_offered() {
    let anyone = PlainServer::new(|_| async { Ok(Identity::new("alice")) });
    let at = Broker::with(Listener::new(acceptor().mechanism(anyone)), |_| None).await.at;
    let key = "SharedAccessKeyName=alice;SharedAccessKey=secret;UseDevelopmentEmulator=true";
    for dialer in [
        dialer(format!("amqp://{at}")).secret_source(answering(&["token"])),
        dialer(format!("Endpoint=sb://{at};{key}")),
    ] {
        assert_eq!(dialer.connect().await.unwrap().negotiated().mechanism(), "PLAIN");
    }
}

#[tokio::test]
async fn a_certificate_falls_back_to_anonymous_only_if_no_user_is_named() {
    let own = certificate();
    let (chain, key) =
        (vec![own.cert.der().clone()], || own.signing_key.serialize_der().try_into().unwrap());
    let clients = ClientCertificates::Required(chain.clone());
    let tls = TlsAcceptor::with_certificate(chain.clone(), key(), clients).unwrap();
    let anonymous = SaslAcceptor::new(AnonymousServer::new());
    let both = anonymous.clone().mechanism(ExternalServer::new());
    for (user, server, expected) in [
        ("", &both, Some("EXTERNAL")),
        ("", &anonymous, Some("ANONYMOUS")),
        ("alice@", &both, Some("EXTERNAL")),
        ("alice@", &anonymous, None),
    ] {
        let at = Broker::with(Listener::new(server.clone()).tls(tls.clone()), |_| None).await.at;
        let dialer = dialer(format!("amqps://{user}{at}")).roots(chain.clone());
        let stream = dialer.certificate(chain.clone(), key()).connect().await;
        assert_eq!(stream.as_ref().ok().map(|it| it.negotiated().mechanism()), expected);
    }
}

#[tokio::test]
async fn the_parameter_password_opens_the_key() {
    let (own, (tls, root)) = (certificate(), tls());
    let at = Broker::with(Listener::new(acceptor()).tls(tls), |_| None).await.at;
    let path = format!("{}/locked-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    let (cert, plain, key) =
        (format!("{path}.pem"), format!("{path}.plain"), format!("{path}.key"));
    fs::write(&cert, own.cert.pem()).unwrap();
    fs::write(&plain, own.signing_key.serialize_pem()).unwrap();
    let lock = ["pkcs8", "-topk8", "-passout", "pass:pear", "-in", &plain, "-out", &key];
    assert!(Command::new("openssl").args(lock).status().unwrap().success());

    let address = format!("amqps://{at}?certfile={cert}&keyfile={key}");
    for (password, opens) in [("pear", true), ("plum", false)] {
        let dialer = dialer(format!("{address}&password={password}")).roots([root.clone()]);
        assert_eq!(dialer.offer().await.is_ok(), opens);
    }
}

/// Grants one request, for a tunnel or a WebSocket, by an answer of `len` bytes.
async fn grant(server: &TcpListener, len: usize) -> (TcpStream, String) {
    let (mut tcp, mut request) = (server.accept().await.unwrap().0, String::new());
    while !request.ends_with("\r\n\r\n") {
        request.push(tcp.read_u8().await.unwrap().into());
    }
    let head = match request.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: ")) {
        None => "HTTP/1.1 200 OK\r\nVia: ".into(),
        Some(key) => format!(
            "HTTP/1.1 101 OK\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n\
             Sec-WebSocket-Protocol: amqp\r\nSec-WebSocket-Accept: {}\r\nVia: ",
            derive_accept_key(key.as_bytes())
        ),
    };
    let _ = tcp.write_all(format!("{head:x<0$}\r\n\r\n", len - 4).as_bytes()).await;
    (tcp, request)
}

#[tokio::test]
async fn the_answer_of_a_proxy_or_a_web_server_may_have_16_kib() {
    let (tcp, at) = bind().await;
    let proxy: Proxy = format!("http://{at}").parse().unwrap();
    for dialer in [dialer("amqp://broker.invalid").proxy(proxy), dialer(format!("ws://{at}"))] {
        tokio::join!(dialer.reach(), grant(&tcp, 16 << 10)).0.unwrap();
        let longer = tokio::join!(dialer.reach(), grant(&tcp, (16 << 10) + 1)).0;
        assert_says(longer.unwrap_err(), "too long");
    }
}

#[tokio::test]
async fn a_websocket_has_two_subprotocols_and_messages_of_any_size() {
    const SIZE: usize = 20 << 20;
    let (tcp, at) = bind().await;
    let dialer = dialer(format!("ws://{at}"));
    let (reached, (client, request)) = tokio::join!(dialer.reach(), grant(&tcp, 999));
    assert_says(request, ": amqp, AMQPWSB10\r\n");
    let _sending = tokio::spawn(async move {
        let mut socket = WebSocketStream::from_raw_socket(client, Role::Server, None).await;
        socket.send(vec![7; SIZE].into()).await.unwrap();
        socket
    });
    let mut io = reached.unwrap().0;
    let mut received = vec![0; SIZE];
    io.read_exact(&mut received).await.unwrap();
    assert!(received == vec![7; SIZE]);
}

/// Runs this test again, in a process whose environment has only `variables`, and gives what it
/// printed. In that process it gives `None`.
fn run_alone(variables: &[(&str, &str)]) -> Option<String> {
    if env::var_os("ALONE").is_some() {
        return None;
    }
    let mut test = Command::new(env::current_exe().unwrap());
    test.args(["--nocapture", "--exact", thread::current().name().unwrap()]);
    let output = test.env_clear().env("ALONE", "1").envs(variables.to_vec()).output().unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(said.contains(" 1 passed"), "{said}");
    Some(said)
}

#[tokio::test]
async fn the_environments_proxy_counts_only_if_asked_for() {
    let (_socket, down) = closed_port();
    if run_alone(&[("ALL_PROXY", &format!("http://{down}"))]).is_some() {
        return;
    }
    let direct = dialer(format!("amqp://{}", Broker::start().await.at));
    direct.offer().await.unwrap();
    assert_says(direct.proxy(Proxy::from_env().unwrap()).offer().await.unwrap_err(), "proxy");
}

/// It runs alone because a process has one global subscriber.
#[tokio::test]
async fn a_redirect_and_a_failed_fetch_are_events_of_their_targets() {
    if let Some(log) = run_alone(&[]) {
        for words in [
            ["INFO", "amqp_sasl::dial", "following a redirect"],
            ["WARN", "amqp_sasl::mechanism", "could not fetch"],
        ] {
            assert!(log.lines().any(|line| words.iter().all(|it| line.contains(it))), "{log}");
        }
        return;
    }
    tracing_subscriber::fmt().init();
    let redirect = ErrorCondition::new("amqp:connection:redirect")
        .with_info("network-host", "127.0.0.1")
        .with_info("port", Value::Ushort(Broker::start().await.at.port()));
    let at = Broker::with(Listener::new(acceptor()), |_| Some(redirect)).await.at;
    let dialer = dialer(format!("amqp://alice@{at}")).secret_source(answering(&["", "secret"]));
    dialer.retries(1).max_redirects(1).open(&options()).await.unwrap();
}
