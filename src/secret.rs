//! Secrets, which are zeroized after use and never logged.

use std::fmt;

use bytes::{Buf, BytesMut};
use subtle::ConstantTimeEq;
use zeroize::{Zeroize, Zeroizing};

/// A password, a token, or a SASL message that may hold one.
///
/// A `Secret` is zeroized when dropped, and its `Debug` output shows nothing of it. `==` takes
/// constant time for values of the same length. Converting from a `String` or a `Vec` zeroizes the
/// original.
///
/// ```
/// let password = amqp_sasl::Secret::from("hunter2");
/// assert!(password == "hunter2");
/// assert_eq!(format!("{password:?}"), "<redacted>");
/// ```
#[derive(Clone, Default)]
pub struct Secret(BytesMut);

impl Secret {
    /// Takes over a piece of a buffer without copying it.
    pub(crate) fn from_buffer(buffer: BytesMut) -> Self {
        Self(buffer)
    }

    /// Zeroizes and drops the first `len` bytes. If no bytes are left, the allocation is freed.
    pub(crate) fn discard(&mut self, len: usize) {
        if len == self.0.len() {
            *self = Self::default();
        } else {
            self.0[..len].zeroize();
            self.0.advance(len);
        }
    }

    /// Exposes the bytes.
    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }

    /// Exposes the bytes as text, if they are UTF-8.
    pub fn to_str(&self) -> Option<&str> {
        str::from_utf8(&self.0).ok()
    }

    /// Whether there are no bytes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Drop for Secret {
    #[inline]
    fn drop(&mut self) {
        self.0[..].zeroize();
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Redacted.fmt(f)
    }
}

impl AsRef<[u8]> for Secret {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl<T: AsRef<[u8]> + ?Sized> PartialEq<T> for Secret {
    fn eq(&self, other: &T) -> bool {
        self.0[..].ct_eq(other.as_ref()).into()
    }
}

impl Eq for Secret {}

impl<T: AsRef<[u8]> + ?Sized> From<&T> for Secret {
    fn from(bytes: &T) -> Self {
        Self(bytes.as_ref().into())
    }
}

impl From<Vec<u8>> for Secret {
    fn from(bytes: Vec<u8>) -> Self {
        Self::from(&Zeroizing::new(bytes))
    }
}

impl From<String> for Secret {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

/// Stands in for a secret in `Debug` output.
pub(crate) struct Redacted;

impl Redacted {
    pub(crate) const TEXT: &str = "<redacted>";
}

impl fmt::Debug for Redacted {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::TEXT)
    }
}

/// Like [`BytesMut::reserve`], but zeroizes the old allocation if the contents move.
pub(crate) fn reserve(buffer: &mut BytesMut, additional: usize) {
    if buffer.capacity() - buffer.len() < additional {
        let mut larger = BytesMut::with_capacity(buffer.len() + additional);
        larger.extend_from_slice(buffer);
        buffer[..].zeroize();
        *buffer = larger;
    }
}

/// Like [`BytesMut::truncate`], but zeroizes what it cuts off.
pub(crate) fn truncate(buffer: &mut BytesMut, len: usize) {
    buffer[len..].zeroize();
    buffer.truncate(len);
}
