//! The dialer's routes through real proxies to real brokers, and other crates on its stream.

use amqp_sasl::{
    Error,
    connection::ConnectionOptions,
    dial::{Dialer, Proxy},
};
use tokio::net::TcpSocket;

use crate::peers::{self, PASSWORD, USER, address, var};

fn url(scheme: &str, listener: &str) -> String {
    format!("{scheme}://{USER}:{PASSWORD}@localhost:{}", var(&format!("{listener}_PORT")))
}

fn dialer(address: &str) -> Dialer {
    Dialer::new(address.parse().unwrap()).tls_config(peers::client_config(false))
}

/// The peer's container id, which for RabbitMQ 4 is its cluster's name.
async fn open_and_close(dialer: &Dialer) -> String {
    let connection = dialer.open(&ConnectionOptions::new("dialer")).await.unwrap();
    let container = connection.opened().await.unwrap().container_id().into();
    connection.close().await.unwrap();
    container
}

/// What is left of a broker that has stopped, for as long as the socket lives.
fn stopped() -> (TcpSocket, String) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap().to_string();
    (socket, address)
}

#[tokio::test]
async fn rabbitmq_4_is_reached_through_tinyproxy_and_microsocks() {
    for (scheme, name) in [("http", "HTTP_PROXY"), ("socks5", "SOCKS")] {
        let through = |login: &str, name: &str| -> Proxy {
            format!("{scheme}://{login}{}", address(name)).parse().unwrap()
        };
        let (right, guarded) = (format!("{USER}:{PASSWORD}@"), format!("{name}_AUTH"));
        for broker in [url("amqp", "RABBITMQ4"), url("amqps", "RABBITMQ4_TLS")] {
            for proxy in [through("", name), through(&right, &guarded)] {
                let dialer = dialer(&broker).proxy(proxy);
                assert_eq!(open_and_close(&dialer).await, "peers");
                dialer.connect_091().await.unwrap();
            }
        }

        for login in ["", "alice:wrong@"] {
            let dialer = dialer(&url("amqp", "RABBITMQ4")).proxy(through(login, &guarded));
            let error = dialer.connect().await.unwrap_err();
            assert!(!error.is_retryable() && error.to_string().contains("proxy's user"), "{error}");
        }
        let (_socket, down) = stopped();
        let error = dialer(&format!("amqp://{down}")).proxy(through("", name)).connect().await;
        let error = error.unwrap_err();
        assert!(error.is_retryable() && error.to_string().contains("could not reach"), "{error}");
    }
}

#[tokio::test]
async fn rhea_is_reached_over_websocket() {
    let proxy: Proxy = format!("http://{}", address("HTTP_PROXY")).parse().unwrap();
    let direct = dialer(&url("ws", "RHEA_WS"));
    for dialer in [direct.clone().proxy(proxy), direct] {
        assert_eq!(open_and_close(&dialer).await, "rhea-peer");
    }
    let wrong = dialer(&url("amqpws", "RHEA_WS").replace(PASSWORD, "wrong")).connect().await;
    assert!(matches!(wrong, Err(Error::Refused(_))), "{wrong:?}");
    let secure = dialer(&format!("wss://localhost:{}/$servicebus/websocket", var("CBS_WSS_PORT")));
    assert_eq!(open_and_close(&secure).await, "cbs-stand-in");
}

#[tokio::test]
async fn rhea_is_reached_without_sasl() {
    let address = format!("amqp://{}?amqp.saslLayer=false", address("RHEA_NOSASL"));
    assert_eq!(open_and_close(&dialer(&address)).await, "rhea-peer");
}

#[tokio::test]
async fn a_broker_that_stops_is_failed_over_from() {
    let mut first = peers::Server::start(
        "one_port",
        &[USER, PASSWORD, &var("SERVER_CERT"), &var("SERVER_KEY")],
    )
    .await;
    let list = format!("amqp://127.0.0.1:{},amqp://{}", first.port, address("RABBITMQ4"));
    let dialer = dialer(&format!("failover:({list})?jms.username={USER}&jms.password={PASSWORD}"));
    assert_eq!(open_and_close(&dialer).await, "one-port");
    first.process.kill().await.unwrap();
    assert_eq!(open_and_close(&dialer).await, "peers");
}

#[tokio::test]
async fn redials_work_with_brokers_that_take_a_pipelined_open_and_with_one_that_stalls() {
    for listener in ["RABBITMQ4_TLS", "RABBITMQ_TLS", "PROTON_TLS", "RHEA_TLS"] {
        let dialer = dialer(&url("amqps", listener)).order(["PLAIN"]).pipeline_redials(true);
        for _ in 0..3 {
            open_and_close(&dialer).await;
        }
    }
}

#[tokio::test]
async fn lapin_and_fe2o3_amqp_move_a_message_from_one_address() {
    let (_socket, down) = stopped();
    let rest = format!("/{}?cacertfile={}", var("VHOST").replace('/', "%2F"), var("CA"));
    let address = format!("amqps://{USER}:{PASSWORD}@{down},{}{rest}", address("RABBITMQ4_TLS"));
    assert!(peers::example("lapin", &[&address]).await.contains("received hello"));
    assert!(peers::example("fe2o3_client", &[&address]).await.contains("received \"hello"));
}

#[tokio::test]
async fn lapin_goes_through_a_proxy_with_the_addresss_limits_and_hears_of_a_refusal() {
    let proxy: Proxy = format!("socks5://{}", address("SOCKS")).parse().unwrap();
    let broker = url("amqp", "RABBITMQ4");
    let through = dialer(&format!("{broker}?heartbeat=7&channel_max=9")).proxy(proxy);
    let connection = through.open_lapin(Default::default()).await.unwrap();
    let settings = connection.configuration();
    assert_eq!((settings.heartbeat(), settings.channel_max()), (7, 9));
    connection.close(200, "done".into()).await.unwrap();

    for (address, words) in
        [(broker.replace(PASSWORD, "wrong"), "403"), (broker + "/nowhere", "nowhere")]
    {
        let error = dialer(&address).retries(9).open_lapin(Default::default()).await.unwrap_err();
        assert!(error.to_string().contains(words), "{error}");
    }
}

#[tokio::test]
async fn a_token_is_put_with_fe2o3_amqp_cbs_from_a_connection_string() {
    let string = |listener: &str, key: &str, rest: &str| {
        let (at, name) = (address(listener), var("SAS_NAME"));
        format!(
            "Endpoint=sb://{at}/;SharedAccessKeyName={name};SharedAccessKey={key};\
             EntityPath=queue1;UseDevelopmentEmulator=true{rest}"
        )
    };
    for (listener, rest) in [("CBS", ""), ("CBS_WS", ";TransportType=AmqpWebSockets")] {
        let said = peers::example("cbs", &[&string(listener, &var("SAS_KEY"), rest)]).await;
        assert!(said.contains("the message was accepted"), "{said}");
    }
    let output =
        peers::example_command("cbs").arg(string("CBS", "wrong", "")).output().await.unwrap();
    assert!(String::from_utf8_lossy(&output.stderr).contains("401"), "{output:?}");
}
