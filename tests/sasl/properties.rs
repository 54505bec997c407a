//! Hostile input, in both roles.

use amqp_sasl::{Error, SaslStream, codec::Preamble};
use proptest::{collection::vec, prelude::*, sample::select};
use tokio::io::AsyncReadExt;

use crate::{
    failure::{ROLES, Role},
    support::{wire::*, *},
};

fn frames() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let frames = vec![
        mechanisms(&["EXTERNAL", "PLAIN"]),
        init("PLAIN", None),
        init("PLAIN", Some(LOGIN)),
        init("PLAIN", Some(b"\0alice\0wrong")),
        challenge(b""),
        challenge(b"x"),
        response(LOGIN),
        response(b""),
        outcome(0),
        outcome(1),
        AMQP.into(),
    ];
    vec(select(frames), 0..5)
}

/// A good login, or frames in any order, with a few bytes overwritten.
fn damaged() -> impl Strategy<Value = Vec<u8>> {
    let good = select(&ROLES[..]).prop_map(|role| [role.reads().concat(), AMQP.into()].concat());
    let shuffled = frames().prop_map(|frames| [SASL, &frames.concat()].concat());
    (prop_oneof![good, shuffled], vec(any::<(prop::sample::Index, u8)>(), 0..3)).prop_map(
        |(mut bytes, edits)| {
            for (index, byte) in edits {
                *index.get_mut(&mut bytes) = byte;
            }
            bytes
        },
    )
}

/// All that can be seen of a handshake: what it sent, and the stream's bytes or the error.
async fn observe(
    role: Role,
    reads: impl Iterator<Item = &[u8]>,
) -> (Vec<u8>, Result<Vec<u8>, String>) {
    let (io, log) = Mock::new(reads);
    let mut rest = Vec::new();
    let result = match role.run(io).await {
        Ok(mut stream) => Ok(stream.read_to_end(&mut rest).await.map(|_| rest).unwrap()),
        // This one quotes only as many bytes as had arrived.
        Err(Error::WrongHeader { received: Preamble::Other(_), .. }) => Err("not AMQP".into()),
        Err(error) => Err(error.to_string()),
    };
    (log.sent(), result)
}

proptest! {
    #![proptest_config(seeded(1000))]

    #[test]
    fn the_cutting_of_reads_changes_nothing(bytes in damaged(), size in 1..20_usize, role in select(&ROLES[..])) {
        let whole = block_on(observe(role, [&bytes[..]].into_iter()));
        prop_assert_eq!(block_on(observe(role, bytes.chunks(size))), whole);
    }

    #[test]
    fn no_body_panics_or_puts_control_characters_in_an_error(descriptor in 0x40..0x45_u8, count in 0..4_usize, body in vec(any::<u8>(), 0..40)) {
        let frame = frame(&[&[0, 0x53, descriptor][..], &compound(0xc0, count, &body)].concat());
        for role in ROLES {
            let error = block_on(role.run(Mock::new([SASL, &frame]).0)).unwrap_err();
            prop_assert!(!error.to_string().contains(char::is_control));
        }
    }

    #[test]
    fn only_a_whole_good_login_yields_a_stream(frames in frames()) {
        let logs_in = |role: Role| block_on(role.run(Mock::new([SASL, &frames.concat()]).0)).is_ok();
        let offer = mechanisms(&["EXTERNAL", "PLAIN"]);
        let client = frames.starts_with(&[offer.clone(), outcome(0)]) || frames.starts_with(&[offer, challenge(b""), outcome(0)]);
        let server = frames.starts_with(&[init("PLAIN", Some(LOGIN))]) || frames.starts_with(&[init("PLAIN", None), response(LOGIN)]);
        prop_assert_eq!((logs_in(Role::Client), logs_in(Role::Server)), (client, server));
    }
}

#[test]
fn no_messages_made_without_the_password_get_past_a_mechanism() {
    let pieces = [
        "n,,",
        "p=tls-exporter,,",
        "n=alice",
        ",r=abc",
        "c=biws",
        ",p=AAAA",
        "v=AAAA",
        "alice",
        " ",
        "\0",
        "\x01",
        "auth=Bearer x",
        "=",
        "é",
    ];
    let message = vec(select(pieces.to_vec()), 0..6).prop_map(|pieces| pieces.concat());
    let pairs = every_pair("alice", "secret");
    proptest!(seeded(150), |(messages in vec(message, 3))| {
        for (connector, acceptor, [near, far]) in &pairs {
            let name = acceptor.get_mechanisms().next().unwrap();
            let script = [flight(name, messages[0].as_bytes()), response(messages[1].as_bytes()), response(messages[2].as_bytes())];
            prop_assert!(block_on(acceptor.accept_with(Mock::new(script).0, far.clone())).is_err());

            if name.starts_with("SCRAM") {
                for rounds in 0..3 {
                    let challenges = messages[..rounds].iter().flat_map(|message| challenge(message.as_bytes()));
                    let script = [offer(&[name]), challenges.collect(), outcome_with(0, messages[2].as_bytes())];
                    let result: Result<SaslStream<_>, _> = block_on(connector("secret").connect_with(Mock::new(script).0, near.clone()));
                    prop_assert!(result.is_err());
                }
            }
        }
    });
}
