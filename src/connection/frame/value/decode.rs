use bytes::Bytes;

use super::{Array, Value};
use crate::codec::{
    FrameError,
    reader::{self, Raw, Reader, code},
};

const MAX_DEPTH: usize = 32;
const MAX_VALUES: usize = 8192;
/// Limits the array items that take no bytes, such as nulls. Every other value takes at least one
/// byte, so the memory of a decoded value stays in proportion to its encoding.
const MAX_WEIGHTLESS: usize = 64;

impl Value {
    /// Reads one value, in any encoding, that fills `bytes`.
    ///
    /// # Errors
    ///
    /// If the value is malformed, nests more than 32 levels deep, or has more than 8192 elements in
    /// all. Also if more than 64 elements take no bytes on the wire, as in an array of nulls.
    pub fn decode(bytes: &[u8]) -> Result<Self, FrameError> {
        let mut reader = Reader(bytes);
        let value = Decoder::default().value(reader.value()?)?;
        reader.finish().map(|()| value)
    }
}

/// Decodes values. The limits apply to all the values of one decoder together.
#[derive(Default)]
pub(in crate::connection) struct Decoder {
    depth: usize,
    values: usize,
    weightless: usize,
}

impl Decoder {
    pub(in crate::connection) fn value(&mut self, raw: Raw<'_>) -> Result<Value, FrameError> {
        (self.depth, self.values) = (self.depth + 1, self.values + 1);
        if self.depth > MAX_DEPTH {
            return Err(FrameError::TooDeep(MAX_DEPTH));
        }
        if self.values > MAX_VALUES {
            return Err(FrameError::TooManyValues(MAX_VALUES));
        }
        let value = match raw.code {
            code::DESCRIBED => {
                let mut reader = Reader(raw.data);
                Value::Described(
                    self.value(reader.value()?)?.into(),
                    self.value(reader.value()?)?.into(),
                )
            }
            0xc0 | 0xd0 => Value::List(self.items(raw)?),
            0xc1 | 0xd1 => {
                let mut items = self.items(raw)?.into_iter();
                if items.len() % 2 != 0 {
                    return Err(FrameError::Invalid("a map has a key with no value"));
                }
                let mut entries = Vec::with_capacity(items.len() / 2);
                while let (Some(key), Some(value)) = (items.next(), items.next()) {
                    entries.push((key, value));
                }
                Value::Map(entries)
            }
            0xe0 | 0xf0 => Value::Array(self.array(raw)?),
            _ => scalar(raw)?,
        };
        self.depth -= 1;
        Ok(value)
    }

    fn items(&mut self, raw: Raw<'_>) -> Result<Vec<Value>, FrameError> {
        let (mut items, mut values) = (raw.items()?, Vec::new());
        while let Some(item) = items.next()? {
            values.push(self.value(item)?);
        }
        values.shrink_to_fit();
        items.finish().map(|()| values)
    }

    fn array(&mut self, raw: Raw<'_>) -> Result<Array, FrameError> {
        let (count, mut reader) = raw.counted()?;
        let mut descriptors = Vec::new();
        // Some encoders leave the constructor out of an empty array.
        let mut code =
            if count == 0 && reader.0.is_empty() { code::NULL } else { reader.byte()? };
        while code == code::DESCRIBED {
            descriptors.push(self.value(reader.value()?)?);
            code = reader.byte()?;
        }
        if count > MAX_VALUES {
            return Err(FrameError::TooManyValues(MAX_VALUES));
        }
        if (code::NULL..=code::LIST0).contains(&code) {
            self.weightless += count;
            if self.weightless > MAX_WEIGHTLESS {
                return Err(FrameError::TooManyValues(MAX_WEIGHTLESS));
            }
        }
        let mut items: Vec<_> =
            (0..count).map(|_| self.value(reader.element(code)?)).collect::<Result<_, _>>()?;
        items.shrink_to_fit();
        reader.finish()?;
        // Decode a dummy value from zero bytes, which works for any type. That value records the
        // element type of the array.
        let code = match Reader(&[0; 16]).element(code)? {
            _ if code >= code::BINARY => code | code::WIDE,
            sample => scalar(sample)?.wide_code(),
        };
        Ok(Array { code, descriptors, items })
    }
}

fn scalar(raw: Raw<'_>) -> Result<Value, FrameError> {
    let mut data = Reader(raw.data);
    Ok(match raw.code {
        0x40 => Value::Null,
        0x41 | 0x42 => Value::Boolean(raw.code == 0x41),
        0x43 => Value::Uint(0),
        0x44 => Value::Ulong(0),
        0x45 => Value::List(Vec::new()),
        0x50 => Value::Ubyte(data.byte()?),
        0x51 => Value::Byte(data.byte()?.cast_signed()),
        0x52 => Value::Uint(data.byte()?.into()),
        0x53 => Value::Ulong(data.byte()?.into()),
        0x54 => Value::Int(data.byte()?.cast_signed().into()),
        0x55 => Value::Long(data.byte()?.cast_signed().into()),
        0x56 => match data.byte()? {
            byte @ (0 | 1) => Value::Boolean(byte == 1),
            _ => return Err(FrameError::Invalid("a boolean is neither 0 nor 1")),
        },
        0x60 => Value::Ushort(u16::from_be_bytes(data.fixed()?)),
        0x61 => Value::Short(i16::from_be_bytes(data.fixed()?)),
        0x70 => Value::Uint(u32::from_be_bytes(data.fixed()?)),
        0x71 => Value::Int(i32::from_be_bytes(data.fixed()?)),
        0x72 => Value::Float(f32::from_be_bytes(data.fixed()?)),
        0x73 => Value::Char(
            char::from_u32(u32::from_be_bytes(data.fixed()?))
                .ok_or(FrameError::Invalid("a char is not a Unicode scalar value"))?,
        ),
        0x74 => Value::Decimal32(data.fixed()?),
        0x80 => Value::Ulong(u64::from_be_bytes(data.fixed()?)),
        0x81 => Value::Long(i64::from_be_bytes(data.fixed()?)),
        0x82 => Value::Double(f64::from_be_bytes(data.fixed()?)),
        0x83 => Value::Timestamp(i64::from_be_bytes(data.fixed()?)),
        0x84 => Value::Decimal64(data.fixed()?),
        0x94 => Value::Decimal128(data.fixed()?),
        0x98 => Value::Uuid(data.fixed()?),
        0xa0 | 0xb0 => Value::Binary(Bytes::copy_from_slice(raw.data)),
        0xa1 | 0xb1 => Value::String(reader::text(raw.data, "a string")?.into()),
        0xa3 | 0xb3 => Value::Symbol(reader::text(raw.data, "a symbol")?.into()),
        code => return Err(FrameError::UnknownType(code)),
    })
}
