use std::{any::Any, fmt, sync::Arc, time::SystemTime};

use bytes::Bytes;

use crate::text::Escaped;

/// What mechanisms and credential checks know about one connection.
///
/// Make one for each connection, and pass it to `connect_with` or `accept_with`. The `tls` module
/// fills one in from a tokio-rustls stream. Clones share their contents.
///
/// ```
/// use std::net::SocketAddr;
/// use amqp_sasl::mechanism::Context;
///
/// let peer: SocketAddr = "127.0.0.1:49152".parse()?;
/// let context = Context::new().with_data(peer);
/// assert_eq!(context.data::<SocketAddr>(), Some(&peer));
/// # Ok::<(), std::net::AddrParseError>(())
/// ```
#[derive(Clone, Default)]
pub struct Context {
    pub(crate) hostname: Option<Arc<str>>,
    details: Option<Arc<Details>>,
}

#[derive(Clone, Default)]
struct Details {
    channel_bindings: Vec<ChannelBinding>,
    external_identity: Option<String>,
    peer_certificate: Option<Bytes>,
    certificate_expiry: Option<SystemTime>,
    data: Vec<Arc<dyn Any + Send + Sync>>,
}

impl Context {
    /// An empty context.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a channel binding, which the -PLUS mechanisms need. A client uses the first one
    /// added; a server accepts any.
    #[must_use]
    pub fn with_channel_binding(mut self, binding: ChannelBinding) -> Self {
        self.details_mut().channel_bindings.push(binding);
        self
    }

    /// Sets the name that a lower layer, such as TLS, has proved for the peer. EXTERNAL logs the
    /// peer in under this name.
    #[must_use]
    pub fn with_external_identity(mut self, name: impl Into<String>) -> Self {
        self.details_mut().external_identity = Some(name.into());
        self
    }

    /// Adds the peer's verified certificate, in DER.
    #[must_use]
    pub fn with_peer_certificate(mut self, der: impl Into<Vec<u8>>) -> Self {
        self.details_mut().peer_certificate = Some(der.into().into());
        self
    }

    #[cfg(feature = "rustls")]
    pub(crate) fn with_certificate_expiry(mut self, end: Option<SystemTime>) -> Self {
        self.details_mut().certificate_expiry = end;
        self
    }

    /// Adds a value of your own, such as the peer's address, which [`data`](Self::data) finds by
    /// its type.
    #[must_use]
    pub fn with_data(mut self, data: impl Any + Send + Sync) -> Self {
        self.details_mut().data.push(Arc::new(data));
        self
    }

    /// The hostname in `sasl-init`. On a server it comes from the client, and is not verified.
    pub fn hostname(&self) -> Option<&str> {
        self.hostname.as_deref()
    }

    /// The channel bindings, in the order they were added.
    pub fn channel_bindings(&self) -> &[ChannelBinding] {
        self.details.as_ref().map_or(&[], |details| &details.channel_bindings)
    }

    /// The name that a lower layer, such as TLS, has proved for the peer.
    pub fn external_identity(&self) -> Option<&str> {
        self.details.as_ref()?.external_identity.as_deref()
    }

    /// The peer's verified certificate, in DER.
    pub fn peer_certificate(&self) -> Option<&[u8]> {
        self.details.as_ref()?.peer_certificate.as_deref()
    }

    pub(crate) fn certificate_expiry(&self) -> Option<SystemTime> {
        self.details.as_ref()?.certificate_expiry
    }

    /// The value of type `T` that was added last.
    pub fn data<T: Any>(&self) -> Option<&T> {
        self.details.as_ref()?.data.iter().rev().find_map(|data| data.downcast_ref())
    }

    /// Forgets the peer's certificate, and the identity that came with it.
    #[cfg(feature = "listen")]
    pub(crate) fn without_certificate(mut self) -> Self {
        let details = self.details_mut();
        (details.external_identity, details.peer_certificate) = (None, None);
        details.certificate_expiry = None;
        self
    }

    /// Whether the context has a certificate or a channel binding, which shows that TLS is in use.
    pub(crate) fn has_tls_details(&self) -> bool {
        self.peer_certificate().is_some() || !self.channel_bindings().is_empty()
    }

    fn details_mut(&mut self) -> &mut Details {
        Arc::make_mut(self.details.get_or_insert_default())
    }
}

impl fmt::Debug for Context {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Context")
            .field("hostname", &self.hostname().map(Escaped))
            .field("channel_bindings", &self.channel_bindings())
            .field("external_identity", &self.external_identity().map(Escaped))
            .finish_non_exhaustive()
    }
}

/// Bytes that both ends of one TLS session agree on, and a man in the middle cannot match.
#[derive(Clone, PartialEq, Eq)]
pub struct ChannelBinding {
    name: &'static str,
    data: Vec<u8>,
}

impl ChannelBinding {
    /// `tls-exporter` ([RFC 9266](https://www.rfc-editor.org/rfc/rfc9266)): 32 bytes of exported
    /// keying material.
    pub fn tls_exporter(data: impl Into<Vec<u8>>) -> Self {
        Self { name: "tls-exporter", data: data.into() }
    }

    /// `tls-server-end-point` ([RFC 5929](https://www.rfc-editor.org/rfc/rfc5929#section-4)): the
    /// hash of the server's certificate.
    pub fn tls_server_end_point(data: impl Into<Vec<u8>>) -> Self {
        Self { name: "tls-server-end-point", data: data.into() }
    }

    /// `tls-unique` ([RFC 5929](https://www.rfc-editor.org/rfc/rfc5929#section-3)), for TLS 1.2.
    /// rustls does not provide this binding, but some other TLS libraries do.
    pub fn tls_unique(data: impl Into<Vec<u8>>) -> Self {
        Self { name: "tls-unique", data: data.into() }
    }

    /// The registered name of the binding's type.
    pub fn name(&self) -> &str {
        self.name
    }

    /// The bytes.
    pub fn data(&self) -> &[u8] {
        &self.data
    }
}

impl fmt::Debug for ChannelBinding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ChannelBinding").field(&self.name).finish_non_exhaustive()
    }
}
