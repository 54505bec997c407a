//! One URI: <https://www.rabbitmq.com/docs/uri-spec>, with the schemes of Qpid JMS and ActiveMQ.

use super::{
    Host, MAX_HOSTS, Reason,
    authority::{self, STRAY_AT},
    parameters,
    query::{self, Parameter},
};

/// Returns the hosts of one URI. `shared` has the parameters of the `failover:` list that the URI
/// is in. The URI's own parameters override those.
pub(super) fn parse(text: &str, shared: &[Parameter]) -> Result<Vec<Host>, Reason> {
    let (name, rest) = text.split_once("://").unwrap_or_default();
    let (tls, websocket) = scheme(name).ok_or_else(|| unknown_scheme(name))?;
    let (authority, rest) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
    if path.contains('@') || (rest.contains('#') && rest.contains('@')) {
        return Err(STRAY_AT.into());
    }
    if path.contains('#') {
        return Err(query::FRAGMENT.into());
    }
    if path.contains("://") || query::hides_a_parameter(path) {
        return Err("the path runs into an address or a parameter: a query begins with `?`".into());
    }
    if path.contains(char::is_control) {
        return Err("the path has a line break or another control character".into());
    }

    let (user, password, host_ports) = authority::split_userinfo(authority)?;
    let mut host = Host { tls, user, password, ..Host::default() };
    if websocket {
        host.websocket_path = Some(if path.is_empty() { "/" } else { path }.into());
    } else if let Some(name) = path.strip_prefix('/').filter(|name| !name.is_empty()) {
        // The virtual host is a name and not a file path, so `a/../b` is not normalized.
        host.virtual_host = Some(authority::decode(name, "the virtual host")?);
    }

    let own = query::parse(query)?;
    let inherited = shared.iter().filter(|shared| own.iter().all(|own| own.key != shared.key));
    parameters::apply(&mut host, own.iter().chain(inherited))?;

    let at = |host_port: &str| {
        let (name, port) = authority::host_and_port(host_port.trim(), host.default_port())?;
        Ok(Host { name, port, ..host.clone() })
    };
    // Parse at most one host over the limit, which is enough for the caller to report it.
    host_ports.split(',').take(MAX_HOSTS + 1).map(at).collect()
}

/// Returns `(uses TLS, uses WebSocket)` for a scheme that we know.
pub(in crate::dial) fn scheme(name: &str) -> Option<(bool, bool)> {
    match &*name.to_ascii_lowercase() {
        "amqp" | "amqp+nio" => Some((false, false)),
        "amqps" | "amqp+ssl" | "amqp+nio+ssl" => Some((true, false)),
        "ws" | "amqpws" => Some((false, true)),
        "wss" | "amqpwss" => Some((true, true)),
        _ => None,
    }
}

fn unknown_scheme(name: &str) -> &'static str {
    // The console of Amazon MQ lists these beside the address for AMQP.
    let protocol = name.split('+').next().unwrap_or(name).to_ascii_lowercase();
    if matches!(&*protocol, "ssl" | "tcp" | "nio" | "stomp" | "mqtt") {
        return "the scheme is that of OpenWire, Artemis's CORE, STOMP or MQTT: use the broker's AMQP \
                address, usually amqps://HOST:5671 or amqp://HOST:5672";
    }
    "the scheme is missing or unknown: begin with amqp://, amqps://, ws://, wss://, failover: or \
     Endpoint=sb://"
}
