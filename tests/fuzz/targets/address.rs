#![no_main]

use amqp_sasl::dial::{Dialer, Proxy, Url};

libfuzzer_sys::fuzz_target!(|text: &str| {
    match text.parse::<Url>() {
        Ok(url) => {
            // The host goes into requests to proxies and web servers.
            assert!(!url.host().is_empty() && url.host().bytes().all(|b| b.is_ascii_graphic()));
            assert!(url.port() != 0 && !url.open_hostname().is_empty());
            let _ = format!("{url:?} {:?}", Dialer::new(url.clone()));
        }
        Err(error) => amqp_sasl_fuzz::assert_printable(error),
    }
    if let Err(error) = text.parse::<Proxy>() {
        amqp_sasl_fuzz::assert_printable(error);
    }
});
