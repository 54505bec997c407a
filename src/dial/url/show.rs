//! Formats an address for logs, and deserializes one with serde.

use std::fmt;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Host, Url};
use crate::{secret::Redacted, text::Escaped};

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');

/// Shows each host as a URL, for a log. The password is hidden, and the parameters are left out.
///
/// ```
/// let url: amqp_sasl::dial::Url = "amqps://alice:pear@broker/orders?heartbeat=30".parse()?;
/// assert_eq!(url.to_string(), "amqps://alice:<redacted>@broker:5671/orders");
/// # Ok::<(), amqp_sasl::Error>(())
/// ```
impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, host) in self.hosts.iter().enumerate() {
            f.write_str(if index == 0 { "" } else { "," })?;
            write_host(host, f)?;
        }
        Ok(())
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Url({self})")
    }
}

fn write_host(host: &Host, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let scheme = if host.websocket_path.is_some() { "ws" } else { "amqp" };
    write!(f, "{scheme}{}://", if host.tls { "s" } else { "" })?;
    match (&host.password, &*host.user) {
        (None, "") => {}
        (Some(password), user) if is_plain(user) && !password.is_empty() => {
            write!(f, "{}:{}@", utf8_percent_encode(user, RESERVED), Redacted::TEXT)?;
        }
        // Hide a user name that has no password or has odd characters. It may be a token, or
        // contain the password.
        _ => write!(f, "{}@", Redacted::TEXT)?,
    }
    write!(f, "{host}")?;
    match (&host.websocket_path, &host.virtual_host) {
        (Some(path), _) if is_plain(&path.replace(['/', '$'], "")) => {
            write!(f, "{}", Escaped(path))
        }
        (None, Some(name)) if is_plain(&name.replace('/', "")) => {
            write!(f, "/{}", utf8_percent_encode(name, RESERVED))
        }
        (None, None) => Ok(()),
        _ => write!(f, "/{}", Redacted::TEXT),
    }
}

/// Whether `text` is safe to show. Other characters may be mistyped separators, with a password
/// behind them.
fn is_plain(text: &str) -> bool {
    text.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '.' | '_' | '@'))
}

#[cfg(feature = "serde")]
impl<'de> serde_core::Deserialize<'de> for Url {
    fn deserialize<D: serde_core::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = zeroize::Zeroizing::new(String::deserialize(deserializer)?);
        text.parse().map_err(serde_core::de::Error::custom)
    }
}
