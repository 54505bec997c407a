//! A private key as it was found in a file, which may still be encrypted.

use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use zeroize::Zeroizing;

use crate::tls::asn1::{Element, INTEGER, OCTETS, SEQUENCE};

pub(super) type Bytes = Zeroizing<Vec<u8>>;

pub(super) enum Key {
    Plain(Bytes),
    Encrypted(EncryptedKey),
}

#[cfg_attr(not(feature = "certificates"), expect(dead_code))]
pub(super) enum EncryptedKey {
    Pkcs8(Vec<u8>),
    Traditional { dek_info: String, data: Bytes },
}

pub(super) fn parse_key_der(der: &[u8]) -> Option<Zeroizing<PrivateKeyDer<'static>>> {
    let fields = Element::only(der)?.children()?;
    let key = match (fields.first()?.tag, fields.get(1)?.tag) {
        (INTEGER, SEQUENCE) => PrivateKeyDer::Pkcs8(der.to_vec().into()),
        (INTEGER, INTEGER) => PrivateKeyDer::Pkcs1(der.to_vec().into()),
        (INTEGER, OCTETS) => PrivateKeyDer::Sec1(der.to_vec().into()),
        _ => return None,
    };
    Some(Zeroizing::new(key))
}

pub(super) fn unsupported_pkcs12(fault: &str) -> String {
    format!(
        "this PKCS#12 file {fault}: convert it with `openssl pkcs12 -legacy -in FILE -out new.pem`"
    )
}
