//! Reads the dates of a JWT: <https://www.rfc-editor.org/rfc/rfc7519#section-4.1.4>
//!
//! The token is not verified. The two claims are parsed by hand, so that the crate without features
//! needs no JSON dependency.

use std::time::{Duration, SystemTime};

use zeroize::Zeroizing;

const MAX_BYTES: usize = 1 << 20;

pub(super) struct Jwt<'a> {
    header: &'a [u8],
    signature: &'a [u8],
    pub(super) issued: Option<SystemTime>,
    pub(super) expiry: Option<SystemTime>,
}

impl<'a> Jwt<'a> {
    pub(super) fn parse(token: &'a [u8]) -> Option<Self> {
        let parts: Vec<_> = token.splitn(4, |&byte| byte == b'.').collect();
        let [header, claims, signature] = parts[..] else { return None };
        if token.len() > MAX_BYTES || !base64url(header)?.trim_ascii_start().starts_with(b"{") {
            return None;
        }
        let claims = base64url(claims)?;
        let claims = str::from_utf8(&claims).ok()?;
        Some(Self { header, signature, issued: date(claims, "iat"), expiry: date(claims, "exp") })
    }

    /// Whether `next` looks like the first part of a token such as this one, as when it was read
    /// from a file that is still being written.
    pub(super) fn is_truncated_successor(&self, next: &[u8]) -> bool {
        // Every JWT begins with `{"` and a letter, which is this in Base64.
        const START: &[u8] = b"eyJ";

        let parts: Vec<_> = next.splitn(4, |&byte| byte == b'.').collect();
        match parts[..] {
            // The same header means the same signing key, and so a signature of the same length.
            [header, _, signature] if header == self.header => {
                signature.len() < self.signature.len()
            }
            [_] | [_, _] | [_, _, b""] => next.starts_with(START) || START.starts_with(next),
            _ => false,
        }
    }
}

fn date(claims: &str, name: &str) -> Option<SystemTime> {
    let seconds = member(claims, name)?.split([',', '}']).next()?.trim().parse().ok()?;
    SystemTime::UNIX_EPOCH.checked_add(Duration::try_from_secs_f64(seconds).ok()?)
}

/// Returns the text after `"name":` in a JSON object. Nested objects are not searched.
fn member<'a>(object: &'a str, name: &str) -> Option<&'a str> {
    let (mut depth, mut chars) = (0, object.char_indices());
    while let Some((start, c)) = chars.next() {
        match c {
            '{' | '[' => depth += 1,
            '}' | ']' => depth -= 1,
            '"' => {
                let end = end_of_string(&mut chars)?;
                if depth == 1
                    && &object[start + 1..end] == name
                    && let Some(value) = object[end + 1..].trim_start().strip_prefix(':')
                {
                    return Some(value);
                }
            }
            _ => {}
        }
    }
    None
}

fn end_of_string(chars: &mut impl Iterator<Item = (usize, char)>) -> Option<usize> {
    loop {
        match chars.next()? {
            (at, '"') => return Some(at),
            (_, '\\') => drop(chars.next()),
            _ => {}
        }
    }
}

fn base64url(text: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";

    let mut bytes = Zeroizing::new(Vec::with_capacity(text.len()));
    let (mut bits, mut count) = (0_usize, 0);
    for digit in text.iter().take_while(|&&digit| digit != b'=') {
        bits = bits << 6 | DIGITS.iter().position(|known| known == digit)?;
        count += 6;
        if count >= 8 {
            count -= 8;
            bytes.push((bits >> count) as u8);
        }
    }
    Some(bytes)
}
