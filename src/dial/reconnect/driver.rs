//! Carries out the actions that `Machine` decides on, and reports events back to it. Nothing here
//! depends on the protocol.

use std::{
    future::{pending, poll_fn},
    pin::{Pin, pin},
    task::{Context, Poll},
};

use futures::{
    FutureExt,
    future::{BoxFuture, Fuse},
};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{
    BoxError, Reconnector,
    machine::{Action, Machine},
};
use crate::{
    dial::{attempt_error::AttemptError, round::Round, search::FailureKind},
    mechanism::Lease,
    text::Escaped,
};

const RETURNED_UNASKED: &str = "the work returned before it was asked to finish";

/// What a successful dial gives the loop.
pub(in crate::dial) struct Connected<C> {
    /// The connection that is passed to the user's work.
    pub(in crate::dial) connection: C,
    /// Resolves when the broker answers the work's `open`. `None` if the dial has opened the connection.
    pub(in crate::dial) opened: Option<BoxFuture<'static, ()>>,
    /// Resolves when the connection has ended, with the reason.
    pub(in crate::dial) ended: BoxFuture<'static, BoxError>,
    /// Resolves when the source has a new secret that only a new connection can use.
    pub(in crate::dial) secret_changed: BoxFuture<'static, ()>,
    /// Closes the connection when it is dropped, whoever holds `connection`.
    pub(in crate::dial) closer: Box<dyn Send>,
}

/// Waits until the secret source replaces `lease`, the secret that logged in. Never returns for
/// `None`.
pub(in crate::dial) async fn wait_for_next_secret(lease: Option<Lease>) {
    match lease {
        Some(lease) => drop(lease.successor().await),
        None => pending().await,
    }
}

/// The work on one connection. Its fields are dropped in this order.
struct Run<W> {
    work: Pin<Box<Fuse<W>>>,
    finish: CancellationToken,
    opened: Fuse<BoxFuture<'static, ()>>,
    ended: Fuse<BoxFuture<'static, BoxError>>,
    secret_changed: Fuse<BoxFuture<'static, ()>>,
    _cancels_finish: DropGuard,
    _closer: Box<dyn Send>,
}

enum Event<D> {
    Stop,
    Dialled(D),
    Opened,
    StreamEnded(BoxError),
    WorkReturned(Result<(), BoxError>),
    SecretChanged,
    TimeIsUp,
}

impl<W: Future<Output = Result<(), E>>, E: Into<BoxError>> Run<W> {
    fn start<C>(connected: Connected<C>, work: impl FnOnce(C, CancellationToken) -> W) -> Self {
        let (Connected { connection, opened, ended, secret_changed, closer }, finish) =
            (connected, CancellationToken::new());
        Self {
            work: Box::pin(work(connection, finish.clone()).fuse()),
            opened: opened.map_or(Fuse::terminated(), FutureExt::fuse),
            ended: ended.fuse(),
            secret_changed: secret_changed.fuse(),
            _cancels_finish: finish.clone().drop_guard(),
            finish,
            _closer: closer,
        }
    }

    fn poll_event<D>(&mut self, cx: &mut Context<'_>) -> Poll<Event<D>> {
        // Poll the stream before the work. If both have failed, the work's error says more, and it
        // then ends up as `Status::last_error`.
        if let Poll::Ready(reason) = self.ended.poll_unpin(cx) {
            return Poll::Ready(Event::StreamEnded(reason));
        }
        if let Poll::Ready(result) = self.work.poll_unpin(cx) {
            return Poll::Ready(Event::WorkReturned(result.map_err(Into::into)));
        }
        if self.opened.poll_unpin(cx).is_ready() {
            return Poll::Ready(Event::Opened);
        }
        self.secret_changed.poll_unpin(cx).map(|()| Event::SecretChanged)
    }
}

impl Reconnector {
    /// Runs `work` on each connection that `dial` gives.
    pub(in crate::dial) async fn run<C, D, DialError, W, WorkError>(
        self,
        dial: impl Fn(Round) -> D,
        mut work: impl FnMut(C, CancellationToken) -> W,
    ) -> Result<(), DialError>
    where
        D: Future<Output = Result<Connected<C>, (FailureKind, DialError)>>,
        DialError: AttemptError,
        W: Future<Output = Result<(), WorkError>>,
        WorkError: Into<BoxError>,
    {
        let Self { dialer, stop, finish_timeout, status } = self;
        let back_off = dialer.settings.retries.back_off;
        let mut machine = Machine::new(back_off, finish_timeout, Instant::now());
        let (mut stop, mut dialling) = (stop.fuse(), Box::pin(Fuse::terminated()));
        let (mut next, mut run) = (None, None::<Run<W>>);
        let report = |what: &str, error: BoxError| {
            tracing::warn!(error = %Escaped(error.to_string()), "{what}");
            status.set_error(error);
        };
        loop {
            if !machine.is_connected() {
                status.set_connected(false);
            }
            if let Some(run) = run.as_ref().filter(|_| machine.should_work_finish()) {
                run.finish.cancel();
            }
            let until = match machine.next_action(Instant::now()) {
                Action::Wait(until) => until,
                Action::Return => return Ok(()),
                Action::Dial(round) => {
                    dialling.set(dial(round).fuse());
                    continue;
                }
                Action::StartRun => {
                    run = next.take().map(|connected| Run::start(connected, &mut work));
                    continue;
                }
                Action::EndRun => {
                    run = None;
                    continue;
                }
            };

            let mut timer = pin!(until.map_or(Fuse::terminated(), |at| sleep_until(at).fuse()));
            let event = poll_fn(|cx| {
                if stop.poll_unpin(cx).is_ready() {
                    return Poll::Ready(Event::Stop);
                }
                if timer.poll_unpin(cx).is_ready() {
                    return Poll::Ready(Event::TimeIsUp);
                }
                if let Poll::Ready(result) = dialling.poll_unpin(cx) {
                    return Poll::Ready(Event::Dialled(result));
                }
                run.as_mut().map_or(Poll::Pending, |run| run.poll_event(cx))
            });
            let (event, now) = (event.await, Instant::now());
            match event {
                Event::Stop => {
                    machine.on_stop(now);
                    dialling.set(Fuse::terminated());
                    next = None;
                }
                Event::Dialled(Ok(connected)) => {
                    machine.on_dialled(now);
                    if connected.opened.is_none() {
                        status.set_connected(true);
                    }
                    next = Some(connected);
                }
                Event::Opened => status.set_connected(machine.is_connected()),
                Event::Dialled(Err((kind, error))) => {
                    if !machine.on_dial_failed(kind, error.is_retryable(), now) {
                        status.set_error(error.to_string().into());
                        return Err(error);
                    }
                    status.set_error(error.into_dyn());
                }
                Event::StreamEnded(reason) => {
                    if machine.on_stream_ended(now) {
                        report("the connection is lost", reason);
                    }
                }
                Event::WorkReturned(result) => match (result, machine.on_work_returned(now)) {
                    (Err(error), _) => report("the work failed", error),
                    (Ok(()), true) => report("the work will run again", RETURNED_UNASKED.into()),
                    (Ok(()), false) => {}
                },
                Event::SecretChanged => {
                    tracing::info!("there is a new secret, so a new connection will take over");
                    machine.on_secret_changed(now);
                }
                Event::TimeIsUp => {}
            }
        }
    }
}
