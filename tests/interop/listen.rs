//! Real clients, directly and behind HAProxy, with the listener and the examples that are on it.

use amqp_sasl::{
    SaslAcceptor,
    dial::Dialer,
    listen::Listener,
    mechanism::{AnonymousServer, ExternalServer},
    tls::TlsAcceptor,
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpListener,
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
