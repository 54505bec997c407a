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

    #[cfg(feature = "dial-lite")]
    pub(crate) fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.candidates.retain(|candidate| keep(&candidate.name));
    }

    /// Returns the best usable mechanism. If none is usable, the error says why the best one is
    /// not.
    pub(crate) fn best(&self, context: &Context) -> Result<&Candidate, Error> {
        self.lowest_usable(self.ranked(), context).unwrap_or_else(|| Err(Error::NoMechanism))
    }

    /// Like `best`, but considers only the mechanisms in `offer`. The offer's order breaks ties.
    pub(crate) fn best_in(
        &self,
        offer: &SaslMechanisms,
        context: &Context,
    ) -> Result<&Candidate, Error> {
        let offered = self.ranked().filter_map(|(rank, candidate)| {
            Some(((rank, offer.position(&candidate.name)?), candidate))
        });
        self.lowest_usable(offered, context).unwrap_or_else(|| {
            let configured = self.names().map(Into::into).collect();
            Err(Error::NoCommonMechanism { offered: offer.clone(), configured, hint: None })
        })
    }

    /// Returns the usable candidate with the lowest rank. If none is usable, returns the error of
    /// the candidate with the lowest rank.
    fn lowest_usable<'a, R: Ord + Copy>(
        &self,
        ranked: impl Iterator<Item = (R, &'a Candidate)>,
        context: &Context,
    ) -> Option<Result<&'a Candidate, Error>> {
        let checked = ranked.map(|(rank, one)| (rank, self.check(one, context).map(|()| one)));
        let (_, lowest) = checked.min_by_key(|(rank, checked)| (checked.is_err(), *rank))?;
        Some(lowest)
    }

    /// Whether SCRAM should tell the server that we support channel binding, which exposes an
    /// attacker who removes -PLUS from the offer.
    ///
    /// That needs a usable -PLUS mechanism. It is pointless if a cleartext mechanism is usable too,
    /// since the attacker could then offer only that one.
    pub(crate) fn would_bind(&self, context: &Context) -> bool {
        let all = || self.candidates();
        let usable = |candidate| self.check(candidate, context).is_ok();
        all().any(|one| one.name.ends_with("-PLUS") && usable(one))
            && !all().any(|one| self.counts_as_cleartext(one) && usable(one))
    }

    /// The password preset's CRAM-MD5 counts as cleartext, unless it is asked for by name.
    fn counts_as_cleartext(&self, candidate: &Candidate) -> bool {
        let excused = self.order.is_some() && &*candidate.name == "CRAM-MD5";
        candidate.properties.is_cleartext() && !excused
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &str> {
        self.candidates().map(|candidate| &*candidate.name)
    }

    pub(crate) fn candidates(&self) -> impl Iterator<Item = &Candidate> {
        self.ranked().map(|(_, candidate)| candidate)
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
        if self.forbid_cleartext && self.counts_as_cleartext(candidate) {
            return Err(Error::cleartext_forbidden(candidate.name.clone()));
        }
        let checked = candidate.mechanism.check(context);
        checked.map_err(|cause| Error::Mechanism { mechanism: candidate.name.clone(), cause })
    }
}
