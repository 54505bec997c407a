//! The server's side of AMQP 1.0, section 5.3.2.

use std::mem;

use bytes::BytesMut;
use tokio_util::codec::Decoder;

use super::{
    Handshake, SaslFrames, ServerEvent, ServerHandshake, Tracer, owes_header, position_in,
    unreadable, wrong_header,
};
use crate::{
    Error, Step,
    codec::{Frame, FrameRef, ProtocolHeader, SaslCode, SaslCodec},
    mechanism::MechanismErrorKind,
};

#[derive(Clone, Copy)]
enum State {
    AwaitingHeader,
    AwaitingInit,
    Exchanging,
    Done,
}

pub(crate) struct Server<'a> {
    frames: SaslFrames,
    offer: &'a [&'a str],
    state: State,
}

impl<'a> Server<'a> {
    pub(crate) fn new(offer: &'a [&'a str], codec: SaslCodec, tracer: Tracer) -> Self {
        Self { frames: SaslFrames { codec, tracer }, offer, state: State::AwaitingHeader }
    }

    #[inline]
    fn receive(
        &mut self,
        frame: &mut Frame,
        output: &mut BytesMut,
    ) -> Result<Option<ServerEvent>, Error> {
        self.frames.tracer.received(frame);
        match (self.state, frame) {
            (State::AwaitingHeader, Frame::Header(ProtocolHeader::SASL)) => {
                self.state = State::AwaitingInit;
                self.frames.write(FrameRef::Header(ProtocolHeader::SASL), output)?;
                if self.offer.is_empty() {
                    return Err(Error::NoMechanism);
                }
                self.frames.write(FrameRef::Mechanisms(self.offer), output)?;
                Ok(None)
            }
            (State::AwaitingHeader, Frame::Header(other)) => {
                Err(wrong_header(*other, self.step(), ProtocolHeader::SASL))
            }
            (State::AwaitingInit, Frame::Init(init)) => {
                self.state = State::Exchanging;
                Ok(Some(ServerEvent::Choice {
                    index: position_in(self.offer, &init.mechanism)?,
                    hostname: init.hostname().map(Into::into),
                    response: init.initial_response.take(),
                }))
            }
            (State::Exchanging, Frame::Response(data)) => {
                Ok(Some(ServerEvent::Response(mem::take(data))))
            }
            (_, frame) => Err(Error::UnexpectedFrame { step: self.step(), frame: frame.name() }),
        }
    }
}

/// Returns the outcome code to send for `error`. The client is told nothing else about the error.
pub(crate) fn outcome_code(error: &Error) -> Option<SaslCode> {
    match error {
        Error::Mechanism { cause, .. } => Some(match cause.kind() {
            MechanismErrorKind::System => SaslCode::SYS,
            MechanismErrorKind::Permanent | MechanismErrorKind::Unusable => SaslCode::SYS_PERM,
            MechanismErrorKind::Transient => SaslCode::SYS_TEMP,
            _ => SaslCode::AUTH,
        }),
        Error::Timeout { .. } | Error::Crowded { .. } | Error::ListenerClosed => {
            Some(SaslCode::SYS_TEMP)
        }
        Error::Panicked => Some(SaslCode::SYS),
        Error::Unsendable(_) => Some(SaslCode::SYS_PERM),
        Error::Io { .. } | Error::HungUp { .. } => None,
        _ => Some(SaslCode::AUTH),
    }
}

impl Handshake for Server<'_> {
    type Event = ServerEvent;

    fn advance(
        &mut self,
        input: &mut BytesMut,
        output: &mut BytesMut,
    ) -> Result<Option<ServerEvent>, Error> {
        loop {
            // Pass the frame by reference, because moving it costs more than decoding it.
            let received = match self.frames.codec.decode(input) {
                Ok(Some(ref mut frame)) => self.receive(frame, output),
                Ok(None) => return Ok(None),
                Err(error) => Err(unreadable(error, self.step(), ProtocolHeader::SASL)),
            };
            if !matches!(received, Ok(None)) {
                return received;
            }
        }
    }

    #[inline]
    fn step(&self) -> Step {
        match self.state {
            State::AwaitingHeader => Step::ClientHeader,
            State::AwaitingInit => Step::Choice,
            State::Exchanging => Step::Response,
            State::Done => Step::Send,
        }
    }

    fn abort(&mut self, error: &Error, output: &mut BytesMut) {
        let last = match self.state {
            State::AwaitingHeader => {
                owes_header(error).then_some(FrameRef::Header(ProtocolHeader::SASL))
            }
            // A bad frame here is probably a `sasl-init` that is too large. Refuse it, because the
            // client would retry after a bare hang-up.
            State::AwaitingInit => matches!(error, Error::BadFrame { .. })
                .then_some(FrameRef::Outcome(SaslCode::AUTH, None)),
            State::Exchanging => outcome_code(error).map(|code| FrameRef::Outcome(code, None)),
            // Discard a success frame that could not be sent in time, since the login has now
            // failed.
            State::Done => {
                crate::secret::truncate(output, 0);
                None
            }
        };
        if let Some(frame) = last {
            // Writing fails only for a frame that is too large, and these frames are small.
            let _ = self.frames.write(frame, output);
        }
    }
}

impl ServerHandshake for Server<'_> {
    const SUCCESS_HAS_DATA: bool = true;
    const CAN_RENEW: bool = false;

    fn challenge(&mut self, challenge: &[u8], output: &mut BytesMut) -> Result<(), Error> {
        self.frames.write(FrameRef::Challenge(challenge), output)
    }

    fn succeed(&mut self, data: Option<&[u8]>, output: &mut BytesMut) -> Result<(), Error> {
        self.frames.write(FrameRef::Outcome(SaslCode::OK, data), output)?;
        self.state = State::Done;
        Ok(())
    }
}
