//! What the query parameters of RabbitMQ (<https://www.rabbitmq.com/docs/uri-query-parameters>) and
//! of Qpid JMS mean for a host.

use std::{path::PathBuf, time::Duration};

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
        if !known && parameter.follows_password && !resembles_known_name(&parameter.key) {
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
    if files.certificate.is_none() && files.key_password.is_some() {
        return Err(
            "the parameter `password` or `transport.keyStorePassword` is that of a key, and \
                    needs `certfile` or a key store: a user's password goes before the `@`, and a \
                    trust store's in `transport.trustStorePassword`"
                .into(),
        );
    }
    if files.ca.is_none() && files.certificate.is_none() && files.ca_password.is_some() {
        return Err("a trust store's password needs `transport.trustStoreLocation`".into());
    }
    Ok(())
}

/// Whether `key` shares five letters in a row with a known parameter. If so, it is probably a
/// misspelt name and not part of a password, so an error may quote it.
fn resembles_known_name(key: &str) -> bool {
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

/// Sets the idle time-out. An address may give the same time in both `heartbeat` and
/// `amqp.idleTimeout`, so two values that differ by the factor of two between those parameters are
/// no conflict.
fn set_idle_timeout(host: &mut Host, new: Duration, by: &Parameter) -> Result<(), Reason> {
    match host.idle_timeout {
        Some(old) if old.max(new) == 2 * old.min(new) => host.idle_timeout = Some(old.max(new)),
        _ => set(&mut host.idle_timeout, new, by)?,
    }
    Ok(())
}

// Each of the following functions applies one group of parameters, and returns whether `parameter`
// is in its group.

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
        // As in Qpid JMS, an empty `amqp.vhost` sends an empty hostname, which selects the broker's
        // default virtual host.
        "amqp.vhost" if parameter.value.is_empty() && host.virtual_host.is_none() => {
            host.hostname = Some(String::new());
        }
        "amqp.vhost" => {
            set(&mut host.virtual_host, parameter.text()?.into(), parameter)?;
            host.hostname.clone_from(&host.virtual_host);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

fn tls(host: &mut Host, parameter: &Parameter) -> Result<bool, Reason> {
    let require_verification =
        |verifies| if verifies { Ok(()) } else { Err(parameter.refuse(NO_VERIFICATION)) };
    match &*parameter.key {
        // Each file has three names: RabbitMQ's, Qpid JMS's and Artemis's.
        "cacertfile" | "transport.truststorelocation" | "truststorepath" => {
            set(&mut host.files.ca, file(parameter)?, parameter)?;
        }
        "certfile" | "transport.keystorelocation" | "keystorepath" => {
            set(&mut host.files.certificate, file(parameter)?, parameter)?;
        }
        "keyfile" => host.files.key = Some(file(parameter)?),
        "transport.truststorepassword" | "truststorepassword" => {
            host.files.ca_password = Some(parameter.value.clone());
        }
        "transport.keystorepassword" | "keystorepassword" => {
            set(&mut host.files.key_password, parameter.value.clone(), parameter)?;
        }
        "password" => {
            set(&mut host.files.key_password, parameter.value.clone(), parameter)?;
            host.files.ca_password.get_or_insert_with(|| parameter.value.clone());
        }
        // Ignored, because the loader detects a store's type from its content.
        "transport.storetype" | "transport.keystoretype" | "transport.truststoretype" => {}
        "server_name_indication" => {
            // In Erlang, `disable` also switches off the check of the certificate's name.
            require_verification(parameter.text()? != "disable")?;
            let name = authority::host(parameter.text()?);
            host.tls_name = Some(name.map_err(|_| parameter.refuse("is not a host name"))?);
        }
        "verify" => {
            require_verification(matches!(parameter.text()?, "verify_peer" | "peer" | "true"))?
        }
        "transport.verifyhost" => require_verification(parameter.flag()?)?,
        "transport.trustall" => require_verification(!parameter.flag()?)?,
        "transport.keyalias" => {
            return Err(
                parameter.refuse("is not supported: export that one key into a store of its own")
            );
        }
        "sslenabled" => {
            return Err(
                parameter.refuse("is not supported: the scheme decides, so write amqps for TLS")
            );
        }
        "snihost" => {
            return Err(parameter.refuse("is not supported: write `server_name_indication`"));
        }
        _ => return Ok(false),
    }
    if !host.tls {
        return Err(parameter.refuse("needs TLS: use the scheme amqps or wss"));
    }
    Ok(true)
}

/// Java also takes a store's location as a `file:` URL.
fn file(parameter: &Parameter) -> Result<PathBuf, Reason> {
    let text = parameter.text()?;
    Ok(text.strip_prefix("file://").or(text.strip_prefix("file:")).unwrap_or(text).into())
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

/// Keeps a parameter for `Url::parameters`. The limits are also parsed, because the dialer applies
/// them when it opens the connection. A frame size or highest channel of 0 leaves the default.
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
        // These are probably misspelt credentials. Ignoring them would silently log in anonymously.
        key if key.starts_with("jms.user") || key.starts_with("jms.pass") => return Ok(false),
        key if key.starts_with("jms.") => {}
        _ => return Ok(false),
    }
    host.kept.push(parameter.kept()?);
    Ok(true)
}
