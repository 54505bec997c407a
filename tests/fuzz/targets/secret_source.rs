#![no_main]

use amqp_sasl::mechanism::SecretSource;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let as_claims = format!("e30.{}.x", BASE64_URL_SAFE_NO_PAD.encode(bytes));
    for token in [bytes.to_vec(), as_claims.into()] {
        let given = token.clone();
        let source = SecretSource::new(move || std::future::ready(Ok(given.clone())));
        match amqp_sasl_fuzz::block_on(source.get()) {
            Ok(secret) => assert!(secret == token),
            Err(error) => assert!(error.to_string().contains("has expired")),
        }
    }
});
