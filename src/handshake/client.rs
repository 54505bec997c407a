//! The client's side of AMQP 1.0, section 5.3.2.

use std::mem;

use bytes::BytesMut;
use tokio_util::codec::Decoder;

use super::{
    ClientEvent, ClientHandshake, Handshake, SaslFrames, Tracer, unreadable, wrong_header,
};
use crate::{
    Error, Refusal, Step,
    codec::{Frame, FrameRef, ProtocolHeader, SaslCode, SaslCodec},
    error::RefusalKind,
    mechanism::Reply,
};

#[derive(Clone, Copy)]
enum State {
    AwaitingHeader,
    AwaitingOffer,
    Exchanging,
}

pub(crate) struct Client {
    frames: SaslFrames,
    state: State,
}

impl Client {
    pub(crate) fn new(codec: SaslCodec, tracer: Tracer) -> Self {
        Self { frames: SaslFrames { codec, tracer }, state: State::AwaitingHeader }
    }

    #[inline]
    fn receive(&mut self, frame: &mut Frame) -> Result<Option<ClientEvent>, Error> {
        self.frames.tracer.received(frame);
        match (self.state, frame) {
            (State::AwaitingHeader, Frame::Header(ProtocolHeader::SASL)) => {
                self.state = State::AwaitingOffer;
                Ok(None)
            }
            (State::AwaitingHeader, Frame::Header(other)) => {
                Err(wrong_header(*other, self.step(), ProtocolHeader::SASL))
            }
            (State::AwaitingOffer, Frame::Mechanisms(offer)) => {
                self.state = State::Exchanging;
                Ok(Some(ClientEvent::Offer(mem::take(offer))))
            }
            (State::Exchanging, Frame::Challenge(data)) => {
                Ok(Some(ClientEvent::Reply(Reply::Challenge(mem::take(data)))))
            }
            (State::Exchanging, Frame::Outcome(outcome)) => {
                match (outcome.code, outcome.additional_data.take()) {
                    (SaslCode::OK, data) => Ok(Some(ClientEvent::Reply(Reply::Success(data)))),
                    (code, data) => {
                        Err(Error::Refused(Refusal::new(RefusalKind::Outcome(code), data)))
                    }
                }
            }
            (_, frame) => Err(Error::UnexpectedFrame { step: self.step(), frame: frame.name() }),
        }
    }
}

impl Handshake for Client {
    type Event = ClientEvent;

    fn advance(
        &mut self,
        input: &mut BytesMut,
        _: &mut BytesMut,
    ) -> Result<Option<ClientEvent>, Error> {
        loop {
            // Pass the frame by reference, because moving it costs more than decoding it.
            let received = match self.frames.codec.decode(input) {
                Ok(Some(ref mut frame)) => self.receive(frame),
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
            State::AwaitingHeader => Step::ServerHeader,
            State::AwaitingOffer => Step::Offer,
            State::Exchanging => Step::Outcome,
        }
    }
}

impl ClientHandshake for Client {
    const SENDS_HOSTNAME: bool = true;

    fn greet(&mut self, output: &mut BytesMut) -> Result<(), Error> {
        self.frames.write(FrameRef::Header(ProtocolHeader::SASL), output)
    }

    fn begin(
        &mut self,
        mechanism: &str,
        response: Option<&[u8]>,
        hostname: Option<&str>,
        output: &mut BytesMut,
    ) -> Result<(), Error> {
        self.frames.write(FrameRef::Init { mechanism, response, hostname }, output)
    }

    fn respond(&mut self, response: &[u8], output: &mut BytesMut) -> Result<(), Error> {
        self.frames.write(FrameRef::Response(response), output)
    }
}
