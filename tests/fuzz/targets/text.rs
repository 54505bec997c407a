#![no_main]

use amqp_sasl::{dial::Url, mechanism::ScramVerifier};

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(verifier) = text.parse::<ScramVerifier>() {
        assert_eq!(verifier.to_text().parse(), Ok(verifier));
    }
    match text.parse::<Url>() {
        Ok(url) => assert!(!url.host().is_empty() && url.port() != 0),
        Err(error) => amqp_sasl_fuzz::assert_printable(error),
    }
});
