//! Parses the four messages: <https://www.rfc-editor.org/rfc/rfc5802#section-7>

use std::str::Split;

use base64::Engine;

use super::BASE64;
use crate::{
    Secret,
    mechanism::{MechanismError, MechanismErrorKind, builtin::gs2},
};

const MAX_NONCE: usize = 1024;
/// This leaves room for the longest nonce, and for two names in which every character is escaped.
const MAX_CLIENT_FIRST: usize = 8192;

pub(super) struct ClientFirst<'a> {
    pub(super) header: gs2::Header<'a>,
    pub(super) header_text: &'a str,
    pub(super) bare: &'a str,
    pub(super) user: String,
    pub(super) nonce: &'a str,
}

impl<'a> ClientFirst<'a> {
    pub(super) fn parse(message: &'a str) -> Result<Self, MechanismError> {
        let (header, bare) = gs2::Header::parse(message)?;
        let mut attributes = Attributes::new(bare)?;
        let user = gs2::unescape(attributes.expect("n=", "client-first lacks the user name")?)?;
        let nonce = attributes.nonce()?;
        // Limit the nonce, because the server holds several copies of it while it waits for the
        // client.
        if nonce.len() > MAX_NONCE {
            return Err(MechanismError::malformed("the nonce is longer than 1024 bytes"));
        }
        // Limit the whole message too. Extensions could fill a frame, and the server holds them
        // while it waits for the client.
        if message.len() > MAX_CLIENT_FIRST {
            return Err(MechanismError::malformed("client-first is longer than 8192 bytes"));
        }
        Ok(Self { header, header_text: &message[..message.len() - bare.len()], bare, user, nonce })
    }
}

pub(super) struct ServerFirst<'a> {
    pub(super) nonce: &'a str,
    pub(super) salt: Vec<u8>,
    /// The count saturates at `u64::MAX`, so that a huge count is reported as out of range.
    pub(super) iterations: u64,
}

impl<'a> ServerFirst<'a> {
    pub(super) fn parse(message: &'a str) -> Result<Self, MechanismError> {
        let mut attributes = Attributes::from_server(message)?;
        let nonce = attributes.nonce()?;
        let salt = attributes.base64("s=", "the salt is missing, empty or not base64")?;
        let iterations = match attributes.expect("i=", "the iteration count is missing")? {
            count if count.bytes().all(|byte| byte.is_ascii_digit()) => {
                count.parse().unwrap_or(u64::MAX)
            }
            _ => {
                return Err(MechanismError::malformed(
                    "the iteration count is not a positive number",
                ));
            }
        };
        Ok(Self { nonce, salt, iterations })
    }
}

pub(super) struct ClientFinal<'a> {
    pub(super) without_proof: &'a str,
    pub(super) binding: Vec<u8>,
    pub(super) nonce: &'a str,
    pub(super) proof: Secret,
}

impl<'a> ClientFinal<'a> {
    pub(super) fn parse(message: &'a str) -> Result<Self, MechanismError> {
        let (without_proof, proof) = message.rsplit_once(',').unwrap_or_default();
        let proof =
            Attributes::new(proof)?.base64("p=", "the proof is missing or not base64")?.into();
        let mut attributes = Attributes::new(without_proof)?;
        let binding = attributes.base64("c=", "the channel binding is missing or not base64")?;
        Ok(Self { without_proof, binding, nonce: attributes.nonce()?, proof })
    }
}

/// Returns the signature in the server-final message.
pub(super) fn server_signature(message: &str) -> Result<Vec<u8>, MechanismError> {
    Attributes::from_server(message)?
        .base64("v=", "the server's signature is missing or not base64")
}

/// The attributes of a message, which come in a fixed order. Any further attributes are optional
/// extensions, and are ignored.
struct Attributes<'a>(Split<'a, char>);

impl<'a> Attributes<'a> {
    fn new(message: &'a str) -> Result<Self, MechanismError> {
        if message.split(',').any(|attribute| attribute.starts_with("m=")) {
            return Err(MechanismError::malformed(
                "the peer demands an unsupported mandatory extension",
            ));
        }
        Ok(Self(message.split(',')))
    }

    fn from_server(message: &'a str) -> Result<Self, MechanismError> {
        match message.strip_prefix("e=") {
            Some(error) => {
                let reason = format!("the server refused the credentials with the error {error}");
                Err(MechanismError::new(MechanismErrorKind::Refused, reason))
            }
            None => Self::new(message),
        }
    }

    fn expect(&mut self, prefix: &str, otherwise: &'static str) -> Result<&'a str, MechanismError> {
        let value = self.0.next().and_then(|attribute| attribute.strip_prefix(prefix));
        value.filter(|value| !value.is_empty()).ok_or(MechanismError::malformed(otherwise))
    }

    fn base64(&mut self, prefix: &str, otherwise: &'static str) -> Result<Vec<u8>, MechanismError> {
        BASE64
            .decode(self.expect(prefix, otherwise)?)
            .map_err(|_| MechanismError::malformed(otherwise))
    }

    fn nonce(&mut self) -> Result<&'a str, MechanismError> {
        match self.expect("r=", "the SCRAM message is malformed: the nonce is missing")? {
            nonce if nonce.bytes().all(|byte| byte.is_ascii_graphic()) => Ok(nonce),
            _ => Err(MechanismError::malformed("the nonce is not printable ASCII")),
        }
    }
}
