use std::fmt;

use bytes::Bytes;

use super::{
    Value,
    performative::{self, CLOSE, Fields},
};
use crate::{
    codec::{FrameError, reader::Reader},
    text::Escaped,
};

const ERROR: u8 = 0x1d;

pub(super) const FORCED: &str = "amqp:connection:forced";
pub(super) const FRAMING_ERROR: &str = "amqp:connection:framing-error";
pub(super) const ILLEGAL_STATE: &str = "amqp:illegal-state";
pub(super) const INTERNAL_ERROR: &str = "amqp:internal-error";
pub(super) const INVALID_FIELD: &str = "amqp:invalid-field";
pub(super) const NOT_ALLOWED: &str = "amqp:not-allowed";
pub(super) const RESOURCE_LIMIT_EXCEEDED: &str = "amqp:resource-limit-exceeded";

/// The error in a `close` (AMQP 1.0, section 2.8.14). `Display` escapes it; the getters do not.
///
/// ```
/// use amqp_sasl::connection::{ErrorCondition, Value};
///
/// let redirect = ErrorCondition::new("amqp:connection:redirect")
///     .with_info("network-host", "other.example")
///     .with_info("port", Value::Ushort(5672));
/// ```
#[derive(Clone, Debug, PartialEq)]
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

    /// Adds words for a person.
    #[must_use]
    pub fn with_description(mut self, description: impl Into<String>) -> Self {
        self.description = Some(description.into());
        self
    }

    /// Adds a detail for a program.
    #[must_use]
    pub fn with_info(mut self, key: impl Into<String>, value: impl Into<Value>) -> Self {
        performative::insert(&mut self.info, key.into(), value.into());
        self
    }

    /// The symbolic name.
    pub fn condition(&self) -> &str {
        &self.condition
    }

    /// The words for a person.
    pub fn description(&self) -> Option<&str> {
        self.description.as_deref()
    }

    /// The details for a program, such as where a redirect points.
    pub fn info(&self) -> &[(String, Value)] {
        &self.info
    }

    pub(super) fn decode_close(mut close: Fields<'_>) -> Result<Option<Self>, FrameError> {
        let Some(error) = close.items.field()? else { return Ok(None) };
        let error = [&[error.code], error.data].concat();
        let mut fields = Fields::new(Reader(&error).composite(&[(ERROR, "amqp:error:list")])?.1);
        Ok(Some(Self {
            condition: fields.text("condition")?.ok_or(FrameError::MissingField("condition"))?,
            description: fields.text("description")?,
            info: fields.map("info")?,
        }))
    }

    /// A `close` with this error, and ever less of it: for a peer whose frames are too small.
    pub(super) fn encode_closes(&self) -> impl Iterator<Item = Bytes> {
        let fields = [
            Some(Value::Symbol(self.condition.clone())),
            self.description.as_deref().map(Into::into),
            performative::map(&self.info),
        ];
        (1..=3).rev().map(move |count| {
            performative::encode(
                CLOSE,
                [Some(performative::composite(ERROR, fields[..count].to_vec()))],
            )
        })
    }
}

impl fmt::Display for ErrorCondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Escaped(&self.condition).fmt(f)?;
        self.description.iter().try_for_each(|description| write!(f, ": {}", Escaped(description)))
    }
}
