//! Helpers that read and write performatives (AMQP 1.0, section 2.7).

use std::fmt;

use bytes::{Bytes, BytesMut};

use super::{Array, Value, value::Decoder};
use crate::codec::{
    FrameError,
    reader::{Items, Reader, code},
    writer,
};

pub(crate) const FRAME_TYPE: u8 = 0;

pub(crate) const OPEN: u8 = 0x10;
pub(crate) const BEGIN: u8 = 0x11;
pub(crate) const END: u8 = 0x17;
pub(crate) const CLOSE: u8 = 0x18;
const DESCRIPTORS: &[(u8, &str)] = &[
    (OPEN, "amqp:open:list"),
    (BEGIN, "amqp:begin:list"),
    (0x12, "amqp:attach:list"),
    (0x13, "amqp:flow:list"),
    (0x14, "amqp:transfer:list"),
    (0x15, "amqp:disposition:list"),
    (0x16, "amqp:detach:list"),
    (END, "amqp:end:list"),
    (CLOSE, "amqp:close:list"),
];

/// Parses the performative at the front of a frame body, and returns its descriptor, fields and
/// length.
#[inline(always)]
pub(crate) fn peek(body: &[u8]) -> Result<(u8, Fields<'_>, usize), FrameError> {
    let mut reader = Reader(body);
    let (descriptor, items) = reader.composite(DESCRIPTORS)?;
    Ok((descriptor, Fields::new(items), body.len() - reader.0.len()))
}

/// Shows a descriptor by its name.
pub(crate) struct Name(pub(crate) u8);

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let known = DESCRIPTORS.iter().find(|(number, _)| *number == self.0);
        known.map_or("", |(_, name)| name).fmt(f)
    }
}

/// Encodes a `begin` that answers the peer's `begin` on `remote_channel`, for a session that we
/// will end at once.
pub(crate) fn answering_begin(remote_channel: u16) -> Bytes {
    let (remote_channel, zero) = (Some(Value::Ushort(remote_channel)), || Some(Value::Uint(0)));
    // Allow every handle, so that an `attach` that the peer has already sent is not out of range.
    let handle_max = Some(Value::Uint(u32::MAX));
    encode(BEGIN, [remote_channel, zero(), zero(), zero(), handle_max, None, None, None])
}

/// The channel of the session that `begin` answers, if it answers one.
pub(crate) fn remote_channel(begin: &[u8]) -> Result<Option<u16>, FrameError> {
    peek(begin)?.1.ushort("remote-channel")
}

/// Re-encodes `begin` with another remote-channel. Its other fields are copied byte for byte.
pub(crate) fn with_remote_channel(begin: &[u8], channel: u16) -> Result<Bytes, FrameError> {
    let mut items = peek(begin)?.1.items;
    items.next()?;
    let mut bytes = BytesMut::new();
    writer::descriptor(&mut bytes, BEGIN);
    writer::compound(&mut bytes, code::LIST, items.count + 1, |dst| {
        Value::Ushort(channel).encode(dst);
        dst.extend_from_slice(items.rest());
    });
    Ok(bytes.freeze())
}

/// Reads the fields of a composite in order, each as `None` if null or omitted.
pub(crate) struct Fields<'a> {
    pub(crate) items: Items<'a>,
    decoder: Decoder,
}

impl<'a> Fields<'a> {
    pub(crate) fn new(items: Items<'a>) -> Self {
        Self { items, decoder: Decoder::default() }
    }

    pub(crate) fn next<T>(
        &mut self,
        name: &'static str,
        convert: impl FnOnce(Value) -> Option<T>,
    ) -> Result<Option<T>, FrameError> {
        let Some(raw) = self.items.field()? else { return Ok(None) };
        convert(self.decoder.value(raw)?).map(Some).ok_or(FrameError::WrongFieldType(name))
    }

    pub(crate) fn text(&mut self, name: &'static str) -> Result<Option<String>, FrameError> {
        self.next(name, |value| value.as_str().map(Into::into))
    }

    pub(crate) fn uint(&mut self, name: &'static str) -> Result<Option<u32>, FrameError> {
        self.next(name, |value| if let Value::Uint(n) = value { Some(n) } else { None })
    }

    pub(crate) fn ushort(&mut self, name: &'static str) -> Result<Option<u16>, FrameError> {
        self.next(name, |value| if let Value::Ushort(n) = value { Some(n) } else { None })
    }

    pub(crate) fn symbols(&mut self, name: &'static str) -> Result<Vec<String>, FrameError> {
        let symbols = self.next(name, |value| match value {
            Value::Symbol(symbol) => Some(vec![symbol]),
            Value::Array(array) => {
                array.items().iter().map(|item| item.as_str().map(Into::into)).collect()
            }
            _ => None,
        });
        Ok(symbols?.unwrap_or_default())
    }

    /// Reads a map whose keys are symbols. String keys are accepted too, because programs that use
    /// rhea often send them.
    pub(crate) fn map(&mut self, name: &'static str) -> Result<Vec<(String, Value)>, FrameError> {
        let map = self.next(name, |value| match value {
            Value::Map(entries) => entries
                .into_iter()
                .map(|(key, value)| Some((key.as_str()?.into(), value)))
                .collect(),
            _ => None,
        });
        Ok(map?.unwrap_or_default())
    }
}

/// Encodes a described list. Trailing nulls are written too, because Azure's Python clients read
/// the fields by position.
pub(crate) fn composite(descriptor: u8, fields: impl IntoIterator<Item = Option<Value>>) -> Value {
    let fields = fields.into_iter().map(|field| field.unwrap_or(Value::Null)).collect();
    Value::Described(Value::Ulong(descriptor.into()).into(), Value::List(fields).into())
}

pub(crate) fn encode(descriptor: u8, fields: impl IntoIterator<Item = Option<Value>>) -> Bytes {
    // Reserve enough for a typical open, to avoid several small reallocations.
    let mut bytes = BytesMut::with_capacity(128);
    composite(descriptor, fields).encode(&mut bytes);
    bytes.freeze()
}

pub(crate) fn symbols(names: &[String]) -> Option<Value> {
    names.first()?;
    Array::new(names.iter().cloned().map(Value::Symbol).collect()).map(Value::Array)
}

pub(crate) fn map(entries: &[(String, Value)]) -> Option<Value> {
    entries.first()?;
    Some(Value::Map(
        entries.iter().map(|(key, value)| (Value::Symbol(key.clone()), value.clone())).collect(),
    ))
}

/// The first entry for `key`.
pub(crate) fn get<'a>(entries: &'a [(String, Value)], key: &str) -> Option<&'a Value> {
    entries.iter().find_map(|(other, value)| (other == key).then_some(value))
}

/// Sets `key`, and removes any earlier entry for it.
pub(crate) fn insert(entries: &mut Vec<(String, Value)>, key: String, value: Value) {
    entries.retain(|(other, _)| *other != key);
    entries.push((key, value));
}
