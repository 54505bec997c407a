//! One port for AMQP 1.0 and 0-9-1, each with and without TLS.
//!
//! Usage: `one_port HOST:PORT USER PASSWORD CERT_FILE KEY_FILE`

use std::{env, error::Error, io, time::Duration};

use amqp_sasl::{
    SaslAcceptor,
    amqp091::{self, Codec, Frame, Tune},
    connection::ConnectionOptions,
    mechanism::{AmqPlainServer, UserStore},
    tls::{
        Detector, Protocol, TlsAcceptor,
        rustls::{
            ServerConfig,
            crypto::aws_lc_rs,
            pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
        },
    },
};
use futures::{SinkExt, TryStreamExt};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::codec::Framed;

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

#[tokio::main]
async fn main() -> Result<()> {
    tracing_subscriber::fmt().with_writer(io::stderr).init();
    let [address, user, password, cert, key] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: one_port HOST:PORT USER PASSWORD CERT_FILE KEY_FILE".into());
    };
    let cert = CertificateDer::from_pem_file(cert)?;
    let config = ServerConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_single_cert(vec![cert.clone()], PrivateKeyDer::from_pem_file(key)?)?;
    let detector = Detector::new()
        .tls(TlsAcceptor::new(config.into()).end_point_certificate(cert))
        .amqp091(true);

    let users = UserStore::new();
    users.insert(user, password)?;
    let acceptor = SaslAcceptor::with_users(&users)
        .mechanism(AmqPlainServer::new(move |login| users.check(login)));

    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    loop {
        let (tcp, peer) = listener.accept().await?;
        let visit = tokio::time::timeout(
            Duration::from_secs(60),
            serve(tcp, detector.clone(), acceptor.clone()),
        );
        tokio::spawn(async move {
            let result = visit.await;
            tracing::info!(%peer, ?result);
        });
    }
}

async fn serve(tcp: TcpStream, detector: Detector, acceptor: SaslAcceptor) -> Result<()> {
    let (protocol, transport) = detector.accept(tcp).await?;
    let context = transport.context();
    if protocol == Protocol::Sasl {
        let stream = acceptor.accept_with(transport, context).await?;
        return Ok(ConnectionOptions::new("one-port")
            .listen(stream)
            .await?
            .monitor()
            .closed()
            .await?);
    }
    let (stream, _client) =
        amqp091::Acceptor::new(acceptor).accept_with(transport, context).await?;
    let mut frames = Framed::new(stream, Codec::new());
    frames.send(Frame::Tune(Tune::new(2047, 65536, 0))).await?;
    while let Some(frame) = frames.try_next().await? {
        match frame {
            Frame::Open(_) => frames.send(Frame::OpenOk).await?,
            Frame::Close(_) => return Ok(frames.send(Frame::CloseOk).await?),
            _ => {}
        }
    }
    Ok(())
}
