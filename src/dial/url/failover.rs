//! Lists of URIs: `a,b`, and `failover:(a,b)?options` as Qpid JMS and ActiveMQ write it.

use std::time::Duration;

use super::{
    MAX_HOSTS, Reason, Retries, Url,
    query::{self, Parameter},
    strip_prefix_in_any_case, uri,
};

const HOST_IN_QUERY: &str =
    "a host follows a query or a path: write failover:(a,b)?options, or a comma as %2C";

pub(super) fn parse(text: &str) -> Result<Url, Reason> {
    let (list, options) = split_options(text)?;
    let lacks_brackets = !text.split(['?', '@']).next().unwrap_or(text).contains('(');
    if members(options).len() > 1
        || (lacks_brackets && has_stray_comma_in(options))
        || ends_in_a_host(options)
    {
        return Err(HOST_IN_QUERY.into());
    }
    let mut options = query::parse(options)?;
    // Apply `startupMaxReconnectAttempts` and the `use..BackOff` options last, since they override
    // the more general options.
    options.sort_by_key(|option| option.key.contains("startup") || option.key.contains("use"));
    let (mut retries, mut shared) = (Retries::default(), Vec::new());
    for option in options {
        if let Some(name) = strip_prefix_in_any_case(&option.name, "failover.nested.") {
            query::push(&mut shared, Parameter::new(name, option.value.clone())?)?;
        } else if !apply(&mut retries, &option)? {
            query::push(&mut shared, option)?;
        }
    }

    let (mut hosts, members) = (Vec::new(), members(list));
    let bare = list.len() == text.len();
    if bare && members.len() > 1 && list.contains('?') {
        return Err("a query in a list needs the form failover:(a,b)?options".into());
    }
    for member in members {
        if !bare && has_stray_comma(member) {
            return Err(
                "a host in the list lacks its scheme, or a comma is not written as %2C".into()
            );
        }
        let after_scheme = member.split_once("://").unwrap_or_default().1;
        if after_scheme.split_once(['/', '?']).is_some_and(|(_, rest)| ends_in_a_host(rest)) {
            return Err(HOST_IN_QUERY.into());
        }
        hosts.extend(uri::parse(member.trim(), &shared)?);
        if hosts.len() > MAX_HOSTS {
            return Err("it has more than 64 hosts".into());
        }
    }
    Ok(Url { hosts, retries })
}

fn split_options(text: &str) -> Result<(&str, &str), Reason> {
    let Some(rest) = strip_prefix_in_any_case(text, "failover:") else { return Ok((text, "")) };
    let rest = rest.trim_start_matches('/').trim_start();
    let Some(inside) = rest.strip_prefix('(') else {
        return Ok(rest.split_once('?').unwrap_or((rest, "")));
    };
    let parts = inside.split_once(")?").or_else(|| Some((inside.strip_suffix(')')?, "")));
    parts.ok_or_else(|| "the list after failover: has no closing `)` before its options".into())
}

/// Splits a list into its URIs. It splits only before a scheme, since passwords and parameters can
/// have commas too.
fn members(list: &str) -> Vec<&str> {
    let list = list.trim();
    let (mut members, mut start) = (Vec::new(), 0);
    for (at, _) in list.match_indices([',', ';', ' ']) {
        let next = list[at + 1..].trim_start();
        let after_scheme = next.trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == '+');
        if after_scheme.starts_with("://") && at > start {
            members.push(&list[start..at]);
            start = list.len() - next.len();
        }
    }
    members.push(&list[start..]);
    members
}

/// Whether `member` has a comma in its path or query. In a list, such a comma probably begins
/// another host that lacks its scheme.
fn has_stray_comma(member: &str) -> bool {
    let rest = member.split_once("://").unwrap_or_default().1;
    rest.split_once(['/', '?']).is_some_and(|(_, rest)| has_stray_comma_in(rest))
}

fn has_stray_comma_in(path_or_query: &str) -> bool {
    let mut parts = path_or_query.split(['/', '?', '&']);
    parts.any(|part| part.contains(',') && !part.to_ascii_lowercase().contains("amqp.saslmech"))
}

/// Whether `,NAME:PORT` appears in the path, or in the value of a parameter other than a password.
fn ends_in_a_host(path_or_query: &str) -> bool {
    let parts = path_or_query.split(['/', '?', '&']);
    let parts = parts.filter(|part| !part.to_ascii_lowercase().contains("password="));
    let mut after_commas = parts.flat_map(|part| part.split(',').skip(1));
    after_commas.any(|it| it.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()))
}

/// Applies `option` if it is a failover option, and returns whether it was one. ActiveMQ writes
/// these options without the prefix `failover.`.
fn apply(retries: &mut Retries, option: &Parameter) -> Result<bool, Reason> {
    let back_off = &mut retries.back_off;
    match option.key.strip_prefix("failover.").unwrap_or(&option.key) {
        "randomize" => retries.shuffle = option.flag()?,
        // In Qpid JMS and ActiveMQ, -1 here means "the same as `maxReconnectAttempts`".
        "startupmaxreconnectattempts"
            if option.value == "-1" && retries.count_after_a_loss.is_some() => {}
        "maxreconnectattempts" | "startupmaxreconnectattempts" => {
            retries.count = if option.value == "-1" { u32::MAX } else { option.number()? };
            if !option.key.contains("startup") {
                retries.count_after_a_loss = Some(retries.count);
            }
        }
        "reconnectdelay" => back_off.first = Duration::from_millis(option.number()?),
        "maxreconnectdelay" => back_off.longest = Duration::from_millis(option.number()?),
        "reconnectbackoffmultiplier" | "backoffmultiplier" => {
            back_off.factor = option.number()?;
            if !(1.0..=100.0).contains(&back_off.factor) {
                return Err(option.refuse("is not from 1 to 100"));
            }
        }
        "usereconnectbackoff" | "useexponentialbackoff" => {
            if !option.flag()? {
                back_off.factor = 1.0;
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}
