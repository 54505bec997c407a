//! The steps of serving one client: PROXY header, the limit for its address, TLS, WebSocket, login.

use std::{io, net::SocketAddr};

use tokio::{io::AsyncReadExt, net::TcpStream};

use super::{
    Client, Link,
    incoming::{Incoming, ListenerHooks},
    proxy_header::{self, ProxyHeader},
};
use crate::{
    Error, Negotiated, SaslStream, Step,
    codec::Preamble,
    mechanism::Identity,
    socket,
    stream::Replay,
    tls::{Detector, Protocol, Transport},
};

/// Runs all the steps, and returns the client if it logs in.
pub(super) async fn serve(
    incoming: &Incoming,
    mut tcp: TcpStream,
    peer: SocketAddr,
) -> Option<Client> {
    // Ignore a failure. Some systems fail here if the peer has already gone, and the first read
    // will report that.
    let _ = socket::set_options(&tcp);
    let (settings, mut link) = (&*incoming.settings, Link::new(peer));

    if let Some(header) = incoming.step(&link, read_proxy_header(incoming, &link, &mut tcp)).await?
    {
        link = link.with_header(header, settings.trust_proxy_certificates);
    }
    incoming.step(&link, await_first_byte(incoming, &link, &tcp)).await?;

    let detector = settings.detector(settings.require_tls && !link.is_encrypted());
    let transport = incoming.step(&link, detector.strip_tls(tcp, incoming.deadline)).await?;
    let link = link.with_transport(&transport, settings);

    #[cfg(feature = "websocket")]
    let (transport, link) = if settings.websocket {
        websocket::open_if_asked(incoming, transport, link).await?
    } else {
        (transport, link)
    };

    let admit = |first: &Preamble| detector.admit(first);
    let found = Detector::peek_preamble(transport, incoming.deadline, admit);
    let (protocol, transport) = incoming.step(&link, found).await?;
    incoming.step(&link, log_in(incoming, &link, protocol, transport)).await
}

async fn read_proxy_header(
    incoming: &Incoming,
    link: &Link,
    tcp: &mut TcpStream,
) -> Result<Option<ProxyHeader>, Error> {
    if !(incoming.settings.is_balancer)(link.address().ip()) {
        return Ok(None);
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
    match incoming.deadline.bound(read).await {
        Ok(Ok(header)) => Ok(Some(header)),
        Ok(Err(cause)) => Err(Error::transport(Step::Proxy, !bytes.is_empty(), cause)),
        Err(_) => Err(Error::timeout(Step::Proxy, incoming.deadline)),
    }
}

/// Waits until the client's address has a free slot, and then for the client's first byte.
async fn await_first_byte(incoming: &Incoming, link: &Link, tcp: &TcpStream) -> Result<(), Error> {
    let (address, deadline) = (link.address().ip(), incoming.deadline);
    if (incoming.settings.is_denied)(address) {
        return Err(Error::NotAllowed { reason: "its address is denied".into() });
    }
    incoming.identify(address);
    let placed = incoming.admission_deadline.bound(incoming.slot.leave_queue()).await;
    placed.map_err(|_| Error::timeout(Step::Admission, incoming.admission_deadline))?;
    let first_byte = async {
        let peeked = tcp.peek(&mut [0]).await;
        peeked.map(drop).map_err(|cause| Error::transport(Step::ClientHeader, false, cause))
    };
    Error::with_deadline(Step::ClientHeader, deadline, first_byte).await
}

async fn log_in(
    incoming: &Incoming,
    link: &Link,
    protocol: Protocol,
    transport: Transport<TcpStream>,
) -> Result<Client, Error> {
    let (settings, login) = (&*incoming.settings, ListenerHooks { incoming, link });
    if settings.require_tls && !link.is_encrypted() {
        let reason = "this port requires TLS, and the balancer says that the client has none";
        return Err(Error::NotAllowed { reason: reason.into() });
    }
    let context = link.context();
    let transport = transport.with_context(context.clone());
    let client = |stream| Client::new(stream, protocol, link.clone());
    let client = match protocol {
        Protocol::Amqp => {
            let nobody = Negotiated::skipped(Some(Identity::anonymous()));
            client(SaslStream::new(Replay::new(transport), nobody))
        }
        #[cfg(feature = "amqp091")]
        Protocol::Amqp091 => {
            let sasl = settings.sasl.clone().timeout(settings.timeout);
            let acceptor = crate::amqp091::Acceptor::new(sasl.clone())
                .properties(settings.properties_091.clone());
            let accepting = Box::pin(acceptor.accept_with_hooks(transport, context, &login));
            let (stream, start_ok) = accepting.await?;
            let renewal = crate::amqp091::Renewal::new(sasl, stream.negotiated(), link.context())
                .map(|renewal| super::renewal::limit_renewals(renewal, incoming, link));
            Client { login_091: renewal.map(|it| Box::new((start_ok, it))), ..client(stream) }
        }
        _ => client(settings.sasl.accept_with_hooks(transport, context, &login).await?),
    };
    #[cfg(feature = "websocket")]
    let client = websocket::lift_limits(incoming, client);
    Ok(client)
}

#[cfg(feature = "websocket")]
mod websocket {
    use super::*;
    use crate::websocket::Upgrade;

    /// Extra room for a protocol header and an `open` that a client pipelines after its login.
    const PIPELINED: usize = 4096;

    pub(super) async fn open_if_asked(
        incoming: &Incoming,
        transport: Transport<TcpStream>,
        link: Link,
    ) -> Option<(Transport<TcpStream>, Link)> {
        let (settings, deadline) = (&*incoming.settings, incoming.deadline);
        let found =
            Detector::peek_preamble(transport, deadline, |first| Ok(*first == Preamble::Http));
        let (is_http, transport) = incoming.step(&link, found).await?;
        if !is_http {
            return Some((transport, link));
        }
        let reading = Error::with_deadline(Step::WebSocket, deadline, Upgrade::read(transport));
        let (upgrade, request) = incoming.step(&link, reading).await?;
        let link = link.with_request(request, settings.is_allowed_origin.is_some());
        let answering =
            Error::with_deadline(Step::WebSocket, deadline, answer(incoming, &link, upgrade));
        Some((incoming.step(&link, answering).await?, link))
    }

    async fn answer(
        incoming: &Incoming,
        link: &Link,
        upgrade: Upgrade<Transport<TcpStream>>,
    ) -> Result<Transport<TcpStream>, Error> {
        let settings = &*incoming.settings;
        if let (Some(origin), Some(is_allowed)) = (link.origin(), &settings.is_allowed_origin)
            && !is_allowed(origin)
        {
            upgrade.forbid().await;
            return Err(Error::NotAllowed {
                reason: format!("it is a page of the origin {origin}"),
            });
        }
        let for_login = settings.sasl.get_max_frame_size().saturating_add(PIPELINED);
        let limit = settings.max_message_size.map_or(for_login, |limit| limit.min(for_login));
        upgrade.accept(limit).await.map(Transport::websocket)
    }

    pub(super) fn lift_limits(incoming: &Incoming, mut client: Client) -> Client {
        if let Some(websocket) = client.stream.get_mut().websocket_mut() {
            websocket.lift_limits(incoming.settings.max_message_size);
        }
        client
    }
}
