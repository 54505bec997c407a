#![no_main]

use proxy_header::{ProxyHeader, Tls, missing};

// The listener reaches it only through a socket.
#[path = "../../../src/listen/proxy_header.rs"]
mod proxy_header;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut read = 0;
    while let Some(Ok(more)) = bytes.get(..read).map(missing) {
        if more == 0 {
            let tls = ProxyHeader::parse(&bytes[..read]).ok().and_then(|header| header.tls);
            if let Some(Tls { used, subject: Some(subject) }) = tls {
                assert!(used && !subject.contains(char::is_control));
            }
            return;
        }
        read += more;
        assert!(read <= 4096);
    }
});
