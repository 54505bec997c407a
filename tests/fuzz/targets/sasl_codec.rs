#![no_main]

use amqp_sasl::codec::{Frame, SaslCodec};
use tokio_util::codec::Decoder;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut codec = SaslCodec::new();
    codec.decode(&mut b"AMQP\x03\x01\0\0"[..].into()).unwrap();
    amqp_sasl_fuzz::reencode(codec.clone(), bytes, |frame: Frame, written| {
        assert_eq!(codec.clone().decode(&mut written.into()).unwrap(), Some(frame));
    });
});
