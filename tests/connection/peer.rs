//! A scripted peer, which reads our frames with fe2o3-amqp-types.

use amqp_sasl::connection::{Connection, ConnectionOptions};
pub use fe2o3_amqp_types::performatives::Performative;
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream, duplex};

pub const HEADER: &[u8] = b"AMQP\0\x01\0\0";
pub const CLOSE: &[u8] = b"\0\x53\x18\x45";
pub const END: &[u8] = b"\0\x53\x17\x45";
pub const DETACH: &[u8] = b"\0\x53\x16\xc0\x02\x01\x43";
pub const NULL: &[u8] = b"\x40";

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

    pub async fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.0.read_to_end(&mut rest).await.unwrap();
        rest
    }
}
