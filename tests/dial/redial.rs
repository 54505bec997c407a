use std::time::Duration;

use amqp_sasl::{
    Error, SaslAcceptor,
    connection::ConnectionOptions,
    dial::Dialer,
    mechanism::{AmqPlainServer, Credentials, Identity, MechanismError, PlainServer},
    tls::{TlsAcceptor, Transport},
};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::{broker::*, loopback::*};

async fn anyone(login: Credentials) -> Result<Identity, MechanismError> {
    Ok(Identity::new(login.user()))
}

struct Server {
    tcp: TcpListener,
    tls: Option<TlsAcceptor>,
}

/// How far a client went before it had heard from us.
#[derive(Debug, PartialEq)]
enum Flight {
    Header,
    Init,
    Open,
}

impl Server {
    async fn start(scheme: &str) -> (Self, Dialer) {
        let ((tcp, at), (tls, certificate)) = (bind().await, tls());
        let dialer = dialer(format!("{scheme}://alice:secret@{at}")).roots([certificate]);
        (Self { tcp, tls: (scheme == "amqps").then_some(tls) }, dialer.pipeline_redials(true))
    }

    async fn first_flight(&self) -> (BufReader<Transport<TcpStream>>, Flight) {
        let tcp = self.tcp.accept().await.unwrap().0;
        let mut io = BufReader::new(match &self.tls {
            Some(tls) => tls.accept(tcp).await.unwrap(),
            None => Transport::plain(tcp),
        });
        let flight = match io.fill_buf().await.unwrap() {
            bytes if bytes.len() == 8 => Flight::Header,
            bytes if bytes.windows(5).any(|bytes| bytes == b"AMQP\0") => Flight::Open,
            _ => Flight::Init,
        };
        (io, flight)
    }

    async fn serve(&self, acceptor: &SaslAcceptor) -> Flight {
        let (io, flight) = self.first_flight().await;
        if let Ok(stream) = acceptor.accept(io).await
            && let Ok(connection) = ConnectionOptions::new("broker").listen(stream).await
        {
            tokio::spawn(async move { connection.monitor().closed().await });
        }
        flight
    }

    async fn visit(&self, dialer: &Dialer, acceptor: &SaslAcceptor) -> Flight {
        let options = options();
        let (opened, flight) = tokio::join!(dialer.open(&options), self.serve(acceptor));
        opened.unwrap();
        flight
    }
}

fn plain() -> SaslAcceptor {
    SaslAcceptor::new(PlainServer::new(anyone))
}

#[tokio::test]
async fn a_redial_is_pipelined_as_far_as_is_safe() {
    for (scheme, asked, acceptor, expected) in [
        ("amqps", true, plain(), Flight::Open),
        ("amqps", true, acceptor(), Flight::Init),
        ("amqps", false, plain(), Flight::Header),
        ("amqp", true, plain(), Flight::Header),
    ] {
        let (server, dialer) = Server::start(scheme).await;
        let dialer = dialer.pipeline_redials(asked);
        assert_eq!(server.visit(&dialer, &acceptor).await, Flight::Header);
        assert_eq!(server.visit(&dialer, &acceptor).await, expected);
    }
}

#[tokio::test]
async fn a_changed_offer_costs_one_fall_back() {
    let ((server, dialer), options) = (Server::start("amqps").await, options());
    server.visit(&dialer, &plain()).await;
    let changed = SaslAcceptor::new(AmqPlainServer::new(anyone));
    let twice = async { [server.serve(&changed).await, server.serve(&changed).await] };
    let (opened, flights) = tokio::join!(dialer.open(&options), twice);
    assert!(opened.is_ok() && flights == [Flight::Open, Flight::Header], "{opened:?}");
    assert_eq!(server.visit(&dialer, &changed).await, Flight::Open);
}

#[tokio::test]
async fn a_peer_that_stalls_is_not_pipelined_to_again() {
    let ((server, dialer), options) = (Server::start("amqps").await, options());
    server.visit(&dialer, &plain()).await;
    let stall = async {
        let _logged_in = plain().accept(server.first_flight().await.0).await.unwrap();
        skip(Duration::from_secs(5)).await;
        server.serve(&plain()).await
    };
    let (opened, flight) = tokio::join!(dialer.open(&options), stall);
    assert!(opened.is_ok() && flight == Flight::Header, "{opened:?}");
    assert_eq!(server.visit(&dialer, &plain()).await, Flight::Header);
}

#[tokio::test]
async fn a_refusal_is_not_tried_again() {
    let (server, dialer) = Server::start("amqps").await;
    server.visit(&dialer, &plain()).await;
    let refusing = PlainServer::new(|_| async { Err(MechanismError::wrong_credentials()) });
    let refusing = SaslAcceptor::new(refusing);
    let (result, flight) = tokio::join!(dialer.connect(), server.serve(&refusing));
    assert!(matches!(result, Err(Error::Refused(_))) && flight == Flight::Init, "{result:?}");
}
