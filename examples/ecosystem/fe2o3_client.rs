//! fe2o3-amqp sends a message through RabbitMQ and receives it, on our stream.
//!
//! Usage: `fe2o3_client ADDRESS`, or over TLS `fe2o3_client HOST PORT USER PASSWORD CA_FILE`

use std::{env, error::Error};

use amqp_sasl::{
    dial::{Dialer, Url},
    tls::CertificateLoader,
};
use fe2o3_amqp::{Connection, Receiver, Sender, Session};

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let dialer = match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [address] => Dialer::new(address.parse()?),
        [host, port, user, password, ca] => {
            let url: Url = format!("amqps://{user}@{host}:{port}").parse()?;
            Dialer::new(url.with_password(password))
                .roots(CertificateLoader::new().file(ca).server_roots()?)
        }
        _ => return Err("usage: fe2o3_client ADDRESS | HOST PORT USER PASSWORD CA_FILE".into()),
    };
    let stream = dialer.connect().await?;
    let hostname = dialer.reached(&stream).open_hostname();

    // Set no SASL profile, and keep the default scheme `amqp`, because SASL and TLS are already
    // done.
    let builder = Connection::builder().container_id("example").hostname(hostname.as_str());
    let mut connection = builder.open_with_stream(stream).await?;
    let mut session = Session::begin(&mut connection).await?;
    let mut sender = Sender::attach(&mut session, "sender", "/queue/fe2o3").await?;
    let mut receiver = Receiver::attach(&mut session, "receiver", "/queue/fe2o3").await?;

    sender.send("hello over TLS").await?;
    let delivery = receiver.recv::<String>().await?;
    receiver.accept(&delivery).await?;
    println!("received {:?}", delivery.body());

    Ok(connection.close().await?)
}
