#![no_main]

use amqp_sasl::mechanism::ScramVerifier;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(verifier) = text.parse::<ScramVerifier>() {
        assert_eq!(verifier.to_text().parse(), Ok(verifier));
    }
});
