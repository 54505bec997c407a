//! What a wrong header or a hang-up most likely means.

use std::{fmt, time::Duration};

use super::{Error, Step};
use crate::codec::{Preamble, ProtocolHeader};

const WEB_PORT: &str = "it was silent for seconds first, as a web port is that waits for a line of \
                        HTTP, such as RabbitMQ's management port";

pub(super) fn hang_up(step: Step, mid_frame: bool) -> Option<&'static str> {
    Some(match step {
        _ if mid_frame => "the last header or frame is truncated",
        Step::Tls => {
            "a broker that is starting does this; or else the peer may not speak TLS on this \
             port, or not in this mode"
        }
        Step::ServerHeader => {
            "a broker that is starting does this; or else the port may expect TLS (amqps) or \
             another protocol, or have SASL switched off"
        }
        Step::Offer => {
            "a broker that is starting does this; or else, in AMQP 0-9-1, the port may expect TLS \
             (amqps)"
        }
        Step::WebSocket => {
            "a broker that is starting does this; or else check the port, and whether it is ws or \
             wss"
        }
        Step::Choice => "the client may have none of the offered mechanisms",
        Step::Outcome => {
            "some brokers do this to refuse credentials, or a message that they find too large"
        }
        _ => return None,
    })
}

impl Error {
    /// A proxy or web server has answered with this status. Its own words are left out, since
    /// error pages quote the request.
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

    /// Takes into account how long a server took to hang up on our header.
    pub(crate) fn after_silence(mut self, silence: Duration) -> Self {
        if let Self::HungUp { step: Step::ServerHeader | Step::Offer, mid_frame: false, hint } =
            &mut self
            // RabbitMQ's management port waits for 5 s.
            && silence > Duration::from_secs(4)
        {
            *hint = Some(WEB_PORT);
        }
        self
    }

    /// Replaces any advice to use TLS, for a client that is using it.
    pub(crate) fn under_tls(mut self) -> Self {
        match &mut self {
            Self::HungUp { step: Step::ServerHeader | Step::Offer, mid_frame: false, hint }
                if *hint != Some(WEB_PORT) =>
            {
                *hint = Some(
                    "TLS is up, so the broker behind it may be starting; or else it may want a client \
                     certificate or another protocol, or have SASL switched off",
                );
            }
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
pub(super) struct After<T>(pub(super) Option<T>);

impl<T: fmt::Display> fmt::Display for After<T> {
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
