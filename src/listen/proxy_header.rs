//! The PROXY protocol, versions 1 and 2:
//! <https://www.haproxy.org/download/3.0/doc/proxy-protocol.txt>

use std::net::SocketAddr;

use ppp::{v1, v2};

const V1_START: &[u8] = b"PROXY ";
const V1_SHORTEST: usize = 15;
const V1_LONGEST: usize = 107;
const V2_FIXED: usize = 16;
const V2_LONGEST: usize = 4096;

const ABSENT: &str = "a trusted balancer must begin with a PROXY header, and this one did not";
const TOO_LONG: &str = "the PROXY header is too long: the limit is 107 bytes, or 4096 in version 2";
const MALFORMED: &str = "the PROXY header is malformed";

/// What a balancer says of a client.
#[derive(Debug, Default)]
pub(super) struct ProxyHeader {
    /// It speaks for itself, as in a health check.
    pub(super) local: bool,
    pub(super) client: Option<SocketAddr>,
    pub(super) server_name: Option<String>,
    pub(super) tls: Option<Tls>,
}

/// What a balancer says of the client's TLS.
#[derive(Debug)]
pub(super) struct Tls {
    /// The client uses it, and the balancer has ended it.
    pub(super) used: bool,
    /// Of a client certificate that it has verified.
    pub(super) subject: Option<String>,
}

/// How many more bytes can be read without going past the header that begins with `bytes`.
pub(super) fn missing(bytes: &[u8]) -> Result<usize, &'static str> {
    let begins = |start: &[u8]| bytes.starts_with(start) || start.starts_with(bytes);
    if begins(V1_START) {
        return match bytes.len() {
            _ if bytes.ends_with(b"\n") => Ok(0),
            V1_LONGEST.. => Err(TOO_LONG),
            len => Ok(V1_SHORTEST.saturating_sub(len).max(1)),
        };
    }
    if !begins(v2::PROTOCOL_PREFIX) {
        return Err(ABSENT);
    }
    let Some(&[.., high, low]) = bytes.first_chunk::<V2_FIXED>() else {
        return Ok(V2_FIXED - bytes.len());
    };
    match V2_FIXED + usize::from(u16::from_be_bytes([high, low])) {
        len @ ..=V2_LONGEST => Ok(len.saturating_sub(bytes.len())),
        _ => Err(TOO_LONG),
    }
}

impl ProxyHeader {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, &'static str> {
        if bytes.starts_with(V1_START) { Self::v1(bytes) } else { Self::v2(bytes) }.ok_or(MALFORMED)
    }

    fn v1(bytes: &[u8]) -> Option<Self> {
        let line = bytes.strip_suffix(b"\r\n")?;
        // Whatever follows is to be ignored.
        if line.starts_with(b"PROXY UNKNOWN") {
            return Some(Self::default());
        }
        let header = v1::Header::try_from(bytes).ok().filter(|h| h.header.len() == bytes.len())?;
        let client = match header.addresses {
            v1::Addresses::Tcp4(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Tcp6(ends) => Some((ends.source_address, ends.source_port).into()),
            v1::Addresses::Unknown => None,
        };
        Some(Self { client, ..Self::default() })
    }

    fn v2(bytes: &[u8]) -> Option<Self> {
        const COMMAND_LOCAL: u8 = 0x20;

        // Its addresses, even their family, are to be ignored.
        if bytes.get(v2::PROTOCOL_PREFIX.len()) == Some(&COMMAND_LOCAL) {
            return Some(Self { local: true, ..Self::default() });
        }
        let (header, mut this) = (v2::Header::try_from(bytes).ok()?, Self::default());
        this.client = match header.addresses {
            v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
            v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
            v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
        };
        this.server_name = field(header.tlvs(), v2::Type::Authority)?.and_then(name);
        if let Some(value) = field(header.tlvs(), v2::Type::SSL)? {
            this.tls = Some(Tls::parse(&value)?);
        }
        Some(this)
    }
}

impl Tls {
    /// Section 2.2.6.
    fn parse(value: &[u8]) -> Option<Self> {
        const USED_TLS: u8 = 0b001;
        /// On this connection, or in the session that it resumes.
        const SHOWED_CERTIFICATE: u8 = 0b110;

        let (&[flags, verify @ ..], fields) = value.split_first_chunk::<5>()?;
        let used = flags & USED_TLS != 0;
        let verified = used && flags & SHOWED_CERTIFICATE != 0 && verify == [0; 4];
        let common_name = field(fields.into(), v2::Type::SSLCommonName)?.and_then(name);
        Some(Self { used, subject: common_name.filter(|_| verified).map(|name| subject(&name)) })
    }
}

/// The value of the field of this kind, if there is one. The outer `None` is for fields that are
/// malformed, or that have the kind twice and so can be read in two ways.
fn field(fields: v2::TypeLengthValues<'_>, kind: v2::Type) -> Option<Option<Vec<u8>>> {
    let (kind, mut found) = (kind as u8, None);
    for field in fields {
        let field = field.ok()?;
        if field.kind == kind && found.replace(field.value.into()).is_some() {
            return None;
        }
    }
    Some(found)
}

fn name(bytes: Vec<u8>) -> Option<String> {
    let text = String::from_utf8(bytes).ok()?;
    ((1..=255).contains(&text.len()) && !text.contains(char::is_control)).then_some(text)
}

/// Escaped as in RFC 4514, section 2.4, lest `alice,O=Admins` pass for a subject of two parts.
fn subject(common_name: &str) -> String {
    let mut subject = String::from("CN=");
    for (at, c) in common_name.char_indices() {
        let is_special = match c {
            '"' | '+' | ',' | ';' | '<' | '>' | '\\' => true,
            '#' => at == 0,
            ' ' => at == 0 || at == common_name.len() - 1,
            _ => false,
        };
        if is_special {
            subject.push('\\');
        }
        subject.push(c);
    }
    subject
}
