//! The state machines that know which frame may come next, for each role. They do no I/O and use no
//! clock: they take bytes, and give bytes and events.
//!
//! The traits here are what `login::driver` needs from a protocol. `client` and `server` implement
//! them for AMQP 1.0.

use std::fmt::Debug;

use bytes::BytesMut;

use crate::{
    Error, Secret, Step,
    codec::{
        CodecError, FrameError, FrameRef, Preamble, ProtocolHeader, SaslCodec, SaslMechanisms,
    },
    mechanism::Reply,
    secret,
};

mod client;
mod selection;
mod server;

pub(crate) use client::Client;
pub(crate) use selection::{Candidate, Selection};
pub(crate) use server::Server;
#[cfg(feature = "amqp091")]
pub(crate) use server::outcome_code;

pub(crate) trait Handshake {
    type Event;

    /// Consumes frames from `input` until one produces an event. Returns `None` if more bytes are
    /// needed.
    fn advance(
        &mut self,
        input: &mut BytesMut,
        output: &mut BytesMut,
    ) -> Result<Option<Self::Event>, Error>;

    /// Returns the step that we are at, which errors name.
    fn step(&self) -> Step;

    /// Reinterprets a failed read. At some steps a hang-up means a refusal.
    fn explain_failed_read(&self, error: Error) -> Error {
        error
    }

    /// Called after a failure. Leaves in `output` the last bytes to send to the peer, if any.
    fn abort(&mut self, _error: &Error, output: &mut BytesMut) {
        secret::truncate(output, 0);
    }
}

pub(crate) trait ClientHandshake: Handshake<Event = ClientEvent> {
    /// Whether the frame that chooses the mechanism has a field for the hostname.
    const SENDS_HOSTNAME: bool;

    /// Writes our protocol header.
    fn greet(&mut self, output: &mut BytesMut) -> Result<(), Error>;

    /// Writes the choice of mechanism.
    fn begin(
        &mut self,
        mechanism: &str,
        response: Option<&[u8]>,
        hostname: Option<&str>,
        output: &mut BytesMut,
    ) -> Result<(), Error>;

    /// Writes the response to a challenge.
    fn respond(&mut self, response: &[u8], output: &mut BytesMut) -> Result<(), Error>;
}

#[derive(Debug)]
pub(crate) enum ClientEvent {
    Offer(SaslMechanisms),
    Reply(Reply),
}

pub(crate) trait ServerHandshake: Handshake<Event = ServerEvent> {
    /// Whether the success frame can carry a mechanism's last message. If not, that message is sent
    /// as a challenge.
    const SUCCESS_HAS_DATA: bool;
    /// Whether a client can send a new secret later.
    const CAN_RENEW: bool;

    fn challenge(&mut self, challenge: &[u8], output: &mut BytesMut) -> Result<(), Error>;

    fn succeed(&mut self, data: Option<&[u8]>, output: &mut BytesMut) -> Result<(), Error>;
}

#[derive(Debug)]
pub(crate) enum ServerEvent {
    /// The client chose the mechanism at `index` in our offer.
    Choice {
        index: usize,
        response: Option<Secret>,
        hostname: Option<std::sync::Arc<str>>,
    },
    Response(Secret),
}

/// Emits a `tracing` event for each frame, if it holds `true`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tracer(pub(crate) bool);

impl Tracer {
    #[inline]
    pub(crate) fn sent(self, frame: &impl Debug) {
        if self.0 {
            tracing::trace!(target: "amqp_sasl::frame", ?frame, "sending");
        }
    }

    #[inline]
    pub(crate) fn received(self, frame: &impl Debug) {
        if self.0 {
            tracing::trace!(target: "amqp_sasl::frame", ?frame, "received");
        }
    }
}

/// Converts a codec's error at `step` into an `Error`. `ours` is the protocol header that we
/// expect.
#[cold]
pub(crate) fn unreadable(error: impl Into<CodecError>, step: Step, ours: ProtocolHeader) -> Error {
    match error.into() {
        CodecError::Frame(FrameError::NoHeader(received)) => {
            Error::wrong_header(step, ours, received)
        }
        CodecError::Frame(cause) => Error::BadFrame { step, cause },
        CodecError::Io(cause) => Error::Io { step, cause },
    }
}

pub(crate) fn wrong_header(received: ProtocolHeader, step: Step, ours: ProtocolHeader) -> Error {
    Error::wrong_header(step, ours, Preamble::Header(received))
}

/// Whether a server must still send its own protocol header after `error`, to tell the client which
/// protocol it speaks.
pub(crate) fn owes_header(error: &Error) -> bool {
    matches!(
        error,
        Error::WrongHeader { .. } | Error::HungUp { step: Step::ClientHeader, mid_frame: true, .. }
    )
}

/// Returns the index of the client's chosen mechanism in our offer.
pub(crate) fn position_in(offer: &[&str], chosen: &[u8]) -> Result<usize, Error> {
    offer.iter().position(|name| name.as_bytes() == chosen).ok_or_else(|| Error::NotOffered {
        mechanism: String::from_utf8_lossy(&chosen[..chosen.len().min(64)]).into(),
        offered: SaslMechanisms::new(offer),
    })
}

/// The SASL codec, and the tracing of its frames.
struct SaslFrames {
    codec: SaslCodec,
    tracer: Tracer,
}

impl SaslFrames {
    #[inline]
    fn write(&self, frame: FrameRef<'_>, output: &mut BytesMut) -> Result<(), Error> {
        self.codec.write(frame, output).map_err(Error::Unsendable)?;
        self.tracer.sent(&frame);
        Ok(())
    }
}
