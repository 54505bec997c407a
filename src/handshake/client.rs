//! The client's side of AMQP 1.0, section 5.3.2.

use bytes::BytesMut;

use super::{ClientEvent, ClientHandshake, Handshake, Tracer, Wire, wrong_header};
use crate::{
    Error, Refusal, Step,
    codec::{Frame, FrameRef, ProtocolHeader, SaslCode, SaslCodec, SaslOutcome},
    error::Verdict,
    mechanism::Reply,
};

#[derive(Clone, Copy)]
enum State {
    AwaitingHeader,
    AwaitingOffer,
    Exchanging,
}

pub(crate) struct Client {
    wire: Wire,
    state: State,
}

impl Client {
    pub(crate) fn new(codec: SaslCodec, tracer: Tracer) -> Self {
        Self { wire: Wire { codec, tracer }, state: State::AwaitingHeader }
    }

    #[inline]
    fn receive(&mut self, frame: Frame) -> Result<Option<ClientEvent>, Error> {
        let (state, event) = match (self.state, frame) {
            (State::AwaitingHeader, Frame::Header(ProtocolHeader::SASL)) => {
                (State::AwaitingOffer, None)
            }
            (State::AwaitingHeader, Frame::Header(other)) => {
                return Err(wrong_header(other, self.step(), ProtocolHeader::SASL));
            }
            (State::AwaitingOffer, Frame::Mechanisms(offer)) => {
                (State::Exchanging, Some(ClientEvent::Offer(offer)))
            }
            (State::Exchanging, Frame::Challenge(data)) => {
                (State::Exchanging, Some(ClientEvent::Reply(Reply::Challenge(data))))
            }
            (State::Exchanging, Frame::Outcome(SaslOutcome { code, additional_data })) => {
                match code {
                    SaslCode::OK => (
                        State::Exchanging,
                        Some(ClientEvent::Reply(Reply::Success(additional_data))),
                    ),
                    _ => {
                        return Err(Error::Refused(Refusal::new(
                            Verdict::Outcome(code),
                            additional_data,
                        )));
                    }
                }
            }
            (_, frame) => {
                return Err(Error::UnexpectedFrame { step: self.step(), frame: frame.name() });
            }
        };
        self.state = state;
        Ok(event)
    }
}

impl Handshake for Client {
    type Event = ClientEvent;

    fn advance(
        &mut self,
        input: &mut BytesMut,
        _: &mut BytesMut,
    ) -> Result<Option<ClientEvent>, Error> {
        while let Some(frame) = self.wire.read(input, self.step())? {
            if let Some(event) = self.receive(frame)? {
                return Ok(Some(event));
            }
        }
        Ok(None)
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
        self.wire.write(FrameRef::Header(ProtocolHeader::SASL), output)
    }

    fn begin(
        &mut self,
        mechanism: &str,
        response: Option<&[u8]>,
        hostname: Option<&str>,
        output: &mut BytesMut,
    ) -> Result<(), Error> {
        self.wire.write(FrameRef::Init { mechanism, response, hostname }, output)
    }

    fn respond(&mut self, response: &[u8], output: &mut BytesMut) -> Result<(), Error> {
        self.wire.write(FrameRef::Response(response), output)
    }
}
