use std::{fmt, time::Duration};

use bytes::Bytes;

use super::{
    Value,
    performative::{self, Fields, OPEN},
};
use crate::{
    codec::{
        FrameError,
        envelope::{HEADER_LEN, MIN_MAX_FRAME_SIZE},
    },
    text::truncated,
};

/// With this property, a server announces that a close will follow its open.
const ESTABLISHMENT_FAILED: &str = "amqp:connection-establishment-failed";

/// The `open` performative: who one side is, and its limits (AMQP 1.0, section 2.7.1).
///
/// The getters give a peer's texts raw: escape them before showing them. `Debug` escapes and
/// truncates them.
#[derive(Clone, PartialEq)]
pub struct Open {
    pub(crate) container_id: String,
    pub(crate) hostname: Option<String>,
    pub(crate) max_frame_size: Option<u32>,
    pub(crate) channel_max: Option<u16>,
    pub(crate) idle_millis: Option<u32>,
    pub(crate) outgoing_locales: Vec<String>,
    pub(crate) incoming_locales: Vec<String>,
    pub(crate) offered_capabilities: Vec<String>,
    pub(crate) desired_capabilities: Vec<String>,
    pub(crate) properties: Vec<(String, Value)>,
}

impl Open {
    pub(crate) fn new(container_id: String) -> Self {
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

    /// The largest frame that the sender accepts.
    pub fn max_frame_size(&self) -> u32 {
        self.max_frame_size.unwrap_or(u32::MAX)
    }

    /// The highest channel that the sender accepts.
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
        performative::get(&self.properties, name)
    }

    pub(crate) fn is_refusal(&self) -> bool {
        // Artemis sometimes writes the flag as a string.
        let flag = self.property(ESTABLISHMENT_FAILED);
        flag.is_some_and(|flag| *flag == Value::Boolean(true) || flag.as_str() == Some("true"))
    }

    /// Makes the open of a refusal, which reveals only our container id and frame size.
    pub(crate) fn to_refusal(&self) -> Self {
        Self {
            max_frame_size: self.max_frame_size,
            properties: vec![(ESTABLISHMENT_FAILED.into(), true.into())],
            ..Self::new(self.container_id.clone())
        }
    }

    /// Copies the container id, capabilities, locales and properties of `other`, as far as they fit.
    /// Also lowers our limits to those of `other`.
    pub(crate) fn mirror(&mut self, other: &Self) {
        self.max_frame_size = Some(self.max_frame_size().min(other.max_frame_size()));
        self.channel_max = Some(self.channel_max().min(other.channel_max()));
        self.idle_millis = self.idle_millis.or(other.idle_millis);
        self.try_to(|open| open.container_id.clone_from(&other.container_id));
        // More than this many properties could never fit.
        let theirs = &other.properties[..other.properties.len().min(MIN_MAX_FRAME_SIZE / 4)];
        let own = self.properties.len();
        self.add_properties(theirs, Rank::Identity);
        self.try_to(|open| open.offered_capabilities.clone_from(&other.offered_capabilities));
        self.try_to(|open| open.desired_capabilities.clone_from(&other.desired_capabilities));
        self.try_to(|open| open.outgoing_locales.clone_from(&other.outgoing_locales));
        self.try_to(|open| open.incoming_locales.clone_from(&other.incoming_locales));
        // `Rank::Identity` comes twice, because replacing our own capabilities may have made room
        // for it.
        for rank in [Rank::Identity, Rank::Node, Rank::Other, Rank::Notice] {
            self.add_properties(theirs, rank);
        }
        self.properties[own..].sort_by_key(|(key, _)| theirs.iter().position(|it| it.0 == *key));
    }

    fn add_properties(&mut self, properties: &[(String, Value)], rank: Rank) {
        for (key, value) in properties.iter().filter(|(key, _)| Rank::of(key) == Some(rank)) {
            if self.property(key).is_none() {
                self.try_to(|open| open.properties.push((key.clone(), value.clone())));
            }
        }
    }

    /// If this open has grown too large, starts again from `own` and mirrors as much as still fits.
    pub(crate) fn make_room(&mut self, own: &Self) {
        if !self.fits() {
            let mirrored = std::mem::replace(self, own.clone());
            self.mirror(&mirrored);
        }
    }

    /// Applies `change`, unless this open would then exceed 512 bytes.
    fn try_to(&mut self, change: impl FnOnce(&mut Self)) {
        let mut changed = self.clone();
        change(&mut changed);
        if changed.fits() {
            *self = changed;
        }
    }

    /// Whether this open fits in 512 bytes with all its fields written.
    fn fits(&self) -> bool {
        fitted(performative::encode(OPEN, self.fields())).is_ok()
    }

    pub(crate) fn decode(mut fields: Fields<'_>) -> Result<Self, FrameError> {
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
        if (open.max_frame_size() as usize) < MIN_MAX_FRAME_SIZE {
            return Err(FrameError::Invalid("max-frame-size is less than 512"));
        }
        Ok(open)
    }

    /// Encodes every field. Leaves out the trailing nulls only if that is needed to fit in 512 bytes.
    pub(crate) fn encode(&self) -> Result<Bytes, FrameError> {
        fitted(performative::encode(OPEN, self.fields())).or_else(|_| {
            let mut fields = Vec::from(self.fields());
            while fields.pop_if(|field| field.is_none()).is_some() {}
            fitted(performative::encode(OPEN, fields))
        })
    }

    fn fields(&self) -> [Option<Value>; 10] {
        [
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
        ]
    }
}

/// The order in which a mirror takes a peer's properties, in case they do not all fit.
#[derive(Clone, Copy, PartialEq)]
enum Rank {
    Identity,
    /// RabbitMQ's Java client needs the property `node`.
    Node,
    Other,
    Notice,
}

impl Rank {
    /// Returns the priority with which `Open::mirror` copies the peer's property `key`, or `None`
    /// if the property must not be copied.
    fn of(key: &str) -> Option<Self> {
        match key {
            "product" | "version" => Some(Self::Identity),
            "node" => Some(Self::Node),
            "copyright" | "information" => Some(Self::Notice),
            // Qpid JMS dials the hosts in this property, and would bypass the proxy.
            "failover-server-list" => None,
            _ => Some(Self::Other),
        }
    }
}

fn fitted(open: Bytes) -> Result<Bytes, FrameError> {
    let size = HEADER_LEN + open.len();
    if size > MIN_MAX_FRAME_SIZE {
        return Err(FrameError::TooLarge { size, limit: MIN_MAX_FRAME_SIZE });
    }
    Ok(open)
}

impl fmt::Debug for Open {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Open")
            .field("container_id", &truncated(&self.container_id))
            .field("hostname", &truncated(&self.hostname))
            .field("max_frame_size", &self.max_frame_size)
            .field("channel_max", &self.channel_max)
            .field("idle_millis", &self.idle_millis)
            .field("outgoing_locales", &truncated(&self.outgoing_locales))
            .field("incoming_locales", &truncated(&self.incoming_locales))
            .field("offered_capabilities", &truncated(&self.offered_capabilities))
            .field("desired_capabilities", &truncated(&self.desired_capabilities))
            .field("properties", &truncated(&self.properties))
            .finish()
    }
}
