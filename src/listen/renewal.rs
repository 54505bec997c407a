//! Applies the listener's limits and reports to `update-secret`, as they apply to a login.

use std::{future::poll_fn, pin::pin, sync::Arc};

use super::{
    Link, Listener,
    gate::Gate,
    incoming::{Incoming, ListenerHooks},
};
use crate::{
    Error, Negotiated, Step,
    amqp091::{RenewalFuture, RenewalHooks},
    login::ServerHooks,
};

pub(super) struct Renewals {
    pub(super) settings: Arc<Listener>,
    pub(super) gate: Arc<Gate>,
    pub(super) link: Link,
}

impl RenewalHooks for Renewals {
    fn run<'a>(&'a self, login: &'a Negotiated, check: RenewalFuture<'a>) -> RenewalFuture<'a> {
        Box::pin(async move {
            let incoming = Incoming::new(self.settings.clone(), self.gate.enter());
            let hooks = ListenerHooks { incoming: &incoming, link: &self.link };
            incoming.identify(self.link.address().ip());
            hooks.note_user(|| login.claimed_user.as_deref().map(Into::into));
            hooks.note_user(|| login.identity()?.user().map(Into::into));
            let permit = async {
                incoming.slot.leave_queue().await;
                poll_fn(|cx| hooks.poll_begin_check(cx)).await;
                Ok(())
            };
            let result = {
                let mut steps = pin!(async {
                    Error::with_deadline(Step::Admission, incoming.admission_deadline, permit)
                        .await?;
                    Error::with_deadline(Step::Mechanism, incoming.deadline, check).await
                });
                poll_fn(|cx| hooks.poll_steps(cx, steps.as_mut())).await
            };
            match &result {
                Ok(identity) => {
                    hooks.note_identity(identity);
                    hooks.check_passed();
                    incoming.finish();
                }
                Err(error) => hooks.failed(Some(login.mechanism()), error),
            }
            result
        })
    }
}
