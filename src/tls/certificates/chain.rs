//! Finds the certificate that matches a private key, and orders its chain.

use std::sync::Arc;

use tokio_rustls::rustls::{
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime},
    sign::{CertifiedKey, SigningKey, SingleCertAndKey},
};
use x509_cert::{der::Decode, name::Name};

use crate::{
    Error,
    tls::asn1::{Element, RawCertificate},
};

pub(super) const MISMATCH: &str = "the private key does not match the certificate";
const UNUSABLE: &str = "the private key is damaged, or of a kind that the crypto provider lacks: \
                        use RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519";

pub(super) fn signing_key(
    key: &PrivateKeyDer<'_>,
    provider: &CryptoProvider,
) -> Result<Arc<dyn SigningKey>, &'static str> {
    provider.key_provider.load_private_key(key.clone_key()).map_err(|_| UNUSABLE)
}

/// Whether `key` belongs to `certificate`. If the crypto provider cannot give the public key, a
/// match is assumed.
fn matches(key: &dyn SigningKey, certificate: &RawCertificate<'_>) -> bool {
    key.public_key().is_none_or(|public| {
        *public == *certificate.public_key || is_compressed_form(certificate.public_key, &public)
    })
}

/// Whether `short` is the same elliptic-curve public key as `long`, in compressed form (SEC 1,
/// section 2.3.3). Both are SubjectPublicKeyInfos.
fn is_compressed_form(short: &[u8], long: &[u8]) -> bool {
    let fields = |info| Element::only(info).and_then(Element::children).unwrap_or_default();
    let (short, long) = (fields(short), fields(long));
    let ([curve, short], [other_curve, long]) = (&short[..], &long[..]) else {
        return false;
    };
    let ([0, form, x @ ..], [0, 4, point @ .., last]) = (short.value, long.value) else {
        return false;
    };
    curve.whole == other_curve.whole
        && *form == 2 + last % 2
        && point.len() + 1 == 2 * x.len()
        && point.starts_with(x)
}

/// Builds the certificate resolver for rustls. rustls's own constructor refuses an X.509 version 1
/// certificate, although peers accept one.
pub(crate) fn certified_key(
    what: &'static str,
    chain: Vec<CertificateDer<'static>>,
    key: &PrivateKeyDer<'_>,
    provider: &CryptoProvider,
) -> Result<Arc<SingleCertAndKey>, Error> {
    let invalid = |reason| Error::invalid(what, reason);
    let key = signing_key(key, provider).map_err(invalid)?;
    let leaf = chain.first().ok_or_else(|| invalid("the chain is empty"))?;
    let leaf =
        RawCertificate::of(leaf).ok_or_else(|| invalid("the certificate is not X.509 in DER"))?;
    if !matches(&*key, &leaf) {
        return Err(invalid(MISMATCH));
    }
    Ok(Arc::new(CertifiedKey::new(chain, key).into()))
}

/// Returns the key's certificate, followed by its issuers. Duplicates and unrelated certificates
/// are left out.
pub(super) fn arrange(
    certificates: &[CertificateDer<'static>],
    key: &dyn SigningKey,
) -> Option<Vec<CertificateDer<'static>>> {
    let mut rest: Vec<_> = certificates.iter().filter_map(ChainEntry::of).collect();
    // Prefer a certificate that is valid now. A renewed certificate often keeps its key, and is
    // saved beside the old one.
    let now = UnixTime::now();
    let leaf = (0..rest.len())
        .filter(|&i| matches(key, &rest[i].raw))
        .min_by_key(|&i| !is_current(&rest[i].raw, now))?;
    let mut chain = vec![rest.remove(leaf)];
    let mut next = 0;
    while let Some(entry) = chain.get(next) {
        let issuer = entry.issuer.clone();
        for found in rest.extract_if(.., |candidate| candidate.subject == issuer) {
            if chain.iter().all(|entry| entry.der != found.der) {
                chain.push(found);
            }
        }
        next += 1;
    }
    Some(chain.into_iter().map(|entry| entry.der.clone()).collect())
}

struct ChainEntry<'a> {
    der: &'a CertificateDer<'static>,
    raw: RawCertificate<'a>,
    subject: Vec<u8>,
    issuer: Vec<u8>,
}

impl<'a> ChainEntry<'a> {
    fn of(der: &'a CertificateDer<'static>) -> Option<Self> {
        let raw = RawCertificate::of(der)?;
        let (subject, issuer) = (comparable(raw.subject), comparable(raw.issuer));
        Some(Self { der, raw, subject, issuer })
    }
}

/// Normalizes a name for comparison. OpenSSL and Java treat names as equal if they differ only in
/// letter case or string type.
fn comparable(name: &[u8]) -> Vec<u8> {
    Name::from_der(name).map_or_else(|_| name.into(), |name| name.to_string().to_lowercase().into())
}

fn is_current(certificate: &RawCertificate<'_>, now: UnixTime) -> bool {
    certificate.dates().is_some_and(|(start, end)| (start..=end).contains(&now))
}
