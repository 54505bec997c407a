//! Logs in over WebSocket, through the byte stream of fe2o3-amqp-ws.
//!
//! Usage: `websocket ws://HOST:PORT USER PASSWORD`

use std::{env, error::Error};

use amqp_sasl::{SaslStream, mechanism::Plain};
use fe2o3_amqp::Connection;
use fe2o3_amqp_ws::WebSocketStream;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [url, user, password] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: websocket ws://HOST:PORT USER PASSWORD".into());
    };
    let socket = WebSocketStream::connect(url).await?;
    let stream = SaslStream::connect(socket, Plain::new(user, password)).await?;
    println!("logged in by {}", stream.negotiated().mechanism());

    let mut connection =
        Connection::builder().container_id("example").open_with_stream(stream).await?;
    connection.close().await?;
    println!("opened and closed");
    Ok(())
}
