//! Replaces `decrypt` in a build without the feature `certificates`.

use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use zeroize::Zeroizing;

use super::key::{EncryptedKey, Key};
use crate::Secret;

pub(super) fn decrypt_key(
    _: &EncryptedKey,
    _: Option<&Secret>,
) -> Result<Zeroizing<PrivateKeyDer<'static>>, String> {
    Err("the key is encrypted, which needs the feature `certificates`".into())
}

pub(super) fn open_pkcs12(
    _: &[u8],
    _: Option<&Secret>,
) -> Result<(Vec<CertificateDer<'static>>, Vec<Key>), String> {
    Err("it is PKCS#12, which needs the feature `certificates`".into())
}
