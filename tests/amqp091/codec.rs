use amq_protocol::{
    protocol::connection::{AMQPMethod as M, *},
    types::{AMQPValue, DecimalValue, FieldTable},
};
use amqp_sasl::{
    amqp091::{Codec, FieldValue, Frame},
    codec::{CodecError, FrameError},
};
use bytes::BytesMut;
use proptest::{
    collection::{btree_map, vec},
    prelude::*,
};
use tokio_util::codec::{Decoder, Encoder};

use crate::{read, support::seeded, write};

fn decode(bytes: &[u8]) -> Result<Option<Frame>, CodecError> {
    Codec::new().decode(&mut bytes.into())
}

fn table(values: impl Strategy<Value = AMQPValue>) -> impl Strategy<Value = FieldTable> {
    btree_map("[a-zé]{0,9}".prop_map(Into::into), values, 0..4).prop_map(Into::into)
}

/// A value of each kind, as they and we hold it.
fn scalars(n: i64, bytes: Vec<u8>) -> Vec<(AMQPValue, FieldValue)> {
    use {AMQPValue as A, FieldValue as F};
    vec![
        (A::Void, F::Void),
        (A::Boolean(n > 0), F::Boolean(n > 0)),
        (A::ShortShortInt(n as _), F::I8(n as _)),
        (A::ShortShortUInt(n as _), F::U8(n as _)),
        (A::ShortInt(n as _), F::I16(n as _)),
        (A::ShortUInt(n as _), F::U16(n as _)),
        (A::LongInt(n as _), F::I32(n as _)),
        (A::LongUInt(n as _), F::U32(n as _)),
        (A::LongLongInt(n), F::I64(n)),
        (A::Float(n as _), F::F32(n as _)),
        (A::Double(n as _), F::F64(n as _)),
        (A::DecimalValue(DecimalValue { scale: 2, value: n as _ }), F::Decimal(2, n as _)),
        (A::Timestamp(n as _), F::Timestamp(n as _)),
        (A::LongString(bytes.clone().into()), F::String(bytes.clone().into())),
        (A::ByteArray(bytes.clone().into()), F::Bytes(bytes.into())),
    ]
}

fn start(server_properties: FieldTable) -> M {
    M::Start(Start {
        version_major: 0,
        version_minor: 9,
        server_properties,
        mechanisms: "A B".into(),
        locales: "en_US".into(),
    })
}

fn method() -> impl Strategy<Value = M> {
    let scalar = (any::<i64>(), vec(any::<u8>(), 0..9), 0..15_usize)
        .prop_map(|(n, bytes, i)| scalars(n, bytes).remove(i).0);
    let value = scalar.prop_recursive(3, 20, 4, |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(|items| AMQPValue::FieldArray(items.into())),
            table(inner).prop_map(AMQPValue::FieldTable)
        ]
    });
    (table(value), vec(any::<u8>(), 0..300), "[ -~]{0,40}", any::<(u16, u32, u16)>(), 0..14_usize)
        .prop_map(|(table, data, text, (channel_max, frame_max, heartbeat), i)| {
            let text = || text.as_str().into();
            [
                start(table.clone()),
                M::StartOk(StartOk {
                    client_properties: table,
                    mechanism: text(),
                    response: data.clone().into(),
                    locale: text(),
                }),
                M::Secure(Secure { challenge: data.clone().into() }),
                M::SecureOk(SecureOk { response: data.clone().into() }),
                M::Tune(Tune { channel_max, frame_max, heartbeat }),
                M::TuneOk(TuneOk { channel_max, frame_max, heartbeat }),
                M::Open(Open { virtual_host: text() }),
                M::OpenOk(OpenOk {}),
                M::Close(Close {
                    reply_code: heartbeat,
                    reply_text: text(),
                    class_id: channel_max,
                    method_id: 1,
                }),
                M::CloseOk(CloseOk {}),
                M::Blocked(Blocked { reason: text() }),
                M::Unblocked(Unblocked {}),
                M::UpdateSecret(UpdateSecret { new_secret: data.into(), reason: text() }),
                M::UpdateSecretOk(UpdateSecretOk {}),
            ][i]
                .clone()
        })
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn frames_agree_with_amq_protocol(method in method()) {
        let (theirs, mut ours) = (write(method.clone()), BytesMut::new());
        Codec::new().encode(decode(&theirs).unwrap().unwrap(), &mut ours).unwrap();
        prop_assert_eq!(&ours, &theirs);
        prop_assert_eq!(read(&ours), [method]);
    }

    #[test]
    fn each_kind_of_value_means_the_same_to_both(n: i64, bytes in vec(any::<u8>(), 0..9)) {
        for (theirs, ours) in scalars(n, bytes) {
            let mut table = FieldTable::default();
            table.insert("k".into(), theirs);
            let Some(Frame::Start(start)) = decode(&write(start(table))).unwrap() else { panic!("no start") };
            prop_assert_eq!(start.properties().get("k"), Some(&ours));
        }
    }

    #[test]
    fn a_damaged_frame_gives_a_frame_or_a_clean_error(method in method(), index: prop::sample::Index, byte: u8) {
        let mut bytes = write(method);
        *index.get_mut(&mut bytes) = byte;
        prop_assert!(decode(&bytes).err().is_none_or(|error| !error.to_string().contains(char::is_control)));
    }
}

#[test]
fn size_depth_and_count_are_limited() {
    let error = |value| {
        let mut table = FieldTable::default();
        table.insert("k".into(), value);
        decode(&write(start(table))).unwrap_err()
    };
    let deep = (0..20).fold(AMQPValue::Void, |value, _| AMQPValue::FieldArray(vec![value].into()));
    assert!(matches!(error(deep), CodecError::Frame(FrameError::TooDeep(16))));
    let wide = AMQPValue::FieldArray(vec![AMQPValue::Void; 2000].into());
    assert!(matches!(error(wide), CodecError::Frame(FrameError::TooManyValues(1024))));
    assert!(matches!(
        decode(b"\x01\0\0\xff\xff\xff\xff"),
        Err(CodecError::Frame(FrameError::TooLarge { .. }))
    ));
}

#[test]
fn a_new_secret_is_not_shown_and_not_written_with_a_reason_too_long() {
    let method = UpdateSecret { new_secret: "Qz7-token".into(), reason: "renewal".into() };
    let bytes = write(M::UpdateSecret(method));
    let mut src = BytesMut::from(&bytes[..]);
    let frame = Codec::new().decode(&mut src).unwrap().unwrap();
    assert_eq!(frame, Frame::UpdateSecret("Qz7-token".into(), "renewal".into()));
    assert_eq!(format!("{frame:?}"), r#"UpdateSecret(<redacted>, "renewal")"#);

    let mut dst = BytesMut::new();
    let long = Frame::UpdateSecret("Qz7-token".into(), "x".repeat(256));
    assert!(Codec::new().encode(long, &mut dst).is_err() && dst.is_empty());
}
