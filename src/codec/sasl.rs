use std::ops::Range;

use bytes::{Buf, BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};

use super::{
    CodecError, DEFAULT_MAX_FRAME_SIZE, Frame, FrameError, FrameRef, ProtocolHeader, SaslInit,
    SaslMechanisms, SaslOutcome,
    envelope::{self, Envelope, MIN_MAX_FRAME_SIZE},
    reader::{Raw, Reader, code},
    writer,
};
use crate::{Secret, secret};

const FRAME_TYPE: u8 = 1;

const MECHANISMS: u8 = 0x40;
const INIT: u8 = 0x41;
const CHALLENGE: u8 = 0x42;
const RESPONSE: u8 = 0x43;
const OUTCOME: u8 = 0x44;
const DESCRIPTORS: &[(u8, &str)] = &[
    (MECHANISMS, "amqp:sasl-mechanisms:list"),
    (INIT, "amqp:sasl-init:list"),
    (CHALLENGE, "amqp:sasl-challenge:list"),
    (RESPONSE, "amqp:sasl-response:list"),
    (OUTCOME, "amqp:sasl-outcome:list"),
];

/// Reads a protocol header and then SASL frames; writes either.
///
/// It reads every legal encoding and writes the shortest. It takes one frame a call, so what
/// follows the last SASL frame stays in the buffer for the next layer. Every decoding error is
/// final.
#[derive(Clone, Debug)]
pub struct SaslCodec {
    max_frame_size: usize,
    strict: bool,
    seen_header: bool,
}

impl SaslCodec {
    /// A codec for the start of a stream.
    pub fn new() -> Self {
        Self { max_frame_size: DEFAULT_MAX_FRAME_SIZE, strict: false, seen_header: false }
    }

    /// Sets the largest frame to read. The default is 64 KiB; less than 512 counts as 512.
    ///
    /// The limit is checked on the size field, before the frame is buffered.
    #[must_use]
    pub fn max_frame_size(mut self, bytes: usize) -> Self {
        self.max_frame_size = bytes.max(MIN_MAX_FRAME_SIZE);
        self
    }

    /// Holds both directions to the standard's 512 bytes. Off by default, as most tokens and all
    /// Kerberos tickets are larger.
    #[must_use]
    pub fn strict(mut self, strict: bool) -> Self {
        self.strict = strict;
        self
    }

    fn limit(&self, relaxed: usize) -> usize {
        if self.strict { MIN_MAX_FRAME_SIZE } else { relaxed }
    }

    #[inline]
    pub(crate) fn write(&self, frame: FrameRef<'_>, dst: &mut BytesMut) -> Result<(), FrameError> {
        let limit = self.limit(usize::MAX);
        match frame {
            FrameRef::Header(header) => {
                secret::reserve(dst, ProtocolHeader::LEN);
                dst.put_slice(&header.to_bytes());
                Ok(())
            }
            FrameRef::Mechanisms([] | [""]) => Err(FrameError::EmptyOffer),
            FrameRef::Mechanisms(names) => {
                let start = envelope::begin(dst, FRAME_TYPE, 0);
                writer::descriptor(dst, MECHANISMS);
                writer::compound(dst, code::LIST, 1, |dst| writer::symbols(dst, names));
                envelope::finish(dst, start, 0, limit)
            }
            FrameRef::Init { mechanism, response, hostname } => {
                let fields = [
                    (code::SYMBOL, Some(mechanism.as_bytes())),
                    (code::BINARY, response),
                    (code::STRING, hostname.map(str::as_bytes)),
                ];
                write_frame(INIT, &fields, limit, dst)
            }
            FrameRef::Challenge(data) => {
                write_frame(CHALLENGE, &[(code::BINARY, Some(data))], limit, dst)
            }
            FrameRef::Response(data) => {
                write_frame(RESPONSE, &[(code::BINARY, Some(data))], limit, dst)
            }
            FrameRef::Outcome(verdict, data) => {
                let fields = [(code::UBYTE, Some(&[verdict.into()][..])), (code::BINARY, data)];
                write_frame(OUTCOME, &fields, limit, dst)
            }
        }
    }
}

impl Default for SaslCodec {
    fn default() -> Self {
        Self::new()
    }
}

impl Decoder for SaslCodec {
    type Item = Frame;
    type Error = CodecError;

    #[inline]
    fn decode(&mut self, src: &mut BytesMut) -> Result<Option<Frame>, CodecError> {
        if !self.seen_header {
            let header = ProtocolHeader::decode(src)?;
            self.seen_header = header.is_some();
            return Ok(header.map(Frame::Header));
        }
        match Envelope::peek(src, FRAME_TYPE, self.limit(self.max_frame_size))? {
            Some(envelope) => Ok(Some(read_frame(src, &envelope)?)),
            None => Ok(None),
        }
    }

    fn decode_eof(&mut self, src: &mut BytesMut) -> Result<Option<Frame>, CodecError> {
        CodecError::at_eof(self.decode(src)?, src)
    }
}

impl Encoder<&Frame> for SaslCodec {
    type Error = CodecError;

    fn encode(&mut self, frame: &Frame, dst: &mut BytesMut) -> Result<(), CodecError> {
        let names: Vec<_>;
        let frame = match frame {
            Frame::Header(header) => FrameRef::Header(*header),
            Frame::Mechanisms(offer) => {
                names = offer.iter().collect();
                FrameRef::Mechanisms(&names)
            }
            Frame::Init(init) => FrameRef::Init {
                mechanism: init.mechanism(),
                response: init.initial_response().map(Secret::as_bytes),
                hostname: init.hostname(),
            },
            Frame::Challenge(data) => FrameRef::Challenge(data.as_bytes()),
            Frame::Response(data) => FrameRef::Response(data.as_bytes()),
            Frame::Outcome(outcome) => {
                FrameRef::Outcome(outcome.code(), outcome.additional_data().map(Secret::as_bytes))
            }
        };
        Ok(self.write(frame, dst)?)
    }
}

impl Encoder<Frame> for SaslCodec {
    type Error = CodecError;

    fn encode(&mut self, frame: Frame, dst: &mut BytesMut) -> Result<(), CodecError> {
        self.encode(&frame, dst)
    }
}

/// Writes a frame whose fields are each a format code and its bytes, or null.
fn write_frame(
    descriptor: u8,
    fields: &[(u8, Option<&[u8]>)],
    limit: usize,
    dst: &mut BytesMut,
) -> Result<(), FrameError> {
    let count = fields.iter().rposition(|(_, bytes)| bytes.is_some()).map_or(0, |last| last + 1);
    let fields = &fields[..count];
    // Room for the widest encoding, so that the buffer does not move once it holds a secret.
    let most: usize = fields.iter().map(|(_, bytes)| 5 + bytes.map_or(0, <[u8]>::len)).sum();
    secret::reserve(dst, envelope::HEADER_LEN + 12 + most);

    let start = envelope::begin(dst, FRAME_TYPE, 0);
    writer::descriptor(dst, descriptor);
    writer::compound(dst, code::LIST, count, |dst| {
        for field in fields {
            match *field {
                (_, None) => dst.put_u8(code::NULL),
                (code::UBYTE, Some(&[byte])) => dst.put_slice(&[code::UBYTE, byte]),
                (code, Some(bytes)) => writer::variable(dst, code, bytes),
            }
        }
    });
    envelope::finish(dst, start, 0, limit)
}

/// Checks a whole frame in place, and only then cuts its fields out of `src`.
#[inline]
fn read_frame(src: &mut BytesMut, envelope: &Envelope) -> Result<Frame, FrameError> {
    if envelope.body_start == envelope.size {
        return Err(FrameError::Empty);
    }
    let base = src.as_ptr().addr();
    let place = |field: &[u8]| {
        let start = field.as_ptr().addr() - base;
        start..start + field.len()
    };
    let mut body = Reader(&src[envelope.body_start..envelope.size]);
    let (descriptor, mut fields) = body.composite(DESCRIPTORS)?;
    body.finish()?;

    let mut cutter = Cutter { done: 0 };
    let frame = match descriptor {
        MECHANISMS => {
            let (names, layout) = SaslMechanisms::check(fields.field()?)?;
            let names = place(names);
            fields.finish()?;
            Frame::Mechanisms(SaslMechanisms::from_checked(cutter.cut(src, names).freeze(), layout))
        }
        INIT => {
            let mechanism = fields.text(code::SYMBOL, "mechanism")?;
            let mechanism =
                place(mechanism.ok_or(FrameError::MissingField("mechanism"))?.as_bytes());
            let response = fields.bytes(code::BINARY, "initial-response")?.map(place);
            let hostname =
                fields.text(code::STRING, "hostname")?.map(|name| place(name.as_bytes()));
            fields.finish()?;
            Frame::Init(SaslInit {
                mechanism: cutter.cut(src, mechanism).freeze(),
                initial_response: cutter.secret(src, response),
                hostname: hostname.map(|name| cutter.cut(src, name).freeze()),
            })
        }
        OUTCOME => {
            let code = match fields.field()? {
                Some(Raw { code: code::UBYTE, data: &[code] }) => code.into(),
                Some(_) => return Err(FrameError::WrongFieldType("code")),
                None => return Err(FrameError::MissingField("code")),
            };
            let data = fields.bytes(code::BINARY, "additional-data")?.map(place);
            fields.finish()?;
            Frame::Outcome(SaslOutcome { code, additional_data: cutter.secret(src, data) })
        }
        _ => {
            let (name, frame): (_, fn(_) -> _) = match descriptor {
                CHALLENGE => ("challenge", Frame::Challenge),
                _ => ("response", Frame::Response),
            };
            let data = fields.bytes(code::BINARY, name)?.map(place);
            fields.finish()?;
            // The field is mandatory, but some peers send null for an empty message.
            frame(cutter.secret(src, data).unwrap_or_default())
        }
    };
    src.advance(envelope.size - cutter.done);
    Ok(frame)
}

/// Cuts ascending ranges out of a buffer without copying them.
struct Cutter {
    done: usize,
}

impl Cutter {
    #[inline]
    fn cut(&mut self, src: &mut BytesMut, range: Range<usize>) -> BytesMut {
        src.advance(range.start - self.done);
        self.done = range.end;
        src.split_to(range.len())
    }

    #[inline]
    fn secret(&mut self, src: &mut BytesMut, range: Option<Range<usize>>) -> Option<Secret> {
        range.map(|range| Secret::from_buffer(self.cut(src, range)))
    }
}
