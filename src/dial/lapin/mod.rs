//! A connection of the lapin crate, on the dialer's own search.
//!
//! lapin dies of any error in a handshake, and knows one virtual host. So it never meets a broker
//! that is not open already: `open` does the whole handshake, and `stand_in` then plays it back.

use std::{
    cell::Cell,
    fmt, mem,
    pin::pin,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

use backon::{BackoffBuilder, ExponentialBuilder};
use futures::future::{Either, select};
use lapin::{Connection, ConnectionProperties, ErrorKind, tcp::AsyncTcpStream};
use tokio::sync::oneshot;
use tokio_util::compat::TokioAsyncReadCompatExt;

use self::{
    open::{OpenError, Opened, open},
    reactor::Socket,
    stand_in::{Greeting, StandIn},
};
use super::{Dialer, plan::Plan};
use crate::{
    Error,
    amqp091::{FieldTable, HandOver, Tune},
};

mod link;
mod open;
mod reactor;
mod renew;
mod stand_in;

impl Dialer {
    /// Connects, logs in by AMQP 0-9-1, opens the address's virtual host with its limits, and gives
    /// the connection to lapin.
    ///
    /// ```no_run
    /// use amqp_sasl::{dial::Dialer, mechanism::SecretSource};
    ///
    /// # async fn f(url: amqp_sasl::dial::Url) -> lapin::Result<()> {
    /// let dialer = Dialer::new(url).secret_source(SecretSource::file("/run/secrets/token"));
    /// let properties = lapin::ConnectionProperties::default().enable_auto_recover();
    /// let channel = dialer.open_lapin(properties).await?.create_channel().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// A [source's](Self::secret_source) secret that expires is renewed by `update-secret` from half
    /// of its life on, unless the mechanism has kept it from the broker, as SCRAM does.
    ///
    /// If lapin is set to recover, each recovery is a dial like the first. It has the dialer's
    /// [retries](Self::retries), and then those of lapin's back-off. If it gives up, lapin's
    /// `Event::Error` and its consumers get an `AuthProviderError` with the reason. lapin's
    /// `wait_for_recovery` never returns then, so bound it or watch the events.
    ///
    /// Only the dialer's credentials log in. lapin's `with_auth_provider` is an error if there are
    /// none, and otherwise serves only for lapin's own renewals. lapin still asks it at each
    /// recovery, and ends the connection if it fails.
    ///
    /// # Errors
    ///
    /// A broker's refusal of the virtual host is a `ProtocolError`. Anything else is an `IOError`,
    /// in which `get_ref` and `downcast_ref` find this crate's [`Error`].
    pub async fn open_lapin(&self, properties: ConnectionProperties) -> lapin::Result<Connection> {
        let (properties, back_off) = take_back_off(properties);
        let (failed, mut failure) = oneshot::channel();
        let state = Mutex::new(State::New(failed));
        let service = Arc::new(Service { dialer: self.clone(), back_off, state });
        // lapin calls this from a thread of its own, inside our runtime's `block_on`.
        let connect = async move |_, _| Ok(AsyncTcpStream::Plain(service.clone().connect().await?));
        let uri = stand_in::uri(&self.brokers[0].host);
        match Connection::connector(uri, reactor::runtime(), connect, properties).await {
            Ok(connection) => Ok(connection),
            // lapin has only seen its stream break.
            Err(error) => Err(failure.try_recv().map_or(error, Into::into)),
        }
    }
}

/// lapin would retry even a refusal, so we wait by its back-off ourselves. It is left the one retry
/// that it needs to begin a recovery, and gets that back with each connection.
fn take_back_off(properties: ConnectionProperties) -> (ConnectionProperties, ExponentialBuilder) {
    let theirs = Cell::new(ExponentialBuilder::default());
    let properties = properties.configure_backoff(|back_off| {
        theirs.set(back_off);
        let retries = back_off.build().take(1).count();
        ExponentialBuilder::default().with_min_delay(Duration::ZERO).with_max_times(retries)
    });
    (properties, theirs.get())
}

/// What lasts from one of lapin's sockets to the next.
struct Service {
    dialer: Dialer,
    back_off: ExponentialBuilder,
    state: Mutex<State>,
}

enum State {
    /// The caller waits at the other end, to hear of a failure.
    New(oneshot::Sender<OpenError>),
    /// A dial is under way, or the first has failed.
    NotOpened,
    Opened {
        properties: FieldTable,
        tune: Tune,
    },
    GivenUp(lapin::Error),
}

impl Service {
    async fn connect(self: Arc<Self>) -> lapin::Result<Socket> {
        let state = mem::replace(&mut *self.state(), State::NotOpened);
        let socket = match state {
            State::New(failed) => HandOver::spawn(|pipe| self.first(StandIn::new(pipe), failed)),
            // A stream that breaks makes lapin clear up, which an error here would not.
            State::NotOpened => HandOver::spawn(|_| async { Err(stand_in::broke_off()) }),
            State::Opened { properties, tune } => {
                // A task, so that neither a source's panic nor the runtime's end kills lapin's thread.
                let recovery = tokio::spawn(self.clone().recover(properties, tune)).await;
                let opened = match recovery {
                    Ok(recovered) => recovered.map_err(|error| self.give_up(&error))?,
                    Err(_) => {
                        return Err(self.give_up(&"a callback panicked, or the runtime ended"));
                    }
                };
                HandOver::spawn(async |pipe| {
                    let mut lapin = StandIn::new(pipe);
                    lapin.greet().await?;
                    lapin.present(opened).await
                })
            }
            State::GivenUp(error) => return Err(error),
        };
        Ok(socket.compat())
    }

    async fn first(
        self: Arc<Self>,
        mut lapin: StandIn,
        mut failed: oneshot::Sender<OpenError>,
    ) -> Result<stand_in::Through, Error> {
        let greeting = lapin.greet().await?;
        let dialled = match select(pin!(self.dial(greeting)), pin!(failed.closed())).await {
            Either::Left((dialled, _)) => dialled,
            // The call was cancelled.
            Either::Right(_) => return Err(stand_in::broke_off()),
        };
        match dialled {
            Ok(opened) => lapin.present(opened).await,
            Err(error) => {
                let _ = failed.send(error);
                Err(stand_in::broke_off())
            }
        }
    }

    async fn dial(&self, greeting: Greeting) -> Result<Opened, OpenError> {
        let Dialer { settings, brokers } = &self.dialer;
        let has_login = |broker| Plan::new(settings, broker).has_login();
        if greeting.has_provider && !brokers.iter().all(has_login) {
            let reason = "lapin's auth provider cannot log in here: give the dialer the \
                          credentials, as by `Dialer::secret_source`";
            return Err(Error::invalid("login", reason).into());
        }
        let properties = greeting.properties;
        let opened = self.dialer.log_in_by(|attempt| open(attempt, &properties, None)).await?;
        *self.state() = State::Opened { properties, tune: opened.tune };
        Ok(opened)
    }

    async fn recover(
        self: Arc<Self>,
        properties: FieldTable,
        tune: Tune,
    ) -> Result<Opened, OpenError> {
        let (settings, mut back_off) = (&self.dialer.settings, self.back_off.build());
        // Against a tight loop, where a broker drops each connection at once.
        let wait = back_off.next().unwrap_or_default();
        tracing::warn!(?wait, "the connection is lost, and will be dialled again");
        tokio::time::sleep(wait).await;
        let pauses = settings.retries.after_a_loss().pauses().chain(back_off);
        let attempt = |attempt| open(attempt, &properties, Some(tune));
        let opened = self.dialer.run(settings.source(), pauses, attempt).await?;
        *self.state() = State::Opened { properties, tune: opened.tune };
        Ok(opened)
    }

    fn give_up(&self, reason: &dyn fmt::Display) -> lapin::Error {
        tracing::error!(%reason, "gave up reconnecting");
        // Of the kinds that lapin takes for final, only this one has room for a reason.
        let error = ErrorKind::AuthProviderError(format!("gave up reconnecting: {reason}"));
        let error = lapin::Error::from(error);
        *self.state() = State::GivenUp(error.clone());
        error
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
