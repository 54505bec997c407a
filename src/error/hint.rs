//! The hints that errors give about their likely cause. The hints apply to any broker, and
//! docs/troubleshooting.md says which broker does what.

use std::{fmt, time::Duration};

use super::{Error, Step};
use crate::{
    codec::{Preamble, ProtocolHeader},
    mechanism::LikelyCause,
};

/// The size in bytes above which a login fails on some brokers. Artemis never answers it, and
/// RabbitMQ and Broker-J hang up on AMQP 0-9-1.
const LARGE_LOGIN: usize = 4000;

pub(super) const CLEARTEXT: &str = "use TLS (amqps), or permit it with `allow_cleartext(true)`";
#[cfg(feature = "amqp091")]
pub(crate) const HANG_UP_IN_PLACE_OF_CLOSE: &str = "a refusal would have been a close, so the \
    broker may be going down, or find our message too large";
#[cfg(feature = "connection")]
pub(crate) const VIRTUAL_HOST: &str =
    "the virtual host may not exist, or this user may have no access to it";

const SLOW_HANG_UP: &str = "it was silent for seconds first: the port may expect TLS (amqps), or \
    be a web port such as RabbitMQ's management port";
const SLOW_HANG_UP_UNDER_TLS: &str =
    "it was silent for seconds first: this may be a web port, such as RabbitMQ's management port";
const NO_HEADER: &str = "the broker may be overloaded, or the port may expect TLS (amqps), or serve \
    another protocol such as STOMP or MQTT";
const NO_HEADER_UNDER_TLS: &str =
    "the broker may be overloaded, or the port may serve another protocol such as STOMP or MQTT";

/// The causes that only a dialer can know of.
#[cfg(feature = "dial-lite")]
pub(crate) mod dial {
    pub(crate) const CLEARTEXT: &str = "use TLS (amqps), or permit it with \
        `allow_cleartext(true)` or the parameter `allow_cleartext=true`";
    pub(crate) const NO_LOGIN: &str = "no user or password was given";
    pub(crate) const NO_CERTIFICATE: &str = "EXTERNAL needs a client certificate, and we have none";
    pub(crate) const CERTIFICATE_NOT_USED: &str = "our certificate was held back, since a password was \
        given: leave that out, or name the mechanism, as by `auth_mechanism=external`";
    pub(crate) const USER_WITHOUT_PASSWORD: &str = "a user name with no password logs in only by \
        EXTERNAL: add the password, or leave the user out";
    pub(crate) const PASSWORD_WITHOUT_USER: &str = "a password was given, but no user name";
    pub(crate) const ONLY_TOKENS: &str = "if the password is a token, leave the user name out, or \
        name the mechanism, as by `auth_mechanism=XOAUTH2`";
    pub(crate) const REMOTE_GUEST: &str = "by default RabbitMQ admits `guest` only from localhost";
    pub(crate) const UNKNOWN_SUBJECT: &str =
        "the broker may have no user for our certificate's subject";
}

pub(super) fn hang_up(step: Step, mid_frame: bool) -> Option<&'static str> {
    Some(match step {
        _ if mid_frame => "the last header or frame is truncated",
        Step::Tls => {
            "perhaps the broker is starting, or is at its connection limit; or else it may want a \
             client certificate, or not speak TLS on this port, or not in this mode"
        }
        Step::ServerHeader => {
            "perhaps the broker is starting, or is at its connection limit; or else the port may \
             expect TLS (amqps) or another protocol, or have SASL switched off"
        }
        Step::Offer => {
            "perhaps the broker is starting, or is at its connection limit; or else, in AMQP \
             0-9-1, the port may expect TLS (amqps)"
        }
        Step::WebSocket => {
            "perhaps the broker is starting, or is at its connection limit; or else check the \
             port, and whether it is ws or wss"
        }
        Step::Choice => "the client may have none of the offered mechanisms",
        Step::Outcome => {
            "some brokers do this to refuse credentials, or a message that they find too large"
        }
        _ => return None,
    })
}

pub(super) fn refusal(cause: LikelyCause) -> &'static str {
    match cause {
        LikelyCause::LineBreak => "the password or token has a line break, as `echo` leaves one",
        LikelyCause::Space => "the password or token begins or ends with white space, which counts",
        LikelyCause::Quotes => "the password or token is in quotes, which count",
        #[cfg(feature = "scram")]
        LikelyCause::NotAscii => {
            "the name or password is not ASCII, and some brokers' SCRAM refuses that even if it is \
             right: try PLAIN over TLS"
        }
        #[cfg(feature = "scram")]
        LikelyCause::BindingFlag => {
            "the broker refused before it saw the password's proof; some brokers refuse a client \
             that supports channel binding, so leave out the -PLUS mechanisms"
        }
    }
}

/// Returns a hint for the error in a peer's AMQP 1.0 close.
#[cfg(feature = "connection")]
pub(crate) fn close(
    condition: &str,
    description: &str,
    is_id_in_use: bool,
) -> Option<&'static str> {
    if is_id_in_use {
        return Some("another connection has this container id, perhaps one that was cut");
    }
    if condition != "amqp:not-found" || !description.contains("hostname") {
        return None;
    }
    Some(if description.contains("vhost:") {
        "name the virtual host by the parameter `amqp.vhost=NAME` and not by the path"
    } else {
        "no virtual host has that name: write `amqp.vhost=NAME`, or `amqp.vhost=` for the default"
    })
}

impl Error {
    /// Makes the error for an HTTP status from a proxy or a web server. The response's text is left
    /// out, because an error page may quote our request and its credentials.
    #[cfg(feature = "dial-lite")]
    pub(crate) fn http(step: Step, status: u16) -> Self {
        use std::io::{self, ErrorKind as Kind};

        let (kind, hint) = match (step, status) {
            (Step::Proxy, 401 | 407) => {
                (Kind::PermissionDenied, "check the proxy's user and password")
            }
            (Step::Proxy, 403) => (Kind::Unsupported, "the proxy does not allow this host or port"),
            (_, 401 | 403) => (Kind::PermissionDenied, "the web server does not let us in"),
            (_, 408 | 429) => (Kind::ConnectionRefused, "try again later"),
            (_, 511) => (Kind::PermissionDenied, "the network wants a login first"),
            (_, 500 | 502..=504 | 507..) => {
                (Kind::ConnectionRefused, "it could not reach the broker")
            }
            (Step::Proxy, _) => (Kind::Unsupported, "it may not be a proxy"),
            _ => (Kind::Unsupported, "check the path"),
        };
        Self::Io {
            step,
            cause: io::Error::new(kind, format!("the answer is HTTP {status}: {hint}")),
        }
    }

    /// Adds a hint for a server that has not answered our header. `silence` is how long we waited.
    pub(crate) fn with_silence_hint(mut self, silence: Duration) -> Self {
        // RabbitMQ's management port hangs up after 5 s, and a TLS port of Artemis after 10 s.
        let was_slow = silence > Duration::from_secs(4);
        match &mut self {
            Self::HungUp { step: Step::ServerHeader | Step::Offer, mid_frame: false, hint }
                if was_slow =>
            {
                *hint = Some(SLOW_HANG_UP);
            }
            Self::Timeout { step: Step::ServerHeader | Step::Offer, hint, .. } => {
                *hint = Some(NO_HEADER)
            }
            _ => {}
        }
        self
    }

    /// Adds a hint for a server that has not answered a login of this many bytes.
    pub(crate) fn with_large_login_hint(mut self, size: usize) -> Self {
        if let Self::Timeout { step: Step::Outcome, hint, .. } = &mut self
            && size > LARGE_LOGIN
        {
            *hint =
                Some("our login has 4 KB or more, and some brokers never answer one that large");
        }
        self
    }

    /// Corrects a TLS error for a client that has no certificate. Java reports a missing
    /// certificate with the alert `bad_certificate`.
    #[cfg(feature = "dial-lite")]
    pub(crate) fn without_certificate(mut self) -> Self {
        if let Self::Tls { kind, cause, .. } = &mut self
            && super::tls::may_mean_no_certificate(cause)
        {
            *kind = super::TlsErrorKind::CertificateRequired;
        }
        self
    }

    /// Replaces hints that advise using TLS, for a client that already uses TLS.
    pub(crate) fn with_tls_hints(mut self) -> Self {
        match &mut self {
            Self::HungUp { step: Step::ServerHeader | Step::Offer, mid_frame: false, hint } => {
                *hint = Some(match *hint {
                    Some(SLOW_HANG_UP | SLOW_HANG_UP_UNDER_TLS) => SLOW_HANG_UP_UNDER_TLS,
                    _ => {
                        "TLS is up, so the broker behind it may be starting, or at its connection \
                         limit; or else it may want a client certificate or another protocol, or have \
                         SASL switched off"
                    }
                });
            }
            Self::Timeout { hint: hint @ Some(NO_HEADER), .. } => *hint = Some(NO_HEADER_UNDER_TLS),
            Self::WrongHeader {
                received: Preamble::TlsRecord | Preamble::Header(ProtocolHeader::TLS),
                hint,
                ..
            } => {
                *hint =
                    "TLS is up, so a balancer that ends it may be passing us to an encrypted port"
            }
            Self::CleartextForbidden { hint, .. } => {
                *hint = "this link is encrypted, so you can permit it with `allow_cleartext(true)`";
            }
            _ => {}
        }
        self
    }
}

/// Shows a hint, if there is one, after what happened.
pub(crate) struct HintSuffix<T>(pub(crate) Option<T>);

impl<T: fmt::Display> fmt::Display for HintSuffix<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.as_ref().map_or(Ok(()), |hint| write!(f, ": {hint}"))
    }
}

pub(super) struct WrongHeader<'a> {
    pub(super) step: Step,
    pub(super) expected: ProtocolHeader,
    pub(super) received: &'a Preamble,
}

impl WrongHeader<'_> {
    pub(super) fn hint(&self) -> &'static str {
        if self.step == Step::ClientHeader { self.client_hint() } else { self.server_hint() }
    }

    fn server_hint(&self) -> &'static str {
        match (self.expected, self.received) {
            (ProtocolHeader::TLS, Preamble::TlsRecord) => {
                "this port expects direct TLS, with no header before it"
            }
            (_, Preamble::TlsRecord) => "this port expects TLS (amqps)",
            (_, Preamble::Http) => {
                "this is a web port, perhaps for management or for AMQP over WebSocket (ws or wss)"
            }
            // OpenWire begins with a four-byte length, the command 1, and "ActiveMQ".
            (_, Preamble::Other(bytes)) if bytes.ends_with(b"\x01Act") => {
                "this is ActiveMQ's OpenWire port: AMQP is usually on 5672, or on 5671 with TLS"
            }
            (_, Preamble::Proxy | Preamble::Other(_)) => "this is not an AMQP port",
            (_, &Preamble::Header(ProtocolHeader::TLS)) => "the server requires TLS first (amqps)",
            (_, &Preamble::Header(ProtocolHeader::AMQP_091)) => {
                "this port speaks AMQP 0-9-1, not 1.0"
            }
            (
                ProtocolHeader::AMQP_091,
                &Preamble::Header(ProtocolHeader::AMQP | ProtocolHeader::SASL),
            ) => "this port speaks AMQP 1.0, not 0-9-1",
            (
                ProtocolHeader::TLS,
                &Preamble::Header(ProtocolHeader::AMQP | ProtocolHeader::SASL),
            ) => "the server has no in-band TLS on this port",
            (_, &Preamble::Header(ProtocolHeader::AMQP)) => {
                "the server has no SASL layer on this port"
            }
            (_, &Preamble::Header(ProtocolHeader::SASL)) => {
                "the server requires a SASL login first"
            }
            (_, Preamble::Header(_)) => "it speaks another, unsupported protocol version",
        }
    }

    fn client_hint(&self) -> &'static str {
        match (self.expected, self.received) {
            (_, Preamble::Proxy) => {
                "a load balancer sends that, and this port does not take one from it"
            }
            (ProtocolHeader::SASL, Preamble::Http) => {
                "it is not an AMQP client, or wants WebSocket, which is not served here"
            }
            (ProtocolHeader::TLS, Preamble::Http) => "this port requires TLS",
            (_, Preamble::Http | Preamble::Other(_)) => "it is not an AMQP client",
            (ProtocolHeader::TLS, Preamble::TlsRecord) => "this port expects the TLS header first",
            (ProtocolHeader::TLS, &Preamble::Header(ProtocolHeader::TLS)) => {
                "this port takes no in-band TLS"
            }
            (ProtocolHeader::TLS, &Preamble::Header(other))
                if other.id() == ProtocolHeader::TLS.id() =>
            {
                "that version of the TLS layer is not served here"
            }
            (ProtocolHeader::TLS, _) => "this port requires TLS",
            (_, Preamble::TlsRecord | &Preamble::Header(ProtocolHeader::TLS)) => {
                "no TLS is expected here"
            }
            (ProtocolHeader::SASL, &Preamble::Header(ProtocolHeader::AMQP)) => {
                "this port requires SASL"
            }
            (_, Preamble::Header(_)) => "that protocol or version is not served here",
        }
    }
}

impl fmt::Display for WrongHeader<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who = match self.step {
            Step::ClientHeader => "the client began with",
            _ => "the server answered with",
        };
        write!(f, "{who} {}", self.received)?;
        if *self.received != Preamble::Header(self.expected) {
            write!(f, ", not the header of {}", self.expected)?;
        }
        Ok(())
    }
}
