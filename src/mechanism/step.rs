//! Runs a mechanism one message at a time.
//!
//! A mechanism is a plain async function. It leaves each message in a [`Mailbox`] and waits; the
//! driver carries the message to the peer and brings back the answer. So a mechanism never sees
//! the transport, and the transport need not be `Send`.

use std::{
    future::poll_fn,
    mem,
    task::{self, Poll, Waker},
    time::SystemTime,
};

use bytes::BytesMut;

use super::{BoxFuture, MechanismError, Reply};
use crate::{Secret, sync::Mutex};

type Answer = Result<Reply, MechanismError>;

/// What a mechanism does next.
pub(crate) enum MechanismStep<T> {
    /// It sends a message, or `None` for no initial response, and waits for the answer.
    Send(Option<Secret>),
    Done(Result<T, MechanismError>),
}

#[derive(Default)]
pub(crate) struct Mailbox(Mutex<Slots>);

#[derive(Default)]
struct Slots {
    /// An empty buffer to build the first message in, which saves an allocation.
    scratch: BytesMut,
    message: Option<Option<Secret>>,
    answer: Option<Answer>,
    /// The mechanism's waker. It is kept only if it differs from the driver's, as inside a
    /// combinator such as `FuturesUnordered`.
    waker: Option<Waker>,
    /// When the client's secret expires. Boxed to keep `Slots` small, since every waiting login has
    /// one.
    expiry: Option<Box<SystemTime>>,
}

impl Mailbox {
    #[inline]
    pub(crate) fn new(scratch: BytesMut) -> Self {
        Self(Mutex::new(Slots { scratch, message: None, answer: None, waker: None, expiry: None }))
    }

    /// The mechanism's side: sends the concatenation of `parts`, and waits for the answer.
    pub(super) fn exchange(&self, parts: Option<&[&[u8]]>) -> impl Future<Output = Answer> + Send {
        let mut unsent = Some(parts);
        poll_fn(move |cx| {
            let mut slots = self.0.lock();
            if let Some(parts) = unsent.take() {
                slots.answer = None;
                slots.message = Some(parts.map(|parts| {
                    let mut message = mem::take(&mut slots.scratch);
                    message.reserve(parts.iter().map(|part| part.len()).sum());
                    for part in parts {
                        message.extend_from_slice(part);
                    }
                    Secret::from_buffer(message)
                }));
            } else if let Some(answer) = slots.answer.take() {
                return Poll::Ready(answer);
            }
            slots.waker = Some(cx.waker().clone());
            Poll::Pending
        })
    }

    pub(super) fn set_expiry(&self, expiry: Option<SystemTime>) {
        self.0.lock().expiry = expiry.map(Box::new);
    }

    pub(crate) fn expiry(&self) -> Option<SystemTime> {
        self.0.lock().expiry.as_deref().copied()
    }

    /// The driver's side: leaves the answer to the last message.
    #[inline]
    pub(crate) fn answer(&self, answer: Answer) {
        let waker = {
            let mut slots = self.0.lock();
            slots.answer = Some(answer);
            slots.waker.take()
        };
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    /// The driver's side: runs the mechanism until it sends a message or finishes.
    pub(crate) fn poll_step<T>(
        &self,
        mechanism: &mut BoxFuture<'_, Result<T, MechanismError>>,
        cx: &mut task::Context<'_>,
    ) -> Poll<MechanismStep<T>> {
        if let Poll::Ready(result) = mechanism.as_mut().poll(cx) {
            return Poll::Ready(MechanismStep::Done(result));
        }
        let mut slots = self.0.lock();
        let Some(message) = slots.message.take() else { return Poll::Pending };
        // The driver polls again once it has the answer, so its own task needs no waking.
        slots.waker.take_if(|waker| waker.will_wake(cx.waker()));
        Poll::Ready(MechanismStep::Send(message))
    }
}

/// The future of a running mechanism, together with its mailbox.
pub(crate) struct Running<'a, T> {
    mailbox: &'a Mailbox,
    future: BoxFuture<'a, Result<T, MechanismError>>,
}

impl<'a, T> Running<'a, T> {
    pub(crate) fn new(
        mailbox: &'a Mailbox,
        future: BoxFuture<'a, Result<T, MechanismError>>,
    ) -> Self {
        Self { mailbox, future }
    }

    pub(crate) fn poll_step(&mut self, cx: &mut task::Context<'_>) -> Poll<MechanismStep<T>> {
        self.mailbox.poll_step(&mut self.future, cx)
    }

    pub(crate) fn answer(&self, answer: Answer) {
        self.mailbox.answer(answer);
    }
}
