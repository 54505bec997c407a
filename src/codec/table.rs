//! The layout of AMQP 0-9-1 field tables, with RabbitMQ's tags. AMQPLAIN is one such table.

use super::{FrameError, reader::Reader};

pub(crate) const LONG_STRING: u8 = b'S';
pub(crate) const BYTES: u8 = b'x';

/// One value, not yet interpreted: its tag and the bytes after its size.
pub(crate) struct Field<'a> {
    pub(crate) tag: u8,
    pub(crate) data: &'a [u8],
}

impl<'a> Field<'a> {
    /// Reads the next element of an array.
    pub(crate) fn read(reader: &mut Reader<'a>) -> Result<Self, FrameError> {
        let tag = reader.byte()?;
        let data = match tag {
            b'V' => reader.take(0),
            b't' | b'b' | b'B' => reader.take(1),
            b's' | b'U' | b'u' => reader.take(2),
            b'I' | b'i' | b'f' => reader.take(4),
            b'D' => reader.take(5),
            b'l' | b'L' | b'd' | b'T' => reader.take(8),
            LONG_STRING | BYTES | b'A' | b'F' => reader.sized(true),
            _ => Err(FrameError::UnknownType(tag)),
        }?;
        Ok(Self { tag, data })
    }

    /// Reads the next entry of a table, and returns its name and value.
    pub(crate) fn read_named(reader: &mut Reader<'a>) -> Result<(&'a [u8], Self), FrameError> {
        Ok((reader.sized(false)?, Self::read(reader)?))
    }
}
