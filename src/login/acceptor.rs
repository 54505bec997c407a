use std::{fmt, sync::Arc};

use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    ServerHooks, ServerLogin,
    approval::Approval,
    driver::Driver,
    settings::{Settings, settings_methods},
};
use crate::{
    Error, SaslStream,
    handshake::Server,
    mechanism::{Callback, Context, Identity, MechanismError, ServerMechanism},
};

/// Lets clients log in. Cheap to clone, and made to be reused.
///
/// ```no_run
/// use amqp_sasl::{SaslAcceptor, mechanism::{Identity, MechanismError, PlainServer}};
///
/// # async fn f(listener: tokio::net::TcpListener) -> std::io::Result<()> {
/// let acceptor = SaslAcceptor::new(PlainServer::new(|login| async move {
///     if login.user() != "alice" || login.secret() != "secret" {
///         return Err(MechanismError::wrong_credentials());
///     }
///     Ok(Identity::new("alice"))
/// }));
/// loop {
///     let (tcp, _) = listener.accept().await?;
///     let acceptor = acceptor.clone();
///     // Use one task for each client, so that a slow client delays no other.
///     tokio::spawn(async move {
///         match acceptor.accept(tcp).await {
///             Ok(stream) => println!("{:?} logged in", stream.negotiated().identity()),
///             Err(error) => println!("{error}"),
///         }
///     });
/// }
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct SaslAcceptor {
    pub(crate) mechanisms: Arc<Vec<Entry>>,
    pub(crate) approval: Approval,
    pub(crate) settings: Settings,
}

#[derive(Clone)]
pub(crate) struct Entry {
    pub(crate) name: Arc<str>,
    pub(crate) mechanism: Arc<dyn ServerMechanism>,
}

impl fmt::Debug for Entry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

impl SaslAcceptor {
    /// An acceptor with one mechanism.
    pub fn new(mechanism: impl ServerMechanism) -> Self {
        Self::empty().mechanism(mechanism)
    }

    pub(crate) fn empty() -> Self {
        Self {
            mechanisms: Arc::default(),
            approval: Approval::default(),
            settings: Settings::default(),
        }
    }

    /// Adds a mechanism to the end of the offer, and removes any earlier one with the same name.
    /// Add your preferred mechanism first.
    #[must_use]
    pub fn mechanism(mut self, mechanism: impl ServerMechanism) -> Self {
        let name = Arc::from(mechanism.name());
        let entries = Arc::make_mut(&mut self.mechanisms);
        entries.retain(|entry| entry.name != name);
        entries.push(Entry { name, mechanism: Arc::new(mechanism) });
        self
    }

    /// Sets who may act as another user. By default nobody may.
    ///
    /// `policy` is called only after the credentials have been accepted, and only if the identity
    /// has an [authzid](Identity::authzid).
    #[must_use]
    pub fn authorize<F>(
        mut self,
        policy: impl Fn(Identity, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<bool, MechanismError>> + Send + 'static,
    {
        self.approval.policy =
            Some(Callback::new(move |(identity, context)| policy(identity, context)));
        self
    }

    /// Calls `map` with the identity of each client whose credentials are accepted, by any
    /// mechanism. `map` can add an expiry or [a value](Identity::with_data), rename the user, or
    /// refuse the login.
    ///
    /// Use this for mechanisms that call no credential check of yours, such as SCRAM and GSSAPI.
    /// `map` cannot remove an authzid, or make an expiry later.
    ///
    /// ```
    /// # use amqp_sasl::SaslAcceptor;
    /// # struct Roles;
    /// # async fn roles_of(_: Option<&str>) -> Roles { Roles }
    /// # fn f(acceptor: SaslAcceptor) {
    /// let acceptor = acceptor.map_identity(|identity, _context| async move {
    ///     let roles = roles_of(identity.user()).await;
    ///     Ok(identity.with_data(roles))
    /// });
    /// # }
    /// ```
    #[must_use]
    pub fn map_identity<F>(
        mut self,
        map: impl Fn(Identity, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Identity, MechanismError>> + Send + 'static,
    {
        self.approval.map = Some(Callback::new(move |(identity, context)| map(identity, context)));
        self
    }

    settings_methods!();

    /// The names of the mechanisms, in the order of the offer.
    pub fn get_mechanisms(&self) -> impl Iterator<Item = &str> {
        self.mechanisms.iter().map(|entry| &*entry.name)
    }

    /// Gives the client on `io` one attempt to log in. Dropping the future drops the transport.
    ///
    /// # Errors
    ///
    /// If the login fails for any reason. The client has then been told, and the transport closed,
    /// which takes up to 200 ms.
    ///
    /// # Panics
    ///
    /// Outside a Tokio runtime that has timers enabled.
    pub fn accept<T>(&self, io: T) -> impl Future<Output = Result<SaslStream<T>, Error>>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.accept_with_hooks(io, Context::new(), &())
    }

    /// Like [`accept`](Self::accept), with what mechanisms and checks need to know about this
    /// connection, such as its channel bindings or the client's address.
    pub async fn accept_with<T>(&self, io: T, context: Context) -> Result<SaslStream<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.accept_with_hooks(io, context, &()).await
    }

    pub(crate) async fn accept_with_hooks<T: AsyncRead + AsyncWrite + Unpin>(
        &self,
        io: T,
        context: Context,
        hooks: &impl ServerHooks,
    ) -> Result<SaslStream<T>, Error> {
        let offer = self.offer(&context, hooks);
        let handshake = Server::new(&offer, self.settings.codec(), self.settings.tracer);
        let mut driver = Driver::new(io, handshake, &self.settings_with_hooks(hooks));
        let negotiated = ServerLogin::new(self, &mut driver, &offer, context, hooks).run().await?;
        Ok(SaslStream::new(driver.finish().0, negotiated))
    }

    pub(crate) fn offer(&self, context: &Context, hooks: &impl ServerHooks) -> Vec<&str> {
        let available = self.mechanisms.iter().filter(|Entry { mechanism, .. }| {
            (hooks.allows_cleartext() || !mechanism.is_cleartext())
                && mechanism.is_available(context)
        });
        available.map(|entry| &*entry.name).collect()
    }

    pub(crate) fn settings_with_hooks(&self, hooks: &impl ServerHooks) -> Settings {
        hooks.deadline().map_or(self.settings, |deadline| self.settings.within(deadline))
    }
}
