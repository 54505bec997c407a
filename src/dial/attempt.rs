//! One attempt on one host, and the hooks through which the dialer takes part in its login.

use std::{fmt, sync::Arc};

use tokio_rustls::rustls::ClientConfig;

use super::{Progress, deadlines::AttemptDeadlines, plan::Plan};
use crate::{
    Error, Refusal, SaslConnector, codec::SaslMechanisms, deadline::Deadline,
    error::hint::dial as hints, login::ClientHooks, mechanism::Lease, text::Escaped, tls::subject,
};

/// The inputs of one attempt. The functions in `steps` only read them.
#[derive(Clone)]
pub(super) struct Attempt {
    pub(super) plan: Arc<Plan>,
    pub(super) time: AttemptDeadlines,
    pub(super) lease: Option<Lease>,
    /// The mechanisms that this host offered last time. Set only if the login is to be pipelined.
    pub(super) expected_offer: Option<SaslMechanisms>,
}

/// What opening the transport has shown about the path to the broker.
pub(super) struct PathInfo {
    /// The broker, and the proxy if there is one, are on this machine.
    pub(super) is_local: bool,
    /// The TLS configuration, if it has a client certificate.
    pub(super) with_certificate: Option<Arc<ClientConfig>>,
}

impl PathInfo {
    /// Corrects a TLS error to "certificate required" if we have no client certificate.
    pub(super) fn explain(&self, error: Error) -> Error {
        if self.with_certificate.is_some() { error } else { error.without_certificate() }
    }
}

impl Attempt {
    pub(super) fn new(plan: &Arc<Plan>, time: AttemptDeadlines, lease: Option<Lease>) -> Self {
        Self { plan: plan.clone(), time, lease, expected_offer: None }
    }

    pub(super) fn report(&self, progress: Progress<'_>) {
        self.plan.settings.report(progress);
    }

    /// Whether a mechanism that reveals the password or token may be used on this path.
    pub(super) fn allows_cleartext(&self, path_info: &PathInfo) -> bool {
        self.plan.host.tls || path_info.is_local || self.plan.host.allow_cleartext
    }

    /// Gives `connector` this attempt's cleartext rule, hostname, deadline and hooks.
    pub(super) fn configure_connector(
        &self,
        mut connector: SaslConnector,
        path_info: PathInfo,
    ) -> SaslConnector {
        let Plan { settings, host, .. } = &*self.plan;
        if !self.allows_cleartext(&path_info) {
            connector = connector.allow_cleartext(false);
        }
        if (settings.hostname.is_some() || connector.get_hostname().is_none())
            && let Some(hostname) = host.hostname.as_deref().or(host.dns_name())
        {
            connector = connector.hostname(hostname);
        }
        let deadline = match self.expected_offer {
            Some(_) => self.time.for_pipelining(),
            None => self.time.share,
        };
        let hooks = DialHooks { attempt: self.clone(), path_info, deadline };
        connector.with_hooks(deadline, Arc::new(hooks))
    }
}

struct DialHooks {
    attempt: Attempt,
    path_info: PathInfo,
    deadline: Deadline,
}

impl DialHooks {
    /// Returns a hint if the dialer's credentials look incomplete, or kept EXTERNAL from being
    /// used.
    fn hint(&self, offers_external: bool) -> Option<&'static str> {
        let plan = &self.attempt.plan;
        let is_our_choice = plan.settings.connector.is_none() && plan.host.mechanisms.is_empty();
        let has_password = plan.host_state.password.is_some();
        match (self.path_info.with_certificate.is_some(), offers_external) {
            (true, true) => (is_our_choice && has_password).then_some(hints::CERTIFICATE_NOT_USED),
            _ if !plan.has_login() => Some(hints::NO_LOGIN),
            _ => (is_our_choice && !has_password).then_some(hints::USER_WITHOUT_PASSWORD),
        }
    }

    /// Returns the likely cause of a refusal. Brokers report each of these causes only as a wrong
    /// password or a system error.
    fn refusal_hint(&self, refusal: &Refusal) -> Option<String> {
        if refusal.mechanism() == Some("EXTERNAL") {
            return match self.certificate_subject() {
                None => {
                    self.path_info.with_certificate.is_none().then(|| hints::NO_CERTIFICATE.into())
                }
                Some(subject) => refusal
                    .credential_refused
                    .then(|| format!("{}, {}", hints::UNKNOWN_SUBJECT, Escaped(subject))),
            };
        }
        if !refusal.credential_refused {
            return None;
        }
        let user = self.lease().and_then(Lease::user).unwrap_or(&self.attempt.plan.host.user);
        if user == "guest" && !self.path_info.is_local {
            return Some(hints::REMOTE_GUEST.into());
        }
        self.hint(refusal.others.iter().any(|name| name == "EXTERNAL")).map(Into::into)
    }

    fn certificate_subject(&self) -> Option<String> {
        let tls = self.path_info.with_certificate.as_ref()?;
        let schemes = tls.crypto_provider().signature_verification_algorithms.supported_schemes();
        subject(tls.client_auth_cert_resolver.resolve(&[], &schemes)?.cert.first()?)
    }
}

impl ClientHooks for DialHooks {
    fn host(&self) -> &str {
        &self.attempt.plan.host_port
    }

    fn lease(&self) -> Option<&Lease> {
        self.attempt.lease.as_ref()
    }

    fn expected_offer(&self) -> Option<&SaslMechanisms> {
        self.attempt.expected_offer.as_ref()
    }

    fn offered(&self, offer: &SaslMechanisms, chosen: Option<&str>) {
        self.attempt.report(Progress::Offered(offer));
        if let Some(name) = chosen {
            self.attempt.report(Progress::Chosen(name));
        }
        if self.attempt.plan.pipelines_redials() {
            self.attempt.plan.host_state.offers.set_offer(Some(offer.clone()));
        }
    }

    fn outcome_deadline(&self) -> Deadline {
        match self.attempt.expected_offer {
            Some(_) => self.deadline,
            None => self.attempt.time.for_outcome(),
        }
    }

    fn explain(&self, mut error: Error) -> Error {
        match &mut error {
            Error::NoCommonMechanism { offered, hint, .. } => {
                let plan = &self.attempt.plan;
                let is_by_default =
                    plan.host_state.password.is_some() && plan.host.mechanisms.is_empty();
                let takes_tokens = offered.contains("XOAUTH2") || offered.contains("OAUTHBEARER");
                *hint = self.hint(offered.contains("EXTERNAL")).or(match plan.has_token() {
                    true => is_by_default.then_some(hints::PASSWORD_WITHOUT_USER),
                    false => (is_by_default && takes_tokens).then_some(hints::ONLY_TOKENS),
                });
            }
            Error::Refused(refusal) if refusal.hint.is_none() => {
                refusal.hint = self.refusal_hint(refusal);
            }
            Error::CleartextForbidden { hint, .. } if !self.attempt.plan.host.tls => {
                *hint = hints::CLEARTEXT;
            }
            _ => {}
        }
        if self.attempt.plan.host.tls {
            self.path_info.explain(error).with_tls_hints()
        } else {
            error
        }
    }
}

impl fmt::Debug for DialHooks {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.host())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{dial::Dialer, mechanism::Anonymous};

    #[test]
    fn cleartext_needs_tls_this_machine_or_permission() {
        let allowed = |address: &str, setting, is_local| {
            let mut dialer = Dialer::new(address.parse().unwrap());
            if let Some(allow) = setting {
                dialer = dialer.allow_cleartext(allow);
            }
            let time = AttemptDeadlines { share: Deadline::after(Default::default()), end: None };
            let attempt =
                Attempt::new(&Plan::new(&dialer.settings, &dialer.host_states[0]), time, None);
            let path_info = PathInfo { is_local, with_certificate: None };
            attempt
                .configure_connector(SaslConnector::new(Anonymous::new()), path_info)
                .get_allow_cleartext()
        };
        assert!(!allowed("amqp://h", None, false));
        assert!(!allowed("amqp://h?allow_cleartext=false", None, false));
        assert!(!allowed("amqp://h?allow_cleartext=true", Some(false), false));
        assert!(allowed("amqp://h?allow_cleartext=true", None, false));
        assert!(allowed("amqp://h", Some(true), false));
        assert!(allowed("amqp://h", None, true) && allowed("amqps://h", None, false));
    }
}
