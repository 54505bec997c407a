use std::{fmt, future::poll_fn, pin::pin, sync::Arc};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::timeout,
};
use tracing::Instrument;

use crate::{
    Error, Negotiated, SaslStream, Secret, Step,
    handshake::{Server, ServerEvent, ServerHandshake},
    login::driver::Driver,
    login::settings::{Settings, settings_methods},
    mechanism::{
        Accepted, Callback, Context, Identity, Mailbox, MechanismError, MechanismErrorKind, Reply,
        ServerExchange, ServerMechanism, Turn,
    },
};

/// Lets clients log in. Cheap to clone, and made to be reused.
///
/// ```no_run
/// use amqp_sasl::{SaslAcceptor, mechanism::{Identity, MechanismError, PlainServer}};
///
/// # async fn f(listener: tokio::net::TcpListener) -> std::io::Result<()> {
/// let acceptor = SaslAcceptor::new(PlainServer::new(|login| async move {
///     match login.user() == "alice" && login.secret() == "secret" {
///         true => Ok(Identity::new("alice")),
///         false => Err(MechanismError::wrong_credentials()),
///     }
/// }));
/// loop {
///     let (tcp, _) = listener.accept().await?;
///     let acceptor = acceptor.clone();
///     // In a task of its own, so that a slow client holds up no other.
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
    mechanisms: Arc<Vec<Entry>>,
    policy: Option<Callback<(Identity, Context), bool>>,
    pub(crate) settings: Settings,
}

#[derive(Clone)]
struct Entry {
    name: Arc<str>,
    mechanism: Arc<dyn ServerMechanism>,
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
        Self { mechanisms: Arc::default(), policy: None, settings: Settings::default() }
    }

    /// Adds a mechanism to the end of the offer, in place of any with the same name. Put the one
    /// that you prefer first.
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
    /// `policy` is asked only after the credentials have passed, and only if the identity has an
    /// [authzid](Identity::authzid).
    #[must_use]
    pub fn authorize<F>(
        mut self,
        policy: impl Fn(Identity, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<bool, MechanismError>> + Send + 'static,
    {
        self.policy = Some(Callback::new(move |(identity, context)| policy(identity, context)));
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
        self.accept_with(io, Context::new())
    }

    /// Like [`accept`](Self::accept), with what mechanisms and checks need to know about this
    /// connection, such as its channel bindings or the client's address.
    pub async fn accept_with<T>(&self, io: T, mut context: Context) -> Result<SaslStream<T>, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let offer = self.offer(&context);
        let handshake = Server::new(&offer, self.settings.codec(), self.settings.tracer);
        let mut driver = Driver::new(io, handshake, &self.settings);
        let negotiated = self.login(&mut driver, &offer, &mut context).await?;
        Ok(SaslStream::new(driver.finish().0, negotiated))
    }

    pub(crate) fn offer(&self, context: &Context) -> Vec<&str> {
        let available =
            self.mechanisms.iter().filter(|entry| entry.mechanism.is_available(context));
        available.map(|entry| &*entry.name).collect()
    }

    /// A whole login in either protocol, under the deadline and in a span.
    pub(crate) async fn login<T, H>(
        &self,
        driver: &mut Driver<T, H>,
        offer: &[&str],
        context: &mut Context,
    ) -> Result<Negotiated, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ServerHandshake,
    {
        let span = tracing::debug_span!("sasl", role = "server");
        let mut verdict = None;
        let result = {
            let work = pin!(self.negotiate(driver, offer, context, &mut verdict));
            timeout(self.settings.time_left(), work).instrument(span.clone()).await
        };
        match driver.in_time(result) {
            Ok((entry, identity)) => {
                let (mechanism, hostname) = (entry.name.clone(), context.hostname.take());
                tracing::debug!(parent: &span, %mechanism, ?identity, "client logged in");
                Ok(Negotiated { mechanism, hostname, identity: Some(identity), outcome_data: None })
            }
            Err(error) => {
                Err(driver.fail(verdict.map_or(error, |verdict| *verdict)).instrument(span).await)
            }
        }
    }

    /// A refusal that still waits on the client is left in `verdict`, so that the client cannot
    /// pass off a wrong guess as a hang-up or a time-out.
    async fn negotiate<T, H>(
        &self,
        driver: &mut Driver<T, H>,
        offer: &[&str],
        context: &mut Context,
        verdict: &mut Option<Box<Error>>,
    ) -> Result<(&Entry, Identity), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ServerHandshake,
    {
        let (entry, initial_response) = match driver.next().await? {
            ServerEvent::Choice { index, response, hostname } => {
                context.hostname = hostname;
                (self.mechanisms.iter().find(|entry| *entry.name == *offer[index]), response)
            }
            ServerEvent::Response(_) => (None, None),
        };
        let entry = entry.ok_or(Error::NoMechanism)?;
        let context = &*context;
        let failed = |cause| Error::Mechanism { mechanism: entry.name.clone(), cause };

        let mailbox = Mailbox::default();
        let exchange = ServerExchange { mailbox: &mailbox, context, offer, initial_response };
        let mut mechanism = entry.mechanism.authenticate(exchange);
        let mut rounds = 0;
        let Accepted { identity, mut data } = loop {
            match driver.turn(&mailbox, &mut mechanism).await? {
                Turn::Done(Ok(accepted)) => break accepted,
                Turn::Done(Err(cause)) => {
                    let Some(last) = cause.last_challenge() else { return Err(failed(cause)) };
                    *verdict = Some(Box::new(failed(cause)));
                    challenge(driver, last.into()).await?;
                    // Any error will do: the verdict takes its place.
                    return Err(failed(MechanismError::wrong_credentials()));
                }
                Turn::Send(_) if rounds == self.settings.max_rounds => {
                    return Err(Error::TooManyRounds { limit: rounds });
                }
                Turn::Send(message) => {
                    rounds += 1;
                    let response = challenge(driver, message.unwrap_or_default()).await?;
                    mailbox.answer(Ok(Reply::Challenge(response)));
                }
            }
        };

        if identity.authzid().is_some() {
            let mut policy =
                self.policy.as_ref().map(|policy| policy.call((identity.clone(), context.clone())));
            let verdict = poll_fn(|cx| match &mut policy {
                Some(policy) => driver.poll_local(cx, |cx| policy.as_mut().poll(cx)),
                None => Ok(Ok(false)).into(),
            });
            if !verdict.await?.map_err(failed)? {
                return Err(failed(forbidden(&identity)));
            }
        }
        if let Some(last) = data.take_if(|_| !H::SUCCESS_HAS_DATA)
            && !challenge(driver, last).await?.is_empty()
        {
            return Err(failed(MechanismError::malformed(
                "the response to the last message is not empty",
            )));
        }
        driver.queue(|handshake, output| {
            handshake.succeed(data.as_ref().map(Secret::as_bytes), output)
        })?;
        driver.flush().await?;
        Ok((entry, identity))
    }
}

async fn challenge<T, H>(driver: &mut Driver<T, H>, message: Secret) -> Result<Secret, Error>
where
    T: AsyncRead + AsyncWrite + Unpin,
    H: ServerHandshake,
{
    driver.queue(|handshake, output| handshake.challenge(message.as_bytes(), output))?;
    match driver.next().await? {
        ServerEvent::Response(response) => Ok(response),
        ServerEvent::Choice { .. } => {
            Err(Error::UnexpectedFrame { step: Step::Response, frame: "choice" })
        }
    }
}

fn forbidden(identity: &Identity) -> MechanismError {
    let (user, authzid) =
        (identity.user().unwrap_or("nobody"), identity.authzid().unwrap_or_default());
    MechanismError::new(MechanismErrorKind::Refused, format!("{user} may not act as {authzid}"))
}
