use std::fmt;

use bytes::Bytes;

use super::{
    Redirect, Value,
    performative::{self, CLOSE, Fields},
};
use crate::{
    codec::{
        FrameError,
        reader::{Reader, code},
    },
    error::hint,
    text::{Escaped, truncated},
};

const ERROR: u8 = 0x1d;

pub(crate) const FORCED: &str = "amqp:connection:forced";
pub(crate) const FRAMING_ERROR: &str = "amqp:connection:framing-error";
pub(crate) const ILLEGAL_STATE: &str = "amqp:illegal-state";
pub(crate) const INTERNAL_ERROR: &str = "amqp:internal-error";
pub(crate) const INVALID_FIELD: &str = "amqp:invalid-field";
pub(crate) const NOT_ALLOWED: &str = "amqp:not-allowed";
pub(crate) const REDIRECT: &str = "amqp:connection:redirect";
pub(crate) const RESOURCE_LIMIT_EXCEEDED: &str = "amqp:resource-limit-exceeded";
pub(crate) const UNAUTHORIZED_ACCESS: &str = "amqp:unauthorized-access";

/// A rule that the peer has broken: the condition to close with, and its description.
pub(crate) type Violation = (&'static str, &'static str);

/// The violations of session rules, which both endpoints and the relay check for.
pub(crate) mod violations {
    use super::{INVALID_FIELD, NOT_ALLOWED, Violation};

    pub(crate) const CHANNEL_IN_USE: Violation = (NOT_ALLOWED, "begin on a channel that is in use");
    pub(crate) const NO_SESSION: Violation = (NOT_ALLOWED, "a frame on a channel with no session");
    pub(crate) const MALFORMED_BEGIN: Violation = (INVALID_FIELD, "remote-channel is malformed");
    pub(crate) const STRAY_BEGIN: Violation =
        (NOT_ALLOWED, "remote-channel names no session that awaits a begin");
}

/// The error in a `close` (AMQP 1.0, section 2.8.14). `Display` and `Debug` escape and truncate
/// the peer's text. The getters return it raw.
///
/// ```
/// use amqp_sasl::connection::{ErrorCondition, Value};
///
/// let redirect = ErrorCondition::new("amqp:connection:redirect")
///     .with_info("network-host", "other.example")
///     .with_info("port", Value::Ushort(5672));
/// ```
#[derive(Clone, PartialEq)]
pub struct ErrorCondition {
    condition: String,
    description: Option<String>,
    info: Vec<(String, Value)>,
}

impl ErrorCondition {
    /// An error with a symbolic name, such as `amqp:connection:forced`.
    pub fn new(condition: impl Into<String>) -> Self {
        Self { condition: condition.into(), description: None, info: Vec::new() }
    }

    /// Adds a description for a person to read.
    #[must_use]
    pub fn with_description(mut self, description: impl Into<String>) -> Self {
        self.description = Some(description.into());
        self
    }

    /// Adds an entry to the `info` map, which holds machine-readable details.
    #[must_use]
    pub fn with_info(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        performative::insert(&mut self.info, key.into(), value.into());
        self
    }

    /// The symbolic name.
    pub fn condition(&self) -> &str {
        &self.condition
    }

    /// The description, for a person to read.
    pub fn description(&self) -> Option<&str> {
        self.description.as_deref()
    }

    /// The machine-readable details, such as the target of a redirect.
    pub fn info(&self) -> &[(String, Value)] {
        &self.info
    }

    /// The target, if this is an `amqp:connection:redirect`. Returns `None` for a redirect that
    /// names no host, or has an invalid port.
    pub fn redirect(&self) -> Option<Redirect<'_>> {
        Redirect::of(self)
    }

    /// Whether the peer refuses our container id because another connection has it. ActiveMQ sends
    /// the same condition and info for an empty id, so only the description tells the two cases
    /// apart.
    fn is_container_id_in_use(&self) -> bool {
        let field = performative::get(&self.info, "invalid-field").and_then(Value::as_str);
        self.condition == INVALID_FIELD
            && field == Some("container-id")
            && !self.description().is_some_and(|words| words.starts_with("No clientID"))
    }

    /// Returns a hint about the likely cause, for a client that has received this error.
    pub(crate) fn hint(&self) -> Option<&'static str> {
        hint::close(
            &self.condition,
            self.description().unwrap_or_default(),
            self.is_container_id_in_use(),
        )
    }

    /// Whether the fault may go away with nothing changed on our side.
    pub(crate) fn is_transient(&self) -> bool {
        self.is_container_id_in_use()
            || matches!(
                self.condition(),
                FORCED
                    | INTERNAL_ERROR
                    | RESOURCE_LIMIT_EXCEEDED
                    | "amqp:resource-locked"
                    | "com.microsoft:server-busy"
                    | "com.microsoft:timeout"
            )
    }

    pub(crate) fn decode_close(mut close: Fields<'_>) -> Result<Option<Self>, FrameError> {
        let Some(error) = close.items.field()? else { return Ok(None) };
        let error = [&[error.code], error.data].concat();
        let mut fields = Fields::new(Reader(&error).composite(&[(ERROR, "amqp:error:list")])?.1);
        let condition = fields.text("condition")?.ok_or(FrameError::MissingField("condition"))?;
        // Programs act on the condition, so keep it even if the other fields are malformed.
        let description = fields.items.field().ok().flatten();
        let description = description
            .filter(|raw| raw.is(code::STRING) || raw.is(code::SYMBOL))
            .map(|raw| String::from_utf8_lossy(raw.data).into_owned());
        Ok(Some(Self { condition, description, info: fields.map("info").unwrap_or_default() }))
    }

    pub(crate) fn to_value(&self) -> Value {
        self.with_only(self.description(), &self.info)
    }

    fn with_only(&self, description: Option<&str>, info: &[(String, Value)]) -> Value {
        let condition = Some(Value::Symbol(self.condition.clone()));
        let fields = [condition, description.map(Into::into), performative::map(info)];
        performative::composite(ERROR, fields)
    }

    /// Encodes a `close` three ways, largest first: in full, without the info, and with the condition only.
    pub(crate) fn encode_closes(&self) -> impl Iterator<Item = Bytes> {
        let errors =
            [self.to_value(), self.with_only(self.description(), &[]), self.with_only(None, &[])];
        errors.into_iter().map(|error| performative::encode(CLOSE, [Some(error)]))
    }
}

impl fmt::Display for ErrorCondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.condition).fmt(f)?;
        if let Some(target) = self.redirect() {
            write!(f, " to {target}")?;
        }
        if let Some(description) = &self.description {
            write!(f, ": {}", Escaped(description))?;
        }
        Ok(())
    }
}

impl fmt::Debug for ErrorCondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ErrorCondition")
            .field("condition", &truncated(&self.condition))
            .field("description", &truncated(&self.description))
            .field("info", &truncated(&self.info))
            .finish()
    }
}
