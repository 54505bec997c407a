//! A broker that tells the test what it saw.

use std::net::SocketAddr;

use amqp_sasl::{
    Negotiated,
    connection::{ConnectionOptions, ErrorCondition, Open},
    dial::Dialer,
    listen::Listener,
};
use tokio::{net::TcpSocket, sync::mpsc};

use crate::loopback::*;

pub struct Broker {
    pub at: SocketAddr,
    pub logins: mpsc::UnboundedReceiver<Negotiated>,
    pub opens: mpsc::UnboundedReceiver<Open>,
}

impl Broker {
    pub async fn start() -> Self {
        Self::with(Listener::new(acceptor()), |_| None).await
    }

    /// `refusal` is given the broker's own address, and may refuse every open.
    pub async fn with(
        listener: Listener,
        refusal: impl FnOnce(SocketAddr) -> Option<ErrorCondition>,
    ) -> Self {
        let ((tcp, at), options) = (bind().await, ConnectionOptions::new("broker"));
        let ((logged_in, logins), (opened, opens)) =
            (mpsc::unbounded_channel(), mpsc::unbounded_channel());
        let (mut clients, refusal) = (listener.listen(tcp), refusal(at));
        tokio::spawn(async move {
            loop {
                let client = clients.accept().await.unwrap();
                let _ = logged_in.send(client.negotiated().clone());
                let (options, opened, refusal) = (options.clone(), opened.clone(), refusal.clone());
                tokio::spawn(async move {
                    let pending = options.read_open(client.into_stream()).await?;
                    let _ = opened.send(pending.peer_open().clone());
                    match refusal {
                        Some(error) => pending.refuse(error).await,
                        None => pending.answer(&options)?.monitor().closed().await,
                    }
                });
            }
        });
        Self { at, logins, opens }
    }
}

/// An address that refuses connections for as long as the socket lives.
pub fn closed_port() -> (TcpSocket, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket, address)
}

pub fn dialer(address: impl AsRef<str>) -> Dialer {
    Dialer::new(address.as_ref().parse().unwrap())
}

pub fn options() -> ConnectionOptions {
    ConnectionOptions::new("client")
}
