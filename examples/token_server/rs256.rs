//! Gives jsonwebtoken the RSA code that rustls already has, so that this example adds no crypto
//! library to the build.
//!
//! In your own program, you can instead switch on jsonwebtoken's features `aws_lc_rs` and `use_pem`,
//! and call `DecodingKey::from_rsa_pem`.

use amqp_sasl::tls::rustls::{
    SignatureScheme,
    crypto::aws_lc_rs,
    pki_types::{SignatureVerificationAlgorithm, SubjectPublicKeyInfoDer, pem::PemObject},
};
use jsonwebtoken::{
    Algorithm, DecodingKey,
    crypto::{CryptoProvider, JwtVerifier, KeyUtils},
    errors::{self, ErrorKind},
    signature::{self, Verifier},
};
use x509_cert::{der::Decode, spki::SubjectPublicKeyInfoRef};

static PROVIDER: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::InvalidAlgorithm.into()),
    verifier_factory: verifier,
    key_utils: KeyUtils::new_unimplemented(),
};

/// Reads a `PUBLIC KEY` in PEM, and installs the provider that verifies signatures with it.
pub fn load_key(path: &str) -> crate::Result<DecodingKey> {
    PROVIDER.install_default().map_err(|_| "jsonwebtoken has a crypto provider already")?;
    let der = SubjectPublicKeyInfoDer::from_pem_file(path)
        .map_err(|error| format!("{path}: cannot read a PUBLIC KEY in PEM: {error}"))?;
    let info =
        SubjectPublicKeyInfoRef::from_der(&der).map_err(|error| format!("{path}: {error}"))?;
    if info.algorithm.oid != x509_cert::der::oid::db::rfc5912::RSA_ENCRYPTION {
        return Err(format!("{path}: the key is not an RSA key").into());
    }
    Ok(DecodingKey::from_rsa_der(info.subject_public_key.raw_bytes()))
}

fn verifier(algorithm: &Algorithm, key: &DecodingKey) -> errors::Result<Box<dyn JwtVerifier>> {
    let mut schemes =
        aws_lc_rs::default_provider().signature_verification_algorithms.mapping.iter();
    match (algorithm, schemes.find(|(scheme, _)| *scheme == SignatureScheme::RSA_PKCS1_SHA256)) {
        (Algorithm::RS256, Some((_, [rsa, ..]))) => {
            Ok(Box::new(Rs256 { rsa: *rsa, key: key.try_get_as_bytes()?.into() }))
        }
        _ => Err(ErrorKind::InvalidAlgorithm.into()),
    }
}

struct Rs256 {
    rsa: &'static dyn SignatureVerificationAlgorithm,
    key: Vec<u8>,
}

impl Verifier<Vec<u8>> for Rs256 {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> Result<(), signature::Error> {
        self.rsa
            .verify_signature(&self.key, message, signature)
            .map_err(|_| signature::Error::new())
    }
}

impl JwtVerifier for Rs256 {
    fn algorithm(&self) -> Algorithm {
        Algorithm::RS256
    }
}
