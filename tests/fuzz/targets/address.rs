#![no_main]

use amqp_sasl::dial::{Dialer, Proxy, Url};

/// Too long to be made by chance. Letters and digits, as keys have them.
const MARK: &str = "Zq7Xw9Kj4Vb2Mn6Ty8Rc";

/// Each has places for the fuzzer's slips, before and after the secret.
const FORMS: &[[&str; 5]] = &[
    ["amqp://user", ":", "", "@", "host/v"],
    ["amqps://host/v?jms.username=user", "&", "jms.password=", "&", "heartbeat=1"],
    ["amqps://host?certfile=c", "&", "password=", "&", "heartbeat=1"],
    ["failover:(amqp://a,amqp://b)", "?", "jms.password=", "&", "jms.username=u"],
    ["Endpoint=sb://h/;SharedAccessKeyName=n", ";", "SharedAccessKey=", "=;", "EntityPath=q"],
    ["Endpoint=sb://h/", ";", "SharedAccessKey=", "=;", "SharedAccessKeyName=n"],
];

/// Puts `text`, if it is short and has no letters, in the place of one separator.
fn slip(text: &str) {
    if text.len() > 3 || text.contains(char::is_alphanumeric) {
        return;
    }
    for [head, before, name, after, tail] in FORMS {
        // Without a separator of its own, a password is a part of the name or the host.
        let slips = [(text, *after), (*before, text)];
        for (before, after) in slips.into_iter().filter(|_| !name.is_empty() || !text.is_empty()) {
            let address = format!("{head}{before}{name}{MARK}{after}{tail}");
            let shown = match address.parse::<Url>() {
                Ok(url) => format!("{url} {url:?} {:?}", Dialer::new(url.clone())),
                Err(error) => format!("{error} {error:?}"),
            };
            assert!(!shown.to_lowercase().contains(&MARK.to_lowercase()), "{address}: {shown}");
        }
    }
}

libfuzzer_sys::fuzz_target!(|text: &str| {
    slip(text);
    match text.parse::<Url>() {
        Ok(url) => {
            // The host goes into requests to proxies and web servers.
            assert!(!url.host().is_empty() && url.host().bytes().all(|b| b.is_ascii_graphic()));
            assert!(url.port() != 0 && !url.open_hostname().is_empty());
            amqp_sasl_fuzz::assert_printable(format!("{url} {:?}", Dialer::new(url.clone())));
        }
        Err(error) => amqp_sasl_fuzz::assert_printable(error),
    }
    if let Err(error) = text.parse::<Proxy>() {
        amqp_sasl_fuzz::assert_printable(error);
    }
});
