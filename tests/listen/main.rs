//! The listener: what one port serves, strangers, and balancers.

#[path = "../support/loopback.rs"]
mod loopback;

mod balancer;
mod serving;
mod strangers;

use std::net::SocketAddr;

use amqp_sasl::{
    Error, SaslConnector, SaslStream,
    listen::{Clients, Listener},
};
use tokio::{
    net::{TcpSocket, TcpStream},
    sync::mpsc,
};

struct Server {
    at: SocketAddr,
    clients: Clients,
    /// Each as `IP MECHANISM USER: ERROR`, with `-` for what is not known.
    failures: mpsc::UnboundedReceiver<String>,
}

impl Server {
    async fn start(listener: Listener) -> Self {
        let ((tcp, at), (log, failures)) = (loopback::bind().await, mpsc::unbounded_channel());
        let listener = listener.on_failure(move |failure| {
            let (mechanism, user) =
                (failure.mechanism().unwrap_or("-"), failure.user().unwrap_or("-"));
            let _ = log.send(format!(
                "{} {mechanism} {user}: {}",
                failure.address().ip(),
                failure.error()
            ));
        });
        Self { at, clients: listener.listen(tcp), failures }
    }

    /// Connects from 127.0.0.`host`, which takes Linux unless that is 1.
    async fn connect_from(&self, host: u8) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, host], 0).into()).unwrap();
        socket.connect(self.at).await.unwrap()
    }

    async fn failure(&mut self) -> String {
        self.failures.recv().await.unwrap()
    }
}

async fn log_in(tcp: TcpStream, password: &str) -> Result<SaslStream<TcpStream>, Error> {
    SaslConnector::new(amqp_sasl::mechanism::Plain::new("alice", password)).connect(tcp).await
}
