//! The PROXY protocol, versions 1 and 2:
//! <https://www.haproxy.org/download/3.0/doc/proxy-protocol.txt>

use std::{borrow::Cow, collections::BTreeMap, net::SocketAddr};

use ppp::{v1, v2};

const V1_START: &[u8] = b"PROXY ";
const V1_SHORTEST: usize = 15;
const V1_LONGEST: usize = 107;
const V2_FIXED: usize = 16;
const V2_LONGEST: usize = 4096;

const ABSENT: &str = "a trusted balancer must begin with a PROXY header, and this one did not";
const TOO_LONG: &str = "the PROXY header is too long: the limit is 107 bytes, or 4096 in version 2";
const MALFORMED: &str = "the PROXY header is malformed";

/// The contents of a PROXY header.
#[derive(Debug, Default)]
pub(super) struct ProxyHeader {
    /// The command is `LOCAL`: the connection is the balancer's own, such as a health check.
    pub(super) local: bool,
    pub(super) client: Option<SocketAddr>,
    pub(super) server_name: Option<String>,
    pub(super) tls: Option<Tls>,
}

/// The contents of a PROXY header's SSL field.
#[derive(Debug)]
pub(super) struct Tls {
    /// The client uses TLS, and the balancer has ended it.
    pub(super) used: bool,
    /// The subject of a client certificate that the balancer has verified.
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
        // After `UNKNOWN`, the specification says to ignore the rest of the line.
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
        /// The length of the address block for each family: none, IPv4, IPv6 and Unix.
        const ADDRESS_BYTES: [usize; 4] = [0, 12, 36, 216];

        let (&[.., command, family, _, _], rest) = bytes.split_first_chunk::<V2_FIXED>()?;
        let mut this = Self { local: command == COMMAND_LOCAL, ..Self::default() };
        if !this.local {
            this.client = match v2::Header::try_from(bytes).ok()?.addresses {
                v2::Addresses::IPv4(ends) => Some((ends.source_address, ends.source_port).into()),
                v2::Addresses::IPv6(ends) => Some((ends.source_address, ends.source_port).into()),
                v2::Addresses::Unix(_) | v2::Addresses::Unspecified => None,
            };
        }
        // Read the fields for every family, because HAProxy sends an SSL field even if it has no
        // address to give.
        let addresses = ADDRESS_BYTES.get(usize::from(family >> 4));
        let Some(rest) = addresses.and_then(|&len| rest.get(len..)) else { return Some(this) };
        // With `LOCAL`, the rest of the header may hold anything (section 2.2), so malformed fields
        // are no error.
        let Some(fields) = fields(rest) else { return this.local.then_some(this) };
        this.server_name = fields.get(&(v2::Type::Authority as u8)).and_then(|value| name(value));
        if let Some(value) = fields.get(&(v2::Type::SSL as u8)) {
            this.tls = Some(Tls::parse(value)?);
        }
        Some(this)
    }
}

impl Tls {
    /// Parses the SSL field (section 2.2.6).
    fn parse(value: &[u8]) -> Option<Self> {
        const USED_TLS: u8 = 0b001;
        /// The client showed a certificate on this connection, or in the session that it resumed.
        const SHOWED_CERTIFICATE: u8 = 0b110;

        let (&[flags, verify @ ..], rest) = value.split_first_chunk::<5>()?;
        let used = flags & USED_TLS != 0;
        let verified = used && flags & SHOWED_CERTIFICATE != 0 && verify == [0; 4];
        let common_name = fields(rest)?.remove(&(v2::Type::SSLCommonName as u8));
        let common_name = common_name.filter(|_| verified).and_then(|value| name(&value));
        Some(Self { used, subject: common_name.map(|name| subject(&name)) })
    }
}

/// Returns the fields by their kind. Returns `None` if a field is malformed, or if a field that we
/// use comes twice, since the header would then be ambiguous.
fn fields(bytes: &[u8]) -> Option<BTreeMap<u8, Cow<'_, [u8]>>> {
    const READ: [u8; 3] =
        [v2::Type::Authority as u8, v2::Type::SSL as u8, v2::Type::SSLCommonName as u8];

    let mut fields = BTreeMap::new();
    for field in v2::TypeLengthValues::from(bytes) {
        let field = field.ok()?;
        if READ.contains(&field.kind) && fields.insert(field.kind, field.value).is_some() {
            return None;
        }
    }
    Some(fields)
}

fn name(bytes: &[u8]) -> Option<String> {
    let text = str::from_utf8(bytes).ok()?;
    ((1..=255).contains(&text.len()) && !text.contains(char::is_control)).then(|| text.into())
}

/// Formats a common name as a subject. It is escaped as in RFC 4514, section 2.4, so that
/// `alice,O=Admins` cannot pose as a subject with two parts.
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
