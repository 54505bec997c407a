use bytes::{BufMut, BytesMut};

use super::Value;
use crate::codec::{reader::code, writer};

impl Value {
    /// Appends the value in its shortest encoding. The items of an array use their widest encoding.
    pub fn encode(&self, dst: &mut BytesMut) {
        match *self {
            Self::Boolean(value) => dst.put_u8(if value { 0x41 } else { 0x42 }),
            Self::Uint(0) => dst.put_u8(0x43),
            Self::Ulong(0) => dst.put_u8(0x44),
            Self::Uint(n @ ..=255) => dst.put_slice(&[0x52, n as u8]),
            Self::Ulong(n @ ..=255) => dst.put_slice(&[0x53, n as u8]),
            Self::Int(n @ -128..=127) => dst.put_slice(&[0x54, n as u8]),
            Self::Long(n @ -128..=127) => dst.put_slice(&[0x55, n as u8]),
            Self::Binary(ref bytes) => writer::variable(dst, code::BINARY, bytes),
            Self::String(ref text) => writer::variable(dst, code::STRING, text.as_bytes()),
            Self::Symbol(ref text) => writer::variable(dst, code::SYMBOL, text.as_bytes()),
            Self::List(_) | Self::Map(_) | Self::Array(_) => {
                writer::compound(dst, self.wide_code() & !code::WIDE, self.count(), |dst| {
                    self.elements(dst)
                });
            }
            _ => {
                dst.put_u8(self.wide_code());
                self.wide_body(dst);
            }
        }
    }

    /// Writes the bytes that follow the [`wide_code`](Self::wide_code).
    fn wide_body(&self, dst: &mut BytesMut) {
        match self {
            Self::Null => {}
            Self::Boolean(value) => dst.put_u8(u8::from(*value)),
            Self::Ubyte(n) => dst.put_u8(*n),
            Self::Ushort(n) => dst.put_u16(*n),
            Self::Uint(n) => dst.put_u32(*n),
            Self::Ulong(n) => dst.put_u64(*n),
            Self::Byte(n) => dst.put_i8(*n),
            Self::Short(n) => dst.put_i16(*n),
            Self::Int(n) => dst.put_i32(*n),
            Self::Long(n) | Self::Timestamp(n) => dst.put_i64(*n),
            Self::Float(n) => dst.put_f32(*n),
            Self::Double(n) => dst.put_f64(*n),
            Self::Decimal32(bytes) => dst.put_slice(bytes),
            Self::Decimal64(bytes) => dst.put_slice(bytes),
            Self::Decimal128(bytes) | Self::Uuid(bytes) => dst.put_slice(bytes),
            Self::Char(c) => dst.put_u32((*c).into()),
            Self::Binary(bytes) => writer::sized(dst, true, bytes),
            Self::String(text) | Self::Symbol(text) => writer::sized(dst, true, text.as_bytes()),
            Self::List(_) | Self::Map(_) | Self::Array(_) => {
                let mut body = BytesMut::from(&(self.count() as u32).to_be_bytes()[..]);
                self.elements(&mut body);
                writer::sized(dst, true, &body);
            }
            Self::Described(descriptor, value) => {
                descriptor.encode(dst);
                value.encode(dst);
            }
        }
    }

    fn count(&self) -> usize {
        match self {
            Self::List(items) => items.len(),
            Self::Map(entries) => 2 * entries.len(),
            Self::Array(array) => array.items.len(),
            _ => 0,
        }
    }

    /// Writes the bytes that follow the count of a list, map or array.
    fn elements(&self, dst: &mut BytesMut) {
        match self {
            Self::List(items) => {
                for item in items {
                    item.encode(dst);
                }
            }
            Self::Map(entries) => {
                for (key, value) in entries {
                    key.encode(dst);
                    value.encode(dst);
                }
            }
            Self::Array(array) => {
                for descriptor in &array.descriptors {
                    dst.put_u8(code::DESCRIBED);
                    descriptor.encode(dst);
                }
                dst.put_u8(array.code);
                for item in &array.items {
                    item.wide_body(dst);
                }
            }
            _ => {}
        }
    }
}
