use amqp_sasl::{
    Error, SaslAcceptor, SaslConnector, SaslStream,
    codec::{Frame, SaslCodec},
    mechanism::{ScramHash::Sha256, *},
};
use futures::StreamExt;
use tokio::io::{AsyncWriteExt, duplex};
use tokio_util::codec::FramedRead;

use crate::support::{wire::*, *};

const NAME: &str = "SCRAM-SHA-256";

fn users() -> UserStore {
    let users = UserStore::new();
    users.insert_verifiers("alice", [ScramVerifier::new(Sha256, "secret", 4096).unwrap()]).unwrap();
    users
}

fn scram() -> Scram {
    Scram::new(Sha256, "alice", "secret")
}

fn bound(bytes: u8) -> Context {
    Context::new().with_channel_binding(ChannelBinding::tls_exporter([bytes; 32]))
}

/// Answers client-first with `server_first`, where `{}` is the client's nonce, and then sends `rest`.
async fn against(scram: Scram, server_first: &str, rest: &[u8]) -> Error {
    let (io, peer) = duplex(4096);
    let server = async {
        let mut peer = FramedRead::new(peer, SaslCodec::new());
        peer.get_mut().write_all(&offer(&[NAME])).await.unwrap();
        peer.next().await;
        let Some(Ok(Frame::Init(init))) = peer.next().await else { panic!("no init") };
        let nonce = init.initial_response().unwrap().to_str().unwrap().rsplit_once("r=").unwrap().1;
        let frames = [&challenge(server_first.replace("{}", nonce).as_bytes()), rest].concat();
        peer.get_mut().write_all(&frames).await.unwrap();
        while peer.next().await.is_some() {}
    };
    tokio::join!(SaslStream::connect(io, scram), server).0.unwrap_err()
}

/// The server's first challenge, and its error when client-final is `last`.
async fn probe(server: ScramServer, first: &str, last: &str) -> (String, Error) {
    let (peer, io) = duplex(4096);
    let client = async {
        let mut peer = FramedRead::new(peer, SaslCodec::new());
        peer.get_mut().write_all(&flight(server.name(), first.as_bytes())).await.unwrap();
        let Some(Ok(Frame::Challenge(first))) = peer.by_ref().skip(2).next().await else {
            return String::new();
        };
        let (nonce, rest) = first.to_str().unwrap().split_once(',').unwrap();
        peer.get_mut().write_all(&response(last.replace("{}", nonce).as_bytes())).await.unwrap();
        rest.into()
    };
    let acceptor = SaslAcceptor::new(server.clone());
    let (first, result) = tokio::join!(client, acceptor.accept_with(io, bound(1)));
    (first, result.unwrap_err())
}

#[tokio::test]
async fn a_bad_server_first_is_refused_by_name() {
    let cases = [
        ("r={}x,s=c2FsdA==,i=4095", "iteration count 4095"),
        ("r={}x,s=c2FsdA==,i=2000001", "iteration count 2000001"),
        ("r={}x,s=c2FsdA==,i=99999999999999999999999", "iteration count"),
        ("r={}x,s=c2FsdA==,i=-1", "iteration count"),
        ("r={}x,s=c2FsdA==", "iteration count"),
        ("r=x{},s=c2FsdA==,i=4096", "nonce"),
        ("r={},s=c2FsdA==,i=4096", "nonce"),
        ("r={}x,s=!,i=4096", "salt"),
        ("m=x,r={}x,s=c2FsdA==,i=4096", "mandatory extension"),
        ("e=unknown-user", "unknown-user"),
    ];
    for (server_first, words) in cases {
        assert_says(against(scram(), server_first, b"").await, words);
    }
    assert_says(
        against(scram().iterations(1..=10), "r={}x,s=c2FsdA==,i=4096", b"").await,
        "1 to 10",
    );
}

#[tokio::test]
async fn success_without_the_right_signature_is_no_success() {
    let wrong = format!("v={}=", "A".repeat(43));
    let endings = [
        outcome(0),
        outcome_with(0, b""),
        outcome_with(0, b"Welcome!"),
        outcome_with(0, b"v=AAAA"),
        outcome_with(0, wrong.as_bytes()),
        [challenge(wrong.as_bytes()), outcome(0)].concat(),
    ];
    for ending in endings {
        // The optional extension must not stop the client from getting this far.
        assert_says(against(scram(), "r={}x,s=c2FsdA==,i=4096,x=y", &ending).await, "signature");
    }
    let error =
        SaslStream::connect(Mock::new([offer(&[NAME]), outcome(0)]).0, scram()).await.unwrap_err();
    assert_eq!(mechanism_kind(&error), MechanismErrorKind::Unverified);
}

#[tokio::test]
async fn each_login_has_a_new_nonce_and_names_are_prepared_and_escaped() {
    let connector = SaslConnector::new(Scram::new(Sha256, "a=\u{ad},b", "x").authzid("c,"));
    let mut sent = Vec::new();
    for _ in 0..2 {
        let (io, log) = Mock::new([offer(&[NAME])]);
        connector.connect(io).await.unwrap_err();
        assert_says(String::from_utf8_lossy(&log.sent()), "n,a=c=2C,n=a=3D=2Cb,r=");
        sent.push(log.sent());
    }
    assert_ne!(sent[0], sent[1]);
}

#[tokio::test]
async fn a_bad_client_message_is_refused_by_name() {
    let cases = [
        ("n,,m=x,n=alice,r=abc", "", "mandatory extension"),
        ("n,,n=al=ice,r=abc", "", "escape"),
        ("n,,n=alice", "", "nonce"),
        ("x,,n=alice,r=abc", "", "GS2"),
        ("p=tls-exporter,,n=alice,r=abc", "", "does not fit"),
        ("n,,n=alice,r=abc", "c=biws,r=abc,p=AAAA", "changed the nonce"),
        ("n,,n=alice,r=abc", "c=eSws,{},p=AAAA", "bindings differ"),
        ("n,,n=alice,r=abc", "c=biws,{}", "proof"),
        ("n,,n=alice,r=abc,x=y", "c=biws,{},x=y,p=AAAA", "wrong credentials"),
    ];
    let server = users().scram(Sha256);
    for (first, last, words) in cases {
        assert_says(probe(server.clone(), first, last).await.1, words);
    }
    assert_says(probe(server.clone().plus(), "n,,n=alice,r=abc", "").await.1, "does not fit");
    assert_says(
        probe(server.plus(), "p=tls-unique,,n=alice,r=abc", "").await.1,
        "unsupported type",
    );
}

#[tokio::test]
async fn an_unknown_user_gets_a_stable_decoy_and_fails_like_a_wrong_password() {
    let last = format!("c=biws,{{}},p={}=", "A".repeat(43));
    let look = async |server: ScramServer, user: &str| {
        let (first, error) = probe(server, &format!("n,,n={user},r=abc"), &last).await;
        assert_says(error, "wrong credentials");
        first
    };
    let server = users().scram(Sha256);
    let (real, decoy) = (look(server.clone(), "alice").await, look(server.clone(), "bob").await);
    assert!(real.len() == decoy.len() && decoy.ends_with(",i=4096"));
    assert_eq!(look(users().scram(Sha256), "bob").await, decoy);
    assert_ne!(look(server.clone(), "eve").await, decoy);
    assert_ne!(look(server.clone().decoy_key("k"), "bob").await, decoy);
    assert_eq!(look(server.decoy_shape(5000, 48), "bob").await.len(), "s=,i=5000".len() + 64);
}

#[tokio::test]
async fn plus_is_chosen_only_where_both_sides_have_a_binding() {
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    let (connector, acceptor) =
        (SaslConnector::with_password("alice", "secret"), SaslAcceptor::with_users(&users));
    let cases = [
        ([bound(1), bound(1)], "-PLUS"),
        ([bound(1), Context::new()], ""),
        ([Context::new(), bound(1)], ""),
    ];
    for (contexts, plus) in cases {
        let (client, _) = meet_with(&connector, &acceptor, contexts).await;
        assert_eq!(client.unwrap().negotiated().mechanism(), format!("SCRAM-SHA-512{plus}"));
    }
    assert_says(
        meet_with(&connector, &acceptor, [bound(1), bound(2)]).await.1.unwrap_err(),
        "bindings differ",
    );
}

#[tokio::test]
async fn stripping_plus_from_the_offer_is_detected() {
    let (io, log) = Mock::new([offer(&[NAME])]);
    let connector = SaslConnector::with_password("alice", "secret").allow_cleartext(false);
    connector.connect_with(io, bound(1)).await.unwrap_err();
    let acceptor = SaslAcceptor::with_users(&users());
    assert_says(
        acceptor.accept_with(Mock::new([log.sent()]).0, bound(1)).await.unwrap_err(),
        "downgrade",
    );
}

#[tokio::test]
async fn scram_takes_level_one_pipelining_but_not_level_two() {
    let (connector, acceptor) =
        (SaslConnector::new(scram()).pipeline(true), SaslAcceptor::new(users().scram(Sha256)));
    assert!(meet(&connector, &acceptor).await.0.is_ok());
    let result = connector.connect_pipelined(Mock::new([b""]).0, Context::new(), AMQP).await;
    assert!(matches!(result, Err(Error::NotPipelinable { .. })));
}

#[tokio::test]
async fn the_store_prepares_names_and_passwords_and_sees_changes() {
    let users = UserStore::new();
    let acceptor = SaslAcceptor::with_users(&users);
    users.insert("\u{2168}", "I\u{ad}X").unwrap();
    let connectors = [NAME, "PLAIN"]
        .map(|name| SaslConnector::with_password("I\u{ad}X", "\u{2168}").order([name]));
    for connector in &connectors {
        assert_eq!(user(&meet(connector, &acceptor).await.1.unwrap()), Some("IX"));
    }
    assert!(users.remove("IX"));
    for connector in &connectors {
        assert_says(meet(connector, &acceptor).await.1.unwrap_err(), "wrong credentials");
    }
    assert_says(users.insert("bob", "\u{7}").unwrap_err(), "SASLprep");
}

/// Made with Python's hashlib from the password and salts of the RFCs' exchanges.
/// Texts like these are in users' databases: they must parse in every release.
#[test]
fn stored_verifiers_parse_and_print_unchanged() {
    for text in include_str!("verifiers.txt").lines() {
        let verifier: ScramVerifier = text.parse().unwrap();
        assert!(verifier.matches(&"pencil".into()) && !verifier.matches(&"pencils".into()));
        assert_eq!(verifier.to_text(), text);
        assert_eq!(format!(" {}\n", text.replace('$', " $ ")).parse(), Ok(verifier));
        for broken in [
            text.replace("4096", "0"),
            text.replace("SHA", "MD"),
            text.replace(':', ""),
            format!("{text}$"),
            text[..text.len() - 4].into(),
        ] {
            assert!(broken.parse::<ScramVerifier>().is_err(), "{broken}");
        }
    }
}

#[tokio::test]
async fn long_names_and_nonces_get_no_challenge() {
    // SASLprep makes 33 bytes of each of these.
    let names = ["a".repeat(1025), "\u{fdfa}".repeat(40), "\u{fdfa}".repeat(20_000)];
    let firsts = names.map(|name| format!("n,,n={name},r=x"));
    for first in firsts.into_iter().chain([format!("n,,n=alice,r={}", "x".repeat(1025))]) {
        let (io, log) = Mock::new([flight(NAME, first.as_bytes())]);
        assert_says(SaslAcceptor::new(users().scram(Sha256)).accept(io).await.unwrap_err(), "long");
        assert_eq!(log.sent(), [offer(&[NAME]), outcome(1)].concat());
    }
}

#[tokio::test]
async fn a_store_of_one_hash_offers_only_that_and_can_keep_its_decoys() {
    let acceptor = SaslAcceptor::with_users(&users().only_hash(Sha256));
    let (client, _) = meet(&SaslConnector::with_password("alice", "secret"), &acceptor).await;
    assert_eq!(client.unwrap().negotiated().mechanism(), NAME);

    let salt = async |key| probe(users().decoy_key(key).scram(Sha256), "n,,n=bob,r=x", "").await.0;
    assert!(salt("one").await == salt("one").await && salt("one").await != salt("two").await);
}

#[tokio::test]
async fn a_password_that_saslprep_empties_does_not_pass() {
    let users = UserStore::with_iterations(1);
    for (known, passes) in [("", false), ("x", true)] {
        users.insert("bob", known).unwrap();
        let login = Credentials::new("bob", format!("{known}\u{ad}"), Context::new());
        assert_eq!(users.check(login).await.is_ok(), passes);
    }
}

#[tokio::test]
async fn the_store_reports_a_failed_name_in_one_spelling() {
    let connector = SaslConnector::new(Plain::new("al\u{ad}ice", "guess"));
    let error = meet(&connector, &SaslAcceptor::new(users().plain())).await.1.unwrap_err();
    assert!(matches!(error, Error::Mechanism { cause, .. } if cause.user() == Some("alice")));
}

#[tokio::test]
async fn tls_unique_binds_only_to_its_own_type() {
    let unique = || Context::new().with_channel_binding(ChannelBinding::tls_unique([1; 32]));
    let connector = SaslConnector::new(scram().plus());
    let acceptor = SaslAcceptor::new(users().scram(Sha256).plus());
    assert!(meet_with(&connector, &acceptor, [unique(), unique()]).await.0.is_ok());
    let (_, server) = meet_with(&connector, &acceptor, [unique(), bound(1)]).await;
    assert_says(server.unwrap_err(), "unsupported type of channel binding");
}
