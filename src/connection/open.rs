use std::time::Duration;

use bytes::Bytes;

use super::{
    Value,
    performative::{self, Fields, OPEN},
};
use crate::codec::{FrameError, envelope::MIN_MAX_FRAME_SIZE};

/// The `open` performative: who one side is, and its limits (AMQP 1.0, section 2.7.1).
///
/// A peer's texts are raw: escape them before showing them.
#[derive(Clone, Debug, PartialEq)]
pub struct Open {
    pub(super) container_id: String,
    pub(super) hostname: Option<String>,
    pub(super) max_frame_size: Option<u32>,
    pub(super) channel_max: Option<u16>,
    pub(super) idle_millis: Option<u32>,
    pub(super) outgoing_locales: Vec<String>,
    pub(super) incoming_locales: Vec<String>,
    pub(super) offered_capabilities: Vec<String>,
    pub(super) desired_capabilities: Vec<String>,
    pub(super) properties: Vec<(String, Value)>,
}

impl Open {
    pub(super) fn new(container_id: String) -> Self {
        Self {
            container_id,
            hostname: None,
            max_frame_size: None,
            channel_max: None,
            idle_millis: None,
            outgoing_locales: Vec::new(),
            incoming_locales: Vec::new(),
            offered_capabilities: Vec::new(),
            desired_capabilities: Vec::new(),
            properties: Vec::new(),
        }
    }

    /// The name of the sender's container.
    pub fn container_id(&self) -> &str {
        &self.container_id
    }

    /// The host that the sender wants.
    pub fn hostname(&self) -> Option<&str> {
        self.hostname.as_deref()
    }

    /// The largest frame that the sender takes.
    pub fn max_frame_size(&self) -> u32 {
        self.max_frame_size.unwrap_or(u32::MAX)
    }

    /// The highest channel that the sender takes.
    pub fn channel_max(&self) -> u16 {
        self.channel_max.unwrap_or(u16::MAX)
    }

    /// The longest gap between frames that the sender wants.
    pub fn idle_timeout(&self) -> Option<Duration> {
        self.idle_millis
            .filter(|&millis| millis > 0)
            .map(|millis| Duration::from_millis(millis.into()))
    }

    /// The languages that the sender can write texts in, besides `en-US`.
    pub fn outgoing_locales(&self) -> &[String] {
        &self.outgoing_locales
    }

    /// The languages that the sender wants texts in, most preferred first.
    pub fn incoming_locales(&self) -> &[String] {
        &self.incoming_locales
    }

    /// The extensions that the sender supports.
    pub fn offered_capabilities(&self) -> &[String] {
        &self.offered_capabilities
    }

    /// The extensions that the sender will use if they are offered.
    pub fn desired_capabilities(&self) -> &[String] {
        &self.desired_capabilities
    }

    /// Facts about the sender, such as `product` and `version`.
    pub fn properties(&self) -> &[(String, Value)] {
        &self.properties
    }

    /// The first property of this name.
    pub fn property(&self, name: &str) -> Option<&Value> {
        self.properties.iter().find_map(|(other, value)| (other == name).then_some(value))
    }

    pub(super) fn decode(mut fields: Fields<'_>) -> Result<Self, FrameError> {
        let open = Self {
            container_id: fields
                .text("container-id")?
                .ok_or(FrameError::MissingField("container-id"))?,
            hostname: fields.text("hostname")?,
            max_frame_size: fields.uint("max-frame-size")?,
            channel_max: fields.ushort("channel-max")?,
            idle_millis: fields.uint("idle-time-out")?,
            outgoing_locales: fields.symbols("outgoing-locales")?,
            incoming_locales: fields.symbols("incoming-locales")?,
            offered_capabilities: fields.symbols("offered-capabilities")?,
            desired_capabilities: fields.symbols("desired-capabilities")?,
            properties: fields.map("properties")?,
        };
        fields.items.finish()?;
        match open.max_frame_size() as usize {
            ..MIN_MAX_FRAME_SIZE => Err(FrameError::Invalid("max-frame-size is less than 512")),
            _ => Ok(open),
        }
    }

    pub(super) fn encode(&self) -> Bytes {
        let fields = [
            Some(self.container_id.as_str().into()),
            self.hostname.as_deref().map(Into::into),
            self.max_frame_size.map(Value::Uint),
            self.channel_max.map(Value::Ushort),
            self.idle_millis.map(Value::Uint),
            performative::symbols(&self.outgoing_locales),
            performative::symbols(&self.incoming_locales),
            performative::symbols(&self.offered_capabilities),
            performative::symbols(&self.desired_capabilities),
            performative::map(&self.properties),
        ];
        performative::encode(OPEN, fields)
    }
}
