//! Writes AMQP 1.0 encodings, each in its shortest form.
//!
//! Sizes are cast to `u32` without a check. A value that would overflow is too large for any frame,
//! so `envelope::finish` refuses it.

use bytes::{BufMut, BytesMut};

use super::reader::code;

/// Writes a binary, a string or a symbol, as `code` says.
#[inline]
pub(crate) fn variable(dst: &mut BytesMut, code: u8, bytes: &[u8]) {
    let wide = bytes.len() > 255;
    dst.put_u8(if wide { code | code::WIDE } else { code });
    sized(dst, wide, bytes);
}

/// Writes a size and then `bytes`. The size has four bytes if `wide`, and otherwise one.
#[inline]
pub(crate) fn sized(dst: &mut BytesMut, wide: bool, bytes: &[u8]) {
    if wide {
        dst.put_u32(bytes.len() as u32);
    } else {
        dst.put_u8(bytes.len() as u8);
    }
    dst.put_slice(bytes);
}

/// Writes the descriptor of a composite type.
#[inline]
pub(crate) fn descriptor(dst: &mut BytesMut, number: u8) {
    dst.put_slice(&[code::DESCRIBED, code::SMALL_ULONG, number]);
}

/// Writes a list, a map or an array, as `code` says. `body` must write `count` elements.
#[inline]
pub(crate) fn compound(
    dst: &mut BytesMut,
    code: u8,
    count: usize,
    body: impl FnOnce(&mut BytesMut),
) {
    if (code, count) == (code::LIST, 0) {
        return dst.put_u8(code::LIST0);
    }
    let start = dst.len();
    dst.put_slice(&[code, 0, count as u8]);
    body(dst);
    let (end, len) = (dst.len(), dst.len() - start - 3);
    if len < 255 && count <= 255 {
        dst[start + 1] = len as u8 + 1;
    } else {
        dst.put_bytes(0, 6);
        dst.copy_within(start + 3..end, start + 9);
        let mut head = &mut dst[start..];
        head.put_u8(code | code::WIDE);
        head.put_u32((len + 4) as u32);
        head.put_u32(count as u32);
    }
}

/// Writes a field of symbols: a lone symbol for one name, and otherwise an array.
pub(crate) fn symbols(dst: &mut BytesMut, names: &[impl AsRef<str>]) {
    if let [name] = names {
        return variable(dst, code::SYMBOL, name.as_ref().as_bytes());
    }
    let wide = names.iter().any(|name| name.as_ref().len() > 255);
    compound(dst, code::ARRAY, names.len(), |dst| {
        dst.put_u8(if wide { code::SYMBOL | code::WIDE } else { code::SYMBOL });
        for name in names {
            sized(dst, wide, name.as_ref().as_bytes());
        }
    });
}
