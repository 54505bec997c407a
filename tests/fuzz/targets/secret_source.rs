#![no_main]

use std::{future::ready, sync::Mutex};

use amqp_sasl::mechanism::SecretSource;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let as_claims = format!("e30.{}.x", BASE64_URL_SAFE_NO_PAD.encode(bytes));
    for token in [bytes.to_vec(), as_claims.into()] {
        // The second fetch gives the first half, as from a file that is being written.
        let answers = Mutex::new(vec![token[..token.len() / 2].to_vec(), token.clone()]);
        let source = SecretSource::new(move || ready(Ok(answers.lock().unwrap().pop().unwrap())));
        for _ in 0..2 {
            match amqp_sasl_fuzz::block_on(source.get()) {
                Ok(secret) => assert!(token.starts_with(secret.as_bytes())),
                Err(error) => assert!(error.to_string().contains("has expired")),
            }
        }
    }
});
