#![no_main]

use amqp_sasl::connection::Value;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(value) = Value::decode(bytes) {
        let mut written = bytes::BytesMut::new();
        value.encode(&mut written);
        // As text, because NaN is not equal to itself.
        assert_eq!(format!("{:?}", Value::decode(&written).unwrap()), format!("{value:?}"));
    }
});
