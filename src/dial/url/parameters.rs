//! What the query parameters of RabbitMQ (<https://www.rabbitmq.com/docs/uri-query-parameters>) and
//! of Qpid JMS mean for a host.

use std::time::Duration;

use super::{Host, Reason, authority, query::Parameter};

const NO_VERIFICATION: &str = "asks to skip verification, which we never do: to trust that one \
                               certificate, name its file in `cacertfile`";

pub(super) fn apply<'a>(
    host: &mut Host,
    parameters: impl Iterator<Item = &'a Parameter>,
) -> Result<(), Reason> {
    for parameter in parameters {
        let known = login(host, parameter)?
            || tls(host, parameter)?
            || socket(host, parameter)?
            || layer_above(host, parameter)?;
        if !known && parameter.follows_password && !reads_as_a_name(&parameter.key) {
            return Err("a parameter after the password is unknown: percent-encode `&` in a \
                        password as %26"
                .into());
        }
        if !known {
            return Err(parameter.refuse("in the query is unknown or not supported"));
        }
    }
    let files = &host.files;
    if files.certificate.is_none() && files.key.is_some() {
        return Err("the parameter `keyfile` needs `certfile`".into());
    }
    if files.certificate.is_none() && files.password.is_some() {
        return Err("the parameter `password` is that of a key, and needs `certfile`: a user's \
                    password goes before the `@`"
            .into());
    }
    Ok(())
}

/// Whether it has five letters in a row of the words that parameters are made of.
fn reads_as_a_name(key: &str) -> bool {
    const WORDS: &str = "heartbeat connection_timeout channel_max frame_max auth_mechanism verify \
                         cacertfile keyfile server_name allow_cleartext transport. failover. amqp. \
                         jms.username reconnect randomize";

    key.as_bytes().windows(5).any(|part| WORDS.as_bytes().windows(5).any(|known| known == part))
}

/// Sets `field`, unless another part of the address has set it otherwise.
fn set<T: PartialEq>(field: &mut Option<T>, value: T, by: &Parameter) -> Result<(), Reason> {
    if field.as_ref().is_some_and(|old| *old != value) {
        return Err(by.refuse("contradicts another part of the address"));
    }
    *field = Some(value);
    Ok(())
}

/// An address for both kinds of client may give the same time in both parameters.
fn set_idle_timeout(host: &mut Host, new: Duration, by: &Parameter) -> Result<(), Reason> {
    match host.idle_timeout {
        Some(old) if old.max(new) == 2 * old.min(new) => host.idle_timeout = Some(old.max(new)),
        _ => set(&mut host.idle_timeout, new, by)?,
    }
    Ok(())
}

// Each of the following says whether the parameter is one of its own.

fn login(host: &mut Host, parameter: &Parameter) -> Result<bool, Reason> {
    match &*parameter.key {
        "jms.username" => {
            let mut user = Some(host.user.clone()).filter(|user| !user.is_empty());
            set(&mut user, parameter.text()?.into(), parameter)?;
            host.user = user.unwrap_or_default();
        }
        "jms.password" => set(&mut host.password, parameter.value.clone(), parameter)?,
        "auth_mechanism" | "amqp.saslmechanisms" => {
            let names = parameter.text()?.split(',');
            host.mechanisms.extend(names.map(|name| name.trim().to_ascii_uppercase()));
            host.mechanisms_are_ranked = parameter.key == "auth_mechanism";
        }
        "allow_cleartext" => host.allow_cleartext = parameter.flag()?,
        "connection_name" => host.connection_name = Some(parameter.text()?.into()),
        "amqp.sasllayer" => host.skip_sasl = !parameter.flag()?,
        "amqp.vhost" => {
            set(&mut host.virtual_host, parameter.text()?.into(), parameter)?;
            host.hostname.clone_from(&host.virtual_host);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn tls(host: &mut Host, parameter: &Parameter) -> Result<bool, Reason> {
    let insist = |verifies| if verifies { Ok(()) } else { Err(parameter.refuse(NO_VERIFICATION)) };
    match &*parameter.key {
        "cacertfile" => host.files.ca = Some(parameter.text()?.into()),
        "certfile" => host.files.certificate = Some(parameter.text()?.into()),
        "keyfile" => host.files.key = Some(parameter.text()?.into()),
        "password" => host.files.password = Some(parameter.value.clone()),
        "server_name_indication" => {
            // In Erlang, that switches off the check of the name too.
            insist(parameter.text()? != "disable")?;
            let name = authority::host(parameter.text()?);
            host.tls_name = Some(name.map_err(|_| parameter.refuse("is not a host name"))?);
        }
        "verify" => insist(matches!(parameter.text()?, "verify_peer" | "peer" | "true"))?,
        "transport.verifyhost" => insist(parameter.flag()?)?,
        "transport.trustall" => insist(!parameter.flag()?)?,
        key if key.starts_with("transport.keystore") || key.starts_with("transport.truststore") => {
            return Err(parameter.refuse(
                "is not supported: name the file in `cacertfile` or `certfile`, which read PKCS#12",
            ));
        }
        _ => return Ok(false),
    }
    if !host.tls {
        return Err(parameter.refuse("needs TLS: use the scheme amqps or wss"));
    }
    Ok(true)
}

fn socket(host: &mut Host, parameter: &Parameter) -> Result<bool, Reason> {
    match &*parameter.key {
        "connection_timeout" | "transport.connecttimeout" => {
            if let millis @ 1.. = parameter.number()? {
                set(&mut host.timeout, Duration::from_millis(millis), parameter)?;
            }
        }
        "transport.tcpnodelay" | "transport.tcpkeepalive" => {
            if !parameter.flag()? {
                return Err(parameter.refuse("cannot be switched off"));
            }
        }
        _ => return Ok(false),
    }
    Ok(true)
}

/// These are kept for the layer above. The limits are checked too, since the dialer applies them where it opens
/// the connection. Zero sets none.
fn layer_above(host: &mut Host, parameter: &Parameter) -> Result<bool, Reason> {
    match &*parameter.key {
        "heartbeat" => {
            let seconds = parameter.number::<u16>()?;
            set_idle_timeout(host, Duration::from_secs(seconds.into()), parameter)?;
        }
        "amqp.idletimeout" => {
            // Qpid JMS gives up after this long and announces half of it, as we do.
            let millis = parameter.number::<u32>()?.div_ceil(2);
            set_idle_timeout(host, Duration::from_millis(millis.into()), parameter)?;
        }
        "channel_max" => host.channel_max = Some(parameter.number()?).filter(|&max| max > 0),
        "frame_max" | "amqp.maxframesize" => match parameter.number()? {
            0 => {}
            1..512 => return Err(parameter.refuse("is under the minimum of 512")),
            size => set(&mut host.max_frame_size, size, parameter)?,
        },
        "amqp.draintimeout"
        | "initialreconnectdelay"
        | "failover.initialreconnectdelay"
        | "failover.warnafterreconnectattempts"
        | "failover.amqpopenserverlistaction" => {}
        // To keep these would log in as nobody.
        key if key.starts_with("jms.user") || key.starts_with("jms.pass") => return Ok(false),
        key if key.starts_with("jms.") => {}
        _ => return Ok(false),
    }
    host.kept.push(parameter.kept()?);
    Ok(true)
}
