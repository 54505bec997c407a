//! A bounded `Debug` for values whose size the peer controls.

use std::fmt::{self, Debug, Write};

const MAX_BYTES: usize = 400;

/// Shows the beginning of a value's `Debug`, which has escaped its text already.
pub(crate) struct TruncatedDebug<T>(pub(crate) T);

impl<T: Debug> Debug for TruncatedDebug<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut start = BoundedWriter(String::new());
        let ending = if write!(start, "{:?}", self.0).is_ok() { "" } else { "..." };
        write!(f, "{}{ending}", start.0)
    }
}

/// A writer that fails after `MAX_BYTES`, which stops the formatting.
struct BoundedWriter(String);

impl Write for BoundedWriter {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        for c in text.chars() {
            if self.0.len() >= MAX_BYTES {
                return Err(fmt::Error);
            }
            self.0.push(c);
        }
        Ok(())
    }
}
