//! Logs in over WebSocket, and has fe2o3-amqp open and close.
//!
//! Usage: `websocket ws://HOST:PORT USER PASSWORD`

use std::{env, error::Error};

use amqp_sasl::{SaslConnector, dial::Dialer};
use fe2o3_amqp::Connection;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [url, user, password] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: websocket ws://HOST:PORT USER PASSWORD".into());
    };
    let dialer = Dialer::new(url.parse()?).connector(SaslConnector::with_password(user, password));
    let stream = dialer.connect().await?;
    println!("logged in by {}", stream.negotiated().mechanism());

    let mut connection =
        Connection::builder().container_id("example").open_with_stream(stream).await?;
    connection.close().await?;
    println!("opened and closed");
    Ok(())
}
