use std::{fmt, iter};

use bytes::{Bytes, BytesMut};

use super::{
    FrameError,
    reader::{self, Raw, Reader, code},
    writer,
};
use crate::text::Escaped;

/// A list of mechanism names: the body of `sasl-mechanisms`, most preferred first.
///
/// `Display` escapes the names, and cuts a very long list short.
#[derive(Clone, Default)]
pub struct SaslMechanisms {
    // The names stay in their wire encoding, so that a list of many tiny names takes no more memory
    // than its frame.
    names: Bytes,
    layout: Layout,
}

/// How the names are encoded: as one bare name, or each after a size of one or four bytes.
#[derive(Clone, Copy, Default)]
pub(super) enum Layout {
    #[default]
    Lone,
    Sized {
        wide: bool,
    },
}

impl SaslMechanisms {
    const FIELD: &str = "sasl-server-mechanisms";

    /// A list of the given names.
    pub fn new(names: impl IntoIterator<Item = impl AsRef<str>>) -> Self {
        let mut encoded = BytesMut::new();
        for name in names {
            writer::sized(&mut encoded, true, name.as_ref().as_bytes());
        }
        Self::from_checked(encoded.freeze(), Layout::Sized { wide: true })
    }

    /// The names, in order. They are the peer's text: escape them before showing them.
    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.raw_names().filter_map(|name| str::from_utf8(name).ok())
    }

    /// Whether `name` is in the list.
    pub fn contains(&self, name: &str) -> bool {
        self.position(name).is_some()
    }

    /// Names are upper case by RFC 4422, section 3.1, so they are compared exactly.
    pub(crate) fn position(&self, name: &str) -> Option<usize> {
        self.raw_names().position(|offered| offered == name.as_bytes())
    }

    fn raw_names(&self) -> impl Iterator<Item = &[u8]> {
        let mut reader = Reader(&self.names);
        iter::from_fn(move || match self.layout {
            _ if reader.0.is_empty() => None,
            Layout::Lone => reader.take(self.names.len()).ok(),
            Layout::Sized { wide } => reader.sized(wide).ok(),
        })
    }

    pub(super) fn from_checked(names: Bytes, layout: Layout) -> Self {
        Self { names, layout }
    }

    /// Checks the field of a frame, and returns the bytes that hold its names.
    #[inline]
    pub(super) fn check(field: Option<Raw<'_>>) -> Result<(&[u8], Layout), FrameError> {
        let field = field.ok_or(FrameError::EmptyOffer)?;
        // Some brokers send a lone symbol where there is one mechanism.
        if field.is(code::SYMBOL) {
            return match reader::text(field.data, Self::FIELD)? {
                "" => Err(FrameError::EmptyOffer),
                _ => Ok((field.data, Layout::Lone)),
            };
        }
        if !field.is(code::ARRAY) {
            return Err(FrameError::WrongFieldType(Self::FIELD));
        }
        let (count, mut reader) = field.counted()?;
        if count == 0 {
            return Err(FrameError::EmptyOffer);
        }
        let element = reader.byte().map_err(|_| FrameError::BadCount(count))?;
        if element & !code::WIDE != code::SYMBOL {
            return Err(FrameError::WrongFieldType(Self::FIELD));
        }
        let (names, wide) = (reader.0, element != code::SYMBOL);
        for _ in 0..count {
            if reader.0.is_empty() {
                return Err(FrameError::BadCount(count));
            }
            reader::text(reader.sized(wide)?, Self::FIELD)?;
        }
        reader.finish()?;
        Ok((names, Layout::Sized { wide }))
    }
}

impl PartialEq for SaslMechanisms {
    fn eq(&self, other: &Self) -> bool {
        self.raw_names().eq(other.raw_names())
    }
}

impl Eq for SaslMechanisms {}

impl fmt::Display for SaslMechanisms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_NAMES: usize = 32;
        const MAX_BYTES: usize = 512;

        let (mut names, mut shown) = (self.raw_names(), 0);
        for (i, name) in names.by_ref().take(MAX_NAMES).enumerate() {
            write!(f, "{}{}", if i == 0 { "" } else { ", " }, Escaped(name))?;
            shown += name.len();
            if shown >= MAX_BYTES {
                break;
            }
        }
        match names.count() {
            0 => Ok(()),
            rest => write!(f, " and {rest} more"),
        }
    }
}

impl fmt::Debug for SaslMechanisms {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{self}]")
    }
}
