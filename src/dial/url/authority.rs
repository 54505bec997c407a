//! Parses `USER:PASSWORD@HOST:PORT`, for a broker or a proxy.
//!
//! The `url` crate is not used for this. It would leave copies of the password, could mistake part
//! of the password for a host or port, and reads 010 in an IP address as octal.

use std::net::{Ipv4Addr, Ipv6Addr};

use percent_encoding::percent_decode_str;

use super::Reason;
use crate::Secret;

const NO_HOST: &str = "the host is not a name or an address";
pub(in crate::dial) const STRAY_AT: &str =
    "`/`, `?` or `#` comes before an `@`: percent-encode them as %2F, %3F, %23 and %40";

/// Splits `authority` into the user, the password, and the text after the `@`.
pub(in crate::dial) fn split_userinfo(
    authority: &str,
) -> Result<(String, Option<Secret>, &str), Reason> {
    let (userinfo, host_port) = authority.rsplit_once('@').unwrap_or(("", authority));
    if seems_a_list(userinfo) {
        return Err("it seems to hold two logins: write failover:(amqp://u:p@a,amqp://u:p@b), or \
                    percent-encode `@` and `,` in the password as %40 and %2C"
            .into());
    }
    let (user, password) = match userinfo.split_once(':') {
        Some((user, password)) => (user, Some(decode_secret(password))),
        None => (userinfo, None),
    };
    Ok((decode(user, "the user name")?, password, host_port))
}

/// Whether the text before the last `@` looks like two addresses in a list, such as `u:p@a,u:p`.
fn seems_a_list(userinfo: &str) -> bool {
    const SEPARATORS: [char; 3] = [',', ';', ' '];

    let (user, password) = userinfo.split_once(':').unwrap_or((userinfo, ""));
    let has_host =
        |part: &str| part.split_once('@').is_some_and(|(_, rest)| rest.contains(SEPARATORS));
    let after_port = password.trim_start_matches(|c: char| c.is_ascii_digit());
    let has_port = after_port.len() < password.len()
        && after_port.starts_with(SEPARATORS)
        && (user.contains('@') || after_port.contains(':'));
    has_host(user) || has_host(password) || has_port
}

pub(in crate::dial) fn host_and_port(
    host_port: &str,
    default: u16,
) -> Result<(String, u16), Reason> {
    let name_ends = match host_port.find(']') {
        Some(bracket) => bracket + 1,
        None if host_port.starts_with('[') => host_port.len(),
        None => host_port.find(':').unwrap_or(host_port.len()),
    };
    let (name, port) = host_port.split_at(name_ends);
    let digits = port.strip_prefix(':').filter(|port| port.bytes().all(|b| b.is_ascii_digit()));
    let port = match digits.map(str::parse) {
        _ if matches!(port, "" | ":") => default,
        Some(Ok(port @ 1..)) => port,
        _ if seems_ipv6(host_port) => {
            return Err("an IPv6 address needs brackets, as in [::1]".into());
        }
        _ => return Err("the port is not a number from 1 to 65535".into()),
    };
    Ok((host(name)?, port))
}

/// Whether the text looks like an IPv6 address without brackets, perhaps with a zone or a port.
fn seems_ipv6(host_port: &str) -> bool {
    let address = host_port.split('%').next().unwrap_or(host_port);
    let without_port = address.rsplit_once(':').map_or(address, |(address, _)| address);
    [address, without_port].iter().any(|it| it.parse::<Ipv6Addr>().is_ok())
}

/// Validates a host. Returns a name in its ASCII form, or an IP address without brackets.
pub(in crate::dial) fn host(name: &str) -> Result<String, Reason> {
    if name.parse::<Ipv6Addr>().is_ok() {
        return Ok(name.into());
    }
    if let Some(rest) = name.strip_prefix('[') {
        let inside = rest.strip_suffix(']').unwrap_or_default();
        return inside
            .parse::<Ipv6Addr>()
            .map(|address| address.to_string())
            .map_err(|_| format!("{NO_HOST} (invalid IPv6 address)"));
    }
    let name = decode(name, "the host")?;
    let name = if name.is_ascii() { name.to_ascii_lowercase() } else { to_ascii(&name)? };
    let is_allowed = |c: char| c.is_ascii_graphic() && !r"#%&,/:;<=>?@[\]^|".contains(c);
    if name.is_empty() {
        return Err(format!("{NO_HOST} (empty host)"));
    }
    if name.len() > 255 || !name.chars().all(is_allowed) {
        return Err(NO_HOST.into());
    }
    let bare = name.strip_suffix('.').unwrap_or(&name);
    if !ends_in_a_number(bare) {
        return Ok(name);
    }
    bare.parse::<Ipv4Addr>().map(|address| address.to_string()).map_err(|_| {
        "the host is a number that resolvers read in different ways: write four parts with no \
         leading zeros, and a port after a host and `:`"
            .into()
    })
}

/// Whether the last label of `name` is a number. The C library reads such a name as an IPv4
/// address, possibly in octal or hexadecimal.
fn ends_in_a_number(name: &str) -> bool {
    let last = name.rsplit('.').next().unwrap_or(name);
    match last.strip_prefix("0x") {
        Some(digits) => digits.bytes().all(|byte| byte.is_ascii_hexdigit()),
        None => !last.is_empty() && last.bytes().all(|byte| byte.is_ascii_digit()),
    }
}

#[cfg(feature = "dial-no-provider")]
fn to_ascii(name: &str) -> Result<String, Reason> {
    match url::Host::parse(name) {
        Ok(url::Host::Domain(name)) => Ok(name),
        _ => Err(NO_HOST.into()),
    }
}

#[cfg(not(feature = "dial-no-provider"))]
fn to_ascii(_: &str) -> Result<String, Reason> {
    Err("the host is not ASCII: write it in Punycode (xn--), or add the feature `dial`".into())
}

pub(in crate::dial) fn join(host: &str, port: u16) -> String {
    if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
}

pub(super) fn decode(text: &str, what: &str) -> Result<String, Reason> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded.map_err(|_| format!("{what} is not UTF-8"))?.into())
}

pub(super) fn decode_secret(text: &str) -> Secret {
    // Allocate the full size at once, since a buffer that grows leaves a copy of the secret behind.
    let mut decoded = Vec::with_capacity(text.len());
    decoded.extend(percent_decode_str(text));
    decoded.into()
}
