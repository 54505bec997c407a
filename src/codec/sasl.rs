use bytes::{Buf, BufMut, Bytes, BytesMut};
use tokio_util::codec::{Decoder, Encoder};
use zeroize::Zeroize;

use super::{
    CodecError, DEFAULT_MAX_FRAME_SIZE, Frame, FrameError, FrameRef, ProtocolHeader, SaslInit,
    SaslMechanisms, SaslOutcome,
    envelope::{self, Envelope, MIN_MAX_FRAME_SIZE},
    reader::{Items, Raw, Reader, code},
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
/// The codec reads every legal encoding. It writes the shortest one, except that `sasl-outcome`
/// always has both fields. Each call reads one frame, so the bytes after the last SASL frame stay
/// in the buffer for the next layer. Every decoding error is final.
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

    /// Limits frames in both directions to the standard's 512 bytes. Off by default, because most
    /// tokens and all Kerberos tickets are larger.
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
                let last = fields.iter().rposition(|(_, bytes)| bytes.is_some()).unwrap_or(0);
                write_frame(INIT, &fields[..=last], limit, dst)
            }
            FrameRef::Challenge(data) => {
                write_frame(CHALLENGE, &[(code::BINARY, Some(data))], limit, dst)
            }
            FrameRef::Response(data) => {
                write_frame(RESPONSE, &[(code::BINARY, Some(data))], limit, dst)
            }
            FrameRef::Outcome(outcome, data) => {
                // Always write both fields, because Azure's Python SDKs read them by position.
                let fields = [(code::UBYTE, Some(&[outcome.into()][..])), (code::BINARY, data)];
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
    // Reserve space for the widest encoding first, since a buffer that grows leaves a copy of the
    // secret behind.
    let most: usize = fields.iter().map(|(_, bytes)| 5 + bytes.map_or(0, <[u8]>::len)).sum();
    secret::reserve(dst, envelope::HEADER_LEN + 12 + most);

    let start = envelope::begin(dst, FRAME_TYPE, 0);
    writer::descriptor(dst, descriptor);
    writer::compound(dst, code::LIST, fields.len(), |dst| {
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

/// Removes one whole frame from `src`, and zeroizes its bytes there. An invalid frame stays in
/// `src`.
#[inline]
fn read_frame(src: &mut BytesMut, envelope: &Envelope) -> Result<Frame, FrameError> {
    let Envelope { body_start, size, .. } = *envelope;
    if body_start == size {
        return Err(FrameError::Empty);
    }
    let mut body = Reader(&src[body_start..size]);
    let (descriptor, mut fields) = body.composite(DESCRIPTORS)?;
    body.finish()?;

    let frame = match descriptor {
        MECHANISMS => {
            let (names, layout) = SaslMechanisms::check(fields.field()?)?;
            // Usually the names are the end of the frame, and can be split off without a copy. A
            // later standard could add fields after them.
            if fields.count == 0 {
                fields.finish()?;
                let start = size - names.len();
                let names = src.split_to(size).freeze().slice(start..);
                return Ok(Frame::Mechanisms(SaslMechanisms::from_checked(names, layout)));
            }
            Frame::Mechanisms(SaslMechanisms::from_checked(Bytes::copy_from_slice(names), layout))
        }
        INIT => Frame::Init(SaslInit {
            mechanism: text(&mut fields, code::SYMBOL, "mechanism")?
                .ok_or(FrameError::MissingField("mechanism"))?,
            initial_response: binary(&mut fields, "initial-response")?,
            hostname: text(&mut fields, code::STRING, "hostname")?,
        }),
        // The field is mandatory, but some peers send null for an empty message.
        CHALLENGE => Frame::Challenge(binary(&mut fields, "challenge")?.unwrap_or_default()),
        RESPONSE => Frame::Response(binary(&mut fields, "response")?.unwrap_or_default()),
        _ => Frame::Outcome(read_outcome(&mut fields)?),
    };
    fields.finish()?;
    src[..size].zeroize();
    src.advance(size);
    Ok(frame)
}

fn read_outcome(fields: &mut Items<'_>) -> Result<SaslOutcome, FrameError> {
    let code = match fields.field()? {
        Some(Raw { code: code::UBYTE, data: &[code] }) => code.into(),
        Some(_) => return Err(FrameError::WrongFieldType("code")),
        None => return Err(FrameError::MissingField("code")),
    };
    Ok(SaslOutcome { code, additional_data: binary(fields, "additional-data")? })
}

#[inline]
fn text(fields: &mut Items<'_>, code: u8, name: &'static str) -> Result<Option<Bytes>, FrameError> {
    Ok(fields.text(code, name)?.map(|text| Bytes::copy_from_slice(text.as_bytes())))
}

#[inline]
fn binary(fields: &mut Items<'_>, name: &'static str) -> Result<Option<Secret>, FrameError> {
    Ok(fields.bytes(code::BINARY, name)?.map(Secret::from))
}
