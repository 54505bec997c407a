//! Showing text that a peer sent.

use std::fmt::{self, Write};

/// How much of one text or value is shown.
const MAX_BYTES: usize = 400;

/// Displays untrusted text on one line, with no control characters and at a bounded length.
pub(crate) struct Escaped<T>(pub(crate) T);

impl<T: AsRef<[u8]>> fmt::Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = self.0.as_ref();
        for chunk in text[..text.len().min(MAX_BYTES)].utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    // Leave quotes unescaped, because a server's reason is often JSON.
                    '"' | '\'' => f.write_char(c)?,
                    _ => write!(f, "{}", c.escape_debug())?,
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        if text.len() > MAX_BYTES {
            f.write_str("...")?;
        }
        Ok(())
    }
}

impl<T: AsRef<[u8]>> fmt::Debug for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{self}\"")
    }
}

#[cfg(feature = "connection")]
pub(crate) use truncated::truncated;
#[cfg(feature = "amqp091")]
pub(crate) use truncated::truncated_to;

#[cfg(any(feature = "connection", feature = "amqp091"))]
mod truncated {
    use std::fmt::{self, Debug, Write};

    /// Shows the first `MAX_BYTES` of the `Debug` output of a value whose size the peer controls.
    /// `{:#?}` is ignored, because its indentation would use up most of those bytes.
    #[cfg(feature = "connection")]
    pub(crate) fn truncated(value: impl Debug) -> impl Debug {
        TruncatedDebug { value, max_bytes: super::MAX_BYTES, may_indent: false }
    }

    /// Shows the first `max_bytes` of a value's `Debug` output, which has escaped any text already.
    #[cfg(feature = "amqp091")]
    pub(crate) fn truncated_to(max_bytes: usize, value: impl Debug) -> impl Debug {
        TruncatedDebug { value, max_bytes, may_indent: true }
    }

    struct TruncatedDebug<T> {
        value: T,
        max_bytes: usize,
        may_indent: bool,
    }

    impl<T: Debug> Debug for TruncatedDebug<T> {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            let mut start = BoundedWriter { text: String::new(), max_bytes: self.max_bytes };
            let written = if self.may_indent && f.alternate() {
                write!(start, "{:#?}", self.value)
            } else {
                write!(start, "{:?}", self.value)
            };
            write!(f, "{}{}", start.text, if written.is_ok() { "" } else { "..." })
        }
    }

    /// A writer that fails after `max_bytes`, which stops the formatting.
    struct BoundedWriter {
        text: String,
        max_bytes: usize,
    }

    impl Write for BoundedWriter {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            for c in text.chars() {
                if self.text.len() >= self.max_bytes {
                    return Err(fmt::Error);
                }
                self.text.push(c);
            }
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terminal_controls_and_invalid_bytes_are_escaped() {
        let text = ["\x1b[2J\n\u{202e}\u{9b}\"zoë\"".as_bytes(), b"\xff"].concat();
        assert_eq!(Escaped(text).to_string(), r#"\u{1b}[2J\n\u{202e}\u{9b}"zoë"\xff"#);
    }

    #[test]
    fn long_text_is_cut() {
        assert_eq!(Escaped("x".repeat(9999)).to_string(), "x".repeat(400) + "...");
    }
}
