//! One attempt on one host: socket, proxy, TLS, WebSocket, and a connector that fits the result.

use std::{net::IpAddr, sync::Arc, time::Duration};

use tokio::net::TcpStream;
use tokio_rustls::rustls::ClientConfig;

use super::{
    Dialer, Progress, Proxy, Url, credentials,
    dialer::Broker,
    files::with_files,
    tcp,
    url::{Host, authority},
};
use crate::{
    Error, SaslConnector, Step,
    codec::SaslMechanisms,
    deadline::Deadline,
    mechanism::Anonymous,
    tls::{Mode, TlsConnector, Transport},
};

/// How long a verdict may take. RabbitMQ waits 3 s before it refuses a password.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(super) struct Visit<'a> {
    pub(super) dialer: &'a Dialer,
    pub(super) broker: &'a Broker,
    /// The broker's, with the dialer's settings applied.
    pub(super) host: Host,
    /// Where to connect, if not to the host.
    pub(super) address: Option<(String, u16)>,
    /// This host's share of the pass.
    pub(super) deadline: Deadline,
    pub(super) pass: Deadline,
    /// Whether to remember the offer.
    pub(super) remembers: bool,
    /// The offer of the last visit, if this one is to pipeline.
    pub(super) expected_offer: Option<SaslMechanisms>,
}

impl<'a> Visit<'a> {
    /// One of `untried` visits, this one included, that the deadline of `pass` must do for.
    pub(super) fn new(
        dialer: &'a Dialer,
        broker: &'a Broker,
        pass: Deadline,
        untried: usize,
    ) -> Self {
        let deadline = pass.share(1.0 / untried as f64, broker.host.timeout);
        let mut host = broker.host.clone();
        host.tls_name = dialer.tls_name.clone().or(host.tls_name);
        host.hostname = dialer.hostname.clone().or(host.hostname);
        host.skip_sasl = dialer.skip_sasl.unwrap_or(host.skip_sasl);
        if let Some(order) = &dialer.order {
            (host.mechanisms, host.mechanisms_are_ranked) = (order.clone(), true);
        }
        let address = dialer.address.clone();
        Self {
            dialer,
            broker,
            host,
            address,
            deadline,
            pass,
            remembers: false,
            expected_offer: None,
        }
    }

    pub(super) fn report(&self, progress: Progress<'_>) {
        (self.dialer.observer)(progress);
    }

    pub(super) async fn reach(&mut self) -> Result<(Transport<TcpStream>, SaslConnector), Error> {
        let tls = self.tls_config().await?;
        let has_certificate =
            tls.as_ref().is_some_and(|config| config.client_auth_cert_resolver.has_certs());
        let connector = credentials::connector(self, has_certificate)?;
        self.travel(tls, connector).await
    }

    pub(super) async fn reach_as_nobody(
        &mut self,
    ) -> Result<(Transport<TcpStream>, SaslConnector), Error> {
        let tls = self.tls_config().await?;
        self.travel(tls, SaslConnector::new(Anonymous::new())).await
    }

    async fn travel(
        &mut self,
        tls: Option<Arc<ClientConfig>>,
        connector: SaslConnector,
    ) -> Result<(Transport<TcpStream>, SaslConnector), Error> {
        if self.host.websocket_path.is_some() && !cfg!(feature = "websocket") {
            return Err(Error::invalid("URL", "WebSocket needs the feature `websocket`"));
        }
        let (tcp, local) = self.socket().await?;
        let transport = match tls {
            // Boxed, like the other steps that many visits skip, to keep their futures small.
            Some(config) => Box::pin(self.secure(tcp, config)).await?,
            None => Transport::plain(tcp),
        };
        #[cfg(feature = "websocket")]
        let transport = self.upgrade(transport).await?;
        if self.expected_offer.is_some() {
            self.deadline = self.deadline.share(0.5, Some(PATIENCE));
        }
        Ok((transport.with_data(Url::of(self.host.clone())), self.fit(connector, local)))
    }

    async fn tls_config(&self) -> Result<Option<Arc<ClientConfig>>, Error> {
        if !self.host.tls {
            if self.dialer.mode != Mode::Direct || self.dialer.trust.identity.is_some() {
                let reason = "a client certificate or a TLS mode needs the scheme amqps";
                return Err(Error::invalid("URL", reason));
            }
            return Ok(None);
        }
        let build =
            async { with_files(&self.dialer.trust, &self.host.files).await?.config().await };
        self.by_deadline(Step::Tls, Box::pin(build)).await.map(Some)
    }

    /// A socket that leads to the broker, and whether all of the way is on this machine.
    async fn socket(&self) -> Result<(TcpStream, bool), Error> {
        let (host, port) = match &self.address {
            Some((host, port)) => (host, *port),
            None => (&self.host.name, self.host.port),
        };
        let Some(proxy) = self.dialer.proxy.as_ref().filter(|proxy| proxy.is_for(host)) else {
            return self.connect(host, port).await;
        };
        let (tcp, proxy_is_local) = Box::pin(self.tunnel(proxy, host, port)).await?;
        Ok((tcp, proxy_is_local && names_this_machine(host)))
    }

    async fn connect(&self, host: &str, port: u16) -> Result<(TcpStream, bool), Error> {
        let addresses = tcp::resolve(host, port, self.deadline).await?;
        self.report(Progress::Resolved(&addresses));
        let (tcp, address) = tcp::connect(&addresses, self.deadline).await?;
        self.report(Progress::Connected(address));
        Ok((tcp, is_loopback(address.ip())))
    }

    async fn tunnel(
        &self,
        proxy: &Proxy,
        host: &str,
        port: u16,
    ) -> Result<(TcpStream, bool), Error> {
        let (mut tcp, local) =
            self.connect(&proxy.host, proxy.port).await.map_err(|mut error| {
                if let Error::Io { step, .. } | Error::Timeout { step, .. } = &mut error {
                    *step = Step::Proxy;
                }
                error
            })?;
        self.by_deadline(Step::Proxy, proxy.tunnel(&mut tcp, host, port)).await?;
        self.report(Progress::Tunnelled(&authority::join(host, port)));
        Ok((tcp, local))
    }

    async fn secure(
        &self,
        tcp: TcpStream,
        config: Arc<ClientConfig>,
    ) -> Result<Transport<TcpStream>, Error> {
        let name = self.host.tls_name.as_ref().unwrap_or(&self.host.name);
        let connector = TlsConnector::new(config).mode(self.dialer.mode);
        let transport = connector.connect_by(name, tcp, self.deadline).await?;
        if let Some(tls) = transport.tls_state() {
            self.report(Progress::Secured(tls));
        }
        Ok(transport)
    }

    #[cfg(feature = "websocket")]
    async fn upgrade(&self, io: Transport<TcpStream>) -> Result<Transport<TcpStream>, Error> {
        let Some(path) = &self.host.websocket_path else { return Ok(io) };
        // Web servers pick a site by the header `Host`, some of them only if it has no usual port.
        let (place, usual) = (self.host.to_string(), format!(":{}", self.host.default_port()));
        let url = format!("ws://{}{path}", place.strip_suffix(&usual).unwrap_or(&place));
        let opening = crate::websocket::WebSocket::connect(io, &url, self.dialer.max_message_size);
        let websocket = self.by_deadline(Step::WebSocket, Box::pin(opening)).await?;
        self.report(Progress::Upgraded);
        Ok(Transport::websocket(websocket))
    }

    fn fit(&self, mut connector: SaslConnector, local: bool) -> SaslConnector {
        if !(self.host.tls || local || self.dialer.allow_cleartext) {
            connector = connector.allow_cleartext(false);
        }
        if (self.dialer.hostname.is_some() || connector.get_hostname().is_none())
            && let Some(hostname) = self.host.hostname.as_deref().or(self.host.dns_name())
        {
            connector = connector.hostname(hostname);
        }
        connector = match &self.expected_offer {
            Some(offer) => connector.expecting(offer.clone()),
            // If a slow refusal passed for a time-out, the next host would get the password too.
            None => connector.patient_until(self.pass.share(0.8, Some(PATIENCE))),
        };
        let observer = self.dialer.observer.clone();
        let memory = self.remembers.then(|| self.broker.memory.clone());
        connector.for_transport(self.deadline, self.host.tls, move |offer, chosen| {
            observer(Progress::Offered(offer));
            if let Some(name) = chosen {
                observer(Progress::Chosen(name));
            }
            if let Some(memory) = &memory {
                memory.remember(offer);
            }
        })
    }

    async fn by_deadline<R>(
        &self,
        step: Step,
        work: impl Future<Output = Result<R, Error>>,
    ) -> Result<R, Error> {
        Error::unless_late(step, self.deadline, work).await
    }
}

fn is_loopback(address: IpAddr) -> bool {
    address.to_canonical().is_loopback()
}

/// Without a look-up, which is the proxy's to make.
fn names_this_machine(host: &str) -> bool {
    host.eq_ignore_ascii_case("localhost") || host.parse().is_ok_and(is_loopback)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn cleartext_needs_tls_loopback_or_permission() {
        let allowed = |scheme, peer: &str, permitted| {
            let dialer = Dialer::new(format!("{scheme}://a:b@localhost").parse().unwrap())
                .allow_cleartext(permitted);
            let visit = Visit::new(&dialer, &dialer.brokers[0], Deadline::after(dialer.timeout), 1);
            let connector = credentials::connector(&visit, false).unwrap();
            visit.fit(connector, is_loopback(peer.parse().unwrap())).get_allow_cleartext()
        };
        assert!(
            !allowed("amqp", "192.0.2.1", false) && !allowed("amqp", "::ffff:192.0.2.1", false)
        );
        assert!(allowed("amqp", "192.0.2.1", true) && allowed("amqps", "192.0.2.1", false));
        assert!(
            ["127.0.0.9", "::1", "::ffff:127.0.0.1"]
                .iter()
                .all(|peer| allowed("amqp", peer, false))
        );
    }
}
