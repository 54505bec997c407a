//! Runs a mechanism one message at a time.
//!
//! A mechanism is a plain async function. It leaves each message in a [`Mailbox`] and waits; the
//! driver carries the message to the peer and brings back the answer. So a mechanism never sees
//! the transport, and the transport need not be `Send`.

use std::{
    future::poll_fn,
    sync::{Mutex, MutexGuard, PoisonError},
    task::{self, Poll, Waker},
};

use bytes::BytesMut;

use super::{BoxFuture, MechanismError, Reply};
use crate::Secret;

type Answer = Result<Reply, MechanismError>;

/// What a mechanism does next.
pub(crate) enum Turn<T> {
    /// It sends a message, or `None` for no initial response, and waits for the answer.
    Send(Option<Secret>),
    Done(Result<T, MechanismError>),
}

#[derive(Default)]
pub(crate) struct Mailbox(Mutex<Slots>);

#[derive(Default)]
struct Slots {
    /// Spare room that messages are cut from.
    scratch: BytesMut,
    message: Option<Option<Secret>>,
    answer: Option<Answer>,
    waker: Option<Waker>,
}

impl Mailbox {
    pub(crate) fn new(scratch: BytesMut) -> Self {
        Self(Mutex::new(Slots { scratch, ..Slots::default() }))
    }

    fn lock(&self) -> MutexGuard<'_, Slots> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The mechanism's side: sends the concatenation of `parts`, and waits for the answer.
    pub(super) fn exchange(&self, parts: Option<&[&[u8]]>) -> impl Future<Output = Answer> + Send {
        let mut unsent = Some(parts);
        poll_fn(move |cx| {
            let mut slots = self.lock();
            if let Some(parts) = unsent.take() {
                slots.answer = None;
                slots.message = Some(parts.map(|parts| {
                    slots.scratch.reserve(parts.iter().map(|part| part.len()).sum());
                    parts.iter().for_each(|part| slots.scratch.extend_from_slice(part));
                    Secret::from_buffer(slots.scratch.split())
                }));
            } else if let Some(answer) = slots.answer.take() {
                return Poll::Ready(answer);
            }
            slots.waker = Some(cx.waker().clone());
            Poll::Pending
        })
    }

    /// The driver's side: hands over `answer`, if there is one, and runs the mechanism up to its
    /// next turn.
    pub(crate) fn poll_turn<T>(
        &self,
        mechanism: &mut BoxFuture<'_, Result<T, MechanismError>>,
        answer: &mut Option<Answer>,
        cx: &mut task::Context<'_>,
    ) -> Poll<Turn<T>> {
        if answer.is_some() {
            let waker = {
                let mut slots = self.lock();
                slots.answer = answer.take();
                slots.waker.take()
            };
            // The poll below is enough, unless the mechanism waits inside a combinator that keeps
            // wakers of its own.
            if let Some(waker) = waker.filter(|waker| !waker.will_wake(cx.waker())) {
                waker.wake();
            }
        }
        match mechanism.as_mut().poll(cx) {
            Poll::Ready(result) => Poll::Ready(Turn::Done(result)),
            Poll::Pending => match self.lock().message.take() {
                Some(message) => Poll::Ready(Turn::Send(message)),
                None => Poll::Pending,
            },
        }
    }
}
