//! Reads a password file, in the encodings and line endings that editors produce.

use std::{
    fs::File,
    io::Read,
    path::{Path, PathBuf},
};

use zeroize::Zeroizing;

use super::BoxError;
use crate::{Secret, file_reader::FileReader};

/// The largest file that is read, which is far more than any token needs.
const MAX_BYTES: usize = 1 << 20;

pub(super) struct SecretFile {
    path: PathBuf,
    reader: FileReader<Result<Secret, String>>,
}

impl SecretFile {
    pub(super) fn new(path: PathBuf) -> Self {
        Self { path, reader: FileReader::default() }
    }

    pub(super) async fn read(&self) -> Result<Secret, BoxError> {
        let path = self.path.clone();
        let read = move || read(&path).map_err(|reason| format!("{}: {reason}", name(&path)));
        Ok(self.reader.run(read).await??)
    }
}

/// Returns the path for an error message, if it looks like a real path. The user may have passed
/// the secret itself by mistake, and that must not reach a log.
fn name(path: &Path) -> String {
    let mut folders = path.ancestors().skip(1).filter(|folder| folder.file_name().is_some());
    if path.exists() || path.starts_with(".") || folders.any(Path::is_dir) {
        return path.display().to_string();
    }
    "the secret's file".into()
}

fn read(path: &Path) -> Result<Secret, String> {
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

/// Decodes UTF-8, or UTF-16 if the file begins with a byte-order mark.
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
