//! Parses query parameters, and words errors about them without quoting a secret.

use std::str::FromStr;

use super::{
    Reason,
    authority::{self, STRAY_AT},
};
use crate::Secret;

pub(super) const FRAGMENT: &str = "a fragment has no meaning here: percent-encode `#` as %23";
const MAX_PARAMETERS: usize = 128;

#[derive(Clone)]
pub(super) struct Parameter {
    /// The name as it was written.
    pub(super) name: String,
    /// The name in lower case.
    pub(super) key: String,
    pub(super) value: Secret,
    /// This parameter comes after a password, so it may really be the rest of a password that has
    /// an unencoded `&`.
    pub(super) follows_password: bool,
}

impl Parameter {
    /// Refuses a name that could be a piece of a password which was not percent-encoded.
    pub(super) fn new(name: &str, value: Secret) -> Result<Self, Reason> {
        let key = name.to_ascii_lowercase();
        let plain = name.len() <= 64
            && name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-'));
        // If the `=` after a secret's name is missing, the secret becomes part of the name. A
        // Base64 secret ends in `=`, so the pair still parses.
        let run_together = key.split_once("password").is_some_and(|(_, rest)| !rest.is_empty())
            || key.strip_prefix("sharedaccesskey").is_some_and(|rest| !matches!(rest, "" | "name"));
        if !plain || run_together {
            return Err("a parameter has no proper name: check for a missing `=`, and \
                        percent-encode `&` in a password as %26"
                .into());
        }
        Ok(Self { name: name.into(), key, value, follows_password: false })
    }

    pub(super) fn refuse(&self, why: &str) -> Reason {
        format!("the parameter `{}` {why}", self.name)
    }

    pub(super) fn text(&self) -> Result<&str, Reason> {
        match self.value.to_str() {
            Some("") => Err(self.refuse("is empty")),
            Some(text) => Ok(text),
            None => Err(self.refuse("is not UTF-8")),
        }
    }

    pub(super) fn number<T: FromStr>(&self) -> Result<T, Reason> {
        self.text()?.parse().map_err(|_| self.refuse("is not a number in its range"))
    }

    pub(super) fn flag(&self) -> Result<bool, Reason> {
        let text = self.text()?.to_ascii_lowercase();
        text.parse().map_err(|_| self.refuse("is neither true nor false"))
    }

    /// Returns the name and the value for `Url::parameters`.
    pub(super) fn kept(&self) -> Result<(String, Secret), Reason> {
        self.value.to_str().ok_or_else(|| self.refuse("is not UTF-8"))?;
        Ok((self.name.clone(), self.value.clone()))
    }
}

pub(super) fn parse(query: &str) -> Result<Vec<Parameter>, Reason> {
    if query.contains('#') {
        return Err(FRAGMENT.into());
    }
    let pairs = || query.split('&').filter(|pair| !pair.is_empty());
    // Check this before any error quotes a name. If a password has an unencoded `?`, this query is
    // really the rest of that password.
    if pairs().any(|pair| pair.contains('@') && !may_hold_an_at(pair)) {
        return Err(STRAY_AT.into());
    }
    let mut parameters = Vec::new();
    for pair in pairs() {
        let after_password = parameters.iter().any(|p: &Parameter| p.key.ends_with("password"));
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        let may_be_empty = pair.to_ascii_lowercase().ends_with("amqp.vhost=");
        if after_password && !may_be_empty && value.trim_matches('=').is_empty() {
            return Err("a parameter after the password has no value: percent-encode `&` in a \
                        password as %26"
                .into());
        }
        let mut parameter = Parameter::new(name, authority::decode_secret(value))?;
        parameter.follows_password = after_password;
        if !pair.contains('=') {
            return Err(parameter.refuse("has no value"));
        }
        if !parameter.key.ends_with("password") && hides_a_parameter(value) {
            return Err(parameter.refuse("runs into another: put `&` between parameters"));
        }
        let is_login = parameter.key.ends_with("password") || parameter.key.ends_with("username");
        if is_login && value.contains('+') {
            // A `+` is ambiguous: Java reads it as a space, and people usually mean a plus.
            return Err(parameter.refuse("has a `+`: write %2B for a plus, or %20 for a space"));
        }
        push(&mut parameters, parameter)?;
    }
    Ok(parameters)
}

/// Whether `text` seems to contain another parameter, as happens after a mistyped separator. That
/// parameter could be a password.
pub(super) fn hides_a_parameter(text: &str) -> bool {
    let mut after_separators = text.split([';', '?', '&']).skip(1);
    after_separators.any(|rest| rest.contains('='))
        || text.to_ascii_lowercase().contains("password=")
}

fn may_hold_an_at(pair: &str) -> bool {
    let name = pair.split_once('=').unwrap_or_default().0.to_ascii_lowercase();
    let name = name.strip_prefix("failover.nested.").unwrap_or(&name);
    let store = name.strip_prefix("transport.").unwrap_or(name);
    name.starts_with("jms.")
        || store.starts_with("keystore")
        || store.starts_with("truststore")
        || matches!(name, "connection_name" | "cacertfile" | "certfile" | "keyfile" | "password")
}

pub(super) fn push(parameters: &mut Vec<Parameter>, new: Parameter) -> Result<(), Reason> {
    if parameters.len() == MAX_PARAMETERS {
        return Err("it has more than 128 parameters".into());
    }
    let repeats = |old: &Parameter| old.key == new.key && old.value != new.value;
    if new.key != "auth_mechanism" && parameters.iter().any(repeats) {
        return Err(new.refuse("is given twice"));
    }
    parameters.push(new);
    Ok(())
}
