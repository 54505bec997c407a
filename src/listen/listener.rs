//! The listener's settings.

use std::{
    fmt,
    net::IpAddr,
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};

use super::{Failure, admission::Limits};
#[cfg(feature = "amqp091")]
use crate::amqp091::FieldTable;
use crate::{
    SaslAcceptor,
    login::settings::DEFAULT_TIMEOUT,
    tls::{Detector, TlsAcceptor},
};

type AddressFilter = Arc<dyn Fn(IpAddr) -> bool + Send + Sync>;
#[cfg(feature = "websocket")]
type OriginFilter = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// Takes a server from a TCP listener to the clients that have logged in.
///
/// By default it serves AMQP 1.0 with SASL on plain TCP; all else is off until asked for. Sockets
/// have `TCP_NODELAY`, and keep-alive after 60 s. A credential check finds the client's
/// [`Link`](super::Link) in its context, and its real address as `context.data::<SocketAddr>()`.
#[derive(Clone)]
pub struct Listener {
    pub(super) sasl: SaslAcceptor,
    pub(super) timeout: Duration,
    pub(super) on_failure: Arc<dyn Fn(Failure<'_>) + Send + Sync>,
    // What is served.
    detector: Detector,
    tls: Arc<RwLock<Option<TlsAcceptor>>>,
    pub(super) require_tls: bool,
    pub(super) allow_cleartext: bool,
    #[cfg(feature = "amqp091")]
    pub(super) properties_091: FieldTable,
    #[cfg(feature = "websocket")]
    pub(super) websocket: bool,
    #[cfg(feature = "websocket")]
    pub(super) max_message_size: Option<usize>,
    #[cfg(feature = "websocket")]
    pub(super) is_allowed_origin: Option<OriginFilter>,
    // Balancers.
    pub(super) is_balancer: AddressFilter,
    pub(super) trust_proxy_certificates: bool,
    // Strangers.
    pub(super) is_denied: AddressFilter,
    pub(super) is_exempt: AddressFilter,
    max_pending: usize,
    max_pending_per_source: usize,
    grace: Duration,
    max_refusal_delay: Duration,
}

impl Listener {
    /// A listener that lets in whom `acceptor` does. Its time-out gives way to the listener's.
    pub fn new(acceptor: SaslAcceptor) -> Self {
        Self {
            sasl: acceptor,
            timeout: DEFAULT_TIMEOUT,
            on_failure: Arc::new(|_| ()),
            detector: Detector::new(),
            tls: Arc::default(),
            require_tls: false,
            allow_cleartext: true,
            #[cfg(feature = "amqp091")]
            properties_091: FieldTable::new(),
            #[cfg(feature = "websocket")]
            websocket: false,
            #[cfg(feature = "websocket")]
            max_message_size: None,
            #[cfg(feature = "websocket")]
            is_allowed_origin: None,
            is_balancer: Arc::new(|_| false),
            trust_proxy_certificates: false,
            is_denied: Arc::new(|_| false),
            is_exempt: Arc::new(|_| false),
            max_pending: 4096,
            max_pending_per_source: 1024,
            grace: Duration::from_millis(500),
            max_refusal_delay: Duration::from_secs(2),
        }
    }

    /// Serves TLS too, as [`Detector::tls`] does.
    #[must_use]
    pub fn tls(mut self, acceptor: TlsAcceptor) -> Self {
        self.tls = Arc::new(RwLock::new(Some(acceptor)));
        self
    }

    /// Serves TLS by `acceptor` from now on, wherever this listener or a clone of it listens: that
    /// is how to renew a certificate. Each client keeps the certificate and channel binding that it
    /// began with.
    pub fn replace_tls(&self, acceptor: TlsAcceptor) {
        *self.tls.write().unwrap_or_else(PoisonError::into_inner) = Some(acceptor);
    }

    /// Refuses clients without TLS. Off by default. TLS counts also if a balancer has ended it and
    /// says so in its [PROXY header](Self::proxy_protocol).
    #[must_use]
    pub fn require_tls(mut self, require: bool) -> Self {
        self.require_tls = require;
        self
    }

    /// Refuses AMQP 1.0 clients that skip SASL. On by default; when off, they get in as anonymous.
    #[must_use]
    pub fn require_sasl(mut self, require: bool) -> Self {
        self.detector = self.detector.require_sasl(require);
        self
    }

    /// Sets whether PLAIN and [the like](crate::mechanism::ServerMechanism::is_cleartext) are
    /// offered without TLS. On by default. SCRAM is offered either way.
    #[must_use]
    pub fn allow_cleartext(mut self, allow: bool) -> Self {
        self.allow_cleartext = allow;
        self
    }

    /// Serves AMQP 0-9-1 too. Off by default.
    #[cfg(feature = "amqp091")]
    #[must_use]
    pub fn amqp091(mut self, serve: bool) -> Self {
        self.detector = self.detector.amqp091(serve);
        self
    }

    /// Adds to the server properties of AMQP 0-9-1, as
    /// [`Acceptor::properties`](crate::amqp091::Acceptor::properties) does.
    #[cfg(feature = "amqp091")]
    #[must_use]
    pub fn properties_091(mut self, properties: FieldTable) -> Self {
        self.properties_091 = properties;
        self
    }

    /// Serves WebSocket too, on any path, with the subprotocol `amqp` or Azure's `AMQPWSB10`. Off
    /// by default.
    #[cfg(feature = "websocket")]
    #[must_use]
    pub fn websocket(mut self, serve: bool) -> Self {
        self.websocket = serve;
        self
    }

    /// Sets the largest WebSocket message to receive. By default there is no limit, and none is
    /// needed to save memory, since a message is passed on as it arrives. Qpid JMS sends messages
    /// of 512 KiB, whatever the frame size.
    ///
    /// Until a client has logged in, its messages are also held to 4 KiB more than the acceptor's
    /// [`max_frame_size`](SaslAcceptor::max_frame_size).
    #[cfg(feature = "websocket")]
    #[must_use]
    pub fn max_message_size(mut self, bytes: usize) -> Self {
        self.max_message_size = Some(bytes);
        self
    }

    /// Lets a web page open a WebSocket only if `is_allowed` takes its origin, such as
    /// `https://app.example`. Those pages may also log in by the browser's certificate, so
    /// name only pages that you trust: `|_| true` lends it to every page that your user visits.
    ///
    /// By default a page of any origin may log in by password, but only one from this very host and
    /// port by certificate.
    ///
    /// A client that is no page is not affected. That is one which sends no `Origin`; or which, like
    /// Qpid JMS, names this host and port as its origin and sends no `User-Agent`.
    #[cfg(feature = "websocket")]
    #[must_use]
    pub fn allow_origins(
        mut self,
        is_allowed: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_allowed_origin = Some(Arc::new(is_allowed));
        self
    }

    /// Takes the client's address from a header of the PROXY protocol, version 1 or 2, where
    /// `is_balancer` trusts the peer. By default it trusts none.
    ///
    /// A balancer must send the header, and any other peer is refused if it does. One that has TLS
    /// of its own with us must report on the client's TLS in the header, as HAProxy does with
    /// `send-proxy-v2-ssl`. Otherwise we take its session, and its certificate, for the client's.
    #[must_use]
    pub fn proxy_protocol(
        mut self,
        is_balancer: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_balancer = Arc::new(is_balancer);
        self
    }

    /// Takes the common name of a client certificate that a balancer has verified, as in
    /// `CN=alice`, for the identity of EXTERNAL. Off by default, since it lets a balancer log in as
    /// anyone.
    #[must_use]
    pub fn trust_proxy_certificates(mut self, trust: bool) -> Self {
        self.trust_proxy_certificates = trust;
        self
    }

    /// Sets the deadline for each client, from its connecting to its login. The default is 30 s.
    ///
    /// A client that we hold back is turned away after three quarters of it, so that no check begins
    /// without the time to finish.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets how many clients the listener holds at once, from their connecting until
    /// [`accept`](super::Clients::accept) takes them. The default is 4096; 0 counts as 1.
    ///
    /// At the cap, a newcomer takes the place of a client that has used up its
    /// [`grace`](Self::grace), or else of one that its own source holds up. If there is none, it waits in the
    /// kernel's queue. A client that is being checked, or has logged in, is never dropped.
    #[must_use]
    pub fn max_pending(mut self, clients: usize) -> Self {
        self.max_pending = clients.max(1);
        self
    }

    /// Sets how many clients of one source are served at once, until they are taken. A source is an
    /// IPv4 address or an IPv6 /64. The default is 1024; 0 counts as 1.
    ///
    /// Further ones wait, unread, for one of those to leave or to use up its grace.
    #[must_use]
    pub fn max_pending_per_source(mut self, clients: usize) -> Self {
        self.max_pending_per_source = clients.max(1);
        self
    }

    /// Sets how long a client may take over one step of its login, such as TLS or an answer, before
    /// a newcomer at a cap can have its place. The default is 500 ms.
    ///
    /// Raise it if your clients are far away or slow, or a storm of them will displace each other.
    /// Each capful of silent strangers holds the others up for this long.
    #[must_use]
    pub fn grace(mut self, grace: Duration) -> Self {
        self.grace = grace;
        self
    }

    /// Sets the longest pause in a source's checks that one refusal causes. The default is 2 s, and
    /// zero switches the slowing off. It is never more than half the time-out.
    ///
    /// From the fifth refusal on, each one pauses that source's checks: for 125 ms, and twice as
    /// long for each further refusal. After a pause five run at once, and one more for each login.
    /// One refusal is forgotten every 10 s.
    #[must_use]
    pub fn max_refusal_delay(mut self, delay: Duration) -> Self {
        self.max_refusal_delay = delay;
        self
    }

    /// Never slows the clients whose address `is_exempt` takes, nor counts their refusals. That is
    /// for an address that many share, such as an office's. The caps still hold.
    #[must_use]
    pub fn exempt_addresses(
        mut self,
        is_exempt: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_exempt = Arc::new(is_exempt);
        self
    }

    /// Hangs up, before TLS, on the clients whose address `is_denied` takes. Behind a balancer that
    /// is the address in the header. It is asked for each client, so it may read a list that changes.
    #[must_use]
    pub fn deny_addresses(
        mut self,
        is_denied: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_denied = Arc::new(is_denied);
        self
    }

    /// Calls `observer` once for each attempt that fails. It must not block. If it panics, all else
    /// goes on.
    ///
    /// A peer that hangs up before it has sent anything of AMQP, as a health check does, has made
    /// no attempt.
    #[must_use]
    pub fn on_failure(mut self, observer: impl Fn(Failure<'_>) + Send + Sync + 'static) -> Self {
        self.on_failure = Arc::new(observer);
        self
    }

    pub(super) fn limits(&self) -> Limits {
        const DAY: Duration = Duration::from_secs(24 * 60 * 60);

        Limits {
            clients: self.max_pending,
            clients_per_source: self.max_pending_per_source,
            // More would overflow the clock.
            grace: self.grace.min(DAY),
            longest_pause: self.max_refusal_delay.min(self.timeout / 2).min(DAY),
        }
    }

    /// With the certificate of the moment.
    pub(super) fn detector(&self, require_tls: bool) -> Detector {
        let detector = self.detector.clone().require_tls(require_tls);
        match self.tls.read().unwrap_or_else(PoisonError::into_inner).clone() {
            Some(tls) => detector.tls(tls),
            None => detector,
        }
    }
}

impl fmt::Debug for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Listener")
            .field("acceptor", &self.sasl)
            .field("timeout", &self.timeout)
            .finish_non_exhaustive()
    }
}
