//! Builds the connector for an attempt: chooses the mechanisms that fit the dialer's credentials.

use super::plan::Plan;
use crate::{
    Error, SaslConnector,
    mechanism::{Anonymous, ClientSecret, External, Mssbcbs, OAuthBearer, XOAuth2},
    text::Escaped,
};

pub(super) fn connector(plan: &Plan, has_certificate: bool) -> Result<SaslConnector, Error> {
    if plan.host.skip_sasl && plan.has_login() {
        let reason = "SASL is switched off, so the credentials or mechanisms would go unused";
        return Err(Error::invalid("login", reason));
    }
    match (&plan.settings.connector, plan.host.mechanisms.is_empty()) {
        (Some(_), _) if plan.settings.secret_source.is_some() => {
            Err(Error::invalid("login", "there is a connector, so the source would go unused"))
        }
        (Some(given), true) => Ok(given.clone()),
        (Some(given), false) => named(plan, given.clone(), "the connector has none of them"),
        (None, true) => by_default(plan, has_certificate),
        (None, false) => by_name(plan, has_certificate),
    }
}

fn by_default(plan: &Plan, has_certificate: bool) -> Result<SaslConnector, Error> {
    if let Some(connector) = &plan.host_state.with_password {
        if plan.host.password_is_a_key {
            return Ok(connector.clone().order(["PLAIN"]));
        }
        if plan.has_token() {
            return Ok(with_secret(plan).order(["PLAIN", "XOAUTH2", "OAUTHBEARER", "AMQPLAIN"]));
        }
        return Ok(connector.clone());
    }
    let anonymous = SaslConnector::new(Anonymous::new());
    match (has_certificate, &*plan.host.user) {
        (true, "") => Ok(anonymous.mechanism(External::new())),
        (true, _) => Ok(SaslConnector::new(External::new())),
        (false, "") => Ok(anonymous),
        (false, _) => Err(Error::invalid("URL", "it names a user, but there is no password")),
    }
}

fn by_name(plan: &Plan, has_certificate: bool) -> Result<SaslConnector, Error> {
    let host = &plan.host;
    let with_secret = with_secret(plan);
    let has_secret = |name: &str| with_secret.get_mechanisms().any(|known| known == name);

    let all = with_secret.clone().mechanism(External::new());
    let all = all.mechanism(Anonymous::new()).mechanism(Mssbcbs::new());
    #[cfg(feature = "gssapi")]
    let all = all.mechanism(crate::mechanism::Gssapi::new("amqp", &host.name));
    let known: Vec<_> = all.get_mechanisms().collect();
    if let Some(name) = host.mechanisms.iter().find(|name| !known.contains(&name.as_str())) {
        let (name, known) = (shown(name), known.join(", "));
        let reason = format!("unknown mechanism {name}; this build has {known}");
        return Err(Error::invalid("mechanisms", reason));
    }

    // If EXTERNAL is the only mechanism named, allow it without a certificate: the broker may
    // identify us in another way.
    let external = has_certificate || host.mechanisms.len() == 1;
    let usable = all.retain(|name| match name {
        "EXTERNAL" => external,
        _ => plan.host_state.password.is_some() || !has_secret(name),
    });
    named(plan, usable, "what is named needs a password or token, and there is none")
}

/// Returns `name` for an error message, unless it is not a valid mechanism name (RFC 4422). An
/// invalid name may be a secret that was typed in the wrong place.
fn shown(name: &str) -> Escaped<&str> {
    let is_name = name.len() <= 20
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_'));
    Escaped(if is_name { name } else { "(not shown, as it is no name)" })
}

/// Returns a connector with every mechanism that takes a password or token. If the dialer has no
/// secret, the mechanisms get an empty one.
fn with_secret(plan: &Plan) -> SaslConnector {
    let (user, none) = (&plan.host.user, ClientSecret::Fixed(Default::default()));
    let password = plan.host_state.password.as_ref().unwrap_or(&none);
    let preset = plan.host_state.with_password.clone();
    let connector = preset.unwrap_or_else(|| SaslConnector::preset(user, password));
    // The preset's CRAM-MD5 counts as cleartext. Replace it, because a CRAM-MD5 that the user has
    // asked for by name does not count so.
    #[cfg(feature = "legacy")]
    let connector = connector.with_secret_mechanism(user, password, crate::mechanism::CramMd5::new);
    connector.with_secret_mechanism(user, password, XOAuth2::new).with_secret_mechanism(
        user,
        password,
        |user, token| OAuthBearer::new(token).authzid(user),
    )
}

/// Restricts `connector` to the mechanisms that the address or `Dialer::order` names.
fn named(plan: &Plan, connector: SaslConnector, if_none: &str) -> Result<SaslConnector, Error> {
    let names = &plan.host.mechanisms;
    let connector = connector.retain(|name| names.iter().any(|n| n.eq_ignore_ascii_case(name)));
    if connector.get_mechanisms().next().is_none() {
        return Err(Error::invalid("mechanisms", if_none));
    }
    Ok(if plan.host.mechanisms_are_ranked { connector.order(names) } else { connector })
}
