//! A scripted peer, which reads our frames with fe2o3-amqp-types.

use std::time::Duration;

use amqp_sasl::connection::{Connection, ConnectionError, ConnectionOptions, Endpoint, Frame};
pub use fe2o3_amqp_types::performatives::Performative;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex},
    time::sleep,
};

pub const HEADER: &[u8] = b"AMQP\0\x01\0\0";
pub const CLOSE: &[u8] = b"\0\x53\x18\x45";
pub const END: &[u8] = b"\0\x53\x17\x45";
pub const DETACH: &[u8] = b"\0\x53\x16\xc0\x02\x01\x43";
pub const TRANSFER: &[u8] = b"\0\x53\x14\xc0\x02\x01\x43";
pub const NULL: &[u8] = b"\x40";
pub const FORCED: &[u8] = b"\xa3\x16amqp:connection:forced";

pub const MILLISECOND: Duration = Duration::from_millis(1);
pub const SECOND: Duration = Duration::from_secs(1);
pub const MINUTE: Duration = Duration::from_secs(60);

pub fn list(descriptor: u8, fields: &[&[u8]]) -> Vec<u8> {
    let body = fields.concat();
    [&[0, 0x53, descriptor, 0xc0, body.len() as u8 + 1, fields.len() as u8][..], &body].concat()
}

/// An open with these fields after the container id and hostname.
pub fn open(fields: &[&[u8]]) -> Vec<u8> {
    list(0x10, &[&[&b"\xa1\x04peer"[..], NULL], fields].concat())
}

pub fn begin(remote_channel: Option<u8>) -> Vec<u8> {
    list(
        0x11,
        &[
            &remote_channel.map_or(NULL.into(), |channel| vec![0x60, 0, channel]),
            b"\x43",
            b"\x43",
            b"\x43",
        ],
    )
}

pub fn frame(channel: u8, body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 8).to_be_bytes()[..], &[2, 0, 0, channel], body].concat()
}

pub fn options() -> ConnectionOptions {
    ConnectionOptions::new("us")
}

pub struct Peer(pub DuplexStream);

impl Peer {
    pub fn new() -> (DuplexStream, Self) {
        let (ours, theirs) = duplex(4096);
        (ours, Self(theirs))
    }

    /// A connection that is open, with the peer's open having these `fields`.
    pub async fn opened(options: ConnectionOptions, fields: &[&[u8]]) -> (Connection, Self) {
        let (io, mut peer) = Self::new();
        peer.write(&[HEADER, &frame(0, &open(fields))].concat()).await;
        let connection = options.open(io).await.unwrap();
        peer.header_and_open().await;
        (connection, peer)
    }

    pub async fn write(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).await.unwrap();
    }

    pub async fn send(&mut self, channel: u8, body: &[u8]) {
        self.write(&frame(channel, body)).await;
    }

    pub async fn header_and_open(&mut self) -> fe2o3_amqp_types::performatives::Open {
        assert_eq!(self.0.read_u64().await.unwrap().to_be_bytes(), HEADER);
        let (0, Performative::Open(open)) = self.next().await else { panic!("no open") };
        open
    }

    pub async fn raw(&mut self) -> (u16, Vec<u8>) {
        let mut rest = vec![0; self.0.read_u32().await.unwrap() as usize - 4];
        self.0.read_exact(&mut rest).await.unwrap();
        (u16::from_be_bytes([rest[2], rest[3]]), rest.split_off(4))
    }

    pub async fn next(&mut self) -> (u16, Performative) {
        let (channel, body) = self.raw().await;
        (channel, serde_amqp::from_slice(&body).unwrap())
    }

    /// Expects a close, and returns its condition.
    pub async fn close(&mut self) -> Option<String> {
        let (0, Performative::Close(close)) = self.next().await else { panic!("no close") };
        close
            .error
            .map(|error| serde_json::to_value(error.condition).unwrap().as_str().unwrap().into())
    }

    /// Reads on until the stream ends, and counts the transfers.
    pub async fn transfers(&mut self) -> usize {
        self.rest().await.windows(TRANSFER.len()).filter(|bytes| *bytes == TRANSFER).count()
    }

    pub async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).await.unwrap();
        rest
    }
}

pub fn transfer(size: usize) -> Frame {
    Frame::new(TRANSFER).with_payload(vec![0; size])
}

/// A close whose error has these fields.
pub fn close_with(fields: &[&[u8]]) -> Vec<u8> {
    frame(0, &list(0x18, &[&list(0x1d, fields)]))
}

/// An endpoint whose begin is queued.
pub async fn begun(connection: &Connection) -> Endpoint {
    let endpoint = connection.endpoint().unwrap();
    endpoint.send(Frame::new(begin(None))).await.unwrap();
    endpoint
}

/// A client and a server, both of this crate.
pub async fn pair(options: &ConnectionOptions) -> (Connection, Connection) {
    let (near, far) = duplex(4096);
    tokio::try_join!(options.open(near), options.listen(far)).unwrap()
}

/// A session whose begins are exchanged and read.
pub async fn session(client: &Connection, server: &Connection) -> (Endpoint, Endpoint) {
    let near = begun(client).await;
    let far = server.accept().await.unwrap();
    far.recv().await.unwrap();
    let theirs = far.incoming_channel().map(|channel| channel as u8);
    far.send(Frame::new(begin(theirs))).await.unwrap();
    near.recv().await.unwrap();
    (near, far)
}

/// Counts an endpoint's frames, with a pause after each, until there is an error.
pub async fn count(endpoint: &Endpoint, pause: Duration) -> (usize, ConnectionError) {
    let mut count = 0;
    loop {
        match endpoint.recv().await {
            Ok(frame) => count += usize::from(frame.unwrap().performative() == TRANSFER),
            Err(error) => return (count, error),
        }
        sleep(pause).await;
    }
}
