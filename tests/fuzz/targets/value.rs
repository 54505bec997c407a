#![no_main]

use amqp_sasl::connection::Value;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(value) = Value::decode(bytes) {
        let written = encode(&value);
        // As bytes, because NaN is not equal to itself.
        assert_eq!(encode(&Value::decode(&written).unwrap()), written);
        let shown = format!("{value:?}");
        assert!(shown.len() < 1000);
        amqp_sasl_fuzz::assert_printable(shown);
    }
});

fn encode(value: &Value) -> bytes::BytesMut {
    let mut bytes = bytes::BytesMut::new();
    value.encode(&mut bytes);
    bytes
}
