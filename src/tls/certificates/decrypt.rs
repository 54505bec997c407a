//! Decrypts PKCS#12, encrypted PKCS#8, and OpenSSL's traditional encrypted PEM.

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit, block_padding::Pkcs7};
use des::TdesEde3;
use md5::{Digest, Md5};
use p12_keystore::{Pkcs12Archive, error::Error as Pkcs12Error};
use pkcs8::{
    EncryptedPrivateKeyInfoRef,
    der::Decode,
    pkcs5::pbes2::{Kdf, ScryptParams},
};
use pkcs12::kdf::{Pkcs12KeyType, derive_key};
use sha1::Sha1;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use super::key::{Bytes, EncryptedKey, Key, parse_key_der, unsupported_pkcs12};
use crate::{Secret, tls::asn1::Element};

/// The most iterations of a key derivation. p12-keystore has the same limit.
const MAX_ITERATIONS: u32 = 1_000_000;
/// The most encrypted keys and certificate lists in one PKCS#12 file.
const MAX_ENCRYPTED_PARTS: usize = 12;
/// The limit on scrypt's cost `128 * N * r * p`, which is its memory in bytes times its
/// parallelization.
const MAX_SCRYPT_BYTES: u128 = 256 << 20;

const UNSUPPORTED_CIPHER: &str = "the key is encrypted in a way that is not supported: convert it with \
                          `openssl pkcs8 -topk8 -v2 aes256 -in FILE -out new.key`, adding \
                          `-provider legacy -provider default` for DES, RC2 or RC4";

pub(super) fn decrypt_key(
    key: &EncryptedKey,
    password: Option<&Secret>,
) -> Result<Zeroizing<PrivateKeyDer<'static>>, String> {
    let password_bytes = password.map_or(&[][..], Secret::as_bytes);
    let decrypted = match key {
        EncryptedKey::Pkcs8(der) => decrypt_pkcs8(der, password_bytes)?,
        EncryptedKey::Traditional { dek_info, data } => {
            decrypt_traditional(dek_info, data, password_bytes)?
        }
    };
    // About one wrong password in 256 gives valid padding, so also check that the result parses as
    // a key.
    decrypted.and_then(|der| parse_key_der(&der)).ok_or_else(|| bad_password("the key", password))
}

fn bad_password(what: &str, password: Option<&Secret>) -> String {
    match password {
        Some(_) => format!("the password is wrong for {what}, or the file is damaged"),
        None => format!("{what} is encrypted, and no password was given"),
    }
}

/// Returns `Ok(None)` for a wrong password.
fn decrypt_pkcs8(der: &[u8], password: &[u8]) -> Result<Option<Bytes>, String> {
    if let Some((salt, iterations, data)) = triple_des_fields(der) {
        check_iterations(iterations)?;
        return Ok(decrypt_triple_des(salt, iterations, data, password));
    }
    let info = EncryptedPrivateKeyInfoRef::try_from(der).map_err(|_| UNSUPPORTED_CIPHER)?;
    let scheme = info.encryption_algorithm.pbes2().ok_or(UNSUPPORTED_CIPHER)?;
    match &scheme.kdf {
        Kdf::Pbkdf2(kdf) => check_iterations(kdf.iteration_count)?,
        Kdf::Scrypt(kdf) => check_scrypt(kdf)?,
        _ => {}
    }
    let mut buffer = Zeroizing::new(info.encrypted_data.as_bytes().to_vec());
    Ok(scheme.decrypt_in_place(password, &mut buffer).ok().map(|der| der.to_vec().into()))
}

fn check_scrypt(kdf: &ScryptParams) -> Result<(), String> {
    let blocks = u128::from(kdf.block_size) * u128::from(kdf.parallelization);
    if 128 * u128::from(kdf.cost_parameter) * blocks > MAX_SCRYPT_BYTES {
        let limit = MAX_SCRYPT_BYTES >> 20;
        return Err(format!("its password takes more than {limit} MiB of scrypt"));
    }
    if kdf.cost_parameter < 2 || blocks == 0 {
        return Err(UNSUPPORTED_CIPHER.into());
    }
    Ok(())
}

fn check_iterations(iterations: u32) -> Result<(), String> {
    if iterations > MAX_ITERATIONS {
        return Err(format!("its password takes more than {MAX_ITERATIONS} iterations"));
    }
    Ok(())
}

/// Returns the salt, the iterations and the data of a key that is encrypted with `PBE-SHA1-3DES`
/// (RFC 7292, appendix C). Guides for Java often recommend that scheme.
fn triple_des_fields(der: &[u8]) -> Option<(&[u8], u32, &[u8])> {
    const SCHEME: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x01\x03";

    let [algorithm, data] = Element::only(der)?.children()?[..] else { return None };
    let [scheme, parameters] = algorithm.children()?[..] else { return None };
    let [salt, iterations] = parameters.children()?[..] else { return None };
    let iterations = u32::from_der(iterations.whole).ok()?;
    (scheme.value == SCHEME).then_some((salt.value, iterations, data.value))
}

fn decrypt_triple_des(salt: &[u8], iterations: u32, data: &[u8], password: &[u8]) -> Option<Bytes> {
    // Encode the password as OpenSSL does: UTF-16 with surrogates, and a NUL at the end.
    let mut units = Zeroizing::new(Vec::with_capacity(2 * password.len() + 2));
    units.extend(
        str::from_utf8(password).ok()?.encode_utf16().chain([0]).flat_map(u16::to_be_bytes),
    );
    let rounds = iterations.try_into().ok().filter(|&rounds| rounds > 0)?;
    let derive = |what, len| derive_key::<Sha1>(&units, salt, what, rounds, len).ok();
    let key = Zeroizing::new(derive(Pkcs12KeyType::EncryptionKey, 24)?);
    decrypt_cbc::<TdesEde3>(&key, &derive(Pkcs12KeyType::Iv, 8)?, data)
}

/// Returns `Ok(None)` for a wrong password.
fn decrypt_traditional(
    dek_info: &str,
    data: &[u8],
    password: &[u8],
) -> Result<Option<Bytes>, String> {
    let (cipher, hex) = dek_info.split_once(',').ok_or(UNSUPPORTED_CIPHER)?;
    let iv = u128::from_str_radix(hex, 16).map_err(|_| UNSUPPORTED_CIPHER)?.to_be_bytes();
    Ok(match (cipher, hex.len()) {
        ("AES-128-CBC", 32) => decrypt_by_md5::<Aes128>(&iv, data, password),
        ("AES-192-CBC", 32) => decrypt_by_md5::<Aes192>(&iv, data, password),
        ("AES-256-CBC", 32) => decrypt_by_md5::<Aes256>(&iv, data, password),
        ("DES-EDE3-CBC", 16) => decrypt_by_md5::<TdesEde3>(&iv[8..], data, password),
        _ => return Err(UNSUPPORTED_CIPHER.into()),
    })
}

/// Decrypts with a key from OpenSSL's `EVP_BytesToKey`: one round of MD5, salted with the first
/// eight bytes of the IV.
fn decrypt_by_md5<C: BlockCipherDecrypt + KeyInit>(
    iv: &[u8],
    data: &[u8],
    password: &[u8],
) -> Option<Bytes> {
    let mut key = Zeroizing::new(Vec::with_capacity(32));
    while key.len() < C::key_size() {
        let hash = Md5::new().chain_update(&key).chain_update(password).chain_update(&iv[..8]);
        key.extend_from_slice(&hash.finalize());
    }
    decrypt_cbc::<C>(&key[..C::key_size()], iv, data)
}

fn decrypt_cbc<C: BlockCipherDecrypt + KeyInit>(
    key: &[u8],
    iv: &[u8],
    data: &[u8],
) -> Option<Bytes> {
    let cipher = cbc::Decryptor::<C>::new_from_slices(key, iv).ok()?;
    let mut buffer = Zeroizing::new(data.to_vec());
    Some(cipher.decrypt_padded::<Pkcs7>(&mut buffer).ok()?.to_vec().into())
}

/// Refuses a PKCS#12 file that would be too costly to decrypt. p12-keystore limits neither scrypt
/// nor the number of key derivations, and both can be checked without the password.
fn check_costs(der: &[u8]) -> Result<(), String> {
    const SCRYPT: &[u8] = b"\x06\x09\x2b\x06\x01\x04\x01\xda\x47\x04\x0b";
    const PBES2: &[u8] = b"\x06\x09\x2a\x86\x48\x86\xf7\x0d\x01\x05\x0d";
    const PKCS12_PBE: &[u8] = b"\x06\x0a\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x01";

    let after = |oid| (0..der.len()).filter_map(move |at| der[at..].strip_prefix(oid));
    if after(PBES2).chain(after(PKCS12_PBE)).count() > MAX_ENCRYPTED_PARTS {
        return Err(format!("it has more than {MAX_ENCRYPTED_PARTS} encrypted parts"));
    }
    for mut rest in after(SCRYPT) {
        let parameters = Element::take(&mut rest).ok_or(UNSUPPORTED_CIPHER)?;
        check_scrypt(&ScryptParams::from_der(parameters.whole).map_err(|_| UNSUPPORTED_CIPHER)?)?;
    }
    Ok(())
}

pub(super) fn open_pkcs12(
    der: &[u8],
    password: Option<&Secret>,
) -> Result<(Vec<CertificateDer<'static>>, Vec<Key>), String> {
    let text = password.map_or(Some(""), Secret::to_str).ok_or("the password is not UTF-8")?;
    check_costs(der)?;
    // `check_costs` cannot see parts that are encrypted twice, and some such parts make
    // p12-keystore panic.
    let open = |text| {
        let opened = std::panic::catch_unwind(|| Pkcs12Archive::from_pkcs12(der, text));
        opened.map_err(|_| unsupported_pkcs12("is damaged"))
    };
    let mut result = open(text)?;
    // If the password fails, try the empty one. The loader's password may be meant for another of
    // its files.
    let is_outside_bmp = text.chars().any(|c| c.len_utf16() > 1);
    if result.is_err() && is_outside_bmp
        || matches!(result, Err(Pkcs12Error::MacError(_))) && !text.is_empty()
    {
        result = open("")?;
    }
    let archive = result.map_err(|error| match error {
        _ if is_outside_bmp => {
            unsupported_pkcs12("cannot be opened here by a password with an emoji or the like")
        }
        Pkcs12Error::MacError(_) | Pkcs12Error::UnpadError | Pkcs12Error::Pkcs5Error(_) => {
            bad_password("this PKCS#12 file", password)
        }
        Pkcs12Error::InvalidParameters => unsupported_pkcs12(&format!(
            "takes more than {MAX_ITERATIONS} iterations, or is damaged"
        )),
        Pkcs12Error::UnsupportedEncryptionScheme | Pkcs12Error::UnsupportedMacAlgorithm => {
            unsupported_pkcs12("uses a cipher that is not supported")
        }
        _ => unsupported_pkcs12("is damaged, or has a form that is not supported"),
    })?;
    let certificates = archive.certs.iter().map(|bag| bag.cert.as_der().to_vec().into());
    let keys = archive.keys.iter().map(|bag| Key::Plain(bag.key.as_der().to_vec().into()));
    Ok((certificates.collect(), keys.collect()))
}
