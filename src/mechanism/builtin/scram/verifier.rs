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
/// A verifier cannot be used to log in, but whoever has one can guess the password offline and pose
/// as the server. So this type has no `Display`. [`to_text`](Self::to_text) and `parse` use the
/// format of [RFC 5803](https://www.rfc-editor.org/rfc/rfc5803).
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
#[derive(Clone)]
pub struct ScramVerifier {
    hash: ScramHash,
    iterations: u32,
    salt: Vec<u8>,
    stored_key: Secret,
    server_key: Secret,
    /// True if this process derived the verifier from a password that is not empty.
    pub(super) known_not_empty: bool,
}

impl ScramVerifier {
    /// Derives a verifier with a random salt. This blocks for a time proportional to `iterations`.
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
        check_parameters(salt, iterations)?;
        let password = prepare_password(&password.into()).ok_or(BAD_PASSWORD)?;
        let keys = hash.derive(&password, salt, iterations);
        let verifier = Self::from_parts(hash, salt, iterations, keys.stored, keys.server)?;
        Ok(Self { known_not_empty: !password.is_empty(), ..verifier })
    }

    /// Imports a verifier from another server, such as Kafka, Artemis or GNU SASL. The salt and the
    /// keys are raw bytes, not Base64.
    ///
    /// ```
    /// # use amqp_sasl::mechanism::{ScramHash, ScramVerifier};
    /// let old = ScramVerifier::new(ScramHash::Sha256, "secret", 4096)?;
    /// let new = ScramVerifier::from_parts(
    ///     old.hash(),
    ///     old.salt(),
    ///     old.iterations(),
    ///     old.stored_key(),
    ///     old.server_key(),
    /// )?;
    /// assert!(new.matches(&"secret".into()));
    /// # Ok::<(), amqp_sasl::mechanism::MechanismError>(())
    /// ```
    ///
    /// # Errors
    ///
    /// If the salt is empty, `iterations` is zero, or a key is not as long as the hash.
    pub fn from_parts(
        hash: ScramHash,
        salt: &[u8],
        iterations: u32,
        stored_key: impl Into<Secret>,
        server_key: impl Into<Secret>,
    ) -> Result<Self, MechanismError> {
        check_parameters(salt, iterations)?;
        let (stored_key, server_key) = (stored_key.into(), server_key.into());
        if stored_key.as_bytes().len() != hash.len() || server_key.as_bytes().len() != hash.len() {
            return Err(MechanismError::unusable(
                "a key has the wrong length for the hash: is it still in Base64?",
            ));
        }
        let salt = salt.into();
        Ok(Self { hash, iterations, salt, stored_key, server_key, known_not_empty: false })
    }

    /// Returns a verifier that no password matches, for an unknown user.
    pub(crate) fn decoy(hash: ScramHash, salt: Vec<u8>, iterations: u32) -> Self {
        let key = Secret::from(vec![0; hash.len()]);
        Self {
            hash,
            iterations,
            salt,
            stored_key: key.clone(),
            server_key: key,
            known_not_empty: false,
        }
    }

    /// The hash function.
    pub fn hash(&self) -> ScramHash {
        self.hash
    }

    /// The iteration count.
    pub fn iterations(&self) -> u32 {
        self.iterations
    }

    /// The salt.
    pub fn salt(&self) -> &[u8] {
        &self.salt
    }

    /// `StoredKey` of RFC 5802, which checks a client's proof.
    pub fn stored_key(&self) -> &Secret {
        &self.stored_key
    }

    /// `ServerKey` of RFC 5802, with which a server proves itself.
    pub fn server_key(&self) -> &Secret {
        &self.server_key
    }

    /// Whether this verifier was derived from `password`. This derives the keys again, and blocks
    /// meanwhile.
    ///
    /// A password that is empty after SASLprep never matches (RFC 4616, section 2).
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
        // Reserve the space first, since a string that grows leaves a copy of the key behind.
        text.reserve(4 * self.hash.len());
        BASE64.encode_string(&self.stored_key, &mut text);
        text.push(':');
        BASE64.encode_string(&self.server_key, &mut text);
        text
    }
}

fn check_parameters(salt: &[u8], iterations: u32) -> Result<(), MechanismError> {
    if iterations == 0 || salt.is_empty() {
        return Err(MechanismError::unusable("the iteration count is zero, or the salt is empty"));
    }
    Ok(())
}

impl PartialEq for ScramVerifier {
    fn eq(&self, other: &Self) -> bool {
        (self.hash, self.iterations, &self.salt) == (other.hash, other.iterations, &other.salt)
            && self.stored_key == other.stored_key
            && self.server_key == other.server_key
    }
}

impl Eq for ScramVerifier {}

impl FromStr for ScramVerifier {
    type Err = ParseVerifierError;

    /// Allows spaces around each `$`, as the LDAP syntax does, and around the whole text.
    fn from_str(text: &str) -> Result<Self, ParseVerifierError> {
        let mut parts = text.split('$').map(str::trim);
        let (Some(scheme), Some(info), Some(keys), None) =
            (parts.next(), parts.next(), parts.next(), parts.next())
        else {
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
            known_not_empty: false,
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
