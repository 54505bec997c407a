//! Checks what the README says when it compares this crate with fe2o3-amqp alone.

use amqp_sasl::{
    SaslAcceptor, SaslStream,
    mechanism::{Identity, MechanismError, Plain, PlainServer},
};
use fe2o3_amqp::{Connection, sasl_profile::SaslProfile};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, DuplexStream, duplex};

/// Logs in with fe2o3-amqp's own SASL, and returns its error.
async fn fe2o3_error<T>(io: T, password: &str) -> String
where
    T: AsyncRead + AsyncWrite + std::fmt::Debug + Send + Unpin + 'static,
{
    let login = SaslProfile::Plain { username: "alice".into(), password: password.into() };
    let builder = Connection::builder().container_id("x").sasl_profile(login);
    builder.open_with_stream(io).await.expect_err("fe2o3-amqp has opened").to_string()
}

/// Returns the client's end of a server that has sent `answer`, and the server's end.
async fn server_that_sends(answer: &[u8]) -> (DuplexStream, DuplexStream) {
    let (client, mut server) = duplex(4096);
    server.write_all(answer).await.unwrap();
    server.shutdown().await.unwrap();
    (client, server)
}

#[tokio::test(start_paused = true)]
async fn each_pair_of_messages_is_what_the_two_crates_print() {
    // The SASL header, an offer of PLAIN, and the outcome `auth`.
    let refusal = b"AMQP\x03\x01\0\0\
        \0\0\0\x15\x02\x01\0\0\0\x53\x40\xc0\x08\x01\xa3\x05PLAIN\
        \0\0\0\x10\x02\x01\0\0\0\x53\x44\xc0\x03\x01\x50\x01";
    let cases: [(&str, &[u8]); 3] = [
        ("a wrong password", refusal),
        ("no TLS, on a TLS port", b"\x15\x03\x03\0\x02\x02\x0a"),
        ("AMQP 1.0, on a 0-9-1 port", b"AMQP\0\0\x09\x01"),
    ];
    for (mistake, answer) in cases {
        let (client, _server) = server_that_sends(answer).await;
        let theirs = fe2o3_error(client, "secret").await;
        let (client, _server) = server_that_sends(answer).await;
        let ours = SaslStream::connect(client, Plain::new("alice", "secret")).await.unwrap_err();

        let row = format!("| {mistake} | `{theirs}` | `{ours}` |");
        assert!(include_str!("../../README.md").contains(&row), "the README lacks {row}");
    }
}

#[tokio::test(start_paused = true)]
async fn only_our_login_carries_a_token_of_over_512_bytes() {
    for (len, fe2o3_logs_in) in [(400, true), (513, false)] {
        let token = "t".repeat(len);
        let expected = token.clone();
        let acceptor = SaslAcceptor::new(PlainServer::new(move |login| {
            let identity = (*login.secret() == expected).then(|| Identity::new("alice"));
            async { identity.ok_or_else(MechanismError::wrong_credentials) }
        }));
        // The server hangs up after the login, so fe2o3-amqp's open fails in either case.
        let accept = async |io| acceptor.accept(io).await.map(drop);

        let (client, server) = duplex(4096);
        let (error, accepted) = tokio::join!(fe2o3_error(client, &token), accept(server));
        assert_eq!(accepted.is_ok(), fe2o3_logs_in, "{len} bytes: {error}; {accepted:?}");

        let (client, server) = duplex(4096);
        let ours = SaslStream::connect(client, Plain::new("alice", token));
        tokio::try_join!(ours, accept(server)).unwrap();
    }
}
