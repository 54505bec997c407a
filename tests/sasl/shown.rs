//! What `Debug` shows of a peer's text.

use std::fmt::Debug;

use amqp_sasl::{
    amqp091::{self, Close, FieldTable, FieldValue, Start, StartOk},
    codec::{Frame, SaslInit, SaslMechanisms},
    mechanism::{Context, Credentials, Identity},
};

#[test]
fn peer_text_is_escaped_and_cut_in_debug_output() {
    let long = "\x1b\u{202e}".repeat(16_000);
    let short = &long[..252];
    let offer = SaslMechanisms::new([short; 200]);
    let wide = (0..200).fold(FieldTable::new(), |table, i| table.with(format!("{i}{short}"), true));
    let table = wide.clone().with("long", &*long);
    let start_ok = StartOk::new(table.clone(), short, short);
    let values: [&dyn Debug; 15] = [
        &SaslMechanisms::new([&long]),
        &Frame::Mechanisms(offer.clone()),
        &Frame::Init(SaslInit::new(&long).with_hostname(&long)),
        &Identity::new(&long).with_authzid(&long[1..]),
        &Credentials::new(&long, "", Context::new()),
        &FieldValue::from(&*long),
        &FieldValue::Bytes(long.clone().into()),
        &FieldValue::Array(vec![short.into(); 200]),
        &FieldValue::Table(wide),
        &table,
        &Start::new(table.clone(), offer, &long),
        &amqp091::Frame::StartOk(start_ok, "".into()),
        &amqp091::Frame::Open(short.into()),
        &amqp091::Frame::Blocked(short.into()),
        &Close::new(403, short),
    ];
    for value in values {
        for text in [format!("{value:?}"), format!("{value:#?}")] {
            assert!(text.len() < 8192, "{} bytes of {text:.60}", text.len());
            assert!(!text.contains(['\x1b', '\u{202e}']), "{text:.60}");
        }
    }
}

#[test]
fn ordinary_values_are_shown_whole() {
    let table = FieldTable::new().with("product", "RabbitMQ").with("x", FieldValue::Decimal(1, 2));
    assert_eq!(
        format!("{table:?}"),
        r#"FieldTable([("product", String(b"RabbitMQ")), ("x", Decimal(1, 2))])"#
    );
    assert_eq!(
        format!("{:?}", Identity::new("zoë")),
        r#"Identity { user: Some("zoë"), authzid: None }"#
    );
}
