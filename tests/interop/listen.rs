//! Real clients, directly and behind HAProxy, with the listener and the examples that are on it.

use amqp_sasl::{
    SaslAcceptor,
    connection::{ConnectionError, ConnectionOptions, ErrorCondition},
    dial::Dialer,
    listen::Listener,
    mechanism::{AnonymousServer, ExternalServer},
    tls::TlsAcceptor,
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpListener,
    process::Command,
};

use crate::peers::{self, PASSWORD, Server, USER, address, var};

const PLAIN: [&str; 3] = ["PLAIN", USER, PASSWORD];

fn port(listener: &str) -> u16 {
    var(&format!("{listener}_PORT")).parse().unwrap()
}

async fn one_port(at: &str, flags: &[&str]) -> Server {
    let (certificate, key) = (var("SERVER_CERT"), var("SERVER_KEY"));
    Server::start_at(at, "one_port", &[&[USER, PASSWORD, &certificate, &key], flags].concat()).await
}

#[tokio::test]
async fn rhea_reaches_one_port_directly_and_over_websocket() {
    let server = one_port("127.0.0.1:0", &[]).await;
    for flags in [&[][..], &["--tls"], &["--ws"], &["--ws", "--tls"]] {
        peers::client("rhea", server.port, PLAIN, flags).await.unwrap();
        peers::client("rhea", server.port, ["PLAIN", USER, "wrong"], flags).await.unwrap_err();
    }
}

/// One test, since HAProxy leads to one port.
#[tokio::test]
async fn clients_come_through_haproxy_only_where_it_is_trusted() {
    let mut server = one_port(&address("OWN"), &["--proxy-protocol"]).await;
    for front in ["OWN_V1", "OWN_V2"] {
        for (client, flags) in
            [("proton", &[][..]), ("proton", &["--tls"]), ("rhea", &["--ws"]), ("pika", &[])]
        {
            peers::client(client, port(front), PLAIN, flags).await.unwrap();
        }
    }
    server.process.kill().await.unwrap();

    let mut server = one_port(&address("OWN"), &[]).await;
    let mut log = BufReader::new(server.process.stderr.take().unwrap()).lines();
    for front in ["OWN_V1", "OWN_V2"] {
        peers::client("proton", port(front), PLAIN, &[]).await.unwrap_err();
        let line = log.next_line().await.unwrap().unwrap();
        assert!(line.contains("a PROXY protocol header"), "{line}");
    }
    server.process.kill().await.unwrap();

    let acceptor = SaslAcceptor::new(ExternalServer::new()).mechanism(AnonymousServer::new());
    let listener = Listener::new(acceptor)
        .tls(TlsAcceptor::new(peers::server_config()))
        .proxy_protocol(|peer| peer.is_loopback())
        .trust_proxy_certificates(true)
        .require_tls(true);
    let mut clients = listener.listen(TcpListener::bind(address("OWN")).await.unwrap());
    for front in ["OWN_TLS", "OWN_REENCRYPT"] {
        for user in [Some("CN=alice"), None] {
            let url = format!("amqps://localhost:{}", port(front)).parse().unwrap();
            let dialer = Dialer::new(url).tls_config(peers::client_config(user.is_some()));
            assert_eq!(dialer.offer().await.unwrap().contains("EXTERNAL"), user.is_some());
            let stream = dialer.connect().await.unwrap();
            let client = clients.accept().await.unwrap();
            assert_eq!(client.address(), stream.get_ref().get_ref().local_addr().unwrap());
            assert_eq!((client.identity().user(), client.server_name()), (user, Some("localhost")));

            let stream = client.into_stream();
            let balancers_own =
                stream.get_ref().tls_state().and_then(|tls| tls.peer_certificates());
            assert_eq!(balancers_own.is_some(), front == "OWN_REENCRYPT");
        }
    }
}

#[tokio::test]
async fn azures_clients_send_through_the_gateway() {
    let gateway = Server::start("gateway", &[&format!("amqp://{}", address("CBS"))]).await;
    let (name, key) = (var("SAS_NAME"), var("SAS_KEY"));
    for client in ["azure-py", "eventhub-py", "azure-js"] {
        peers::client(client, gateway.port, ["-", &name, &key], &[]).await.unwrap();
    }
    peers::client("azure-py", gateway.port, ["-", &name, &key], &["--ws"]).await.unwrap();
    peers::client("azure-py", gateway.port, ["-", &name, "wrong"], &[]).await.unwrap_err();
}

#[tokio::test]
async fn proton_sends_and_receives_through_the_gateway_with_rabbitmq_4() {
    let upstream = format!("amqp://{USER}:{PASSWORD}@{}", address("RABBITMQ4"));
    let gateway = Server::start("gateway", &[&upstream, "ann:pear", "bob:plum"]).await;
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/interop/peers/proton_messages.py");
    let output = Command::new(format!("{}/venv/bin/python", var("DIR")))
        .args([script, &format!("amqp://bob:plum@localhost:{}", gateway.port), "/queue/gateway"])
        .output();
    let output = output.await.unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    peers::client("proton", gateway.port, PLAIN, &[]).await.unwrap_err();
}

#[tokio::test]
async fn an_error_crosses_the_gateway_in_either_direction() {
    let (tcp, port) = peers::listen().await;
    let mut upstream = Listener::new(SaslAcceptor::new(AnonymousServer::new())).listen(tcp);
    let gateway = Server::start("gateway", &[&format!("amqp://127.0.0.1:{port}")]).await;
    let dialer = Dialer::new(format!("amqp://127.0.0.1:{}", gateway.port).parse().unwrap());
    let (options, error) =
        (ConnectionOptions::new("end"), ErrorCondition::new("x:mine").with_description("why"));
    for closer in [0, 1] {
        let accept = async { options.listen(upstream.accept().await.unwrap().into_stream()).await };
        let ends = <[_; 2]>::from(tokio::try_join!(dialer.open(&options), accept).unwrap());
        let other = ends[1 - closer].monitor();
        let heard = tokio::join!(ends[closer].close_with(error.clone()), other.closed()).1;
        assert!(
            matches!(&heard, Err(ConnectionError::Peer(heard)) if **heard == error),
            "{heard:?}"
        );
    }
}

#[tokio::test]
async fn rabbitmq_4s_own_error_reaches_the_gateways_client() {
    let token = peers::token(5, 0, "bob").await;
    let gateway =
        Server::start("gateway", &[&format!("amqp://:{token}@{}", address("RABBITMQ4"))]).await;
    let dialer = Dialer::new(format!("amqp://127.0.0.1:{}", gateway.port).parse().unwrap());
    let connection = dialer.open(&ConnectionOptions::new("client")).await.unwrap();
    let error = connection.monitor().closed().await.unwrap_err();
    assert!(error.to_string().contains("credential expired"), "{error}");
}

#[tokio::test]
async fn a_thousand_sessions_on_fresh_channels_get_through_the_gateway_to_rabbitmq_4() {
    use amqp_sasl::connection::Frame;

    const BEGIN: &[u8] = b"\0\x53\x11\xc0\x0b\x08\x40\x43\x52\x01\x52\x01\x43\x40\x40\x40";
    const END: &[u8] = b"\0\x53\x17\xc0\x02\x01\x40";

    let upstream = format!("amqp://{USER}:{PASSWORD}@{}", address("RABBITMQ4"));
    let gateway = Server::start("gateway", &[&upstream]).await;
    let dialer = Dialer::new(format!("amqp://127.0.0.1:{}", gateway.port).parse().unwrap());
    let connection = dialer.open(&ConnectionOptions::new("client")).await.unwrap();
    let channels = usize::from(connection.peer_open().unwrap().channel_max()) + 1;
    for number in 0..1000 {
        let session = connection.endpoint().unwrap();
        assert_eq!(usize::from(session.outgoing_channel()), number % channels);
        for performative in [BEGIN, END] {
            session.send(Frame::new(performative)).await.unwrap();
            let answer = tokio::time::timeout(std::time::Duration::from_secs(20), session.recv());
            let answer = answer.await.expect("it hangs").unwrap().unwrap();
            assert_eq!(answer.performative()[..3], performative[..3]);
        }
    }
    connection.close().await.unwrap();
}
