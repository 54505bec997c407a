//! Holds our WebSocket decoder to tungstenite's reader, for the property test and the fuzzer.

use std::io::{self, Cursor, Read, Write};

use tokio_tungstenite::tungstenite::{
    Error, Message, WebSocket,
    error::ProtocolError,
    protocol::{Role, WebSocketConfig},
};

// The crate reaches it only through a socket.
#[path = "../../src/websocket/decoder.rs"]
mod decoder;

#[derive(Debug, PartialEq)]
pub enum End {
    Input,
    Close,
    Failure,
}

#[derive(Debug)]
pub struct Reading {
    pub payload: Vec<u8>,
    pub last_ping: Option<Vec<u8>>,
    pub end: End,
}

/// Reads `bytes` with both, ours in pieces of `piece` bytes. Checks that ours delivers all that
/// theirs does; it may deliver more, since it does not wait for the end of a message.
pub fn compare(bytes: &[u8], is_server: bool, limit: usize, piece: usize) -> [Reading; 2] {
    let (ours, theirs) = (ours(bytes, is_server, limit, piece), theirs(bytes, is_server, limit));
    assert!(ours.payload.starts_with(&theirs.payload));
    assert!(ours.end != End::Input || theirs.end == End::Input, "{ours:?} {theirs:?}");
    [ours, theirs]
}

fn ours(bytes: &[u8], is_server: bool, limit: usize, piece: usize) -> Reading {
    let (mut decoder, mut payload) = (decoder::Decoder::new(is_server, limit as u64), Vec::new());
    for piece in bytes.to_vec().chunks_mut(piece) {
        let decoded = decoder.decode(piece);
        payload.extend_from_slice(&piece[..decoded.payload_len]);
        if decoded.failure.is_some() {
            return Reading { payload, last_ping: decoder.ping, end: End::Failure };
        }
    }
    let end = if decoder.close.is_some() { End::Close } else { End::Input };
    Reading { payload, last_ping: decoder.ping, end }
}

fn theirs(bytes: &[u8], is_server: bool, limit: usize) -> Reading {
    let role = if is_server { Role::Server } else { Role::Client };
    let config = WebSocketConfig::default().max_message_size(Some(limit)).read_buffer_size(4096);
    let mut socket = WebSocket::from_raw_socket(Played(Cursor::new(bytes)), role, Some(config));
    let (mut payload, mut last_ping) = (Vec::new(), None);
    let end = loop {
        match socket.read() {
            Ok(Message::Binary(bytes)) => payload.extend_from_slice(&bytes),
            Ok(Message::Ping(bytes)) => last_ping = Some(bytes.into()),
            Ok(Message::Pong(_)) => {}
            Ok(Message::Close(_)) => break End::Close,
            Err(Error::Protocol(ProtocolError::ResetWithoutClosingHandshake)) => break End::Input,
            Ok(_) | Err(_) => break End::Failure,
        }
    };
    Reading { payload, last_ping, end }
}

/// Gives these bytes, and drops what it is sent.
struct Played<'a>(Cursor<&'a [u8]>);

impl Read for Played<'_> {
    fn read(&mut self, buf: &mut [u8]) -> io::Result<usize> {
        self.0.read(buf)
    }
}

impl Write for Played<'_> {
    fn write(&mut self, buf: &[u8]) -> io::Result<usize> {
        Ok(buf.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
