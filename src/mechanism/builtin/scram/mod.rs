//! SCRAM: <https://www.rfc-editor.org/rfc/rfc5802#section-3>, with the hashes of RFC 7677 and the
//! channel binding of RFC 9266.

use std::borrow::Cow;

use base64::{Engine, prelude::BASE64_STANDARD as BASE64};

use super::random;
use crate::{
    Secret,
    mechanism::{MechanismError, callback::MAX_NAME},
};

mod cache;
mod client;
mod keys;
mod message;
mod server;
mod verifier;

pub use client::Scram;
pub use keys::ScramHash;
pub use server::ScramServer;
pub use verifier::{ParseVerifierError, ScramVerifier};

/// The lowest iteration count that RFC 7677 allows. Most servers use exactly this count.
pub(super) const MIN_ITERATIONS: u32 = 4096;
pub(super) const SALT_LEN: usize = 16;

fn nonce() -> Result<String, MechanismError> {
    Ok(BASE64.encode(random::<18>()?))
}

/// Applies SASLprep (RFC 4013) to a user name. The library's error is dropped, because it would
/// quote the forbidden character.
pub(super) fn prepare_name(name: &str) -> Option<Cow<'_, str>> {
    // Check the length both before and after SASLprep, which can make a name eleven times as long.
    if name.len() > MAX_NAME {
        return None;
    }
    let prepared = stringprep::saslprep(name).ok()?;
    (1..=MAX_NAME).contains(&prepared.len()).then_some(prepared)
}

/// Whether SASLprep turns `authzid` into `user`.
pub(super) fn same_after_saslprep(authzid: &str, user: &str) -> bool {
    prepare_name(authzid).is_some_and(|authzid| authzid == user)
}

/// Applies SASLprep to a password.
pub(super) fn prepare_password(password: &Secret) -> Option<Secret> {
    match stringprep::saslprep(password.to_str()?).ok()? {
        Cow::Borrowed(password) => Some(password.into()),
        Cow::Owned(password) => Some(password.into()),
    }
}

pub(super) const BAD_NAME: MechanismError = MechanismError::unusable(
    "the user name is empty or too long, or has a character that SASLprep forbids",
);
const BAD_PASSWORD: MechanismError = MechanismError::unusable(
    "the password is not UTF-8, or has a character that SASLprep forbids, such as a line break",
);

#[cfg(test)]
mod tests;
