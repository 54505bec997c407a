//! Showing text that a peer sent.

use std::fmt::{self, Write};

/// Displays untrusted text on one line, with no control characters and at a bounded length.
pub(crate) struct Escaped<T>(pub(crate) T);

impl<T: AsRef<[u8]>> fmt::Display for Escaped<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const MAX_BYTES: usize = 400;

        let text = self.0.as_ref();
        for chunk in text[..text.len().min(MAX_BYTES)].utf8_chunks() {
            for c in chunk.valid().chars() {
                match c {
                    // Reasons are often JSON, which escaped quotes would make hard to read.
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
