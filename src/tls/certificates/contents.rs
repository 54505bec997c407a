//! Detects what a file holds from its bytes, because file names and PEM labels are often wrong.

use std::collections::HashMap;

use tokio_rustls::rustls::pki_types::{CertificateDer, CertificateRevocationListDer};
use zeroize::Zeroizing;

use super::{
    decrypt,
    key::{EncryptedKey, Key, unsupported_pkcs12},
    pem,
};
use crate::Secret;
use crate::tls::asn1::{BITS, Element, FIELD_0, INTEGER, OCTETS, OID, RawCertificate, SEQUENCE};

const MAX_CERTIFICATES: usize = 4096;
const MAX_KEYS: usize = 8;

const SERVER_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 1];
const CLIENT_AUTH: &[u8] = &[0x2b, 6, 1, 5, 5, 7, 3, 2];
const ANY_USE: &[u8] = &[0x55, 0x1d, 0x25, 0];

const DAMAGED: &str = "it is damaged or cut short, or was copied as text though it is binary";
const REQUEST: &str = "a certificate signing request (CSR), which a CA has yet to sign";
const PUBLIC_KEY: &str = "a public key";
const REVOCATION_LIST: &str = "a revocation list (CRL)";

/// Whether a CA is trusted for TLS servers, and for TLS clients.
#[derive(Clone, Copy)]
pub(super) struct Roles {
    pub(super) servers: bool,
    pub(super) clients: bool,
    /// Used if the role is not known. True if the CA is trusted for either role, and rejected for
    /// neither.
    pub(super) unknown: bool,
}

#[derive(Default)]
pub(super) struct Contents {
    pub(super) certificates: Vec<CertificateDer<'static>>,
    /// OpenSSL's trust settings, by the index of their certificate.
    pub(super) trust: HashMap<usize, Roles>,
    /// How many PKCS#12 files have been opened.
    archives: usize,
    pub(super) keys: Vec<Key>,
    /// `None` stands for a damaged list, which is an error only if the caller asks for revocation
    /// lists.
    pub(super) revocation_lists: Vec<Option<CertificateRevocationListDer<'static>>>,
    /// Describes an item that we cannot use, for the error if the file holds nothing else.
    other: Option<&'static str>,
}

impl Contents {
    /// Like `read`, but fails unless the file has a certificate or a key.
    pub(super) fn of(bytes: &[u8], password: Option<&Secret>) -> Result<Self, String> {
        let contents = Self::read(bytes, password)?;
        if contents.certificates.is_empty() && contents.keys.is_empty() {
            return Err(match contents.other {
                Some(other) => format!("it holds no certificate or private key, but {other}"),
                None => "it holds no certificate or private key in PEM, DER or PKCS#12".into(),
            });
        }
        Ok(contents)
    }

    /// Parses a file. `password` opens PKCS#12. Other encrypted keys are decrypted later, only if
    /// they are needed.
    pub(super) fn read(bytes: &[u8], password: Option<&Secret>) -> Result<Self, String> {
        let mut contents = Self::default();
        if !contents.add_file(bytes, password)? {
            // Try the whole file as Base64, which is how Kubernetes and key vaults show a file.
            let text = pem::text(bytes);
            if text.trim().is_empty() {
                return Err("it is empty".into());
            }
            if let Some(bytes) = pem::decode(&text) {
                contents.add_file(&bytes, password)?;
            }
        }
        if contents.certificates.len() > MAX_CERTIFICATES || contents.keys.len() > MAX_KEYS {
            return Err(format!(
                "it holds more than {MAX_CERTIFICATES} certificates or {MAX_KEYS} keys"
            ));
        }
        Ok(contents)
    }

    /// Adds the contents of a file. Returns `false` if its format is unknown.
    fn add_file(&mut self, bytes: &[u8], password: Option<&Secret>) -> Result<bool, String> {
        match bytes {
            [0xfe, 0xed, 0xfe, 0xed, ..] => return Err(java_keystore("JKS")),
            [0xce, 0xce, 0xce, 0xce, ..] => return Err(java_keystore("JCEKS")),
            [SEQUENCE, 0x80..=0x84, ..] => self.add_binary(bytes, password)?,
            // DER with a one-byte length. Only an elliptic-curve key is that short.
            [SEQUENCE, _, INTEGER, 1, ..] | [SEQUENCE, _, SEQUENCE, _, OID, ..] => {
                self.add_binary(bytes, password)?;
            }
            _ => {
                let text = pem::text(bytes);
                let blocks = pem::blocks(&text)?;
                for block in &blocks {
                    self.add_block(block, password)?;
                }
                return Ok(!blocks.is_empty());
            }
        }
        Ok(true)
    }

    fn add_block(
        &mut self,
        block: &pem::Block<'_>,
        password: Option<&Secret>,
    ) -> Result<(), String> {
        let label = &block.label;
        let other = match label.as_str() {
            "CERTIFICATEREQUEST" | "NEWCERTIFICATEREQUEST" => Some(REQUEST),
            "PUBLICKEY" | "RSAPUBLICKEY" => Some(PUBLIC_KEY),
            "X509CRL" => Some(REVOCATION_LIST),
            "OPENSSHPRIVATEKEY" => Some("an SSH key"),
            _ if label.contains("CERTIFICATE") || label.ends_with("PRIVATEKEY") => None,
            _ if label.starts_with("PKCS") || label == "CMS" => None,
            _ => Some("a PEM block of another kind"),
        };
        if other == Some(REVOCATION_LIST) {
            self.revocation_lists.push(pem::decode(block.base64).map(|der| der.to_vec().into()));
        }
        if other.is_some() {
            self.other = other;
            return Ok(());
        }
        let der = pem::decode(block.base64).ok_or(pem::DAMAGED)?;
        if let Some(info) = block.dek_info {
            self.keys.push(Key::Encrypted(EncryptedKey::Traditional {
                dek_info: info.into(),
                data: der,
            }));
            return Ok(());
        }
        self.add_binary(&der, password)
            .map_err(|reason| if reason == DAMAGED { pem::DAMAGED.into() } else { reason })
    }

    /// Adds one DER value, or several that are concatenated.
    fn add_binary(&mut self, mut der: &[u8], password: Option<&Secret>) -> Result<(), String> {
        match der {
            [SEQUENCE, 0x80, INTEGER, ..] => return Err(unsupported_pkcs12("is in BER, not DER")),
            [SEQUENCE, 0x80, OID, ..] => {
                return Err(
                    "it is PKCS#7 in BER: convert it with `openssl pkcs7 -print_certs`".into()
                );
            }
            _ => {}
        }
        loop {
            let element = Element::take(&mut der).ok_or(DAMAGED)?;
            self.add_element(element, password)?;
            if der.iter().all(|byte| matches!(byte, 0 | b'\r' | b'\n')) {
                return Ok(());
            }
        }
    }

    fn add_element(
        &mut self,
        element: Element<'_>,
        password: Option<&Secret>,
    ) -> Result<(), String> {
        let fields = element.children().filter(|_| element.tag == SEQUENCE).ok_or(DAMAGED)?;
        let tags: Vec<_> = fields.iter().map(|field| field.tag).collect();
        let der = element.whole;
        match tags[..] {
            [SEQUENCE, SEQUENCE, BITS] if RawCertificate::of(der).is_some() => {
                self.certificates.push(der.to_vec().into());
            }
            [SEQUENCE, SEQUENCE, BITS] => {
                self.other = Some(non_certificate_kind(fields[0]).ok_or(DAMAGED)?);
                if self.other == Some(REVOCATION_LIST) {
                    self.revocation_lists.push(Some(der.to_vec().into()));
                }
            }
            [SEQUENCE, BITS] | [INTEGER, INTEGER] => self.other = Some(PUBLIC_KEY),
            [INTEGER, SEQUENCE] | [INTEGER, SEQUENCE, SEQUENCE] => {
                self.archives += 1;
                if self.archives > MAX_KEYS {
                    return Err(format!("it holds more than {MAX_KEYS} PKCS#12 files"));
                }
                let (certificates, keys) = decrypt::open_pkcs12(der, password)?;
                self.certificates.extend(certificates);
                self.keys.extend(keys);
            }
            [INTEGER, ..] => self.keys.push(Key::Plain(Zeroizing::new(der.into()))),
            [SEQUENCE, OCTETS] => self.keys.push(Key::Encrypted(EncryptedKey::Pkcs8(der.into()))),
            [OID, FIELD_0] => self.add_pkcs7(fields[1]).ok_or(DAMAGED)?,
            // Anything else must be the trust settings that follow a `TRUSTED CERTIFICATE`.
            _ => {
                let last = self.certificates.len().checked_sub(1).ok_or(DAMAGED)?;
                let trusted = |uses: &[&[u8]]| is_trusted_for(uses, &fields).ok_or(DAMAGED);
                let roles = Roles {
                    servers: trusted(&[SERVER_AUTH])?,
                    clients: trusted(&[CLIENT_AUTH])?,
                    unknown: trusted(&[SERVER_AUTH, CLIENT_AUTH])?,
                };
                if self.trust.insert(last, roles).is_some() {
                    return Err(DAMAGED.into());
                }
            }
        }
        Ok(())
    }

    /// Adds the certificates of a PKCS#7 SignedData (RFC 5652, section 5.1).
    fn add_pkcs7(&mut self, content: Element<'_>) -> Option<()> {
        self.other = Some("a PKCS#7 message without any");
        let fields = Element::only(content.value)?.children()?;
        if let Some(set) = fields.iter().find(|field| field.tag == FIELD_0) {
            for certificate in set.children()? {
                RawCertificate::of(certificate.whole)?;
                self.certificates.push(certificate.whole.to_vec().into());
            }
        }
        Some(())
    }
}

/// Describes a signed object that is not a certificate: a signing request, or a revocation list.
fn non_certificate_kind(signed: Element<'_>) -> Option<&'static str> {
    let tags: Vec<_> = signed.children()?.iter().map(|field| field.tag).collect();
    match tags[..] {
        [INTEGER, SEQUENCE, SEQUENCE] | [INTEGER, SEQUENCE, SEQUENCE, FIELD_0] => Some(REQUEST),
        [INTEGER | SEQUENCE, SEQUENCE, ..] => Some(REVOCATION_LIST),
        _ => None,
    }
}

/// Reads OpenSSL's lists of trusted and of rejected uses.
fn is_trusted_for(purposes: &[&[u8]], settings: &[Element<'_>]) -> Option<bool> {
    let mut trusted = true;
    for setting in settings {
        match setting.tag {
            SEQUENCE => trusted &= lists(purposes, *setting)?,
            FIELD_0 => trusted &= !lists(purposes, *setting)?,
            // Skip the alias, the key id and other settings that do not affect trust.
            0x0c | OCTETS | 0xa1 => {}
            _ => return None,
        }
    }
    Some(trusted)
}

fn lists(purposes: &[&[u8]], uses: Element<'_>) -> Option<bool> {
    let uses = uses.children().filter(|uses| uses.iter().all(|oid| oid.tag == OID))?;
    Some(uses.iter().any(|oid| purposes.contains(&oid.value) || oid.value == ANY_USE))
}

fn java_keystore(kind: &str) -> String {
    format!(
        "it is a Java keystore ({kind}): convert it with `keytool -importkeystore -srckeystore \
         FILE -srcstoretype {kind} -destkeystore store.p12 -deststoretype PKCS12`"
    )
}
