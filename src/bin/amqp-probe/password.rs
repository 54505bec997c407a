//! Password files, as people save them.

use std::{fs::File, io::Read, path::Path};

use amqp_sasl::Secret;
use zeroize::Zeroizing;

use crate::{failure::Failure, report::Report};

/// Room for the largest of tokens.
const MAX_BYTES: usize = 1 << 20;

/// The file's one line. Spaces are kept: they can be part of a password.
pub fn read(path: &Path, report: &Report) -> Result<Secret, Failure> {
    let name = path.display();
    let password = parse(path).map_err(|reason| Failure::usage(format!("{name}: {reason}")))?;
    if password.to_str().is_some_and(|text| text != text.trim()) {
        report.note(format!("{name}: the password begins or ends with white space, which counts"));
    }
    Ok(password)
}

fn parse(path: &Path) -> Result<Secret, String> {
    let mut bytes = Zeroizing::new(Vec::with_capacity(64 << 10));
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| error.to_string())?;
    if bytes.len() > MAX_BYTES {
        return Err("it is larger than 1 MiB".into());
    }
    let text = decode(&bytes).filter(|text| !text.contains('\0'));
    let text = text.ok_or("the password is not UTF-8 text: save the file as UTF-8")?;
    let mut lines: Vec<_> = text.trim_start_matches('\u{feff}').split(['\r', '\n']).collect();
    lines.retain(|line| !line.is_empty());
    if lines.len() > 1 {
        lines.retain(|line| !line.trim().is_empty());
    }
    match lines[..] {
        [line] => Ok(line.into()),
        [] => Err("it is empty".into()),
        _ => Err("it must hold the password alone, on one line".into()),
    }
}

/// UTF-8, or UTF-16 if a byte-order mark says so.
fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return Some(str::from_utf8(bytes).ok()?.to_owned().into()),
    };
    let (pairs, []) = bytes.as_chunks() else { return None };
    let mut text = Zeroizing::new(String::with_capacity(2 * bytes.len()));
    for c in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(c.ok()?);
    }
    Some(text)
}
