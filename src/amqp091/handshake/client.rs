use bytes::BytesMut;

use super::{DEFAULT_LOCALE, FAILURE_CLOSE, MethodFrames};
use crate::{
    Error, Refusal, Step,
    amqp091::{FieldTable, Frame, Start, StartOk},
    codec::ProtocolHeader,
    error::{RefusalKind, hint},
    handshake::{ClientEvent, ClientHandshake, Handshake, wrong_header},
    login::settings::Settings,
    mechanism::Reply,
};

pub(in crate::amqp091) struct Client {
    frames: MethodFrames,
    pub(in crate::amqp091) properties: FieldTable,
    locales: Vec<String>,
    /// The server's `connection.start`, once it has arrived. From then on we wait for challenges or
    /// the outcome.
    start: Option<Start>,
}

impl Client {
    pub(in crate::amqp091) fn new(
        properties: FieldTable,
        locales: Vec<String>,
        settings: &Settings,
    ) -> Self {
        Self { frames: MethodFrames::new(settings), properties, locales, start: None }
    }

    pub(in crate::amqp091) fn start(&self) -> Start {
        self.start.clone().expect("an offer is reported only once start has come")
    }
}

impl Handshake for Client {
    type Event = ClientEvent;

    fn advance(
        &mut self,
        input: &mut BytesMut,
        _: &mut BytesMut,
    ) -> Result<Option<ClientEvent>, Error> {
        let frame = match self.frames.read(input, self.step()) {
            Ok(Some(frame)) => frame,
            Ok(None) => return Ok(None),
            // An AMQP 0-9-1 server sends a protocol header only to refuse ours, so report this as
            // an error of the header step.
            Err(Error::WrongHeader { expected, received, .. }) => {
                return Err(Error::wrong_header(Step::ServerHeader, expected, received));
            }
            Err(error) => return Err(error),
        };
        let refused = |header| wrong_header(header, Step::ServerHeader, ProtocolHeader::AMQP_091);
        Ok(Some(match (&self.start, frame) {
            (None, Frame::Header(header)) if header != ProtocolHeader::AMQP_091 => {
                return Err(refused(header));
            }
            (None, Frame::Start(start)) => match start.version {
                Start::VERSION => ClientEvent::Offer(self.start.insert(start).mechanisms.clone()),
                [major, minor] => return Err(refused(ProtocolHeader::new(0, [major, minor, 0]))),
            },
            (Some(_), Frame::Secure(data)) => ClientEvent::Reply(Reply::Challenge(data)),
            (Some(_), Frame::Tune(_)) => ClientEvent::Reply(Reply::Success(None)),
            (start, Frame::Close(close)) => {
                // Before `connection.start` no secret has been sent, so the close text is safe to
                // show. After it, the text may quote our password. Leave `reason` empty then, until
                // the mechanism has redacted the text (`explain` in login/client.rs).
                let reason = start.is_none().then(|| String::from_utf8_lossy(close.text()).into());
                let mut refusal = Refusal::new(RefusalKind::Close(close.code), Some(close.text));
                refusal.reason = reason;
                return Err(Error::Refused(refusal));
            }
            (_, frame) => {
                return Err(Error::UnexpectedFrame { step: self.step(), frame: frame.name() });
            }
        }))
    }

    fn step(&self) -> Step {
        if self.start.is_some() { Step::Outcome } else { Step::Offer }
    }

    fn explain_failed_read(&self, error: Error) -> Error {
        let (Some(start), Error::HungUp { mid_frame: false, .. }) = (&self.start, &error) else {
            return error;
        };
        if start.properties.has_capability(FAILURE_CLOSE)
            && self.properties.has_capability(FAILURE_CLOSE)
        {
            let hint = Some(hint::HANG_UP_IN_PLACE_OF_CLOSE);
            return Error::HungUp { step: Step::Outcome, mid_frame: false, hint };
        }
        // Without `authentication_failure_close`, hanging up is the only way for a server to refuse
        // a login.
        Error::Refused(Refusal::new(RefusalKind::Implied, None))
    }
}

impl ClientHandshake for Client {
    const SENDS_HOSTNAME: bool = false;

    fn greet(&mut self, output: &mut BytesMut) -> Result<(), Error> {
        self.frames.write(Frame::Header(ProtocolHeader::AMQP_091), output)
    }

    fn begin(
        &mut self,
        mechanism: &str,
        response: Option<&[u8]>,
        _: Option<&str>,
        output: &mut BytesMut,
    ) -> Result<(), Error> {
        let offered = || self.start.iter().flat_map(Start::locales);
        let mut wanted = self.locales.iter().map(String::as_str).chain([DEFAULT_LOCALE]);
        let locale =
            wanted.find(|&wanted| offered().any(|locale| locale == wanted)).or(offered().next());
        let start_ok =
            StartOk::new(self.properties.clone(), mechanism, locale.unwrap_or(DEFAULT_LOCALE));
        self.frames.write(Frame::StartOk(start_ok, response.unwrap_or_default().into()), output)
    }

    fn respond(&mut self, response: &[u8], output: &mut BytesMut) -> Result<(), Error> {
        self.frames.write(Frame::SecureOk(response.into()), output)
    }
}
