//! PEM and password files, as people save them.

use std::{fs, path::Path};

use amqp_sasl::{
    Secret,
    tls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
};
use zeroize::Zeroizing;

use crate::failure::Failure;

fn bad(path: &Path, reason: impl std::fmt::Display) -> Failure {
    Failure::usage(format!("{}: {reason}", path.display()))
}

/// The file's contents, less a byte-order mark, and in UTF-8 if that said UTF-16.
fn read(path: &Path) -> Result<Zeroizing<Vec<u8>>, Failure> {
    let bytes = Zeroizing::new(fs::read(path).map_err(|error| bad(path, error))?);
    let utf16 = |bytes: &[u8], unit: fn([u8; 2]) -> u16| {
        let units =
            Zeroizing::new(bytes.as_chunks().0.iter().copied().map(unit).collect::<Vec<_>>());
        String::from_utf16(&units).map(Vec::from).map_err(|_| bad(path, "it is not valid UTF-16"))
    };
    Ok(Zeroizing::new(match &bytes[..] {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => rest.into(),
    }))
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|byte| matches!(byte, b'\r' | b'\n')).filter(|line| !line.is_empty())
}

/// Spaces are kept: they can be part of a password.
pub fn password(path: &Path) -> Result<Secret, Failure> {
    match lines(&read(path)?).collect::<Vec<_>>()[..] {
        [line] if str::from_utf8(line).is_ok() && !line.contains(&0) => Ok(line.into()),
        [_] => Err(bad(path, "the password is not UTF-8 text: save the file as UTF-8")),
        _ => Err(bad(path, "it must hold the password alone, on one line")),
    }
}

/// With no indent, and none of the marks that joining files leaves at the start of a line.
fn pem(path: &Path) -> Result<Zeroizing<Vec<u8>>, Failure> {
    let text = read(path)?;
    let lines = lines(&text)
        .map(|line| line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii());
    Ok(Zeroizing::new(lines.collect::<Vec<_>>().join(&b'\n')))
}

pub fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, Failure> {
    // The parser's own errors can quote a line, and the file may hold a key.
    match CertificateDer::pem_slice_iter(&pem(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        Ok(_) => Err(bad(path, "it holds no PEM certificate (`BEGIN CERTIFICATE`)")),
        Err(_) => Err(bad(path, "a PEM block in it is damaged")),
    }
}

pub fn key(path: &Path) -> Result<PrivateKeyDer<'static>, Failure> {
    let pem = pem(path)?;
    if pem.windows(9).any(|word| word == b"ENCRYPTED") {
        return Err(bad(path, "the key is encrypted: decrypt it with `openssl pkey`"));
    }
    PrivateKeyDer::from_pem_slice(&pem)
        .map_err(|_| bad(path, "it holds no readable PEM private key: name one with --key"))
}
