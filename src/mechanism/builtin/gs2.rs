//! The GS2 header that opens SCRAM and OAUTHBEARER: <https://www.rfc-editor.org/rfc/rfc5801#section-4>

use crate::mechanism::{MechanismError, callback};

/// What the client says about channel binding.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Binding<'a> {
    /// `n`: the client does not use channel binding.
    No,
    /// `y`: the client supports channel binding, but believes that the server does not.
    NotOffered,
    /// `p=`: the client uses the named type of channel binding.
    By(&'a str),
}

pub(super) struct Header<'a> {
    pub(super) binding: Binding<'a>,
    pub(super) authzid: String,
}

impl<'a> Header<'a> {
    pub(super) fn write(binding: Binding<'_>, authzid: &str) -> String {
        let (flag, name) = match binding {
            Binding::No => ("n", ""),
            Binding::NotOffered => ("y", ""),
            Binding::By(name) => ("p=", name),
        };
        match authzid {
            "" => format!("{flag}{name},,"),
            _ => format!("{flag}{name},a={},", escape(authzid)),
        }
    }

    /// Returns the header and the rest of the message.
    pub(super) fn parse(message: &'a str) -> Result<(Self, &'a str), MechanismError> {
        const MALFORMED: MechanismError = MechanismError::malformed("the GS2 header is malformed");

        let (flag, rest) = message.split_once(',').ok_or(MALFORMED)?;
        let (authzid, rest) = rest.split_once(',').ok_or(MALFORMED)?;
        let binding = match flag {
            "n" => Binding::No,
            "y" => Binding::NotOffered,
            _ => Binding::By(flag.strip_prefix("p=").ok_or(MALFORMED)?),
        };
        let authzid = match authzid {
            "" => String::new(),
            _ => unescape(authzid.strip_prefix("a=").ok_or(MALFORMED)?)?,
        };
        Ok((Self { binding, authzid }, rest))
    }
}

pub(super) fn escape(name: &str) -> String {
    name.replace('=', "=3D").replace(',', "=2C")
}

pub(super) fn unescape(name: &str) -> Result<String, MechanismError> {
    const MALFORMED: MechanismError =
        MechanismError::malformed("a name is empty, or contains a NUL or an invalid `=` escape");

    if name.is_empty() || name.contains('\0') {
        return Err(MALFORMED);
    }
    let mut pieces = name.split('=');
    let mut plain = String::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.split_at_checked(2) {
            Some(("2C", rest)) => plain.extend([",", rest]),
            Some(("3D", rest)) => plain.extend(["=", rest]),
            _ => return Err(MALFORMED),
        }
    }
    callback::name(plain.as_bytes())?;
    Ok(plain)
}

pub(super) fn text(message: &[u8]) -> Result<&str, MechanismError> {
    str::from_utf8(message).map_err(|_| MechanismError::malformed("the message is not UTF-8"))
}
