//! The checks that follow a mechanism's success: `map_identity`, `authorize`, and the identity's
//! expiry.

use crate::{
    deadline::next_expiry_check,
    mechanism::{Callback, Context, Identity, MechanismError, MechanismErrorKind},
};

#[derive(Clone, Debug, Default)]
pub(crate) struct Approval {
    pub(super) map: Option<Callback<(Identity, Context), Identity>>,
    /// Decides whether a client may act as another user.
    pub(super) policy: Option<Callback<(Identity, Context), bool>>,
}

impl Approval {
    /// Whether [`approve`](Self::approve) would do anything.
    pub(super) fn is_needed(&self, identity: &Identity) -> bool {
        self.map.is_some() || identity.authzid().is_some() || identity.expiry().is_some()
    }

    pub(crate) async fn approve(
        &self,
        mut identity: Identity,
        context: &Context,
    ) -> Result<Identity, MechanismError> {
        if let Some(map) = &self.map {
            identity =
                map.call((identity.clone(), context.clone())).await?.inheriting_from(&identity);
        }
        if let Some(authzid) = identity.authzid() {
            let is_allowed = match &self.policy {
                Some(policy) => policy.call((identity.clone(), context.clone())).await?,
                None => false,
            };
            if !is_allowed {
                let user = identity.user().unwrap_or("nobody");
                return Err(refusal(&identity, format!("{user} may not act as {authzid}")));
            }
        }
        if identity.expiry().is_some_and(|expiry| next_expiry_check(expiry).is_none()) {
            return Err(refusal(&identity, "the credentials have expired".into()));
        }
        Ok(identity)
    }
}

fn refusal(identity: &Identity, reason: String) -> MechanismError {
    let error = MechanismError::new(MechanismErrorKind::Refused, reason);
    match identity.user() {
        Some(user) => error.with_user(user),
        None => error,
    }
}
