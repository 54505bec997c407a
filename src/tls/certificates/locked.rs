//! What needs a password: PKCS#12, encrypted PKCS#8, and OpenSSL's traditional PEM.

use aes::{Aes128, Aes192, Aes256};
use cbc::cipher::{BlockCipherDecrypt, BlockModeDecrypt, KeyInit, KeyIvInit, block_padding::Pkcs7};
use des::TdesEde3;
use md5::{Digest, Md5};
use p12_keystore::{Pkcs12Archive, error::Error as Pkcs12Error};
use pkcs8::{EncryptedPrivateKeyInfoRef, der::Decode, pkcs5::pbes2::Kdf};
use pkcs12::kdf::{Pkcs12KeyType, derive_key_utf8};
use sha1::Sha1;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use crate::Secret;
use crate::tls::asn1::{Element, INTEGER, OCTETS, SEQUENCE};

/// The same as p12-keystore allows.
const MAX_ITERATIONS: u32 = 1_000_000;
/// Of scrypt's memory times its passes.
const MAX_SCRYPT_BYTES: u128 = 256 << 20;

const ODD_CIPHER: &str = "the key is encrypted in a way that is not supported: convert it with \
                          `openssl pkcs8 -topk8 -v2 aes256 -in FILE -out new.key`, adding \
                          `-provider legacy -provider default` for DES, RC2 or RC4";

type Bytes = Zeroizing<Vec<u8>>;

/// A private key as it was found.
pub(super) enum Key {
    Plain(Bytes),
    Pkcs8(Vec<u8>),
    Traditional { dek_info: String, data: Bytes },
}

impl Key {
    pub(super) fn open(
        &self,
        password: Option<&Secret>,
    ) -> Result<Zeroizing<PrivateKeyDer<'static>>, String> {
        let attempt = password.map_or(&[][..], Secret::as_bytes);
        let decrypted = match self {
            Self::Plain(der) => return Ok(typed(der).ok_or("the private key is damaged")?),
            Self::Pkcs8(der) => decrypt_pkcs8(der, attempt)?,
            Self::Traditional { dek_info, data } => decrypt_traditional(dek_info, data, attempt)?,
        };
        // One wrong password in 256 leaves good padding, but hardly a key.
        decrypted.and_then(|der| typed(&der)).ok_or_else(|| bad_password("the key", password))
    }
}

fn typed(der: &[u8]) -> Option<Zeroizing<PrivateKeyDer<'static>>> {
    let fields = Element::only(der)?.children()?;
    let key = match (fields.first()?.tag, fields.get(1)?.tag) {
        (INTEGER, SEQUENCE) => PrivateKeyDer::Pkcs8(der.to_vec().into()),
        (INTEGER, INTEGER) => PrivateKeyDer::Pkcs1(der.to_vec().into()),
        (INTEGER, OCTETS) => PrivateKeyDer::Sec1(der.to_vec().into()),
        _ => return None,
    };
    Some(Zeroizing::new(key))
}

fn bad_password(what: &str, password: Option<&Secret>) -> String {
    match password {
        Some(_) => format!("the password is wrong for {what}, or the file is damaged"),
        None => format!("{what} is encrypted, and no password was given"),
    }
}

/// Gives `None` for a wrong password.
fn decrypt_pkcs8(der: &[u8], password: &[u8]) -> Result<Option<Bytes>, String> {
    if let Some((salt, iterations, data)) = triple_des_fields(der) {
        check_iterations(iterations)?;
        return Ok(decrypt_triple_des(salt, iterations, data, password));
    }
    let info = EncryptedPrivateKeyInfoRef::try_from(der).map_err(|_| ODD_CIPHER)?;
    let scheme = info.encryption_algorithm.pbes2().ok_or(ODD_CIPHER)?;
    match &scheme.kdf {
        Kdf::Pbkdf2(kdf) => check_iterations(kdf.iteration_count)?,
        Kdf::Scrypt(kdf) => {
            let blocks = u128::from(kdf.block_size) * u128::from(kdf.parallelization);
            if 128 * u128::from(kdf.cost_parameter) * blocks > MAX_SCRYPT_BYTES {
                let limit = MAX_SCRYPT_BYTES >> 20;
                return Err(format!("its password takes more than {limit} MiB of scrypt"));
            }
            if kdf.cost_parameter < 2 || blocks == 0 {
                return Err(ODD_CIPHER.into());
            }
        }
        _ => {}
    }
    let mut buffer = Zeroizing::new(info.encrypted_data.as_bytes().to_vec());
    Ok(scheme.decrypt_in_place(password, &mut buffer).ok().map(|der| der.to_vec().into()))
}

fn check_iterations(iterations: u32) -> Result<(), String> {
    if iterations > MAX_ITERATIONS {
        return Err(format!("its password takes more than {MAX_ITERATIONS} iterations"));
    }
    Ok(())
}

/// The salt, the iterations and the data, if the scheme is OpenSSL's `PBE-SHA1-3DES`, which Java's
/// guides ask for (RFC 7292, appendix C).
fn triple_des_fields(der: &[u8]) -> Option<(&[u8], u32, &[u8])> {
    const SCHEME: &[u8] = b"\x2a\x86\x48\x86\xf7\x0d\x01\x0c\x01\x03";

    let [algorithm, data] = Element::only(der)?.children()?[..] else { return None };
    let [scheme, parameters] = algorithm.children()?[..] else { return None };
    let [salt, iterations] = parameters.children()?[..] else { return None };
    let iterations = u32::from_der(iterations.whole).ok()?;
    (scheme.value == SCHEME).then_some((salt.value, iterations, data.value))
}

fn decrypt_triple_des(salt: &[u8], iterations: u32, data: &[u8], password: &[u8]) -> Option<Bytes> {
    let (password, rounds) = (str::from_utf8(password).ok()?, iterations.try_into().ok()?);
    let derive = |what, len| derive_key_utf8::<Sha1>(password, salt, what, rounds, len).ok();
    let key = Zeroizing::new(derive(Pkcs12KeyType::EncryptionKey, 24)?);
    decrypt_cbc::<TdesEde3>(&key, &derive(Pkcs12KeyType::Iv, 8)?, data)
}

/// Gives `None` for a wrong password.
fn decrypt_traditional(
    dek_info: &str,
    data: &[u8],
    password: &[u8],
) -> Result<Option<Bytes>, String> {
    let (cipher, hex) = dek_info.split_once(',').ok_or(ODD_CIPHER)?;
    let iv = u128::from_str_radix(hex, 16).map_err(|_| ODD_CIPHER)?.to_be_bytes();
    Ok(match (cipher, hex.len()) {
        ("AES-128-CBC", 32) => decrypt_by_md5::<Aes128>(&iv, data, password),
        ("AES-192-CBC", 32) => decrypt_by_md5::<Aes192>(&iv, data, password),
        ("AES-256-CBC", 32) => decrypt_by_md5::<Aes256>(&iv, data, password),
        ("DES-EDE3-CBC", 16) => decrypt_by_md5::<TdesEde3>(&iv[8..], data, password),
        _ => return Err(ODD_CIPHER.into()),
    })
}

/// The key is that of OpenSSL's `EVP_BytesToKey`: one round of MD5, salted with half of AES's IV.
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

pub(super) fn open_pkcs12(
    der: &[u8],
    password: Option<&Secret>,
) -> Result<(Vec<CertificateDer<'static>>, Vec<Key>), String> {
    let text = password.map_or(Some(""), Secret::to_str).ok_or("the password is not UTF-8")?;
    let mut result = Pkcs12Archive::from_pkcs12(der, text);
    // The password may be meant for another of the files.
    if matches!(result, Err(Pkcs12Error::MacError(_))) && !text.is_empty() {
        result = Pkcs12Archive::from_pkcs12(der, "");
    }
    let archive = result.map_err(|error| match error {
        Pkcs12Error::MacError(_) | Pkcs12Error::UnpadError | Pkcs12Error::Pkcs5Error(_) => {
            bad_password("this PKCS#12 file", password)
        }
        Pkcs12Error::InvalidParameters => {
            odd_pkcs12(&format!("takes more than {MAX_ITERATIONS} iterations, or is damaged"))
        }
        Pkcs12Error::UnsupportedEncryptionScheme | Pkcs12Error::UnsupportedMacAlgorithm => {
            odd_pkcs12("uses a cipher that is not supported")
        }
        _ => odd_pkcs12("is damaged, or has a form that is not supported"),
    })?;
    let certificates = archive.certs.iter().map(|bag| bag.cert.as_der().to_vec().into());
    let keys = archive.keys.iter().map(|bag| Key::Plain(bag.key.as_der().to_vec().into()));
    Ok((certificates.collect(), keys.collect()))
}

pub(super) fn odd_pkcs12(fault: &str) -> String {
    format!(
        "this PKCS#12 file {fault}: convert it with `openssl pkcs12 -legacy -in FILE -out new.pem`"
    )
}
