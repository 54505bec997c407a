#![no_main]

use amqp_sasl::amqp091::{Codec, Frame};
use tokio_util::codec::Decoder;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    amqp_sasl_fuzz::reencode(Codec::new(), bytes, |frame: Frame, written| {
        // As text, because NaN is not equal to itself.
        let again = Codec::new().decode(&mut written.into()).unwrap().unwrap();
        assert_eq!(format!("{again:?}"), format!("{frame:?}"));
    });
});
