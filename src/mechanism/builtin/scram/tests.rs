//! The exchanges printed in RFC 5802, section 5, and RFC 7677, section 3. They need a fixed nonce,
//! which the public API does not take.

use std::future::poll_fn;

use super::*;
use crate::mechanism::{
    BoxFuture, ClientExchange, Context, Mailbox, MechanismStep, Reply, ServerExchange,
};

struct Vector {
    hash: ScramHash,
    client_nonce: &'static str,
    server_nonce: &'static str,
    salt: &'static str,
    messages: [&'static str; 4],
}

const VECTORS: [Vector; 2] = [
    Vector {
        hash: ScramHash::Sha1,
        client_nonce: "fyko+d2lbbFgONRv9qkxdawL",
        server_nonce: "3rfcNHYJY1ZVvWVs7j",
        salt: "QSXCR+Q6sek8bf92",
        messages: [
            "n,,n=user,r=fyko+d2lbbFgONRv9qkxdawL",
            "r=fyko+d2lbbFgONRv9qkxdawL3rfcNHYJY1ZVvWVs7j,s=QSXCR+Q6sek8bf92,i=4096",
            "c=biws,r=fyko+d2lbbFgONRv9qkxdawL3rfcNHYJY1ZVvWVs7j,p=v0X8v3Bz2T0CJGbJQyF0X+HI4Ts=",
            "v=rmF9pqV8S7suAoZWja4dJRkFsKQ=",
        ],
    },
    Vector {
        hash: ScramHash::Sha256,
        client_nonce: "rOprNGfwEbeRWgbNEkqO",
        server_nonce: "%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0",
        salt: "W22ZaJ0SNY7soEsUEjb6gQ==",
        messages: [
            "n,,n=user,r=rOprNGfwEbeRWgbNEkqO",
            "r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0,s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096",
            "c=biws,r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0,p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ=",
            "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4=",
        ],
    },
];

/// Plays `replies` to a mechanism; returns what it sent and its result.
async fn play<T>(
    mailbox: &Mailbox,
    mut mechanism: BoxFuture<'_, Result<T, MechanismError>>,
    replies: impl IntoIterator<Item = Reply>,
) -> (Vec<String>, T) {
    let (mut replies, mut sent) = (replies.into_iter(), Vec::new());
    loop {
        match poll_fn(|cx| mailbox.poll_step(&mut mechanism, cx)).await {
            MechanismStep::Send(message) => sent.push(message.unwrap().to_str().unwrap().into()),
            MechanismStep::Done(result) => return (sent, result.unwrap()),
        }
        mailbox.answer(Ok(replies.next().unwrap()));
    }
}

#[tokio::test]
async fn the_client_sends_the_rfcs_messages() {
    for Vector { hash, client_nonce, messages, .. } in VECTORS {
        let (mailbox, context, scram) =
            (Mailbox::default(), Context::new(), Scram::new(hash, "user", "pencil"));
        let run = scram.run(
            ClientExchange {
                mailbox: &mailbox,
                context: &context,
                offer: None,
                lease: None,
                would_bind: false,
            },
            client_nonce,
        );
        let replies =
            [Reply::Challenge(messages[1].into()), Reply::Success(Some(messages[3].into()))];
        assert_eq!(play(&mailbox, Box::pin(run), replies).await.0, [messages[0], messages[2]]);
    }
}

#[tokio::test]
async fn the_server_sends_the_rfcs_messages() {
    for Vector { hash, server_nonce, salt, messages, .. } in VECTORS {
        let verifier =
            ScramVerifier::with_salt(hash, "pencil", &BASE64.decode(salt).unwrap(), 4096).unwrap();
        let scram =
            ScramServer::new(hash, move |_, _| std::future::ready(Ok(Some(verifier.clone()))));
        let (mailbox, context, initial_response) =
            (Mailbox::default(), Context::new(), Some(messages[0].into()));
        let exchange =
            ServerExchange { mailbox: &mailbox, context: &context, offer: &[], initial_response };
        let run = Box::pin(scram.run(exchange, server_nonce));
        let (sent, accepted) = play(&mailbox, run, [Reply::Challenge(messages[2].into())]).await;
        assert_eq!(sent, [messages[1]]);
        assert_eq!(accepted.data.unwrap().to_str(), Some(messages[3]));
        assert_eq!(accepted.identity.user(), Some("user"));
    }
}

/// RFC 4013, section 3.
#[test]
fn saslprep_gives_the_rfcs_results() {
    let examples = [
        ("I\u{ad}X", Some("IX")),
        ("user", Some("user")),
        ("USER", Some("USER")),
        ("\u{aa}", Some("a")),
        ("\u{2168}", Some("IX")),
        ("\u{7}", None),
        ("\u{627}1", None),
    ];
    for (input, output) in examples {
        assert_eq!(prepare_name(input).as_deref(), output);
        assert_eq!(prepare_password(&input.into()), output.map(Secret::from));
    }
}
