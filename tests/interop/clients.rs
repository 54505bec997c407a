//! Real clients of both protocols, with our server.

use std::{future::ready, io};

use amqp_sasl::{
    SaslAcceptor,
    amqp091::{self, Codec, Frame, Tune},
    mechanism::*,
};
use futures::{SinkExt, StreamExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;
use tokio_util::codec::Framed;

use crate::{
    login::{CYRUS, HEADER, OPEN},
    peers::{self, PASSWORD, USER},
};

const CLIENTS_091: [&str; 3] = ["amqp091-go", "amqplib", "rabbitmq-java"];

async fn open(
    acceptor: SaslAcceptor,
    io: impl AsyncRead + AsyncWrite + Unpin,
    context: Context,
) -> io::Result<Identity> {
    let mut stream = acceptor.accept_with(io, context).await?;
    let identity = stream.negotiated().identity().cloned().unwrap();
    stream.read_exact(&mut [0; 8]).await?;
    stream.write_all(&[HEADER, OPEN].concat()).await?;
    stream.flush().await?;
    let _ = stream.read_to_end(&mut Vec::new()).await;
    Ok(identity)
}

/// Answers a renewal only if it brings the secret `renewed`.
async fn open_091(
    acceptor: SaslAcceptor,
    io: impl AsyncRead + AsyncWrite + Unpin,
    context: Context,
) -> io::Result<Identity> {
    let (stream, _) = amqp091::Acceptor::new(acceptor).accept_with(io, context).await?;
    let identity = stream.negotiated().identity().cloned().unwrap();
    let mut frames = Framed::new(stream, Codec::new());
    frames.send(Frame::Tune(Tune::new(9, 131_072, 0))).await.unwrap();
    loop {
        match frames.next().await.unwrap().unwrap() {
            Frame::TuneOk(_) => {}
            Frame::Open(_) => frames.send(Frame::OpenOk).await.unwrap(),
            Frame::UpdateSecret(secret, reason) if secret == "renewed" && reason == "renewal" => {
                frames.send(Frame::UpdateSecretOk).await.unwrap();
            }
            Frame::Close(_) => break,
            other => panic!("unexpected {other:?}"),
        }
    }
    frames.send(Frame::CloseOk).await.unwrap();
    Ok(identity)
}

/// Serves one real client, which must agree with us on whether it got in.
async fn serve(
    acceptor: SaslAcceptor,
    client: &str,
    login: [&str; 3],
    flags: &[&str],
) -> Option<Identity> {
    async fn open_for(
        client: &str,
        acceptor: SaslAcceptor,
        io: impl AsyncRead + AsyncWrite + Unpin,
        context: Context,
    ) -> io::Result<Identity> {
        if CLIENTS_091.contains(&client) {
            return open_091(acceptor, io, context).await;
        }
        open(acceptor, io, context).await
    }

    let (listener, port) = peers::listen().await;
    let server = async {
        let tcp = listener.accept().await?.0;
        if !flags.contains(&"--tls") && !flags.contains(&"--cert") {
            return open_for(client, acceptor, tcp, Context::new()).await;
        }
        let tls = TlsAcceptor::from(peers::server_config()).accept(tcp).await?;
        let context = tls
            .get_ref()
            .1
            .peer_certificates()
            .map(|_| Context::new().with_external_identity(USER));
        open_for(client, acceptor, tls, context.unwrap_or_default()).await
    };
    let server = tokio::time::timeout(std::time::Duration::from_secs(30), server);
    let (ours, theirs) = tokio::join!(server, peers::client(client, port, login, flags));
    let ours = ours.expect("the client never came");
    assert_eq!(ours.is_ok(), theirs.is_ok(), "{client} {login:?}: {ours:?}, {theirs:?}");
    ours.ok()
}

fn everything() -> SaslAcceptor {
    let users = UserStore::new();
    users.insert(USER, PASSWORD).unwrap();
    let acceptor = SaslAcceptor::with_users(&users);
    let check = move |login| users.check(login);
    acceptor
        .mechanism(AmqPlainServer::new(check.clone()))
        .mechanism(XOAuth2Server::new(check.clone()))
        .mechanism(LoginServer::new(check))
        .mechanism(CramMd5Server::new(|user, _| async move {
            Ok((user == USER).then(|| PASSWORD.into()))
        }))
        .mechanism(ExternalServer::new())
        .mechanism(AnonymousServer::new())
}

#[tokio::test]
async fn protons_client_logs_in_by_every_password_mechanism() {
    for name in CYRUS {
        assert_eq!(
            serve(everything(), "proton", [name, USER, PASSWORD], &[]).await,
            Some(Identity::new(USER))
        );
        assert_eq!(serve(everything(), "proton", [name, USER, "wrong"], &[]).await, None);
    }
}

#[tokio::test]
async fn protons_client_logs_in_by_kerberos_with_the_right_ticket_only() {
    let attempt = |service| {
        serve(SaslAcceptor::new(GssapiServer::new(service)), "proton", ["GSSAPI", "", ""], &[])
    };
    assert_eq!(attempt("amqp").await, Some(Identity::new("alice@PEERS.TEST")));
    assert_eq!(attempt("other").await, None);
}

#[tokio::test]
async fn every_client_logs_in_over_tls() {
    let users = UserStore::new();
    users.insert(USER, PASSWORD).unwrap();
    for client in ["proton", "rhea", "uamqp"] {
        // An offer of one mechanism goes out as a lone symbol.
        for acceptor in [everything(), SaslAcceptor::new(users.plain())] {
            assert_eq!(
                serve(acceptor, client, ["PLAIN", USER, PASSWORD], &["--tls"]).await,
                Some(Identity::new(USER))
            );
        }
        assert_eq!(serve(everything(), client, ["PLAIN", USER, "wrong"], &["--tls"]).await, None);
        assert_eq!(
            serve(everything(), client, ["ANONYMOUS", "", ""], &["--tls"]).await,
            Some(Identity::anonymous())
        );
    }
    for client in ["proton", "rhea"] {
        assert_eq!(
            serve(everything(), client, ["EXTERNAL", "", ""], &["--cert"]).await,
            Some(Identity::new(USER))
        );
    }
}

#[tokio::test]
async fn go_java_and_node_clients_log_in_with_the_right_password_only() {
    let cases = [
        ("go-amqp", "PLAIN"),
        ("go-amqp", "XOAUTH2"),
        ("proton-j", "PLAIN"),
        ("amqp091-go", "PLAIN"),
        ("amqplib", "PLAIN"),
        ("amqplib", "AMQPLAIN"),
        ("rabbitmq-java", "PLAIN"),
    ];
    for (client, name) in cases {
        for flags in [&[][..], &["--tls"]] {
            let identity = serve(everything(), client, [name, USER, PASSWORD], flags).await;
            assert_eq!(identity, Some(Identity::new(USER)), "{client} {name}");
        }
        assert_eq!(serve(everything(), client, [name, USER, "wrong"], &[]).await, None);
    }
}

#[tokio::test]
async fn go_java_and_node_clients_log_in_by_certificate_and_anonymously() {
    for client in ["go-amqp", "amqp091-go", "amqplib"] {
        let identity = serve(everything(), client, ["EXTERNAL", "", ""], &["--cert"]).await;
        assert_eq!(identity, Some(Identity::new(USER)), "{client}");
    }
    for client in ["go-amqp", "proton-j"] {
        let identity = serve(everything(), client, ["ANONYMOUS", "", ""], &[]).await;
        assert_eq!(identity, Some(Identity::anonymous()), "{client}");
    }
}

#[tokio::test]
async fn go_amqp_logs_in_with_a_token_far_over_512_bytes() {
    let token = peers::token(60, 4000, USER).await;
    let known = token.clone();
    let acceptor = SaslAcceptor::new(XOAuth2Server::new(move |login| {
        assert!(*login.secret() == known);
        ready(Ok(Identity::new(USER)))
    }));
    let identity = serve(acceptor, "go-amqp", ["XOAUTH2", USER, &token], &[]).await;
    assert_eq!(identity, Some(Identity::new(USER)));
}

#[tokio::test]
async fn amqplib_renews_its_secret() {
    let login = ["PLAIN", USER, PASSWORD];
    assert!(serve(everything(), "amqplib", login, &["--renew=renewed"]).await.is_some());
}
