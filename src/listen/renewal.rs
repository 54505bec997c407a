//! Applies the listener's limits and reports to `update-secret`, as they apply to a login.

use std::sync::Arc;

use super::{
    Link,
    incoming::{Incoming, ListenerHooks},
};
use crate::amqp091::Renewal;

/// Makes each renewal of the client that logged in as `login` count as one more incoming client.
pub(super) fn limit_renewals(mut renewal: Renewal, login: &Incoming, link: &Link) -> Renewal {
    let (settings, gate, link) = (login.settings.clone(), login.slot.gate().clone(), link.clone());
    renewal.runner = Some(Arc::new(move |renewal, secret| {
        let (incoming, link) = (Incoming::new(settings.clone(), gate.enter()), link.clone());
        Box::pin(async move {
            incoming.identify(link.address().ip());
            let hooks = ListenerHooks { incoming: &incoming, link: &link };
            let identity = renewal.check_with_hooks(secret, &hooks).await?;
            incoming.finish();
            Ok(identity)
        })
    }));
    renewal
}
