//! What a server stores for a user: <https://www.rfc-editor.org/rfc/rfc5803#section-3>

use std::{fmt, str::FromStr};

use base64::Engine;

use super::{BAD_PASSWORD, BASE64, SALT_LEN, ScramHash, prepare_password};
use crate::{
    Secret,
    mechanism::{MechanismError, builtin::random},
};

/// What a SCRAM server stores in place of a password.
///
/// It cannot be used to log in, but whoever has it can guess at the password and pose as the
/// server. So it has no `Display`: [`to_text`](Self::to_text) and `parse` use the form of
/// [RFC 5803](https://www.rfc-editor.org/rfc/rfc5803).
///
/// ```
/// use amqp_sasl::mechanism::{ScramHash, ScramVerifier};
///
/// let verifier = ScramVerifier::new(ScramHash::Sha256, "secret", 4096)?;
/// let stored = verifier.to_text();
/// assert!(stored.starts_with("SCRAM-SHA-256$4096:"));
/// assert_eq!(stored.parse(), Ok(verifier));
/// # Ok::<(), amqp_sasl::mechanism::MechanismError>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct ScramVerifier {
    hash: ScramHash,
    iterations: u32,
    pub(super) salt: Vec<u8>,
    pub(super) stored_key: Secret,
    pub(super) server_key: Secret,
}

impl ScramVerifier {
    /// Derives a verifier with a random salt. This blocks for as long as `iterations` says.
    ///
    /// # Errors
    ///
    /// If SASLprep refuses the password, `iterations` is zero, or the system has no randomness.
    pub fn new(
        hash: ScramHash,
        password: impl Into<Secret>,
        iterations: u32,
    ) -> Result<Self, MechanismError> {
        Self::with_salt(hash, password, &random::<SALT_LEN>()?, iterations)
    }

    /// Like [`new`](Self::new), with a given salt, which must not be empty.
    pub fn with_salt(
        hash: ScramHash,
        password: impl Into<Secret>,
        salt: &[u8],
        iterations: u32,
    ) -> Result<Self, MechanismError> {
        if iterations == 0 || salt.is_empty() {
            return Err(MechanismError::unusable(
                "the iteration count is zero, or the salt is empty",
            ));
        }
        let keys =
            hash.derive(&prepare_password(&password.into()).ok_or(BAD_PASSWORD)?, salt, iterations);
        Ok(Self {
            hash,
            iterations,
            salt: salt.into(),
            stored_key: keys.stored,
            server_key: keys.server,
        })
    }

    /// One that no password matches.
    pub(crate) fn decoy(hash: ScramHash, salt: Vec<u8>, iterations: u32) -> Self {
        let key = Secret::from(vec![0; hash.len()]);
        Self { hash, iterations, salt, stored_key: key.clone(), server_key: key }
    }

    /// The hash that it is for.
    pub fn hash(&self) -> ScramHash {
        self.hash
    }

    /// Its iteration count.
    pub fn iterations(&self) -> u32 {
        self.iterations
    }

    /// Whether it was derived from `password`. This blocks for as long as deriving it did.
    ///
    /// One that is empty after SASLprep never matches (RFC 4616, section 2).
    pub fn matches(&self, password: &Secret) -> bool {
        prepare_password(password).filter(|password| !password.is_empty()).is_some_and(|password| {
            self.hash.derive(&password, &self.salt, self.iterations).stored == self.stored_key
        })
    }

    /// The text to store: `SCRAM-SHA-256$ITERATIONS:SALT$STORED_KEY:SERVER_KEY`. Keep it out of
    /// logs.
    pub fn to_text(&self) -> String {
        let mut text =
            format!("{}${}:{}$", self.hash.name(false), self.iterations, BASE64.encode(&self.salt));
        // Growing later would leave a copy of a key behind.
        text.reserve(4 * self.hash.len());
        BASE64.encode_string(&self.stored_key, &mut text);
        text.push(':');
        BASE64.encode_string(&self.server_key, &mut text);
        text
    }
}

impl FromStr for ScramVerifier {
    type Err = ParseVerifierError;

    /// Takes spaces around each `$`, as the LDAP syntax does, and around the whole.
    fn from_str(text: &str) -> Result<Self, ParseVerifierError> {
        let mut parts = text.split('$').map(str::trim);
        let [Some(scheme), Some(info), Some(keys), None] = [(); 4].map(|()| parts.next()) else {
            return Err(ParseVerifierError("it does not have three parts, divided by `$`"));
        };
        let hash = ScramHash::ALL.into_iter().find(|hash| hash.name(false) == scheme).ok_or(
            ParseVerifierError("the scheme is not SCRAM-SHA-1, SCRAM-SHA-256 or SCRAM-SHA-512"),
        )?;
        let ((iterations, salt), (stored_key, server_key)) = info
            .split_once(':')
            .zip(keys.split_once(':'))
            .ok_or(ParseVerifierError("a `:` is missing"))?;
        let key = |text| {
            let key = BASE64
                .decode(text)
                .ok()
                .map(Secret::from)
                .filter(|key| key.as_bytes().len() == hash.len());
            key.ok_or(ParseVerifierError(
                "a key is not base64, or has the wrong length for the hash",
            ))
        };
        let iterations = iterations.parse().ok().filter(|&count| count > 0);
        let salt = BASE64.decode(salt).ok().filter(|salt| !salt.is_empty());
        Ok(Self {
            hash,
            iterations: iterations
                .ok_or(ParseVerifierError("the iteration count is not a positive number"))?,
            salt: salt.ok_or(ParseVerifierError("the salt is empty or not base64"))?,
            stored_key: key(stored_key)?,
            server_key: key(server_key)?,
        })
    }
}

impl fmt::Debug for ScramVerifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ScramVerifier")
            .field("hash", &self.hash)
            .field("iterations", &self.iterations)
            .finish_non_exhaustive()
    }
}

/// Why a text is not a [`ScramVerifier`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("invalid SCRAM verifier: {0}")]
pub struct ParseVerifierError(&'static str);
