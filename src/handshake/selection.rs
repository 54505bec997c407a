//! Which of a client's mechanisms to use.

use std::{fmt, sync::Arc};

use crate::{
    Error,
    codec::SaslMechanisms,
    mechanism::{ClientMechanism, Context, Properties},
};

#[derive(Clone)]
pub(crate) struct Candidate {
    pub(crate) name: Arc<str>,
    pub(crate) properties: Properties,
    pub(crate) mechanism: Arc<dyn ClientMechanism>,
}

impl fmt::Debug for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.name.fmt(f)
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Selection {
    candidates: Vec<Candidate>,
    pub(crate) order: Option<Vec<String>>,
    pub(crate) forbid_cleartext: bool,
}

impl Selection {
    pub(crate) fn add(&mut self, mechanism: impl ClientMechanism) {
        let (name, properties) = (Arc::from(mechanism.name()), mechanism.properties());
        self.candidates.retain(|candidate| candidate.name != name);
        self.candidates.push(Candidate { name, properties, mechanism: Arc::new(mechanism) });
    }

    /// The best usable mechanism in `offer`, or the best usable one of all if there is no offer
    /// yet. Failing that, the reason why the best one is not usable.
    pub(crate) fn choose(
        &self,
        offer: Option<&SaslMechanisms>,
        context: &Context,
    ) -> Result<&Candidate, Error> {
        let matching = || {
            self.ranked().filter_map(|(rank, candidate)| {
                let position = offer.map_or(Some(0), |offer| offer.position(&candidate.name))?;
                Some(((rank, position), candidate))
            })
        };
        let Some((_, best)) = matching().min_by_key(|(rank, _)| *rank) else {
            return Err(offer.map_or(Error::NoMechanism, |offer| Error::NoCommonMechanism {
                offered: offer.clone(),
                configured: self.names().map(Into::into).collect(),
            }));
        };
        self.check(best, context).map(|()| best).or_else(|reason| {
            let usable = matching().filter(|(_, candidate)| self.check(candidate, context).is_ok());
            usable.min_by_key(|(rank, _)| *rank).map(|(_, candidate)| candidate).ok_or(reason)
        })
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.ranked().map(|(_, candidate)| &*candidate.name)
    }

    /// The candidates that may be used, each with its rank. The lowest is the best.
    fn ranked(&self) -> impl Iterator<Item = (usize, &Candidate)> {
        self.candidates.iter().filter_map(|candidate| {
            let rank = match &self.order {
                Some(order) => {
                    order.iter().position(|name| name.eq_ignore_ascii_case(&candidate.name))?
                }
                None => usize::from(u8::MAX - candidate.properties.strength()),
            };
            Some((rank, candidate))
        })
    }

    fn check(&self, candidate: &Candidate, context: &Context) -> Result<(), Error> {
        if self.forbid_cleartext && candidate.properties.is_cleartext() {
            return Err(Error::CleartextForbidden { mechanism: candidate.name.clone() });
        }
        let checked = candidate.mechanism.check(context);
        checked.map_err(|cause| Error::Mechanism { mechanism: candidate.name.clone(), cause })
    }
}
