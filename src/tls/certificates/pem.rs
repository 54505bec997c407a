//! Reads PEM (RFC 7468), including PEM that an editor, a console or an environment variable has
//! mangled.
//!
//! It is safe to skip stray characters: DER states its own length, so real damage is still
//! detected.

use base64::{
    Engine, alphabet,
    engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig},
};
use zeroize::Zeroizing;

pub(super) const DAMAGED: &str = "a PEM block in it is damaged or cut short: copy it again";
const STRAY: &str = "it has a PEM block whose `-----BEGIN` line is missing or damaged";

pub(super) struct Block<'a> {
    /// The label without spaces, such as `RSAPRIVATEKEY`.
    pub(super) label: String,
    /// The cipher and IV of OpenSSL's traditional encryption, as in `AES-128-CBC,0F3A...`.
    pub(super) dek_info: Option<&'a str>,
    pub(super) base64: &'a str,
}

/// Returns the ASCII characters in `bytes`, without comment lines. A literal backslash followed by
/// `n` or `r` becomes a line break.
///
/// PEM is all ASCII, so dropping other bytes also handles byte-order marks, UTF-16, UTF-32 and
/// no-break spaces.
pub(super) fn text(bytes: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(bytes.len()));
    let (mut line_is_blank, mut in_comment) = (true, false);
    let mut chars = bytes
        .iter()
        .filter(|byte| matches!(byte, 1..0x80))
        .map(|&byte| char::from(byte))
        .peekable();
    while let Some(c) = chars.next() {
        let escape = if c == '\\' { chars.next_if(|c| matches!(c, 'n' | 'r' | 't')) } else { None };
        if matches!(c, '\n' | '\r') || matches!(escape, Some('n' | 'r')) {
            (line_is_blank, in_comment) = (true, false);
            text.push('\n');
        } else if c <= ' ' || escape.is_some() {
            text.push(' ');
        } else {
            in_comment |= line_is_blank && c == '#';
            line_is_blank = false;
            if !in_comment {
                text.push(c);
            }
        }
    }
    text
}

/// Returns the PEM blocks in `text`. Text between the blocks is skipped, unless it looks like part
/// of a damaged block.
pub(super) fn blocks(mut text: &str) -> Result<Vec<Block<'_>>, &'static str> {
    let mut blocks = Vec::new();
    while let Some((before, rest)) = text.split_once("--BEGIN") {
        check_between(before)?;
        let (label, rest) = split_label(rest)?;
        let (body, rest) = rest.split_once("--END").ok_or(DAMAGED)?;
        let (end_label, rest) = split_label(rest)?;
        if label != end_label || body.contains("--BEGIN") {
            return Err(DAMAGED);
        }
        let body = body.trim_matches('-');
        let (dek_info, base64) = match body.split_once("DEK-Info:") {
            Some((_, rest)) => {
                let (info, rest) = rest.trim_start().split_once([' ', '\n']).ok_or(DAMAGED)?;
                (Some(info), rest)
            }
            None => (None, body),
        };
        blocks.push(Block { label, dek_info, base64 });
        text = rest;
    }
    if !blocks.is_empty() || text.contains("END ") {
        check_between(text)?;
    }
    Ok(blocks)
}

fn split_label(text: &str) -> Result<(String, &str), &'static str> {
    let (label, rest) = text.split_once("--").ok_or(DAMAGED)?;
    Ok((label.split_whitespace().collect(), rest))
}

fn check_between(text: &str) -> Result<(), &'static str> {
    // The Base64 of a certificate or key begins with `MI`.
    let is_body = |word: &str| word.starts_with("MI") && word.len() >= 60;
    let mut words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '+' && c != '/');
    if words.any(is_body) || text.contains("--END CERTIFICATE") {
        return Err(STRAY);
    }
    Ok(())
}

/// Decodes Base64, and ignores white space and quoting characters.
pub(super) fn decode(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    const BASE64: GeneralPurpose = GeneralPurpose::new(
        &alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let mut digits = Zeroizing::new(Vec::with_capacity(text.len()));
    digits.extend(text.bytes().filter(|byte| !b" \n\\\"',>".contains(byte)));
    let mut bytes = Zeroizing::new(Vec::new());
    BASE64.decode_vec(&digits, &mut bytes).ok()?;
    Some(bytes)
}
