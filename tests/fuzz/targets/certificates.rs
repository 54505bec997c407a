#![no_main]

use amqp_sasl::{
    mechanism::Context,
    tls::{AltName, CertificateLoader},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let loader = CertificateLoader::new().bytes(bytes).password("pear");
    match loader.roots() {
        Ok(roots) => {
            // What was found is DER that reads as itself.
            assert!(!roots.is_empty());
            for root in roots {
                if let Ok(again) = CertificateLoader::new().bytes(&root).roots() {
                    assert_eq!(again, [root]);
                }
            }
        }
        Err(error) => amqp_sasl_fuzz::assert_printable(error),
    }
    match loader.revocation_lists() {
        Ok(lists) => assert!(!lists.is_empty()),
        Err(error) => amqp_sasl_fuzz::assert_printable(error),
    }
    for name in Context::new().with_peer_certificate(bytes).subject_alt_names() {
        if let AltName::Dns(text) | AltName::Uri(text) | AltName::Email(text) = name {
            assert!(text.is_ascii() && !text.contains(char::is_control));
        }
    }
    match loader.chain_and_key() {
        Ok((chain, _)) => assert!(!chain.is_empty()),
        Err(error) => amqp_sasl_fuzz::assert_printable(error),
    }
});
