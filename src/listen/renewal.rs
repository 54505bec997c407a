//! A renewal's check takes a place and waits its turn, as that of a login does.

use std::{future::poll_fn, pin::pin, sync::Arc};

use super::{
    Link, Listener,
    attempt::{Attempt, Login},
    gate::Gate,
};
use crate::{
    Error, Negotiated, Step,
    amqp091::{Check, Warden},
    login::Supervisor,
};

pub(super) struct Renewals {
    pub(super) settings: Arc<Listener>,
    pub(super) gate: Arc<Gate>,
    pub(super) link: Link,
}

impl Warden for Renewals {
    fn watch<'a>(&'a self, login: &'a Negotiated, check: Check<'a>) -> Check<'a> {
        Box::pin(async move {
            let attempt = Attempt::new(self.settings.clone(), self.gate.enter());
            let supervisor = Login { attempt: &attempt, link: &self.link };
            attempt.identify(self.link.address().ip());
            supervisor.note_user(|| login.identity()?.user().map(Into::into));
            let turn = async {
                attempt.place.leave_queue().await;
                poll_fn(|cx| supervisor.poll_begin_check(cx)).await;
                Ok(())
            };
            let mut steps = pin!(async {
                Error::unless_late(Step::Admission, attempt.admission_deadline, turn).await?;
                Error::unless_late(Step::Mechanism, attempt.deadline, check).await
            });
            let result = poll_fn(|cx| supervisor.poll_steps(cx, steps.as_mut())).await;
            match &result {
                Ok(_) => supervisor.check_passed(),
                Err(error) => supervisor.failed(Some(login.mechanism()), error),
            }
            result
        })
    }
}
