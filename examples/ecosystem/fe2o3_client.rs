//! fe2o3-amqp sends a message through a broker and receives it, on our stream over tokio-rustls.
//!
//! Usage: `fe2o3_client HOST PORT USER PASSWORD CA_FILE`

use std::{env, error::Error, sync::Arc};

use amqp_sasl::{SaslStream, mechanism::Plain};
use fe2o3_amqp::{Connection, Receiver, Sender, Session};
use tokio::net::TcpStream;
use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore,
        crypto::aws_lc_rs,
        pki_types::{CertificateDer, pem::PemObject},
    },
};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [host, port, user, password, ca] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: fe2o3_client HOST PORT USER PASSWORD CA_FILE".into());
    };
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca)?)?;
    let config = ClientConfig::builder_with_provider(aws_lc_rs::default_provider().into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();

    let tcp = TcpStream::connect((host.as_str(), port.parse()?)).await?;
    let tls = TlsConnector::from(Arc::new(config)).connect(host.clone().try_into()?, tcp).await?;
    let stream = SaslStream::connect(tls, Plain::new(user, password)).await?;

    // No SASL profile, and the default scheme `amqp`: both layers are in place already.
    let mut connection = Connection::builder()
        .container_id("example")
        .hostname(host.as_str())
        .open_with_stream(stream)
        .await?;
    let mut session = Session::begin(&mut connection).await?;
    let mut sender = Sender::attach(&mut session, "sender", "/queue/fe2o3").await?;
    let mut receiver = Receiver::attach(&mut session, "receiver", "/queue/fe2o3").await?;

    sender.send("hello over TLS").await?;
    let delivery = receiver.recv::<String>().await?;
    receiver.accept(&delivery).await?;
    println!("received {:?}", delivery.body());

    Ok(connection.close().await?)
}
