use std::fmt;

/// What we were doing when a handshake failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Step {
    /// Looking up the host's address.
    Resolve,
    /// Opening the TCP connection.
    Connect,
    /// Negotiating TLS.
    Tls,
    /// Waiting for the server's protocol header.
    ServerHeader,
    /// Waiting for the client's protocol header.
    ClientHeader,
    /// Waiting for `sasl-mechanisms` or `connection.start`.
    Offer,
    /// Waiting for `sasl-init` or `connection.start-ok`.
    Choice,
    /// Waiting for a challenge or the outcome.
    Outcome,
    /// Waiting for the response to a challenge.
    Response,
    /// Waiting for our own mechanism: a credential check, a token source or key derivation.
    Mechanism,
    /// Waiting for the peer to take our bytes.
    Send,
    /// Waiting for the peer's `open`.
    Open,
    /// Using an open connection.
    Opened,
    /// Waiting for the peer's `close`.
    Close,
    /// Reaching a proxy, or asking it for a tunnel. On a server, reading the PROXY header.
    Proxy,
    /// Opening a WebSocket.
    WebSocket,
    /// On a listener, waiting because the client's address is at `max_pending_per_source` or is
    /// throttled.
    Admission,
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Resolve => "resolving the host name",
            Self::Connect => "connecting",
            Self::Tls => "negotiating TLS",
            Self::ServerHeader => "waiting for the server's protocol header",
            Self::ClientHeader => "waiting for the client's protocol header",
            Self::Offer => "waiting for the server's offer of mechanisms",
            Self::Choice => "waiting for the client's choice of mechanism",
            Self::Outcome => "waiting for a challenge or the outcome",
            Self::Response => "waiting for the client's response",
            Self::Mechanism => {
                "waiting for our own credential check, token source or key derivation"
            }
            Self::Send => "sending to the peer",
            Self::Open => "waiting for the peer's open",
            Self::Opened => "using the open connection",
            Self::Close => "waiting for the peer's close",
            Self::Proxy => "talking to the proxy",
            Self::WebSocket => "opening the WebSocket",
            Self::Admission => {
                "holding the client back, as its address is at its cap or has been refused"
            }
        })
    }
}
