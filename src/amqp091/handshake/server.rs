use bytes::BytesMut;

use super::{FAILURE_CLOSE, MethodFrames};
use crate::{
    Error, Step,
    amqp091::{Close, FieldTable, Frame, Start, StartOk},
    codec::{ProtocolHeader, SaslCode, SaslMechanisms},
    handshake::{
        Handshake, ServerEvent, ServerHandshake, outcome_code, owes_header, position_in,
        wrong_header,
    },
    login::settings::Settings,
};

#[derive(Clone, Copy)]
enum State {
    AwaitingHeader,
    AwaitingStartOk,
    Exchanging,
}

pub(in crate::amqp091) struct Server<'a> {
    frames: MethodFrames,
    offer: &'a [&'a str],
    properties: &'a FieldTable,
    locales: &'a str,
    state: State,
    /// The client's `start-ok`. It is empty until the client has chosen a mechanism that we
    /// offered.
    pub(in crate::amqp091) start_ok: StartOk,
}

impl<'a> Server<'a> {
    pub(in crate::amqp091) fn new(
        offer: &'a [&'a str],
        properties: &'a FieldTable,
        locales: &'a str,
        settings: &Settings,
    ) -> Self {
        let (state, start_ok) = (State::AwaitingHeader, StartOk::new(FieldTable::new(), "", ""));
        Self { frames: MethodFrames::new(settings), offer, properties, locales, state, start_ok }
    }

    fn start(&self) -> Result<Frame, Error> {
        self.offer.first().ok_or(Error::NoMechanism)?;
        let offer = SaslMechanisms::new(self.offer);
        Ok(Frame::Start(Start::new(self.properties.clone(), offer, self.locales)))
    }
}

/// Returns the `connection.close` that means the same as this AMQP 1.0 outcome, so that clients
/// retry alike in both protocols.
fn close_for(code: SaslCode) -> Close {
    match code {
        SaslCode::AUTH => Close::new(403, "ACCESS_REFUSED - the login was refused"),
        SaslCode::SYS_PERM => Close::new(530, "NOT_ALLOWED - the login cannot be checked here"),
        _ => Close::new(541, "INTERNAL_ERROR - the login could not be checked"),
    }
}

impl Handshake for Server<'_> {
    type Event = ServerEvent;

    fn advance(
        &mut self,
        input: &mut BytesMut,
        output: &mut BytesMut,
    ) -> Result<Option<ServerEvent>, Error> {
        while let Some(frame) = self.frames.read(input, self.step())? {
            match (self.state, frame) {
                (State::AwaitingHeader, Frame::Header(header)) if header.asks_for_091() => {
                    self.state = State::AwaitingStartOk;
                    self.frames.write(self.start()?, output)?;
                }
                (State::AwaitingHeader, Frame::Header(other)) => {
                    return Err(wrong_header(other, self.step(), ProtocolHeader::AMQP_091));
                }
                (State::AwaitingStartOk, Frame::StartOk(start_ok, response)) => {
                    let index = position_in(self.offer, start_ok.mechanism.as_bytes())?;
                    (self.state, self.start_ok) = (State::Exchanging, start_ok);
                    return Ok(Some(ServerEvent::Choice {
                        index,
                        response: Some(response),
                        hostname: None,
                    }));
                }
                (State::Exchanging, Frame::SecureOk(data)) => {
                    return Ok(Some(ServerEvent::Response(data)));
                }
                (_, frame) => {
                    return Err(Error::UnexpectedFrame { step: self.step(), frame: frame.name() });
                }
            }
        }
        Ok(None)
    }

    fn step(&self) -> Step {
        match self.state {
            State::AwaitingHeader => Step::ClientHeader,
            State::AwaitingStartOk => Step::Choice,
            State::Exchanging => Step::Response,
        }
    }

    fn abort(&mut self, error: &Error, output: &mut BytesMut) {
        let sent_a_frame = matches!(error, Error::BadFrame { .. } | Error::UnexpectedFrame { .. });
        let last = match self.state {
            State::AwaitingHeader if owes_header(error) || sent_a_frame => {
                Some(Frame::Header(ProtocolHeader::AMQP_091))
            }
            State::Exchanging if self.start_ok.properties.has_capability(FAILURE_CLOSE) => {
                outcome_code(error).map(|code| Frame::Close(close_for(code)))
            }
            _ => None,
        };
        if let Some(frame) = last {
            // Writing fails only for a frame that is too large, and these frames are small.
            let _ = self.frames.write(frame, output);
        }
    }
}

impl ServerHandshake for Server<'_> {
    const SUCCESS_HAS_DATA: bool = false;
    const CAN_RENEW: bool = true;

    fn challenge(&mut self, challenge: &[u8], output: &mut BytesMut) -> Result<(), Error> {
        self.frames.write(Frame::Secure(challenge.into()), output)
    }

    /// Writes nothing. In AMQP 0-9-1 the caller signals success, by sending `connection.tune`.
    fn succeed(&mut self, _: Option<&[u8]>, _: &mut BytesMut) -> Result<(), Error> {
        Ok(())
    }
}
