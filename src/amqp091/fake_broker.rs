//! Plays the broker's part towards a client crate, such as lapin, that insists on doing the
//! handshake itself.

use tokio::io::DuplexStream;

use super::{FieldTable, Frame, Frames, Start, StartOk};
use crate::{
    Error, Secret, Step,
    codec::{ProtocolHeader, SaslMechanisms},
    handshake::wrong_header,
};

/// The mechanisms that client crates know. The crate's choice is ignored, since we log in ourselves.
const OFFER: [&str; 4] = ["PLAIN", "AMQPLAIN", "EXTERNAL", "ANONYMOUS"];

/// Answers the client's header with `connection.start`. Returns the client's `start-ok`, and the
/// credentials in that frame.
pub(crate) async fn greet(
    client: &mut Frames<DuplexStream>,
    properties: FieldTable,
    locales: &str,
) -> Result<(StartOk, Secret), Error> {
    match client.next().await? {
        Frame::Header(header) if header.asks_for_091() => {}
        Frame::Header(other) => {
            return Err(wrong_header(other, Step::ClientHeader, ProtocolHeader::AMQP_091));
        }
        other => return Err(client.unexpected(&other)),
    }
    client
        .send(&[Frame::Start(Start::new(properties, SaslMechanisms::new(OFFER), locales))])
        .await?;
    match client.next().await? {
        Frame::StartOk(start_ok, response) => Ok((start_ok, response)),
        other => Err(client.unexpected(&other)),
    }
}
