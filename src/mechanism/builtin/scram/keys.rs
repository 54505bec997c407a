//! The key schedule: <https://www.rfc-editor.org/rfc/rfc5802#section-3>

use hmac::{EagerHash, Hmac, HmacReset, KeyInit, Mac, digest::FixedOutputReset};
use sha1::Sha1;
use sha2::{Digest, Sha256, Sha512};
use zeroize::Zeroize;

use crate::Secret;

const ANY_KEY: &str = "HMAC takes a key of any length";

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
    /// All hashes, strongest first.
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

    pub(crate) fn hmac(self, key: &Secret, data: &[u8]) -> Secret {
        with_digest!(self, D => {
            let mac = Hmac::<D>::new_from_slice(key.as_bytes()).expect(ANY_KEY);
            take(&mut mac.chain_update(data).finalize().into_bytes())
        })
    }

    /// Derives the keys from a password. This is slow, and blocks for a time proportional to
    /// `iterations`.
    pub(super) fn derive(self, password: &Secret, salt: &[u8], iterations: u32) -> Keys {
        let salted = with_digest!(self, D => hi::<D>(password, salt, iterations));
        let client = self.hmac(&salted, b"Client Key");
        Keys {
            stored: self.digest(client.as_bytes()),
            client,
            server: self.hmac(&salted, b"Server Key"),
        }
    }
}

/// `Hi` of RFC 5802, section 2.2, which is one block of PBKDF2. We do not use the pbkdf2 crate,
/// which clones and zeroizes its HMAC in every round and so is slower.
fn hi<D: EagerHash>(password: &Secret, salt: &[u8], iterations: u32) -> Secret {
    let mac = HmacReset::<D>::new_from_slice(password.as_bytes()).expect(ANY_KEY);
    let mut mac = mac.chain_update(salt).chain_update(1_u32.to_be_bytes());
    let mut round = mac.finalize_fixed_reset();
    let mut sum = round.clone();
    for _ in 1..iterations {
        mac.update(&round);
        mac.finalize_into_reset(&mut round);
        for (sum, byte) in sum.iter_mut().zip(&round) {
            *sum ^= byte;
        }
    }
    round[..].zeroize();
    take(&mut sum)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hi_agrees_with_the_pbkdf2_crate() {
        for hash in ScramHash::ALL {
            // Test key lengths around each block size, because HMAC hashes a longer key first.
            for (len, iterations) in [(0, 1), (1, 2), (64, 3), (65, 4), (128, 5), (129, 100)] {
                let (bytes, mut expected) = (vec![len; len.into()], vec![0; hash.len()]);
                with_digest!(hash, D => {
                    pbkdf2::pbkdf2_hmac::<D>(&bytes, &bytes, iterations, &mut expected);
                    assert!(hi::<D>(&Secret::from(&bytes), &bytes, iterations) == expected);
                });
            }
        }
    }
}
