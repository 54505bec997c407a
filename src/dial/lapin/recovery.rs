//! Gives lapin its sockets: the first, and one for each recovery by `enable_auto_recover`.

use std::{cell::Cell, mem, sync::Arc, time::Duration};

use backon::{BackoffBuilder, ExponentialBuilder};
use lapin::{ConnectionProperties, ErrorKind};
use tokio::{sync::oneshot, task::JoinSet};
use tokio_util::compat::TokioAsyncReadCompatExt;

use super::{
    open::{OpenError, Opened, open},
    reactor::Socket,
    replay::{self, Greeting, HandshakeReplay},
};
use crate::{
    amqp091::{FieldTable, HandOver, Tune},
    dial::{Dialer, retry::RetryPolicy, search::Retry},
    sync::Mutex,
};

/// The state that is kept from one of lapin's sockets to the next.
pub(super) struct Recovery {
    dialer: Dialer,
    back_off: ExponentialBuilder,
    state: Mutex<State>,
}

enum State {
    /// The `Handshake` is at the other end of both channels.
    New {
        greeted: oneshot::Sender<Greeting>,
        opened: oneshot::Receiver<Opened>,
    },
    /// A dial is under way, or the last dial has failed.
    NotOpened,
    Opened {
        properties: FieldTable,
        tune: Tune,
    },
    GivenUp(lapin::Error),
}

impl Recovery {
    /// Moves the user's back-off from `properties` into the `Recovery`, which does the retries
    /// itself. If lapin did the retries, it would resend even a refused password at once.
    ///
    /// The returned properties allow lapin one retry, because lapin needs one to begin a recovery.
    /// lapin resets its count of retries for each new connection.
    pub(super) fn new(
        dialer: &Dialer,
        properties: ConnectionProperties,
        greeted: oneshot::Sender<Greeting>,
        opened: oneshot::Receiver<Opened>,
    ) -> (Self, ConnectionProperties) {
        let user_back_off = Cell::new(ExponentialBuilder::default());
        let properties = properties.configure_backoff(|back_off| {
            user_back_off.set(back_off);
            let retries = back_off.build().take(1).count();
            ExponentialBuilder::default().with_min_delay(Duration::ZERO).with_max_times(retries)
        });
        let state = Mutex::new(State::New { greeted, opened });
        (Self { dialer: dialer.clone(), back_off: user_back_off.get(), state }, properties)
    }

    pub(super) async fn socket(self: Arc<Self>) -> lapin::Result<Socket> {
        let state = mem::replace(&mut *self.state.lock(), State::NotOpened);
        let socket = match state {
            State::New { greeted, opened } => HandOver::spawn(async move |pipe| {
                let mut lapin = HandshakeReplay::new(pipe);
                let greeting = lapin.greet().await?;
                let properties = greeting.properties.clone();
                let _ = greeted.send(greeting);
                let opened = opened.await.map_err(|_| replay::broke_off())?;
                *self.state.lock() = State::Opened { properties, tune: opened.tune };
                lapin.finish(opened).await
            }),
            // Give lapin a stream that breaks at once, which ends its task. After an error from
            // here, lapin would leave that task running.
            State::NotOpened => HandOver::spawn(|_| async { Err(replay::broke_off()) }),
            State::Opened { properties, tune } => {
                // Dial in a Tokio task, so that lapin's thread survives a panic in the secret
                // source or the shutdown of the runtime. If lapin stops waiting, dropping the
                // `JoinSet` stops the dial.
                let (mut task, reports_errors) = (JoinSet::new(), is_before_4_13(&properties));
                task.spawn(self.clone().redial(properties, tune));
                let redialled = match task.join_next().await {
                    Some(Ok(redialled)) => redialled.map_err(|error| error.to_string()),
                    _ => Err("a callback panicked, or the runtime ended".into()),
                }
                .inspect_err(|reason| tracing::error!(%reason, "gave up reconnecting"))
                .map_err(|reason| format!("gave up reconnecting: {reason}"));
                if reports_errors && let Err(reason) = redialled {
                    // This is the only kind of error that lapin does not retry and that can carry a
                    // message.
                    let error = lapin::Error::from(ErrorKind::AuthProviderError(reason));
                    *self.state.lock() = State::GivenUp(error.clone());
                    return Err(error);
                }
                HandOver::spawn(async |pipe| {
                    let mut lapin = HandshakeReplay::new(pipe);
                    lapin.greet().await?;
                    match redialled {
                        Ok(opened) => lapin.finish(opened).await,
                        Err(reason) => lapin.fail(reason).await,
                    }
                })
            }
            State::GivenUp(error) => return Err(error),
        };
        Ok(socket.compat())
    }

    async fn redial(
        self: Arc<Self>,
        properties: FieldTable,
        tune: Tune,
    ) -> Result<Opened, OpenError> {
        let (settings, mut back_off) = (&self.dialer.settings, self.back_off.build());
        // Waiting first prevents a tight loop when a broker drops each connection at once.
        let wait = back_off.next().unwrap_or_default();
        tracing::warn!(?wait, "the connection is lost, and will be dialled again");
        tokio::time::sleep(wait).await;
        let policy = RetryPolicy {
            secret_source: settings.secret_source(),
            retry: Retry::Always,
            pauses: Box::new(settings.retries.after_a_loss().pauses().chain(back_off)),
        };
        let attempt = |attempt| open(attempt, &properties, Some(tune));
        let opened = self.dialer.retry(policy, attempt).await?;
        *self.state.lock() = State::Opened { properties, tune: opened.tune };
        Ok(opened)
    }
}

/// Whether these client properties come from a lapin older than 4.13. Such a lapin tells its user
/// about an error from `Recovery::socket`. lapin 4.13 drops that error, and stays silent for ever.
///
/// Returns `false` if the user has set both `product` and `version`, which hides the version of lapin.
fn is_before_4_13(properties: &FieldTable) -> bool {
    let text = |key| properties.get(key)?.as_str();
    let minor = || text("version")?.strip_prefix("4.")?.split('.').next()?.parse::<u32>().ok();
    text("product") == Some("lapin") && minor().is_some_and(|minor| minor < 13)
}
