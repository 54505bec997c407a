use std::str::FromStr;

use percent_encoding::percent_decode_str;
use url::Host;

use crate::{Error, Secret};

/// An `amqp://` or `amqps://` URL: `SCHEME://[USER[:PASSWORD]@]HOST[:PORT][/VHOST]`.
///
/// User, password and virtual host are percent-decoded once. Neither `Debug` nor a parse error
/// shows the password.
///
/// ```
/// let url: amqp_sasl::dial::Url = "amqps://alice:p%40ss@[::1]".parse()?;
/// assert_eq!((url.user(), url.host(), url.port()), ("alice", "::1", 5671));
/// # Ok::<(), amqp_sasl::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Url {
    tls: bool,
    user: String,
    password: Option<Secret>,
    host: String,
    port: u16,
    virtual_host: Option<String>,
}

impl Url {
    /// Sets the password, for one that is kept apart from the URL.
    #[must_use]
    pub fn with_password(mut self, password: impl Into<Secret>) -> Self {
        self.password = Some(password.into());
        self
    }

    /// Whether the scheme is `amqps`.
    pub fn is_tls(&self) -> bool {
        self.tls
    }

    /// The user, or the empty string.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// The password.
    pub fn password(&self) -> Option<&Secret> {
        self.password.as_ref()
    }

    /// The host name, or an address without brackets.
    pub fn host(&self) -> &str {
        &self.host
    }

    /// The port: by default 5672, or 5671 for `amqps`.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// The path, less its first slash, unless that is empty. The login does not use it.
    pub fn virtual_host(&self) -> Option<&str> {
        self.virtual_host.as_deref()
    }
}

fn invalid(reason: impl ToString) -> Error {
    Error::invalid("URL", reason)
}

fn decode(text: &str, otherwise: &str) -> Result<String, Error> {
    Ok(percent_decode_str(text).decode_utf8().map_err(|_| invalid(otherwise))?.into())
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let (scheme, rest) = text.trim().split_once("://").unwrap_or_default();
        let tls = scheme.eq_ignore_ascii_case("amqps");
        if !tls && !scheme.eq_ignore_ascii_case("amqp") {
            return Err(invalid(
                "the scheme is missing or unknown: it must begin with amqp:// or amqps://",
            ));
        }
        // Cut off by hand, so that the `url` crate neither copies the password nor takes a part of
        // it for a host or port.
        let (user_info, place) = rest.rsplit_once('@').unwrap_or(("", rest));
        if user_info.contains(['/', '?', '#']) {
            return Err(invalid(
                "`/`, `?` or `#` comes before an `@`: percent-encode them as %2F, %3F, %23 and %40",
            ));
        }
        let place = url::Url::parse(&format!("amqp://{place}")).map_err(invalid)?;
        if place.query().is_some() || place.fragment().is_some() {
            return Err(invalid("a query or fragment is not supported"));
        }
        let host = match Host::parse(place.host_str().unwrap_or_default()).map_err(invalid)? {
            Host::Ipv6(address) => address.to_string(),
            host => host.to_string(),
        };
        let (user, password) = user_info
            .split_once(':')
            .map_or((user_info, None), |(user, password)| (user, Some(password)));
        let password = password.map(|encoded| {
            let mut decoded = Vec::with_capacity(encoded.len());
            decoded.extend(percent_decode_str(encoded));
            decoded.into()
        });
        let path = place.path().strip_prefix('/').filter(|path| !path.is_empty());
        Ok(Self {
            tls,
            user: decode(user, "the user name is not UTF-8")?,
            password,
            host,
            port: match place.port() {
                Some(0) => return Err(invalid("the port is 0")),
                port => port.unwrap_or(if tls { 5671 } else { 5672 }),
            },
            virtual_host: path
                .map(|path| decode(path, "the virtual host is not UTF-8"))
                .transpose()?,
        })
    }
}
