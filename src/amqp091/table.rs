//! Field tables, with RabbitMQ's tags.

use std::fmt;

use bytes::{BufMut, Bytes, BytesMut};

use crate::{
    codec::{
        FrameError,
        reader::{self, Reader},
        table::{BYTES, Field, LONG_STRING},
        writer,
    },
    text::truncated_to,
};

const MAX_DEPTH: usize = 16;
const MAX_VALUES: usize = 1024;
/// How much `Debug` shows of a table. This is enough for RabbitMQ's server properties.
const MAX_DEBUG_BYTES: usize = 2048;

/// An ordered list of named values. A table from a peer may nest 16 deep, and hold 1024 values in
/// all.
#[derive(Clone, Default, PartialEq)]
pub struct FieldTable(Vec<(String, FieldValue)>);

/// A value in a [`FieldTable`].
#[derive(Clone, PartialEq)]
#[non_exhaustive]
#[expect(missing_docs, reason = "the plain variants say it all")]
pub enum FieldValue {
    Void,
    Boolean(bool),
    I8(i8),
    U8(u8),
    I16(i16),
    U16(u16),
    I32(i32),
    U32(u32),
    I64(i64),
    F32(f32),
    F64(f64),
    /// The number of decimal places, and the digits.
    Decimal(u8, u32),
    /// Seconds since the Unix epoch.
    Timestamp(u64),
    /// A long string, which need not be UTF-8.
    String(Bytes),
    Bytes(Bytes),
    Array(Vec<FieldValue>),
    Table(FieldTable),
}

impl FieldTable {
    /// An empty table.
    pub fn new() -> Self {
        Self::default()
    }

    /// Sets `name`, in place of any value that it had.
    #[must_use]
    pub fn with(mut self, name: impl Into<String>, value: impl Into<FieldValue>) -> Self {
        let name = name.into();
        self.0.retain(|(other, _)| *other != name);
        self.0.push((name, value.into()));
        self
    }

    /// The first value of this name.
    pub fn get(&self, name: &str) -> Option<&FieldValue> {
        self.iter().find_map(|(other, value)| (other == name).then_some(value))
    }

    /// The names and values. Text from a peer is not escaped, so escape it before showing them.
    pub fn iter(&self) -> impl Iterator<Item = (&str, &FieldValue)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value))
    }

    /// Whether the nested table `capabilities` sets `name` to true.
    pub fn has_capability(&self, name: &str) -> bool {
        matches!(self.get("capabilities"), Some(FieldValue::Table(set)) if set.get(name) == Some(&true.into()))
    }

    /// Adds each entry of `other`, replacing any of the same name. Two nested tables of the same
    /// name are merged.
    pub(super) fn merged(mut self, other: Self) -> Self {
        for (name, value) in other.0 {
            let value = match (self.get(&name), value) {
                (Some(FieldValue::Table(old)), FieldValue::Table(new)) => {
                    old.clone().merged(new).into()
                }
                (_, value) => value,
            };
            self = self.with(name, value);
        }
        self
    }

    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, FrameError> {
        Self::read_entries(reader.sized(true)?, 1, &mut 0)
    }

    fn read_entries(bytes: &[u8], depth: usize, values: &mut usize) -> Result<Self, FrameError> {
        let (mut reader, mut entries) = (Reader(bytes), Vec::new());
        while !reader.0.is_empty() {
            let (name, field) = Field::read_named(&mut reader)?;
            entries.push((
                reader::text(name, "a field's name")?.into(),
                FieldValue::read(field, depth, values)?,
            ));
        }
        Ok(Self(entries))
    }

    pub(super) fn write(&self, dst: &mut BytesMut) -> Result<(), FrameError> {
        write_sized(dst, |dst| {
            for (name, value) in self.iter() {
                write_short(dst, name)?;
                value.write(dst)?;
            }
            Ok(())
        })
    }
}

impl FieldValue {
    /// The text of a string, if it is UTF-8.
    pub fn as_str(&self) -> Option<&str> {
        match self {
            Self::String(bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    fn read(field: Field<'_>, depth: usize, values: &mut usize) -> Result<Self, FrameError> {
        *values += 1;
        let mut data = Reader(field.data);
        Ok(match field.tag {
            _ if depth > MAX_DEPTH => return Err(FrameError::TooDeep(MAX_DEPTH)),
            _ if *values > MAX_VALUES => return Err(FrameError::TooManyValues(MAX_VALUES)),
            b'V' => Self::Void,
            b't' => Self::Boolean(data.byte()? != 0),
            b'b' => Self::I8(data.byte()?.cast_signed()),
            b'B' => Self::U8(data.byte()?),
            b's' | b'U' => Self::I16(i16::from_be_bytes(data.fixed()?)),
            b'u' => Self::U16(u16::from_be_bytes(data.fixed()?)),
            b'I' => Self::I32(i32::from_be_bytes(data.fixed()?)),
            b'i' => Self::U32(u32::from_be_bytes(data.fixed()?)),
            b'l' | b'L' => Self::I64(i64::from_be_bytes(data.fixed()?)),
            b'f' => Self::F32(f32::from_be_bytes(data.fixed()?)),
            b'd' => Self::F64(f64::from_be_bytes(data.fixed()?)),
            b'D' => Self::Decimal(data.byte()?, u32::from_be_bytes(data.fixed()?)),
            b'T' => Self::Timestamp(u64::from_be_bytes(data.fixed()?)),
            LONG_STRING => Self::String(Bytes::copy_from_slice(field.data)),
            BYTES => Self::Bytes(Bytes::copy_from_slice(field.data)),
            b'F' => Self::Table(FieldTable::read_entries(field.data, depth + 1, values)?),
            b'A' => {
                let mut items = Vec::new();
                while !data.0.is_empty() {
                    items.push(Self::read(Field::read(&mut data)?, depth + 1, values)?);
                }
                Self::Array(items)
            }
            tag => return Err(FrameError::UnknownType(tag)),
        })
    }

    fn write(&self, dst: &mut BytesMut) -> Result<(), FrameError> {
        fn tagged(dst: &mut BytesMut, tag: u8) -> &mut BytesMut {
            dst.put_u8(tag);
            dst
        }

        match self {
            Self::Void => dst.put_u8(b'V'),
            Self::Boolean(value) => tagged(dst, b't').put_u8(u8::from(*value)),
            Self::I8(n) => tagged(dst, b'b').put_i8(*n),
            Self::U8(n) => tagged(dst, b'B').put_u8(*n),
            Self::I16(n) => tagged(dst, b's').put_i16(*n),
            Self::U16(n) => tagged(dst, b'u').put_u16(*n),
            Self::I32(n) => tagged(dst, b'I').put_i32(*n),
            Self::U32(n) => tagged(dst, b'i').put_u32(*n),
            Self::I64(n) => tagged(dst, b'l').put_i64(*n),
            Self::F32(n) => tagged(dst, b'f').put_f32(*n),
            Self::F64(n) => tagged(dst, b'd').put_f64(*n),
            Self::Decimal(scale, digits) => tagged(tagged(dst, b'D'), *scale).put_u32(*digits),
            Self::Timestamp(n) => tagged(dst, b'T').put_u64(*n),
            Self::String(bytes) => writer::sized(tagged(dst, LONG_STRING), true, bytes),
            Self::Bytes(bytes) => writer::sized(tagged(dst, BYTES), true, bytes),
            Self::Array(items) => write_sized(tagged(dst, b'A'), |dst| {
                items.iter().try_for_each(|item| item.write(dst))
            })?,
            Self::Table(table) => table.write(tagged(dst, b'F'))?,
        }
        Ok(())
    }
}

impl fmt::Debug for FieldTable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("FieldTable").field(&truncated_to(MAX_DEBUG_BYTES, &self.0)).finish()
    }
}

impl fmt::Debug for FieldValue {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, value): (_, &dyn fmt::Debug) = match self {
            Self::Void => return f.write_str("Void"),
            Self::Decimal(scale, digits) => return write!(f, "Decimal({scale}, {digits})"),
            Self::Boolean(value) => ("Boolean", value),
            Self::I8(value) => ("I8", value),
            Self::U8(value) => ("U8", value),
            Self::I16(value) => ("I16", value),
            Self::U16(value) => ("U16", value),
            Self::I32(value) => ("I32", value),
            Self::U32(value) => ("U32", value),
            Self::I64(value) => ("I64", value),
            Self::F32(value) => ("F32", value),
            Self::F64(value) => ("F64", value),
            Self::Timestamp(value) => ("Timestamp", value),
            Self::String(value) => ("String", value),
            Self::Bytes(value) => ("Bytes", value),
            Self::Array(value) => ("Array", value),
            Self::Table(value) => ("Table", value),
        };
        f.debug_tuple(name).field(&truncated_to(MAX_DEBUG_BYTES, value)).finish()
    }
}

impl From<bool> for FieldValue {
    fn from(value: bool) -> Self {
        Self::Boolean(value)
    }
}

impl From<&str> for FieldValue {
    fn from(text: &str) -> Self {
        Self::String(Bytes::copy_from_slice(text.as_bytes()))
    }
}

impl From<String> for FieldValue {
    fn from(text: String) -> Self {
        Self::String(text.into())
    }
}

impl From<FieldTable> for FieldValue {
    fn from(table: FieldTable) -> Self {
        Self::Table(table)
    }
}

/// Writes a four-byte size, followed by what `body` writes.
pub(super) fn write_sized(
    dst: &mut BytesMut,
    body: impl FnOnce(&mut BytesMut) -> Result<(), FrameError>,
) -> Result<(), FrameError> {
    dst.put_u32(0);
    let start = dst.len();
    body(dst)?;
    let size = (dst.len() - start) as u32;
    dst[start - 4..start].copy_from_slice(&size.to_be_bytes());
    Ok(())
}

pub(super) fn write_short(dst: &mut BytesMut, text: impl AsRef<[u8]>) -> Result<(), FrameError> {
    let text = text.as_ref();
    if text.len() > 255 {
        return Err(FrameError::Invalid("a short string is longer than 255 bytes"));
    }
    writer::sized(dst, false, text);
    Ok(())
}
