use std::fmt;

use super::{ErrorCondition, Value, condition::REDIRECT, performative};
use crate::text::{Escaped, truncated};

/// Where a peer's `amqp:connection:redirect` points (AMQP 1.0, section 2.8.16).
///
/// The peer chose this target: decide whether to trust it before sending it credentials. `Display`
/// gives host and port, escaped; the getters do not escape.
///
/// ```
/// use amqp_sasl::connection::{ErrorCondition, Value};
///
/// let error = ErrorCondition::new("amqp:connection:redirect")
///     .with_info("network-host", "other.example")
///     .with_info("port", Value::Int(5671));
/// let redirect = error.redirect().unwrap();
/// assert_eq!((redirect.network_host(), redirect.port()), ("other.example", Some(5671)));
/// ```
#[derive(Clone, Copy)]
pub struct Redirect<'a> {
    network_host: &'a str,
    port: Option<u16>,
    info: &'a [(String, Value)],
}

impl<'a> Redirect<'a> {
    pub(crate) fn of(error: &'a ErrorCondition) -> Option<Self> {
        if error.condition() != REDIRECT {
            return None;
        }
        let info = error.info();
        let port = match performative::get(info, "port") {
            None | Some(Value::Null) => None,
            Some(value) => Some(port(value)?),
        };
        let network_host = text(info, "network-host").or_else(|| text(info, "hostname"))?;
        Some(Self { network_host, port, info })
    }

    /// The name or address to connect to. If the peer gave no `network-host`, this is its `hostname`.
    pub fn network_host(&self) -> &'a str {
        self.network_host
    }

    /// The port to connect to.
    pub fn port(&self) -> Option<u16> {
        self.port
    }

    /// The hostname to use with the target, in TLS, SASL and `open`.
    pub fn hostname(&self) -> Option<&'a str> {
        text(self.info, "hostname")
    }

    /// The scheme, such as `amqps` or `wss`, which some brokers add.
    pub fn scheme(&self) -> Option<&'a str> {
        text(self.info, "scheme")
    }

    /// The path for a WebSocket, which some brokers add.
    pub fn path(&self) -> Option<&'a str> {
        text(self.info, "path")
    }
}

fn text<'a>(info: &'a [(String, Value)], key: &str) -> Option<&'a str> {
    performative::get(info, key)?.as_str().filter(|text| !text.is_empty())
}

/// Reads a port of any integer type. The standard says ushort, but Artemis sends an int and
/// Broker-J a uint.
fn port(value: &Value) -> Option<u16> {
    let number: i128 = match *value {
        Value::Ubyte(n) => n.into(),
        Value::Ushort(n) => n.into(),
        Value::Uint(n) => n.into(),
        Value::Ulong(n) => n.into(),
        Value::Byte(n) => n.into(),
        Value::Short(n) => n.into(),
        Value::Int(n) => n.into(),
        Value::Long(n) => n.into(),
        _ => return None,
    };
    number.try_into().ok().filter(|&port| port != 0)
}

impl fmt::Display for Redirect<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let host = Escaped(self.network_host);
        let bare_ipv6 = self.network_host.contains(':') && !self.network_host.starts_with('[');
        match self.port {
            Some(port) if bare_ipv6 => write!(f, "[{host}]:{port}"),
            Some(port) => write!(f, "{host}:{port}"),
            None => write!(f, "{host}"),
        }
    }
}

impl fmt::Debug for Redirect<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Redirect").field(&truncated(self.info)).finish()
    }
}
