//! TLS, the dialer and amqp-probe with real brokers, and real clients on one port of ours.

use std::fs;

use amqp_sasl::{Error, dial::Dialer};
use tokio::process::Command;

use crate::peers::{self, PASSWORD, USER, var};

/// Runs amqp-probe, and checks its exit status and that it said `words`.
async fn probe(url: &str, flags: &[&str], status: i32, words: &str) {
    let output = Command::new(std::env::current_exe().unwrap().with_file_name("../amqp-probe"))
        .arg(url)
        .args(flags)
        .output()
        .await
        .unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(
        output.status.code() == Some(status) && said.contains(words),
        "{url} {flags:?}: {said}"
    );
}

fn url(scheme: &str, listener: &str) -> String {
    format!("{scheme}://{USER}:{PASSWORD}@{}", peers::address(listener))
}

#[tokio::test]
async fn both_forms_of_tls_work() {
    let ca = var("CA");
    for listener in ["RABBITMQ_TLS", "PROTON_TLS", "RHEA_TLS"] {
        probe(&url("AMQPS", listener), &["--ca", &ca], 0, "version=TLSv1.").await;
    }
    let proton = url("amqps", "PROTON_TLS");
    probe(&proton, &["--ca", &ca, "--tls-mode", "in-band-no-echo"], 0, "container=proton-peer")
        .await;
    probe(
        &proton,
        &["--ca", &ca, "--tls-mode", "in-band", "--timeout", "1"],
        3,
        "server's protocol header",
    )
    .await;
    probe(&url("amqps", "RABBITMQ"), &["--ca", &ca, "--tls-mode", "in-band"], 5, "no in-band TLS")
        .await;
}

#[tokio::test]
async fn each_tls_failure_names_its_cause() {
    let ca = var("CA");
    probe(&url("amqps", "RABBITMQ_TLS"), &[], 3, "untrusted").await;
    probe(&url("amqp", "RABBITMQ_TLS"), &[], 3, "this port expects TLS").await;
    probe(&url("amqp", "RHEA_TLS"), &[], 3, "may expect TLS").await;
    probe(&url("amqps", "RABBITMQ"), &["--ca", &ca], 3, "not speak TLS").await;
    probe(&url("amqps", "PROTON_MTLS"), &["--ca", &ca], 3, "client certificate").await;

    let dialer = Dialer::new(url("amqps", "RABBITMQ_TLS").parse().unwrap())
        .tls_config(peers::client_config(false));
    let error = dialer.tls_name("other.example").connect().await.unwrap_err();
    assert!(
        matches!(error, Error::Tls { .. }) && error.to_string().contains("another host name"),
        "{error}"
    );
}

#[tokio::test]
async fn the_probe_logs_in_by_a_certificate_and_key_saved_in_one_windows_file() {
    let [cert, key] =
        ["CLIENT_CERT", "CLIENT_KEY"].map(|name| fs::read_to_string(var(name)).unwrap());
    let path = format!("{}/both.pem", var("DIR"));
    fs::write(&path, format!("\u{feff}{key}Bag Attributes\n{cert}\n").replace('\n', "\r\n"))
        .unwrap();
    for protocol in ["1.0", "0-9-1"] {
        let flags = ["--ca", &var("CA"), "--cert", &path, "--protocol", protocol];
        probe(
            &format!("amqps://{}", peers::address("RABBITMQ_TLS")),
            &flags,
            0,
            "mechanism=EXTERNAL",
        )
        .await;
    }
}

#[tokio::test]
async fn the_probe_speaks_both_protocols_to_rabbitmq() {
    let rabbit = url("amqp", "RABBITMQ");
    for protocol in ["1.0", "0-9-1"] {
        probe(&rabbit, &["--protocol", protocol, "--mechanism", "amqplain"], 0, "product=RabbitMQ")
            .await;
        probe(&rabbit, &["--protocol", protocol, "--list"], 0, "RABBIT-CR-DEMO").await;
        probe(&rabbit.replace(PASSWORD, "wrong"), &["--protocol", protocol], 4, "refused").await;
    }
    probe(&format!("{rabbit}/nowhere"), &["--protocol", "0-9-1"], 4, "vhost nowhere not found")
        .await;
    probe(&format!("{rabbit}/nowhere"), &[], 4, "amqp:unauthorized-access").await;
    let rabbit_4 = url("amqp", "RABBITMQ4");
    probe(&format!("{rabbit_4}/nowhere"), &[], 3, "virtual host").await;
    probe(&format!("{rabbit_4}/{}", var("VHOST")), &[], 0, "session").await;
    probe(&url("amqp", "PROTON"), &["--protocol", "0-9-1"], 5, "--protocol 1.0").await;
}

#[tokio::test]
async fn one_port_serves_clients_of_both_protocols_with_and_without_tls() {
    let arguments = [USER, PASSWORD, &var("SERVER_CERT"), &var("SERVER_KEY")];
    let server = peers::Server::start("one_port", &arguments).await;
    let port = server.port;
    for flags in [&[][..], &["--tls"]] {
        for (client, mechanism) in [("proton", "PLAIN"), ("pika", "PLAIN"), ("pyamqp", "AMQPLAIN")]
        {
            peers::client(client, port, [mechanism, USER, PASSWORD], flags).await.unwrap();
            let said =
                peers::client(client, port, [mechanism, USER, "wrong"], flags).await.unwrap_err();
            assert!(client == "proton" || said.contains("ACCESS_REFUSED"), "{said}");
        }
    }
}
