//! Which mechanisms a visit logs in with.

use super::visit::Visit;
use crate::{
    Error, SaslConnector,
    mechanism::{Anonymous, External, Mssbcbs, OAuthBearer, XOAuth2},
    text::Escaped,
};

pub(super) fn connector(visit: &Visit<'_>, has_certificate: bool) -> Result<SaslConnector, Error> {
    let (host, given) = (&visit.host, &visit.dialer.sasl);
    if host.skip_sasl
        && (given.is_some()
            || host.password.is_some()
            || !host.user.is_empty()
            || !host.mechanisms.is_empty())
    {
        let reason = "SASL is switched off, so the credentials or mechanisms would go unused";
        return Err(Error::invalid("login", reason));
    }
    match (given, host.mechanisms.is_empty()) {
        (Some(given), true) => Ok(given.clone()),
        (Some(given), false) => named(visit, given.clone(), "the connector has none of them"),
        (None, true) => by_default(visit, has_certificate),
        (None, false) => by_name(visit, has_certificate),
    }
}

fn by_default(visit: &Visit<'_>, has_certificate: bool) -> Result<SaslConnector, Error> {
    if let Some(connector) = &visit.broker.with_password {
        if visit.host.password_is_a_key {
            return Ok(connector.clone().order(["PLAIN"]));
        }
        return Ok(connector.clone());
    }
    let anonymous = SaslConnector::new(Anonymous::new());
    match (has_certificate, &*visit.host.user) {
        (true, "") => Ok(anonymous.mechanism(External::new())),
        (true, _) => Ok(SaslConnector::new(External::new())),
        (false, "") => Ok(anonymous),
        (false, _) => Err(Error::invalid("URL", "it names a user, but there is no password")),
    }
}

fn by_name(visit: &Visit<'_>, has_certificate: bool) -> Result<SaslConnector, Error> {
    let host = &visit.host;
    let with_secret = with_secret(visit);
    let has_secret = |name: &str| with_secret.get_mechanisms().any(|known| known == name);

    let all = with_secret.clone().mechanism(External::new());
    let all = all.mechanism(Anonymous::new()).mechanism(Mssbcbs::new());
    #[cfg(feature = "gssapi")]
    let all = all.mechanism(crate::mechanism::Gssapi::new("amqp", &host.name));
    let known: Vec<_> = all.get_mechanisms().collect();
    if let Some(name) = host.mechanisms.iter().find(|name| !known.contains(&name.as_str())) {
        let (name, known) = (Escaped(name), known.join(", "));
        let reason = format!("unknown mechanism {name}; this build has {known}");
        return Err(Error::invalid("mechanisms", reason));
    }

    // Named alone, EXTERNAL may rest on something other than our certificate.
    let external = has_certificate || host.mechanisms.len() == 1;
    let usable = all.retain(|name| match name {
        "EXTERNAL" => external,
        _ => host.password.is_some() || !has_secret(name),
    });
    named(visit, usable, "what is named needs a password or token, and there is none")
}

/// Every mechanism that takes a password or token, even if there is none.
fn with_secret(visit: &Visit<'_>) -> SaslConnector {
    let (user, secret) = (&visit.host.user, visit.host.password.clone().unwrap_or_default());
    let preset = visit.broker.with_password.clone();
    let connector = preset.unwrap_or_else(|| SaslConnector::with_password(user, &secret));
    // The preset's counts as cleartext. One that is chosen by name does not.
    #[cfg(feature = "legacy")]
    let connector = connector.mechanism(crate::mechanism::CramMd5::new(user, &secret));
    connector
        .mechanism(XOAuth2::new(user, &secret))
        .mechanism(OAuthBearer::new(secret).authzid(user))
}

/// `connector`, held to the mechanisms that the address or the dialer names.
fn named(
    visit: &Visit<'_>,
    connector: SaslConnector,
    if_none: &str,
) -> Result<SaslConnector, Error> {
    let names = &visit.host.mechanisms;
    let connector = connector.retain(|name| names.iter().any(|n| n.eq_ignore_ascii_case(name)));
    if connector.get_mechanisms().next().is_none() {
        return Err(Error::invalid("mechanisms", if_none));
    }
    Ok(if visit.host.mechanisms_are_ranked { connector.order(names) } else { connector })
}
