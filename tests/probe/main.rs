//! amqp-probe, against our own server.

mod certificates;
#[path = "../tls/openssl.rs"]
mod openssl;
mod routes;

use std::fs;

use amqp_sasl::{SaslAcceptor, connection::ConnectionOptions, mechanism::UserStore};
use serde_json::Value;
use tokio::{io::AsyncWriteExt, net::TcpListener, process::Command};

const PASSWORD: &str = "Qz7 ö";

/// A server for alice, or one that only says `canned`.
async fn server(canned: Option<&'static [u8]>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let users = UserStore::new();
    users.insert("alice", PASSWORD).unwrap();
    tokio::spawn(async move {
        let mut held = Vec::new();
        while let Ok((mut tcp, _)) = listener.accept().await {
            if let Some(bytes) = canned {
                tcp.write_all(bytes).await.unwrap();
                held.push(tcp);
            } else if let Ok(stream) = SaslAcceptor::with_users(&users).accept(tcp).await {
                let connection = ConnectionOptions::new("\x1b[2J").listen(stream).await.unwrap();
                connection.monitor().closed().await.unwrap();
            }
        }
    });
    address
}

/// The exit status and all output, which must hold neither the password nor a raw escape.
async fn probe(arguments: &[&str], password: &str) -> (i32, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_amqp-probe"))
        .args(arguments)
        .env("AMQP_PASSWORD", password)
        .output()
        .await
        .unwrap();
    let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
    assert!(!said.contains("Qz7") && !said.contains("\x1b[2J"), "{said}");
    (output.status.code().unwrap(), said)
}

#[tokio::test]
async fn json_has_every_step_with_its_time() {
    let url = format!("amqp://alice@{}", server(None).await);
    let report: Value = serde_json::from_str(&probe(&[&url, "--json"], PASSWORD).await.1).unwrap();
    let steps = report["steps"].as_array().unwrap();
    assert!(
        steps
            .iter()
            .map(|step| &step["step"])
            .eq(["resolve", "connect", "offer", "choice", "outcome", "open", "close"].iter())
    );
    assert!(
        report["ok"] == true
            && steps.iter().all(|step| step["ms"].is_f64())
            && steps[3]["mechanism"] == "SCRAM-SHA-512"
    );
    assert!(
        probe(&[&url.replace("alice@", "")], PASSWORD).await.1.contains("the client has ANONYMOUS")
    );
    let (status, said) = probe(&[&url, "-v", "--mechanism", "plain"], PASSWORD).await;
    assert!(status == 0 && said.contains("Init("), "{said}");
}

#[tokio::test]
async fn each_kind_of_failure_has_its_own_status() {
    let at = |address| format!("amqp://alice:Qz7@{address}");
    let (ours, old, silent) = (
        at(server(None).await),
        at(server(Some(b"AMQP\0\0\x09\x01")).await),
        at(server(Some(b"")).await),
    );
    let cases: [(&[&str], _, _); 8] = [
        (&[&ours, &ours], 2, "<URL>"),
        (&["amqp://alice:Qz7/x@localhost"], 2, "percent-encode"),
        (&[&ours, "--mechanism", "nope"], 2, "SCRAM-SHA-256-PLUS"),
        (&[&ours, "--mechanism", "scram-sha-1-plus"], 2, "needs TLS"),
        (&[&silent, "--timeout", "0.2"], 3, "timed out"),
        (&[&ours], 4, "credentials"),
        (&[&ours, "--mechanism", "xoauth2"], 4, "no common mechanism"),
        (&[&old], 5, "--protocol 0-9-1"),
    ];
    for (arguments, expected, words) in cases {
        let (status, said) = probe(arguments, "").await;
        assert!(status == expected && said.contains(words), "{status}: {said}");
    }
}

#[tokio::test]
async fn password_files_work_as_people_save_them() {
    let (url, path) = (
        format!("amqp://alice@{}", server(None).await),
        concat!(env!("CARGO_TARGET_TMPDIR"), "/password"),
    );
    let utf16 =
        format!("\u{feff}{PASSWORD}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let cases: [(Vec<u8>, _); 7] = [
        (format!(" \n{PASSWORD}\n\t\n").into(), 0),
        ("\r\n".into(), 2),
        (PASSWORD.into(), 0),
        (format!("\u{feff}{PASSWORD}\r\n\r\n").into(), 0),
        (utf16, 0),
        (b"Qz7 \xf6\n".into(), 2),
        (format!("alice\n{PASSWORD}\n").into(), 2),
    ];
    for (bytes, status) in cases {
        fs::write(path, bytes).unwrap();
        assert_eq!(probe(&[&url, "--password-file", path], "").await.0, status);
    }
    // As `echo secret > file` writes it on Windows.
    fs::write(path, format!("{PASSWORD} \r\n")).unwrap();
    let (status, said) = probe(&[&url, "--password-file", path], "").await;
    assert!(status == 4 && said.contains("ends with white space"), "{said}");
}

#[tokio::test]
async fn no_slip_on_the_command_line_shows_a_secret() {
    let url = "amqp://alice@127.0.0.1:1";
    for slip in [
        &[url, "Qz7x"][..],
        &[url, "--password", "Qz7x"],
        &[url, "--password=Qz7x"],
        &[url, "--password-file", "Qz7x"],
        &[url, "--timeout", "Qz7x"],
        &[url, "--protocol=Qz7x"],
        &[url, "--list=Qz7x"],
        &["amqp://alice:a", "Qz7x", "b@127.0.0.1:1"],
        &["amqps://127.0.0.1:1", "--ca", "amqp://alice:Qz7x@h"],
    ] {
        let (status, said) = probe(slip, "").await;
        assert!(status == 2 && !said.contains("Qz7"), "{slip:?}: {said}");
    }
}

#[tokio::test]
async fn a_file_that_stalls_is_timed_out() {
    let fifo = openssl::Folder::new("stalled", "mkfifo fifo").path("fifo");
    for flag in ["--password-file", "--ca"] {
        let (_, said) = probe(&["amqps://a@127.0.0.1:1", flag, &fifo, "--timeout=0.3"], "").await;
        assert!(said.contains("timed out"), "{said}");
    }
}

#[tokio::test]
async fn wait_tries_again_only_while_the_error_may_pass() {
    let (late, broker) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), server(None).await);
    let url = format!("amqp://alice@{}", late.local_addr().unwrap());
    tokio::spawn(async move {
        for _ in 0..2 {
            late.accept().await.unwrap();
        }
        while let Ok((mut client, _)) = late.accept().await {
            let mut broker = tokio::net::TcpStream::connect(&broker).await.unwrap();
            let _ = tokio::io::copy_bidirectional(&mut client, &mut broker).await;
        }
    });
    for (password, expected) in [(PASSWORD, (0, 2)), ("wrong", (4, 0))] {
        let (status, said) = probe(&[&url, "--wait"], password).await;
        assert_eq!((status, said.matches(" wait ").count()), expected, "{said}");
    }
    let (status, said) = probe(&["amqp://127.0.0.1:1", "--wait", "--timeout=1"], "").await;
    assert!(status == 3 && said.matches("refused").count() > 1, "{said}");
}
