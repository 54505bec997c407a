use amqp_sasl::{
    codec::FrameError,
    connection::{Array, Value},
};
use bytes::BytesMut;
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

pub fn seeded() -> ProptestConfig {
    ProptestConfig {
        rng_seed: RngSeed::Fixed(5672),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn encode(value: &Value) -> BytesMut {
    let mut bytes = BytesMut::new();
    value.encode(&mut bytes);
    bytes
}

fn scalar() -> BoxedStrategy<Value> {
    let number = || prop_oneof![-300..300_i64, any::<i64>()];
    prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::Boolean),
        (number(), 0..9_usize).prop_map(|(n, kind)| {
            use Value::*;
            [
                Ubyte(n as _),
                Ushort(n as _),
                Uint(n as _),
                Ulong(n as _),
                Byte(n as _),
                Short(n as _),
                Int(n as _),
                Long(n),
                Timestamp(n),
            ][kind]
                .clone()
        }),
        number().prop_map(|n| Value::Float(n as f32 / 7.0)),
        number().prop_map(|n| Value::Double(n as f64 / 7.0)),
        any::<[u8; 4]>().prop_map(Value::Decimal32),
        any::<[u8; 8]>().prop_map(Value::Decimal64),
        any::<[u8; 16]>().prop_map(Value::Decimal128),
        any::<[u8; 16]>().prop_map(Value::Uuid),
        any::<char>().prop_map(Value::Char),
        vec(any::<u8>(), 0..300).prop_map(|bytes| Value::Binary(bytes.into())),
        ".{0,9}".prop_map(Value::String),
        "[a-z]{0,9}".prop_map(Value::Symbol),
    ]
    .boxed()
}

/// Any value, with arrays of what `items` makes of the values one level down.
fn value(items: fn(BoxedStrategy<Value>) -> BoxedStrategy<Value>) -> impl Strategy<Value = Value> {
    scalar().prop_recursive(3, 24, 4, move |inner| {
        prop_oneof![
            vec(inner.clone(), 0..4).prop_map(Value::List),
            vec(inner.clone(), 0..4)
                .prop_map(|values| Value::Map((0..).map(Value::Uint).zip(values).collect())),
            (any::<u64>(), inner.clone())
                .prop_map(|(n, value)| Value::Described(Value::Ulong(n).into(), value.into())),
            (items(inner), 1..4_usize)
                .prop_filter_map("described", |(item, n)| Array::new(vec![item; n])
                    .map(Value::Array)),
        ]
    })
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn values_round_trip(value in value(|inner| inner)) {
        prop_assert_eq!(Value::decode(&encode(&value)), Ok(value));
    }

    #[test]
    fn values_survive_a_trip_through_serde_amqp(value in value(|_| prop_oneof!["[a-z]{1,9}".prop_map(Value::Symbol), any::<i32>().prop_map(Value::Int)].boxed())) {
        let theirs: serde_amqp::Value = serde_amqp::from_slice(&encode(&value)).unwrap();
        prop_assert_eq!(Value::decode(&serde_amqp::to_vec(&theirs).unwrap()), Ok(value));
    }

    #[test]
    fn damaged_bytes_are_refused_or_read_as_a_value_that_round_trips(value in value(|inner| inner), index: prop::sample::Index, byte: u8) {
        let mut bytes = encode(&value);
        *index.get_mut(&mut bytes) = byte;
        if let Ok(again) = Value::decode(&bytes).map(|value| encode(&value)) {
            prop_assert_eq!(encode(&Value::decode(&again).unwrap()), again);
        }
    }
}

#[test]
fn empty_and_described_arrays_keep_their_type() {
    let described = Array::new(vec![Value::Ubyte(7)]).unwrap().with_descriptor(Value::Ulong(0));
    assert_eq!(Value::decode(b"\xe0\x05\x01\0\x44\x50\x07"), Ok(Value::Array(described)));
    assert_eq!(encode(&Value::decode(b"\xe0\x02\0\xa3").unwrap()), b"\xe0\x02\0\xb3"[..]);
    assert_eq!(Array::new(vec![Value::Null, Value::Int(1)]), None);
}

#[test]
fn depth_and_count_are_limited() {
    assert_eq!(
        Value::decode(&[b"\0\x40".repeat(9999), vec![0x40]].concat()),
        Err(FrameError::TooDeep(32))
    );
    assert_eq!(
        Value::decode(b"\xf0\0\0\0\x05\xff\xff\xff\xff\x40"),
        Err(FrameError::TooManyValues(8192))
    );
}
