//! The key schedule: <https://www.rfc-editor.org/rfc/rfc5802#section-3>

use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use zeroize::{Zeroize, Zeroizing};

use crate::Secret;

/// The hash function of a SCRAM mechanism.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ScramHash {
    /// SCRAM-SHA-1 (RFC 5802).
    Sha1,
    /// SCRAM-SHA-256 (RFC 7677).
    Sha256,
    /// SCRAM-SHA-512.
    Sha512,
}

/// Evaluates `$body` with `$digest` naming the type of `$hash`.
macro_rules! with_digest {
    ($hash:expr, $digest:ident => $body:expr) => {
        match $hash {
            ScramHash::Sha1 => {
                type $digest = Sha1;
                $body
            }
            ScramHash::Sha256 => {
                type $digest = Sha256;
                $body
            }
            ScramHash::Sha512 => {
                type $digest = Sha512;
                $body
            }
        }
    };
}

impl ScramHash {
    /// Strongest first.
    pub(crate) const ALL: [Self; 3] = [Self::Sha512, Self::Sha256, Self::Sha1];

    pub(super) fn name(self, plus: bool) -> &'static str {
        match (self, plus) {
            (Self::Sha1, false) => "SCRAM-SHA-1",
            (Self::Sha1, true) => "SCRAM-SHA-1-PLUS",
            (Self::Sha256, false) => "SCRAM-SHA-256",
            (Self::Sha256, true) => "SCRAM-SHA-256-PLUS",
            (Self::Sha512, false) => "SCRAM-SHA-512",
            (Self::Sha512, true) => "SCRAM-SHA-512-PLUS",
        }
    }

    pub(super) fn len(self) -> usize {
        with_digest!(self, D => D::output_size())
    }

    pub(super) fn digest(self, data: &[u8]) -> Secret {
        with_digest!(self, D => take(&mut D::digest(data)))
    }

    pub(super) fn hmac(self, key: &Secret, data: &[u8]) -> Secret {
        with_digest!(self, D => {
            let mac = Hmac::<D>::new_from_slice(key.as_bytes()).expect("HMAC takes a key of any length");
            take(&mut mac.chain_update(data).finalize().into_bytes())
        })
    }

    /// The slow part: blocks for as long as `iterations` says.
    pub(super) fn derive(self, password: &Secret, salt: &[u8], iterations: u32) -> Keys {
        let mut salted = Zeroizing::new([0; 64]);
        let salted = &mut salted[..self.len()];
        with_digest!(self, D => pbkdf2::pbkdf2_hmac::<D>(password.as_bytes(), salt, iterations, salted));
        let salted = Secret::from(&*salted);
        let client = self.hmac(&salted, b"Client Key");
        Keys {
            stored: self.digest(client.as_bytes()),
            client,
            server: self.hmac(&salted, b"Server Key"),
        }
    }
}

fn take(output: &mut [u8]) -> Secret {
    let secret = Secret::from(&*output);
    output.zeroize();
    secret
}

pub(super) struct Keys {
    pub(super) client: Secret,
    pub(super) stored: Secret,
    pub(super) server: Secret,
}

pub(super) fn xor(left: &Secret, right: &Secret) -> Secret {
    let pairs = left.as_bytes().iter().zip(right.as_bytes());
    pairs.map(|(a, b)| a ^ b).collect::<Vec<_>>().into()
}
