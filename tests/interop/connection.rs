//! The connection layer and pipelining, with real brokers and real clients.

use std::time::Duration;

use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector,
    connection::{ConnectionError, ConnectionOptions, State},
    mechanism::{AnonymousServer, Plain},
};
use futures::future::join_all;
use tokio::time::{Instant, sleep};

use crate::peers::{self, PASSWORD, USER};

fn connector(password: &str) -> SaslConnector {
    SaslConnector::new(Plain::new(USER, password))
}

/// Two seconds of silence would end the connection.
fn impatient() -> ConnectionOptions {
    ConnectionOptions::new("interop").idle_timeout(Duration::from_secs(1))
}

#[tokio::test]
async fn we_open_idle_through_heartbeats_and_close() {
    join_all([("RABBITMQ", "peers"), ("PROTON", "proton-peer"), ("RHEA", "rhea-peer")].map(
        |(listener, id)| async move {
            let stream = connector(PASSWORD).connect(peers::tcp(listener).await).await.unwrap();
            let connection = impatient().open(stream).await.unwrap();
            assert_eq!(connection.peer_open().unwrap().container_id(), id);
            sleep(Duration::from_secs(5)).await;
            assert_eq!(connection.monitor().state(), State::Opened, "{listener}");
            connection.close().await.expect(listener);
        },
    ))
    .await;
}

#[tokio::test]
async fn real_clients_open_idle_through_heartbeats_and_close() {
    join_all(["proton", "rhea"].map(|client| async move {
        let (listener, port) = peers::listen().await;
        let server = async {
            let stream = SaslAcceptor::new(AnonymousServer::new())
                .accept(listener.accept().await.unwrap().0)
                .await
                .unwrap();
            let (connection, start) = (impatient().listen(stream).await.unwrap(), Instant::now());
            assert!(connection.peer_open().unwrap().idle_timeout().is_some());
            connection.monitor().closed().await.expect(client);
            assert!(start.elapsed() > Duration::from_secs(4));
        };
        tokio::join!(server, peers::client(client, port, ["ANONYMOUS", "", ""], &["--idle"]))
            .1
            .unwrap();
    }))
    .await;
}

#[tokio::test]
async fn level_one_pipelining_works_with_every_broker() {
    for listener in ["RABBITMQ", "PROTON", "RHEA"] {
        let attempt = async |password| {
            connector(password).pipeline(true).connect(peers::tcp(listener).await).await
        };
        impatient().open(attempt(PASSWORD).await.unwrap()).await.unwrap().close().await.unwrap();
        assert!(matches!(attempt("wrong").await, Err(Error::Refused(_))), "{listener}");
    }
}

#[tokio::test]
async fn level_two_pipelining_works_with_rabbitmq_and_proton() {
    for (listener, words) in [("RABBITMQ", "refused"), ("PROTON", "closed the connection")] {
        let attempt = async |password| {
            impatient()
                .open_pipelined(
                    &connector(password),
                    peers::tcp(listener).await,
                    Default::default(),
                )
                .await
        };
        attempt(PASSWORD).await.unwrap().close().await.unwrap();
        let error = attempt("wrong").await.unwrap_err();
        assert!(
            matches!(error, ConnectionError::Transport(_)) && error.to_string().contains(words),
            "{error}"
        );
    }
}

#[tokio::test]
async fn the_example_sends_a_message_through_rabbitmq_and_receives_it() {
    for broker in ["RABBITMQ", "RABBITMQ4"] {
        let mut command = peers::example_command("send_receive");
        command.args([&peers::address(broker), USER, PASSWORD]);
        let mut output = peers::run(&mut command).await;
        // On a busy machine, the plugin of RabbitMQ 3.10 now and then crashes on a channel of its own.
        if broker == "RABBITMQ"
            && String::from_utf8_lossy(&output.stderr).contains("internal_error,541")
        {
            output = peers::run(&mut command).await;
        }
        let said = String::from_utf8_lossy(&output.stdout);
        assert!(output.status.success() && said.contains("hello"), "{broker}: {output:?}");
    }
}

#[tokio::test]
async fn rabbitmq_4s_hang_up_for_a_virtual_host_is_explained() {
    let open = async |name: &str| {
        let stream = connector(PASSWORD).connect(peers::tcp("RABBITMQ4").await).await.unwrap();
        ConnectionOptions::new("interop").hostname(format!("vhost:{name}")).open(stream).await
    };
    let (known, forbidden) = (peers::var("VHOST"), peers::var("FORBIDDEN_VHOST"));
    let (known, forbidden, missing) = tokio::join!(open(&known), open(&forbidden), open("missing"));
    known.unwrap().close().await.unwrap();
    for error in [forbidden.unwrap_err(), missing.unwrap_err()] {
        assert!(error.to_string().contains("virtual host"), "{error}");
    }
}
