//! The listener's settings.

use std::{
    fmt,
    net::IpAddr,
    sync::{Arc, Once},
    time::Duration,
};

use super::{Failure, admission::Limits};
#[cfg(feature = "amqp091")]
use crate::amqp091::FieldTable;
use crate::{
    SaslAcceptor,
    login::settings::DEFAULT_TIMEOUT,
    sync::Mutex,
    tls::{Detector, TlsAcceptor},
};

type AddressFilter = Arc<dyn Fn(IpAddr) -> bool + Send + Sync>;
#[cfg(feature = "websocket")]
type OriginFilter = Arc<dyn Fn(&str) -> bool + Send + Sync>;

/// Accepts TCP connections, logs the clients in, and yields those that succeed.
///
/// By default it serves AMQP 1.0 with SASL on plain TCP; all else is off until asked for. Sockets
/// have `TCP_NODELAY`, and keep-alive after 60 s. A credential check finds the client's
/// [`Link`](super::Link) in its context, and its real address as `context.data::<SocketAddr>()`.
#[derive(Clone)]
pub struct Listener {
    pub(super) sasl: SaslAcceptor,
    pub(super) timeout: Duration,
    pub(super) on_failure: Arc<dyn Fn(Failure<'_>) + Send + Sync>,
    // The protocols to serve.
    detector: Detector,
    tls: Arc<Mutex<Option<TlsAcceptor>>>,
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
    // Load balancers.
    pub(super) is_balancer: AddressFilter,
    pub(super) trust_proxy_certificates: bool,
    pub(super) proxy_reencrypts: Option<bool>,
    pub(super) pass_through_warning: Arc<Once>,
    // Limits on clients that have not logged in.
    pub(super) is_denied: AddressFilter,
    pub(super) is_exempt: AddressFilter,
    max_pending: usize,
    max_pending_per_source: usize,
    grace: Option<Duration>,
    max_refusal_delay: Duration,
}

impl Listener {
    /// A listener that logs clients in by `acceptor`. [`timeout`](Self::timeout) replaces the
    /// acceptor's own time-out.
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
            proxy_reencrypts: None,
            pass_through_warning: Arc::new(Once::new()),
            is_denied: Arc::new(|_| false),
            is_exempt: Arc::new(|_| false),
            max_pending: 4096,
            max_pending_per_source: 1024,
            grace: None,
            max_refusal_delay: Duration::from_secs(2),
        }
    }

    /// Serves TLS too, as [`Detector::tls`] does.
    #[must_use]
    pub fn tls(mut self, acceptor: TlsAcceptor) -> Self {
        self.tls = Arc::new(Mutex::new(Some(acceptor)));
        self
    }

    /// Renews the certificate: new clients get `acceptor`, on every port of this listener and of its
    /// clones. A client that is already connected keeps the old certificate and channel binding.
    pub fn replace_tls(&self, acceptor: TlsAcceptor) {
        *self.tls.lock() = Some(acceptor);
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

    /// Lets a web page open a WebSocket only if `is_allowed` returns `true` for its origin, such as
    /// `https://app.example`. Those pages may also log in with the browser's client certificate, so
    /// allow only pages that you trust. With `|_| true`, every page that your user visits could use
    /// that certificate.
    ///
    /// By default, a page of any origin may log in by password. Only a page from the listener's own
    /// host and port may log in by certificate.
    ///
    /// Other clients are not affected. A request does not count as a web page if it has no
    /// `Origin`. Qpid JMS is also recognized: it sends our own host and port as `Origin`, and no
    /// `User-Agent`.
    #[cfg(feature = "websocket")]
    #[must_use]
    pub fn allow_origins(
        mut self,
        is_allowed: impl Fn(&str) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_allowed_origin = Some(Arc::new(is_allowed));
        self
    }

    /// Reads the client's address from a PROXY protocol header, of version 1 or 2, if `is_balancer`
    /// returns `true` for the peer. By default no peer is trusted as a balancer.
    ///
    /// A balancer must send the header. Any other peer that sends one is refused. If TLS reaches
    /// the listener through a balancer, also set [`proxy_reencrypts`](Self::proxy_reencrypts).
    #[must_use]
    pub fn proxy_protocol(
        mut self,
        is_balancer: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_balancer = Arc::new(is_balancer);
        self
    }

    /// Says whose TLS session reaches the listener when a PROXY header has no SSL field.
    ///
    /// - `true`: the balancer ends the client's TLS and opens its own. The client counts as
    ///   encrypted, but the balancer's certificate, SNI and channel binding are ignored.
    /// - `false`: the balancer passes the client's TLS through.
    ///
    /// By default the listener assumes pass-through, and logs a warning the first time that it
    /// believes a certificate for that reason. If the assumption is wrong, every client can log in
    /// by EXTERNAL as the balancer.
    #[must_use]
    pub fn proxy_reencrypts(mut self, reencrypts: bool) -> Self {
        self.proxy_reencrypts = Some(reencrypts);
        self
    }

    /// Lets a client log in by EXTERNAL with a certificate that a balancer has verified. The
    /// identity is the certificate's common name, such as `CN=alice`. Off by default, since it lets
    /// a balancer log in as anyone.
    #[must_use]
    pub fn trust_proxy_certificates(mut self, trust: bool) -> Self {
        self.trust_proxy_certificates = trust;
        self
    }

    /// Sets the deadline for each client, from its connecting to its login. The default is 30 s.
    ///
    /// A client that is still queued or throttled after three quarters of this time is turned away,
    /// because its credential check might not finish in the rest.
    #[must_use]
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// Sets how many clients the listener holds at once, from their connecting until
    /// [`accept`](super::Clients::accept) takes them. The default is 4096; 0 counts as 1.
    ///
    /// At this limit, a new connection evicts a client that has overrun its [`grace`](Self::grace),
    /// or else a queued or throttled client. If there is none, the new connection waits in the
    /// kernel's backlog. A client that is being checked, or has logged in, is never evicted.
    #[must_use]
    pub fn max_pending(mut self, clients: usize) -> Self {
        self.max_pending = clients.max(1);
        self
    }

    /// Sets how many of the pending clients may come from one IPv4 address or IPv6 /64. The default
    /// is 1024; 0 counts as 1.
    ///
    /// Further connections from that address are queued, unread, until one of its clients is taken,
    /// fails, or overruns its [`grace`](Self::grace).
    #[must_use]
    pub fn max_pending_per_source(mut self, clients: usize) -> Self {
        self.max_pending_per_source = clients.max(1);
        self
    }

    /// Sets how long a client may take over any one step of its login, such as TLS or an answer,
    /// before it can be evicted for a waiting connection.
    ///
    /// By default a client has 500 ms for its first byte, and 3 s for each later step. This setting
    /// replaces both. If it is below your clients' round trip, a storm of clients evict each other.
    /// The higher it is, the longer idle connections can delay other clients.
    #[must_use]
    pub fn grace(mut self, grace: Duration) -> Self {
        self.grace = Some(grace);
        self
    }

    /// Limits guessing: over time, one address gets five wrong passwords checked per `delay`. Further
    /// checks from that address wait in line.
    ///
    /// The default is 2 s, and zero switches the throttle off. A `delay` above half the
    /// [`timeout`](Self::timeout) counts as that half. The manual's page on the listener has the rules.
    #[must_use]
    pub fn max_refusal_delay(mut self, delay: Duration) -> Self {
        self.max_refusal_delay = delay;
        self
    }

    /// Never throttles an address for which `is_exempt` returns `true`. Use this for an address that
    /// many clients share, such as an office's. Both limits on pending clients still apply.
    #[must_use]
    pub fn exempt_addresses(
        mut self,
        is_exempt: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_exempt = Arc::new(is_exempt);
        self
    }

    /// Hangs up, before TLS, on a client if `is_denied` returns `true` for its address. Behind a
    /// balancer, that is the address in the PROXY header. `is_denied` is called for each client, so
    /// it may read a list that changes.
    #[must_use]
    pub fn deny_addresses(
        mut self,
        is_denied: impl Fn(IpAddr) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.is_denied = Arc::new(is_denied);
        self
    }

    /// Calls `observer` once for each attempt that fails. The observer must not block. A panic in
    /// the observer does not affect the listener or the client.
    ///
    /// A peer that hangs up before it has sent anything of AMQP, as a health check does, has made
    /// no attempt.
    #[must_use]
    pub fn on_failure(mut self, observer: impl Fn(Failure<'_>) + Send + Sync + 'static) -> Self {
        self.on_failure = Arc::new(observer);
        self
    }

    pub(super) fn limits(&self) -> Limits {
        /// Keeps `Duration::MAX` from overflowing the clock.
        const DAY: Duration = Duration::from_secs(24 * 60 * 60);

        Limits {
            clients: self.max_pending,
            clients_per_address: self.max_pending_per_source,
            first_byte_grace: self.grace.unwrap_or(Duration::from_millis(500)).min(DAY),
            step_grace: self.grace.unwrap_or(Duration::from_secs(3)).min(DAY),
            refill_time: self.max_refusal_delay.min(self.timeout / 2).min(DAY),
        }
    }

    /// Returns a detector that has the current certificate.
    pub(super) fn detector(&self, require_tls: bool) -> Detector {
        let detector = self.detector.clone().require_tls(require_tls);
        match self.tls.lock().clone() {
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
