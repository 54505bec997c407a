//! The facts about a client's connection. The PROXY header, TLS and WebSocket each add theirs in
//! this file.

use std::{fmt, net::SocketAddr};

use tokio::net::TcpStream;

use super::{Listener, proxy_header::ProxyHeader};
#[cfg(feature = "websocket")]
use crate::websocket::Request;
use crate::{
    mechanism::{ChannelBinding, Context},
    text::Escaped,
    tls::Transport,
};

/// What is known of a client's connection before its login. This is not an AMQP link.
///
/// Behind a balancer that ends TLS, these facts describe the connection from the client to the
/// balancer. None of them comes from the listener's own TLS session with the balancer.
///
/// A credential check finds the `Link` in its context:
///
/// ```
/// use amqp_sasl::{listen::Link, mechanism::Credentials};
///
/// fn is_for_staff(login: &Credentials) -> bool {
///     let link = login.context().data::<Link>();
///     link.is_some_and(|link| link.server_name() == Some("staff.example"))
/// }
/// ```
#[derive(Clone)]
pub struct Link {
    address: SocketAddr,
    balancer: Option<Balancer>,
    encrypted: bool,
    server_name: Option<String>,
    /// The certificate, its subject and the channel bindings.
    tls: Context,
    path: Option<String>,
    origin: Option<String>,
}

#[derive(Clone, Copy)]
struct Balancer {
    address: SocketAddr,
    /// The PROXY header has the command `LOCAL`, so it names no client. HAProxy sends that for a
    /// health check, or for a client on a Unix socket.
    is_local: bool,
    /// The PROXY header has an SSL field.
    reports_tls: bool,
}

impl Link {
    pub(super) fn new(peer: SocketAddr) -> Self {
        Self {
            address: canonical(peer),
            balancer: None,
            encrypted: false,
            server_name: None,
            tls: Context::new(),
            path: None,
            origin: None,
        }
    }

    /// Adds the contents of a balancer's PROXY header.
    pub(super) fn with_header(mut self, header: ProxyHeader, trust_certificate: bool) -> Self {
        let (is_local, reports_tls) = (header.local, header.tls.is_some());
        self.balancer = Some(Balancer { address: self.address, is_local, reports_tls });
        self.address = header.client.map_or(self.address, canonical);
        self.server_name = header.server_name;
        if let Some(tls) = header.tls {
            self.encrypted = tls.used;
            if let Some(subject) = tls.subject.filter(|_| trust_certificate) {
                self.tls = self.tls.with_external_identity(subject);
            }
        }
        self
    }

    /// Adds the facts from the listener's own TLS session, unless that session is with a balancer.
    pub(super) fn with_transport(
        mut self,
        transport: &Transport<TcpStream>,
        settings: &Listener,
    ) -> Self {
        if transport.tls_state().is_none() || self.balancer.is_some_and(|it| it.reports_tls) {
            return self;
        }
        self.encrypted = true;
        if self.balancer.is_some() && settings.proxy_reencrypts == Some(true) {
            return self;
        }
        self.server_name = transport.server_name().map(Into::into).or(self.server_name);
        self.tls = transport.context();
        if self.is_balancers_own() {
            self.tls = self.tls.without_certificate();
        }
        if let (Some(balancer), None) = (self.balancer(), settings.proxy_reencrypts)
            && self.peer_certificate().is_some()
        {
            settings.pass_through_warning.call_once(|| {
                tracing::warn!(
                    %balancer,
                    "assuming that a certificate which came through a balancer is the client's; if \
                     the balancer re-encrypts, it is the balancer's: set `Listener::proxy_reencrypts`"
                );
            });
        }
        self
    }

    /// Adds the path and origin of a WebSocket request. `has_list` is true if the user has set
    /// `allow_origins`.
    #[cfg(feature = "websocket")]
    pub(super) fn with_request(mut self, request: Request, has_list: bool) -> Self {
        // Ignore the certificate of a page from another origin. A browser presents its user's
        // certificate for any page that asks (RFC 6455, section 10.2).
        if request.origin.is_some() && !request.is_same_origin && !has_list {
            self.tls = self.tls.without_certificate();
        }
        Self { path: Some(request.path), origin: request.origin, ..self }
    }

    /// Builds the context that mechanisms and credential checks receive.
    pub(super) fn context(&self) -> Context {
        self.tls.clone().with_data(self.address).with_data(self.clone())
    }

    pub(super) fn is_balancers_own(&self) -> bool {
        self.balancer.is_some_and(|balancer| balancer.is_local)
    }

    /// The client's real address: the one in a balancer's PROXY header, if there is one.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The balancer through which the client came, if any.
    pub fn balancer(&self) -> Option<SocketAddr> {
        self.balancer.map(|balancer| balancer.address)
    }

    /// Whether the client uses TLS, with us or with a balancer.
    pub fn is_encrypted(&self) -> bool {
        self.encrypted
    }

    /// The name that the client asked for in TLS (SNI), whether its TLS ends here or at a balancer.
    pub fn server_name(&self) -> Option<&str> {
        self.server_name.as_deref()
    }

    /// The client's verified certificate, in DER. It is `None` if a balancer ended TLS, or if the
    /// client is a web page of another origin.
    pub fn peer_certificate(&self) -> Option<&[u8]> {
        self.tls.peer_certificate()
    }

    /// The subject of the client's certificate. A
    /// [trusted balancer](super::Listener::trust_proxy_certificates) may have verified that
    /// certificate for us.
    pub fn external_identity(&self) -> Option<&str> {
        self.tls.external_identity()
    }

    /// The channel bindings, if the client's TLS ends with us.
    pub fn channel_bindings(&self) -> &[ChannelBinding] {
        self.tls.channel_bindings()
    }

    /// The path that a client asked for over WebSocket, without the query. It is not escaped.
    pub fn websocket_path(&self) -> Option<&str> {
        self.path.as_deref()
    }

    /// The origin of the web page that opened a WebSocket, not escaped. It is `None` for a client
    /// other than a web page, such as Qpid JMS.
    pub fn origin(&self) -> Option<&str> {
        self.origin.as_deref()
    }
}

/// Converts an IPv4-mapped address to IPv4. A dual-stack socket reports an IPv4 peer as
/// `::ffff:a.b.c.d`.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// The path is left out, since some clients put a token there.
impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link")
            .field("address", &self.address)
            .field("balancer", &self.balancer())
            .field("encrypted", &self.encrypted)
            .field("server_name", &self.server_name().map(Escaped))
            .field("external_identity", &self.external_identity().map(Escaped))
            .field("origin", &self.origin().map(Escaped))
            .finish_non_exhaustive()
    }
}
