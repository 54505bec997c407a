//! Reads AMQP 1.0 encodings (section 1.2). The reader borrows from its input, and neither allocates
//! nor recurses.

use super::FrameError;

/// The format codes. A variable-width type is listed in its form with a one-byte size.
pub(crate) mod code {
    pub(crate) const DESCRIBED: u8 = 0x00;
    pub(crate) const NULL: u8 = 0x40;
    pub(crate) const ULONG0: u8 = 0x44;
    pub(crate) const LIST0: u8 = 0x45;
    pub(crate) const UBYTE: u8 = 0x50;
    pub(crate) const SMALL_ULONG: u8 = 0x53;
    pub(crate) const ULONG: u8 = 0x80;
    pub(crate) const BINARY: u8 = 0xa0;
    pub(crate) const STRING: u8 = 0xa1;
    pub(crate) const SYMBOL: u8 = 0xa3;
    pub(crate) const LIST: u8 = 0xc0;
    pub(crate) const ARRAY: u8 = 0xe0;
    /// Adding this to a variable-width code gives the form with a four-byte size.
    pub(crate) const WIDE: u8 = 0x10;
}

/// A cursor over encoded bytes.
#[derive(Clone)]
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> Result<&'a [u8], FrameError> {
        self.0.split_off(..len).ok_or(FrameError::Truncated)
    }

    #[inline]
    pub(crate) fn fixed<const N: usize>(&mut self) -> Result<[u8; N], FrameError> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(FrameError::Truncated)?;
        self.0 = rest;
        Ok(*bytes)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Result<u8, FrameError> {
        self.fixed().map(u8::from_be_bytes)
    }

    /// Reads a size or a count, which has four bytes if `wide` and otherwise one.
    #[inline]
    pub(crate) fn size(&mut self, wide: bool) -> Result<usize, FrameError> {
        if wide {
            return Ok(u32::from_be_bytes(self.fixed()?) as usize);
        }
        self.byte().map(usize::from)
    }

    /// Reads a size, and then that many bytes.
    #[inline]
    pub(crate) fn sized(&mut self, wide: bool) -> Result<&'a [u8], FrameError> {
        let len = self.size(wide)?;
        self.take(len)
    }

    /// Reads the next value, starting at its format code.
    #[inline(always)]
    pub(crate) fn value(&mut self) -> Result<Raw<'a>, FrameError> {
        match self.byte()? {
            code::DESCRIBED => self.described(),
            code => self.element(code),
        }
    }

    /// Reads a value whose format code is already known, as in an array.
    #[inline(always)]
    pub(crate) fn element(&mut self, code: u8) -> Result<Raw<'a>, FrameError> {
        let len = match code {
            0x40..=0x45 => 0,
            0x50..=0x56 => 1,
            0x60 | 0x61 => 2,
            0x70..=0x74 => 4,
            0x80..=0x84 => 8,
            0x94 | 0x98 => 16,
            0xa0 | 0xa1 | 0xa3 | 0xc0 | 0xc1 | 0xe0 => self.size(false)?,
            0xb0 | 0xb1 | 0xb3 | 0xd0 | 0xd1 | 0xf0 => self.size(true)?,
            _ => return Err(FrameError::UnknownType(code)),
        };
        Ok(Raw { code, data: self.take(len)? })
    }

    /// Reads a descriptor and its value. Either may itself be a described value.
    #[cold]
    fn described(&mut self) -> Result<Raw<'a>, FrameError> {
        let start = self.0;
        let mut missing = 2_usize;
        while missing > 0 {
            match self.byte()? {
                code::DESCRIBED => missing += 1,
                code => {
                    self.element(code)?;
                    missing -= 1;
                }
            }
        }
        Ok(Raw { code: code::DESCRIBED, data: &start[..start.len() - self.0.len()] })
    }

    /// Reads a described list whose descriptor must be in `known`. Returns the numeric descriptor
    /// and the fields.
    #[inline(always)]
    pub(crate) fn composite(
        &mut self,
        known: &[(u8, &str)],
    ) -> Result<(u8, Items<'a>), FrameError> {
        if self.byte()? != code::DESCRIBED {
            return Err(FrameError::UnknownDescriptor);
        }
        let descriptor = self.value()?;
        let number = match (descriptor.code, descriptor.data) {
            (code::ULONG0, _) => Some(0),
            (code::SMALL_ULONG, &[n]) | (code::ULONG, &[0, 0, 0, 0, 0, 0, 0, n]) => Some(n),
            _ => None,
        };
        let &(number, _) = known
            .iter()
            .find(|&&(n, name)| match number {
                Some(number) => n == number,
                None => descriptor.is(code::SYMBOL) && descriptor.data == name.as_bytes(),
            })
            .ok_or(FrameError::UnknownDescriptor)?;
        match self.value()? {
            Raw { code: code::LIST0, data } => Ok((number, Items { reader: Self(data), count: 0 })),
            list if list.is(code::LIST) => Ok((number, list.items()?)),
            _ => Err(FrameError::Invalid("wrong type: a performative's fields must be a list")),
        }
    }

    #[inline]
    pub(crate) fn finish(self) -> Result<(), FrameError> {
        if !self.0.is_empty() {
            return Err(FrameError::TrailingBytes);
        }
        Ok(())
    }
}

/// One value, not yet interpreted: its format code and the bytes after its size.
#[derive(Clone, Copy)]
pub(crate) struct Raw<'a> {
    pub(crate) code: u8,
    pub(crate) data: &'a [u8],
}

impl<'a> Raw<'a> {
    /// Whether this is the given variable-width type, in either width.
    #[inline]
    pub(crate) fn is(self, code: u8) -> bool {
        self.code & !code::WIDE == code
    }

    /// Splits a list, map or array into its count and the bytes of its elements.
    #[inline]
    pub(crate) fn counted(self) -> Result<(usize, Reader<'a>), FrameError> {
        let mut reader = Reader(self.data);
        Ok((reader.size(self.code & code::WIDE != 0)?, reader))
    }

    /// The elements of a list or map.
    #[inline]
    pub(crate) fn items(self) -> Result<Items<'a>, FrameError> {
        match self.counted()? {
            (count, reader) if count <= reader.0.len() => Ok(Items { reader, count }),
            (count, _) => Err(FrameError::BadCount(count)),
        }
    }
}

/// The elements of a list or map that are still to be read.
pub(crate) struct Items<'a> {
    reader: Reader<'a>,
    pub(crate) count: usize,
}

impl<'a> Items<'a> {
    #[inline(always)]
    pub(crate) fn next(&mut self) -> Result<Option<Raw<'a>>, FrameError> {
        match self.count {
            0 => Ok(None),
            count if self.reader.0.is_empty() => Err(FrameError::BadCount(count)),
            _ => {
                self.count -= 1;
                self.reader.value().map(Some)
            }
        }
    }

    /// Reads the next field of a composite. Returns `None` if the field is null or omitted.
    #[inline(always)]
    pub(crate) fn field(&mut self) -> Result<Option<Raw<'a>>, FrameError> {
        Ok(self.next()?.filter(|value| value.code != code::NULL))
    }

    /// The next field, which must be of the variable-width type `code`.
    #[inline(always)]
    pub(crate) fn bytes(
        &mut self,
        code: u8,
        name: &'static str,
    ) -> Result<Option<&'a [u8]>, FrameError> {
        match self.field()? {
            Some(value) if !value.is(code) => Err(FrameError::WrongFieldType(name)),
            value => Ok(value.map(|value| value.data)),
        }
    }

    /// The next field, which must be a string or a symbol as `code` says.
    #[inline]
    pub(crate) fn text(
        &mut self,
        code: u8,
        name: &'static str,
    ) -> Result<Option<&'a str>, FrameError> {
        self.bytes(code, name)?.map(|bytes| text(bytes, name)).transpose()
    }

    /// The bytes of the elements that are still to be read.
    #[cfg(feature = "connection")]
    pub(crate) fn rest(&self) -> &'a [u8] {
        self.reader.0
    }

    /// Skips any remaining fields, which a later version of the standard may have added.
    #[inline]
    pub(crate) fn finish(mut self) -> Result<(), FrameError> {
        while self.next()?.is_some() {}
        self.reader.finish()
    }
}

#[inline]
pub(crate) fn text<'a>(bytes: &'a [u8], name: &'static str) -> Result<&'a str, FrameError> {
    str::from_utf8(bytes).map_err(|_| FrameError::InvalidText(name))
}
