//! The steps of one attempt: socket, proxy, TLS, WebSocket and login.

use std::{net::IpAddr, sync::Arc};

use tokio::net::TcpStream;
use tokio_rustls::rustls::ClientConfig;

use super::{
    Progress, Proxy, Url,
    attempt::{Attempt, PathInfo},
    credentials,
    plan::Plan,
    tcp,
    url::authority,
};
use crate::{
    Error, Negotiated, SaslConnector, SaslStream, Step,
    mechanism::Anonymous,
    stream::Replay,
    tls::{Mode, TlsConnector, Transport},
};

pub(super) type Io = Transport<TcpStream>;

/// What a transport is opened for.
pub(super) enum Purpose {
    LogIn,
    /// Only the broker's offer is read, so the credentials are neither needed nor checked.
    ReadOffer,
}

/// Opens a transport, and logs in by AMQP 1.0.
pub(super) async fn connect(attempt: Attempt) -> Result<SaslStream<Io>, Error> {
    let (io, connector) = open_transport(&attempt, Purpose::LogIn).await?;
    log_in(&attempt, io, &connector).await
}

pub(super) async fn log_in(
    attempt: &Attempt,
    io: Io,
    connector: &SaslConnector,
) -> Result<SaslStream<Io>, Error> {
    if attempt.plan.host.skip_sasl {
        return Ok(SaslStream::new(Replay::new(io), Negotiated::skipped(None)));
    }
    let context = io.context();
    connector.connect_with(io, context).await
}

#[cfg(feature = "amqp091")]
pub(super) async fn log_in_091(
    attempt: &Attempt,
    mut properties: crate::amqp091::FieldTable,
) -> Result<(SaslStream<Io>, crate::amqp091::Start, SaslConnector), Error> {
    let host = &attempt.plan.host;
    if host.skip_sasl {
        return Err(Error::invalid("login", "AMQP 0-9-1 cannot do without SASL"));
    }
    if let (Some(name), None) = (&host.connection_name, properties.get("connection_name")) {
        properties = properties.with("connection_name", name.as_str());
    }
    let (io, sasl) = open_transport(attempt, Purpose::LogIn).await?;
    let (connector, context) = (crate::amqp091::Connector::new(sasl.clone()), io.context());
    let (stream, start) = connector.properties(properties).connect_with(io, context).await?;
    Ok((stream, start, sasl))
}

/// Opens the socket, and the tunnel, TLS and WebSocket that the plan asks for. Returns the transport,
/// and the connector to log in with over it.
///
/// The settings are checked first, so that a mistake in them is reported without using the network.
pub(super) async fn open_transport(
    attempt: &Attempt,
    purpose: Purpose,
) -> Result<(Io, SaslConnector), Error> {
    let plan = &*attempt.plan;
    let tls = Error::with_deadline(Step::Tls, attempt.time.share, tls_config(plan)).await?;
    let with_certificate = tls.clone().filter(|tls| tls.client_auth_cert_resolver.has_certs());
    let connector = match purpose {
        Purpose::LogIn => credentials::connector(plan, with_certificate.is_some())?,
        Purpose::ReadOffer => SaslConnector::new(Anonymous::new()),
    };
    if plan.host.websocket_path.is_some() && !cfg!(feature = "websocket") {
        return Err(Error::invalid("URL", "WebSocket needs the feature `websocket`"));
    }

    let (host, port) = &plan.connect_to;
    let (tcp, is_local) = match plan.settings.proxy.as_ref().filter(|proxy| proxy.is_for(host)) {
        // Boxed, like the other steps that many attempts skip, to keep this future small.
        Some(proxy) => Box::pin(tunnel(attempt, proxy, host, *port)).await?,
        None => open_socket(attempt, host, *port).await?,
    };
    let path_info = PathInfo { is_local, with_certificate };
    let io = match tls {
        Some(config) => {
            Box::pin(secure(attempt, tcp, config)).await.map_err(|it| path_info.explain(it))?
        }
        None => Transport::plain(tcp),
    };
    #[cfg(feature = "websocket")]
    let io = upgrade(attempt, &path_info, io).await.map_err(|error| path_info.explain(error))?;
    let io = io.with_data(Url::of(plan.host.clone()));
    Ok((io, attempt.configure_connector(connector, path_info)))
}

async fn tls_config(plan: &Plan) -> Result<Option<Arc<ClientConfig>>, Error> {
    let Plan { settings, host_state, host, .. } = plan;
    if host.tls {
        let build = async { host_state.files.load(settings, &host.files).await?.config().await };
        return Box::pin(build).await.map(Some);
    }
    let has_certificate =
        settings.tls.client_cert.is_some() || settings.certificate_loader.is_some();
    if settings.mode != Mode::Direct || has_certificate {
        let reason = "a client certificate or a TLS mode needs the scheme amqps";
        return Err(Error::invalid("URL", reason));
    }
    Ok(None)
}

/// Resolves `host` and connects to it. Also returns whether the peer is on this machine.
async fn open_socket(attempt: &Attempt, host: &str, port: u16) -> Result<(TcpStream, bool), Error> {
    let addresses = tcp::resolve(host, port, attempt.time.share).await?;
    attempt.report(Progress::Resolved(&addresses));
    let (tcp, address) = tcp::connect(&addresses, attempt.time.share).await?;
    attempt.report(Progress::Connected(address));
    Ok((tcp, is_loopback(address.ip())))
}

/// Connects to `host` through `proxy`. Also returns whether both are on this machine.
async fn tunnel(
    attempt: &Attempt,
    proxy: &Proxy,
    host: &str,
    port: u16,
) -> Result<(TcpStream, bool), Error> {
    let connected = open_socket(attempt, &proxy.host, proxy.port).await;
    let (mut tcp, proxy_is_local) = connected.map_err(|mut error| {
        if let Error::Io { step, .. } | Error::Timeout { step, .. } = &mut error {
            *step = Step::Proxy;
        }
        error
    })?;
    Error::with_deadline(Step::Proxy, attempt.time.share, proxy.tunnel(&mut tcp, host, port))
        .await?;
    attempt.report(Progress::Tunnelled(&authority::join(host, port)));
    Ok((tcp, proxy_is_local && names_this_machine(host)))
}

async fn secure(attempt: &Attempt, tcp: TcpStream, config: Arc<ClientConfig>) -> Result<Io, Error> {
    let Plan { settings, host, .. } = &*attempt.plan;
    let name = host.tls_name.as_ref().unwrap_or(&host.name);
    let connector = TlsConnector::new(config).mode(settings.mode);
    let io = connector.connect_with_deadline(name, tcp, attempt.time.share).await?;
    if let Some(tls) = io.tls_state() {
        attempt.report(Progress::Secured(tls));
    }
    Ok(io)
}

#[cfg(feature = "websocket")]
async fn upgrade(attempt: &Attempt, path_info: &PathInfo, io: Io) -> Result<Io, Error> {
    let Plan { settings, host_state, host, host_port, .. } = &*attempt.plan;
    let Some(path) = &host.websocket_path else { return Ok(io) };
    // Leave a default port out of the `Host` header. Some web servers find the site only without
    // it.
    let site = host_port.strip_suffix(&format!(":{}", host.default_port())).unwrap_or(host_port);
    let is_redirected = (&host.name, host.port) != (&host_state.host.name, host_state.host.port);
    let headers = if is_redirected { &[][..] } else { &settings.websocket_headers };
    if !headers.is_empty() && !attempt.allows_cleartext(path_info) {
        let (mechanism, hint) = ("a WebSocket header".into(), crate::error::hint::dial::CLEARTEXT);
        return Err(Error::CleartextForbidden { mechanism, hint });
    }
    let (url, limit) = (format!("ws://{site}{path}"), settings.max_message_size);
    let opening = Box::pin(crate::websocket::WebSocket::connect(io, &url, headers, limit));
    let websocket = Error::with_deadline(Step::WebSocket, attempt.time.share, opening).await?;
    attempt.report(Progress::Upgraded);
    Ok(Transport::websocket(websocket))
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

/// Whether `host` is `localhost` or a loopback address. No DNS look-up is made, since the proxy
/// resolves the name.
fn names_this_machine(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(is_loopback)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_loopback_is_this_machine() {
        assert!(["127.0.0.9", "::1", "::ffff:127.0.0.1"].into_iter().all(names_this_machine));
        assert!(!["192.0.2.1", "::ffff:192.0.2.1", "broker"].into_iter().any(names_this_machine));
    }
}
