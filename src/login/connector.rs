use std::sync::Arc;

use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    ClientHooks, ClientLogin, Flight,
    driver::Driver,
    settings::{Settings, settings_methods},
};
use crate::{
    Error, SaslStream,
    codec::SaslMechanisms,
    handshake::{Candidate, Client, Selection},
    mechanism::{ClientMechanism, Context},
};

/// Logs in to servers. Cheap to clone, and made to be reused.
///
/// ```no_run
/// use std::time::Duration;
/// use amqp_sasl::{SaslConnector, mechanism::{External, Plain}};
///
/// # async fn f(tls: tokio::net::TcpStream) -> Result<(), amqp_sasl::Error> {
/// let connector = SaslConnector::new(Plain::new("alice", "secret"))
///     .mechanism(External::new())
///     .hostname("broker.example")
///     .timeout(Duration::from_secs(5));
/// let stream = connector.connect(tls).await?;
/// println!("logged in by {}", stream.negotiated().mechanism());
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct SaslConnector {
    pub(super) selection: Arc<Selection>,
    pub(super) hostname: Option<Arc<str>>,
    pipeline: bool,
    pub(crate) settings: Settings,
    pub(super) hooks: Option<Arc<dyn ClientHooks>>,
}

impl SaslConnector {
    /// A connector with one mechanism.
    pub fn new(mechanism: impl ClientMechanism) -> Self {
        Self::empty().mechanism(mechanism)
    }

    pub(super) fn empty() -> Self {
        let (selection, settings) = (Arc::default(), Settings::default());
        Self { selection, hostname: None, pipeline: false, settings, hooks: None }
    }

    /// Adds a mechanism, in place of any with the same name.
    ///
    /// The connector uses the strongest of its mechanisms that the server offers, and the server's
    /// order breaks ties. It tries only that one: a refusal never leads to a weaker mechanism.
    #[must_use]
    pub fn mechanism(mut self, mechanism: impl ClientMechanism) -> Self {
        Arc::make_mut(&mut self.selection).add(mechanism);
        self
    }

    /// Uses the first of these mechanisms that the server offers, whatever its strength. A
    /// mechanism that is not named is not used. Letter case does not matter.
    #[must_use]
    pub fn order(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Arc::make_mut(&mut self.selection).order =
            Some(names.into_iter().map(Into::into).collect());
        self
    }

    /// Sets whether mechanisms that reveal the password or token may be used. On by default, since
    /// a connector cannot tell whether its transport is encrypted.
    ///
    /// Switch it off on an unencrypted connection, where an attacker could strip the offer down to
    /// PLAIN.
    #[must_use]
    pub fn allow_cleartext(mut self, allow: bool) -> Self {
        Arc::make_mut(&mut self.selection).forbid_cleartext = !allow;
        self
    }

    /// Sets the hostname in `sasl-init`, by which proxies route. By default there is none.
    ///
    /// Over TLS, use the same name that the certificate is checked against.
    #[must_use]
    pub fn hostname(mut self, hostname: impl Into<String>) -> Self {
        self.hostname = Some(hostname.into().into());
        self
    }

    /// Sends the header and `sasl-init` in one write, which saves a round trip. Off by default.
    ///
    /// The connector then starts its best mechanism without seeing the offer. So the credentials go
    /// to a peer that may not offer that mechanism, or may not speak AMQP at all. With Artemis, a
    /// pipelined EXTERNAL fails with [`Error::NotPipelinable`].
    #[must_use]
    pub fn pipeline(mut self, pipeline: bool) -> Self {
        self.pipeline = pipeline;
        self
    }

    settings_methods!();

    /// The names of the mechanisms that may be used.
    pub fn get_mechanisms(&self) -> impl Iterator<Item = &str> {
        self.selection.names()
    }

    /// The value of [`allow_cleartext`](Self::allow_cleartext).
    pub fn get_allow_cleartext(&self) -> bool {
        !self.selection.forbid_cleartext
    }

    /// The value of [`hostname`](Self::hostname).
    pub fn get_hostname(&self) -> Option<&str> {
        self.hostname.as_deref()
    }

    /// The value of [`pipeline`](Self::pipeline).
    pub fn get_pipeline(&self) -> bool {
        self.pipeline
    }

    /// Logs in over `io`. Dropping the future drops the transport.
    ///
    /// # Errors
    ///
    /// If the login fails for any reason. The transport is then closed, which takes up to 200 ms.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime that has timers enabled.
    pub fn connect<T>(&self, io: T) -> impl Future<Output = Result<SaslStream<T>, Error>>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.connect_with(io, Context::new())
    }

    /// Like [`connect`](Self::connect), with what the mechanisms need to know about this
    /// connection, such as its channel binding.
    pub fn connect_with<T>(
        &self,
        io: T,
        context: Context,
    ) -> impl Future<Output = Result<SaslStream<T>, Error>>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.connect_with_flight(
            io,
            context,
            if self.pipeline { Flight::Init } else { Flight::Header },
        )
    }

    /// Like [`connect_with`](Self::connect_with), but sends the header, `sasl-init` and
    /// `next_layer` in one write. `next_layer` is usually the AMQP header and `open`.
    ///
    /// The warning on [`pipeline`](Self::pipeline) applies here too. Also, rhea stalls on such a
    /// write, and Proton answers a wrong password by hanging up.
    ///
    /// # Errors
    ///
    /// [`Error::NotPipelinable`], with nothing sent, if the best mechanism needs further rounds or
    /// authenticates the server.
    pub fn connect_pipelined<T>(
        &self,
        io: T,
        context: Context,
        next_layer: &[u8],
    ) -> impl Future<Output = Result<SaslStream<T>, Error>>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.connect_with_flight(io, context, Flight::NextLayer(next_layer))
    }

    /// Asks which mechanisms the server offers, and closes the transport without logging in.
    ///
    /// # Errors
    ///
    /// If no offer arrives.
    pub async fn offer<T>(&self, io: T) -> Result<SaslMechanisms, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        ClientLogin::new(self, &mut self.driver(io), Context::new(), Flight::Header)
            .offer_only()
            .await
    }

    async fn connect_with_flight<T>(
        &self,
        io: T,
        context: Context,
        flight: Flight<'_>,
    ) -> Result<SaslStream<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let mut driver = self.driver(io);
        let negotiated = ClientLogin::new(self, &mut driver, context, flight).run().await?;
        Ok(SaslStream::new(driver.finish().0, negotiated))
    }

    fn driver<T: AsyncRead + AsyncWrite + Unpin>(&self, io: T) -> Driver<T, Client> {
        Driver::new(io, Client::new(self.settings.codec(), self.settings.tracer), &self.settings)
    }

    /// Returns the mechanism to use when we do not wait for the server's offer.
    pub(crate) fn best(&self, context: &Context) -> Result<&Candidate, Error> {
        match self.hooks.as_ref().and_then(|hooks| hooks.expected_offer()) {
            Some(offer) => self.selection.best_in(offer, context),
            None => self.selection.best(context),
        }
    }

    pub(super) fn is_pipelined_redial(&self) -> bool {
        self.hooks.as_ref().is_some_and(|hooks| hooks.expected_offer().is_some())
    }

    pub(super) fn report(&self, offer: &SaslMechanisms, chosen: Option<&Candidate>) {
        if let Some(hooks) = &self.hooks {
            hooks.offered(offer, chosen.map(|chosen| &*chosen.name));
        }
    }
}

/// The methods with which a dialer adapts a connector to one transport.
#[cfg(feature = "dial-lite")]
impl SaslConnector {
    /// Removes each mechanism for whose name `keep` returns `false`.
    pub(crate) fn retain(mut self, keep: impl Fn(&str) -> bool) -> Self {
        Arc::make_mut(&mut self.selection).retain(keep);
        self
    }

    pub(crate) fn candidates(&self) -> impl Iterator<Item = &Candidate> {
        self.selection.candidates()
    }

    pub(crate) fn with_hooks(
        self,
        deadline: crate::deadline::Deadline,
        hooks: Arc<dyn ClientHooks>,
    ) -> Self {
        let pipeline = self.pipeline || hooks.expected_offer().is_some();
        Self { settings: self.settings.within(deadline), pipeline, hooks: Some(hooks), ..self }
    }
}

impl<T: AsyncRead + AsyncWrite + Unpin> SaslStream<T> {
    /// Logs in with one mechanism and the default settings of [`SaslConnector`].
    ///
    /// # Errors
    ///
    /// If the login fails, or takes more than 30 s. The transport is then closed.
    pub async fn connect(io: T, mechanism: impl ClientMechanism) -> Result<Self, Error> {
        SaslConnector::new(mechanism).connect(io).await
    }
}
