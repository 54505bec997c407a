//! One client: PROXY header, TLS, WebSocket, login.

use std::{
    io,
    net::SocketAddr,
    pin::pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::{Either, select};
use tokio::{io::AsyncReadExt, net::TcpStream};

use super::{
    Client, Failure,
    clients::Shared,
    gate::{Number, Ticket},
    proxy_header::{self, ProxyHeader},
};
use crate::{
    Error, Negotiated, SaslStream, Step,
    deadline::Deadline,
    login::Witness,
    mechanism::{Context, Identity, MechanismErrorKind},
    socket,
    stream::Replay,
    tls::{Detector, Protocol, Transport},
};

struct Visit {
    shared: Arc<Shared>,
    number: Number,
    deadline: Deadline,
    peer: SocketAddr,
    /// The client's address, once a balancer has told it.
    behind: OnceLock<SocketAddr>,
    /// A balancer has said that it speaks for itself.
    local: AtomicBool,
    reported: AtomicBool,
}

/// The client, if it logs in before it is turned away.
pub(super) async fn run(
    shared: Arc<Shared>,
    tcp: TcpStream,
    peer: SocketAddr,
    mut ticket: Ticket,
) -> Option<Client> {
    let visit = Arc::new(Visit {
        number: ticket.number,
        deadline: Deadline::after(shared.settings.timeout),
        shared,
        peer: canonical(peer),
        behind: OnceLock::new(),
        local: AtomicBool::new(false),
        reported: AtomicBool::new(false),
    });
    let error = match select(pin!(visit.admit(tcp)), &mut ticket.turned_away).await {
        Either::Left((Ok(client), _)) => return Some(client),
        Either::Left((Err(error), _)) => error,
        Either::Right((Ok(limit), _)) => Error::Crowded { limit },
        Either::Right((Err(_closed), _)) => return None,
    };
    visit.failed(None, &error);
    None
}

impl Visit {
    async fn admit(self: &Arc<Self>, mut tcp: TcpStream) -> Result<Client, Error> {
        // This fails on some systems if the peer has gone, which the first read will tell.
        let _ = socket::set_options(&tcp);
        let proxied = self.read_proxy_header(&mut tcp).await?;
        if let Some(client) = proxied.client {
            self.behind.get_or_init(|| canonical(client));
        }
        self.local.store(proxied.local, Relaxed);
        self.shared.gate.set_source(self.number, self.address().ip().into());

        let mut detector = self.shared.settings.detector();
        if proxied.tls {
            detector = detector.require_tls(false);
        }
        let (protocol, transport) = self.detect(&detector, tcp).await?;
        self.log_in(protocol, transport, proxied).await
    }

    async fn read_proxy_header(&self, tcp: &mut TcpStream) -> Result<ProxyHeader, Error> {
        const STEP: Step = Step::Proxy;

        if !(self.shared.settings.is_balancer)(self.peer.ip()) {
            return Ok(ProxyHeader::default());
        }
        let invalid = |reason| io::Error::new(io::ErrorKind::InvalidData, reason);
        let mut bytes = Vec::new();
        let read = async {
            while let missing @ 1.. = proxy_header::missing(&bytes).map_err(invalid)? {
                if tcp.take(missing as u64).read_buf(&mut bytes).await? == 0 {
                    return Err(io::ErrorKind::UnexpectedEof.into());
                }
            }
            ProxyHeader::parse(&bytes).map_err(invalid)
        };
        match self.deadline.bound(read).await {
            Ok(result) => result.map_err(|cause| Error::transport(STEP, !bytes.is_empty(), cause)),
            Err(_) => Err(Error::timeout(STEP, self.deadline)),
        }
    }

    async fn detect(
        &self,
        detector: &Detector,
        tcp: TcpStream,
    ) -> Result<(Protocol, Transport<TcpStream>), Error> {
        #[cfg(feature = "websocket")]
        if self.shared.settings.websocket {
            return Box::pin(self.detect_with_websocket(detector, tcp)).await;
        }
        detector.detect(tcp, self.deadline, |first| detector.admit(first)).await
    }

    #[cfg(feature = "websocket")]
    async fn detect_with_websocket(
        &self,
        detector: &Detector,
        tcp: TcpStream,
    ) -> Result<(Protocol, Transport<TcpStream>), Error> {
        use crate::{codec::Preamble, websocket::WebSocket};

        let amqp_or_http = |first: &Preamble| match first {
            Preamble::Http => Ok(None),
            _ => detector.admit(first).map(Some),
        };
        let http = match detector.detect(tcp, self.deadline, amqp_or_http).await? {
            (Some(protocol), transport) => return Ok((protocol, transport)),
            (None, http) => http,
        };
        let opening = WebSocket::accept(http, self.shared.settings.max_message_size);
        let opened = self.deadline.bound(opening).await;
        let websocket = opened.map_err(|_| Error::timeout(Step::WebSocket, self.deadline))??;
        let transport = Transport::websocket(websocket);
        Detector::look_into(transport, self.deadline, |first| detector.admit(first)).await
    }

    async fn log_in(
        self: &Arc<Self>,
        protocol: Protocol,
        transport: Transport<TcpStream>,
        proxied: ProxyHeader,
    ) -> Result<Client, Error> {
        let settings = &self.shared.settings;
        let encrypted = proxied.tls || transport.tls_state().is_some();
        let sasl = settings
            .sasl
            .clone()
            .for_transport(self.deadline, encrypted || settings.allow_cleartext);
        let context = self.context(&transport, proxied.subject);
        let server_name = transport.server_name().map(Into::into).or(proxied.server_name);

        let client = |stream| Client {
            stream,
            protocol,
            address: self.address(),
            server_name,
            #[cfg(feature = "amqp091")]
            start_ok: None,
        };
        Ok(match protocol {
            Protocol::Amqp => {
                let nobody = Negotiated::skipped(Some(Identity::anonymous()));
                client(SaslStream::new(Replay::new(transport), nobody))
            }
            #[cfg(feature = "amqp091")]
            Protocol::Amqp091 => {
                let acceptor =
                    crate::amqp091::Acceptor::new(sasl).properties(settings.properties_091.clone());
                let (stream, start_ok) = Box::pin(acceptor.accept_with(transport, context)).await?;
                Client { start_ok: Some(start_ok), ..client(stream) }
            }
            _ => client(sasl.accept_with(transport, context).await?),
        })
    }

    fn context(
        self: &Arc<Self>,
        transport: &Transport<TcpStream>,
        vouched: Option<String>,
    ) -> Context {
        let witness: Arc<dyn Witness> = self.clone();
        let context = transport.context().with_data(self.address()).with_data(witness);
        let trusted = self.shared.settings.trust_proxy_certificates;
        match vouched {
            Some(subject) if trusted && context.external_identity().is_none() => {
                context.with_external_identity(subject)
            }
            _ => context,
        }
    }

    fn address(&self) -> SocketAddr {
        *self.behind.get().unwrap_or(&self.peer)
    }
}

impl Witness for Visit {
    fn succeeded(&self) -> Duration {
        self.shared.gate.keep(self.number);
        self.shared.throttle.delay(self.address().ip().into())
    }

    /// Only the first call counts: the login tells us at once, and returns its error later.
    fn failed(&self, mechanism: Option<&str>, error: &Error) -> Duration {
        let said_nothing = matches!(
            error,
            Error::HungUp { step: Step::Proxy | Step::ClientHeader, mid_frame: false, .. }
        );
        let health_check = said_nothing || (self.local.load(Relaxed) && mechanism.is_none());
        if self.reported.swap(true, Relaxed) || health_check {
            return Duration::ZERO;
        }
        let (address, throttle) = (self.address(), &self.shared.throttle);
        (self.shared.settings.on_failure)(Failure { address, mechanism, error });
        if !matches!(error, Error::Mechanism { cause, .. } if cause.kind() == MechanismErrorKind::Refused)
        {
            return Duration::ZERO;
        }
        // As long as a success would have waited.
        let delay = throttle.delay(address.ip().into());
        throttle.note_refusal(address.ip().into());
        delay
    }
}

/// A socket for both families shows an IPv4 peer as `::ffff:a.b.c.d`.
fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
