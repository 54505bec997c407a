//! Real clients and brokers on both sides of the example `gateway`.

use amqp_sasl::{
    SaslAcceptor,
    connection::{Connection, ConnectionError, ConnectionOptions, ErrorCondition},
    dial::Dialer,
    listen::{Clients, Listener},
    mechanism::AnonymousServer,
};
use tokio::process::Command;

use crate::peers::{self, PASSWORD, Server, USER, address, var};

const PLAIN: [&str; 3] = ["PLAIN", USER, PASSWORD];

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

#[tokio::test]
async fn rhea_ends_one_of_two_sessions_in_mid_flow_twenty_times() {
    let upstream = format!("amqp://{USER}:{PASSWORD}@{}", address("RABBITMQ4"));
    let gateway = Server::start("gateway", &[&upstream]).await;
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/interop/peers/rhea_sessions.js");
    for round in 0..20 {
        let mut rhea = Command::new("node");
        rhea.args([script, &gateway.port.to_string(), &uuid::Uuid::new_v4().to_string()]);
        let output =
            peers::run(rhea.env("NODE_PATH", var("DIR") + "/more-node/node_modules")).await;
        assert!(output.status.success(), "{round}: {}", String::from_utf8_lossy(&output.stderr));
    }
}

/// A gateway to the virtual host `a` of a broker that the test plays.
async fn before_our_listener() -> (Server, Clients) {
    let (tcp, port) = peers::listen().await;
    let upstream = Listener::new(SaslAcceptor::new(AnonymousServer::new())).listen(tcp);
    (Server::start("gateway", &[&format!("amqp://127.0.0.1:{port}/a")]).await, upstream)
}

async fn open(gateway: &Server, path: &str) -> Result<Connection, ConnectionError> {
    let dialer = Dialer::new(format!("amqp://127.0.0.1:{}{path}", gateway.port).parse().unwrap());
    dialer.open(&ConnectionOptions::new("client")).await
}

#[tokio::test]
async fn the_gateway_refuses_another_virtual_host_and_hides_a_redirect() {
    let (gateway, mut upstream) = before_our_listener().await;
    let error = open(&gateway, "/b").await.unwrap_err().to_string();
    assert!(error.contains("does not serve this virtual host"), "{error}");

    let redirect = async {
        let stream = upstream.accept().await.unwrap().into_stream();
        let pending = ConnectionOptions::new("broker").read_open(stream).await.unwrap();
        let error =
            ErrorCondition::new("amqp:connection:redirect").with_info("network-host", "behind");
        pending.refuse(error).await
    };
    let error = tokio::join!(open(&gateway, "/a"), redirect).0.unwrap_err();
    assert!(
        error.to_string().contains("amqp:not-allowed") && error.redirect().is_none(),
        "{error}"
    );
}

#[tokio::test]
async fn on_sigterm_the_gateway_tells_both_sides_and_exits() {
    let (mut gateway, mut upstream) = before_our_listener().await;
    let accept = async {
        ConnectionOptions::new("broker")
            .listen(upstream.accept().await.unwrap().into_stream())
            .await
    };
    let ends = <[_; 2]>::from(tokio::try_join!(open(&gateway, ""), accept).unwrap());
    peers::shell(&format!("kill -TERM {}", gateway.process.id().unwrap())).await;
    for end in ends {
        let error = end.monitor().closed().await.unwrap_err();
        assert!(error.is_retryable() && error.to_string().contains("is stopping"), "{error}");
    }
    assert!(gateway.process.wait().await.unwrap().success());
}
