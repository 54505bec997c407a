//! The connection strings of Azure Service Bus and Event Hubs, and of their emulators.

use super::{
    Host, Reason, authority,
    query::{self, Parameter},
    strip_prefix_in_any_case,
};

/// A connection string begins with a name and `=`, while a URL begins with a scheme and `:`.
pub(super) fn is_connection_string(text: &str) -> bool {
    text.trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == ' ' || c == ';')
        .starts_with('=')
}

pub(super) fn parse(text: &str) -> Result<Host, Reason> {
    let mut parts = Vec::new();
    for part in text.split(';').filter(|part| !part.trim().is_empty()) {
        let split = part.split_once('=').filter(|(_, value)| !value.trim_matches('=').is_empty());
        let (name, value) = split.ok_or("a part of the connection string is not NAME=VALUE")?;
        let value = value.trim();
        let unquoted = value.strip_prefix('"').and_then(|value| value.strip_suffix('"'));
        query::push(&mut parts, Parameter::new(name.trim(), unquoted.unwrap_or(value).into())?)?;
    }

    let (mut host, mut endpoint) =
        (Host { tls: true, password_is_a_key: true, ..Host::default() }, None);
    for part in &parts {
        if contains_next_part(part) {
            return Err(part.refuse("runs into another: put `;` between the parts"));
        }
        match &*part.key {
            "endpoint" => endpoint = Some(part.text()?),
            "sharedaccesskeyname" => host.user = part.text()?.into(),
            "sharedaccesskey" => host.password = Some(part.value.clone()),
            "usedevelopmentemulator" => host.tls = !part.flag()?,
            "transporttype" => match &*part.text()?.to_ascii_lowercase() {
                "amqp" | "amqptcp" => {}
                "amqpwebsockets" => host.websocket_path = Some("/$servicebus/websocket".into()),
                _ => return Err(part.refuse("is neither Amqp nor AmqpWebSockets")),
            },
            // Keep these for the user to read: the queue or topic, a token for the `$cbs` node, and
            // a time-out.
            "entitypath" | "sharedaccesssignature" | "operationtimeout" => {
                host.kept.push(part.kept()?);
            }
            _ => return Err(part.refuse("of the connection string is unknown or not supported")),
        }
    }
    if host.user.is_empty() && host.password.is_some() {
        return Err("SharedAccessKey needs SharedAccessKeyName".into());
    }
    (host.name, host.port) =
        host_port(endpoint.ok_or("the connection string has no Endpoint")?, &host)?;
    Ok(host)
}

/// Whether this part's value contains the next part, because of a wrong separator. The value may
/// then hold the key, and must not be shown or used as a name.
fn contains_next_part(part: &Parameter) -> bool {
    let value = part.value.as_bytes();
    let has =
        |word: &str| value.windows(word.len()).any(|it| it.eq_ignore_ascii_case(word.as_bytes()));
    match &*part.key {
        "sharedaccesskey" | "sharedaccesssignature" => [
            "endpoint=",
            "sharedaccesskey=",
            "keyname=",
            "entitypath=",
            "transporttype=",
            "emulator=",
        ]
        .into_iter()
        .any(has),
        _ => has("=") || has("sharedaccesskey:"),
    }
}

fn host_port(endpoint: &str, host: &Host) -> Result<(String, u16), Reason> {
    let mut schemes = ["sb://", "amqps://"].into_iter();
    let host_port = schemes.find_map(|scheme| strip_prefix_in_any_case(endpoint, scheme));
    let host_port = host_port.ok_or("the scheme of Endpoint is not sb://")?.trim_end_matches('/');
    if host_port.contains(['/', '?', '@']) {
        return Err("Endpoint has more than a host and a port: an entity goes in EntityPath".into());
    }
    authority::host_and_port(host_port, host.default_port())
}
