use bytes::{Buf, BufMut, BytesMut};
use tokio_util::codec::{Decoder, Encoder};
use zeroize::Zeroize;

use super::{
    Close, FieldTable, Frame, Start, StartOk, Tune,
    table::{write_short, write_sized},
};
use crate::{
    codec::{
        CodecError, DEFAULT_MAX_FRAME_SIZE, FrameError, ProtocolHeader, SaslMechanisms,
        reader::{self, Reader},
        writer,
    },
    secret,
};

const METHOD: u8 = 1;
const HEARTBEAT: u8 = 8;
const FRAME_END: u8 = 0xce;
/// The type, channel and size before a frame's body, and the byte after it.
const OVERHEAD: usize = 8;
const FRAME_MIN_SIZE: usize = 4096;

const CONNECTION: u16 = 10;
const START: u16 = 10;
const START_OK: u16 = 11;
const SECURE: u16 = 20;
const SECURE_OK: u16 = 21;
const TUNE: u16 = 30;
const TUNE_OK: u16 = 31;
const OPEN: u16 = 40;
const OPEN_OK: u16 = 41;
const CLOSE: u16 = 50;
const CLOSE_OK: u16 = 51;

/// Reads and writes [`Frame`]s. Only the first thing read may be a protocol header, and every
/// decoding error is final.
#[derive(Clone, Debug)]
pub struct Codec {
    max_frame_size: usize,
    strict: bool,
    started: bool,
}

impl Codec {
    /// A codec with the default limit.
    pub fn new() -> Self {
        Self { max_frame_size: DEFAULT_MAX_FRAME_SIZE, strict: false, started: false }
    }

    /// Sets the largest frame to read, checked before it is buffered. The default is 64 KiB; less
    /// than 4096 counts as 4096.
    #[must_use]
    pub fn max_frame_size(mut self, bytes: usize) -> Self {
        self.max_frame_size = bytes.max(FRAME_MIN_SIZE);
        self
    }

    /// Holds both directions to the standard's 4096 bytes. Off by default.
    #[must_use]
    pub fn strict(mut self, strict: bool) -> Self {
        self.strict = strict;
        self
    }

    fn check_size(&self, size: usize, relaxed: usize) -> Result<(), FrameError> {
        let limit = if self.strict { FRAME_MIN_SIZE } else { relaxed };
        if size > limit { Err(FrameError::TooLarge { size, limit }) } else { Ok(()) }
    }

    /// Like `decode`, but a frame for which `leave` is true stays in `src`.
    pub(super) fn read(
        &mut self,
        src: &mut BytesMut,
        leave: fn(&Frame) -> bool,
    ) -> Result<Option<Frame>, FrameError> {
        let (kind, channel, size) = match src[..] {
            [METHOD | HEARTBEAT, _, _, a, b, c, d, ..] => {
                (src[0], [src[1], src[2]], u32::from_be_bytes([a, b, c, d]))
            }
            [] | [METHOD | HEARTBEAT, ..] => return Ok(None),
            [found, ..] if self.started => {
                return Err(FrameError::WrongType { found, expected: METHOD });
            }
            _ => {
                let header = ProtocolHeader::decode(src)?;
                self.started = header.is_some();
                return Ok(header.map(Frame::Header));
            }
        };
        let size = (size as usize).saturating_add(OVERHEAD);
        self.check_size(size, self.max_frame_size)?;
        if channel != [0, 0] {
            return Err(FrameError::Invalid("a frame of the connection is not on channel 0"));
        }
        let frame = match (src.get(OVERHEAD - 1..size), kind) {
            (None, _) => return Ok(None),
            (Some([FRAME_END]), HEARTBEAT) => Frame::Heartbeat,
            (Some([body @ .., FRAME_END]), METHOD) => read_method(Reader(body))?,
            _ => {
                return Err(FrameError::Invalid(
                    "the frame does not end with 0xce where its size and type say",
                ));
            }
        };
        self.started = true;
        if !leave(&frame) {
            src[..size].zeroize();
            src.advance(size);
        }
        Ok(Some(frame))
    }

    pub(super) fn write(&self, frame: &Frame, dst: &mut BytesMut) -> Result<(), FrameError> {
        if let Frame::Header(header) = frame {
            dst.put_slice(&header.to_bytes());
            return Ok(());
        }
        // Built apart, so that a failure leaves nothing behind and `dst` moves only through `reserve`.
        let mut bytes = BytesMut::from(
            &[if *frame == Frame::Heartbeat { HEARTBEAT } else { METHOD }, 0, 0][..],
        );
        let written = write_sized(&mut bytes, |body| write_method(frame, body))
            .and_then(|()| self.check_size(bytes.len() + 1, u32::MAX as usize));
        if written.is_ok() {
            secret::reserve(dst, bytes.len() + 1);
            dst.put_slice(&bytes);
            dst.put_u8(FRAME_END);
        }
        secret::truncate(&mut bytes, 0);
        written
    }
}

impl Default for Codec {
    fn default() -> Self {
        Self::new()
    }
}

impl Decoder for Codec {
    type Item = Frame;
    type Error = CodecError;

    fn decode(&mut self, src: &mut BytesMut) -> Result<Option<Frame>, CodecError> {
        Ok(self.read(src, |_| false)?)
    }

    fn decode_eof(&mut self, src: &mut BytesMut) -> Result<Option<Frame>, CodecError> {
        CodecError::at_eof(self.decode(src)?, src)
    }
}

impl Encoder<Frame> for Codec {
    type Error = CodecError;

    fn encode(&mut self, frame: Frame, dst: &mut BytesMut) -> Result<(), CodecError> {
        self.encode(&frame, dst)
    }
}

impl Encoder<&Frame> for Codec {
    type Error = CodecError;

    fn encode(&mut self, frame: &Frame, dst: &mut BytesMut) -> Result<(), CodecError> {
        Ok(self.write(frame, dst)?)
    }
}

fn read_method(mut body: Reader<'_>) -> Result<Frame, FrameError> {
    let short = |body: &mut Reader<'_>| body.fixed().map(u16::from_be_bytes);
    let text =
        |body: &mut Reader<'_>, long, name| reader::text(body.sized(long)?, name).map(String::from);
    let tune = |body: &mut Reader<'_>| {
        Ok(Tune::new(short(body)?, u32::from_be_bytes(body.fixed()?), short(body)?))
    };
    let frame = match (short(&mut body)?, short(&mut body)?) {
        (CONNECTION, START) => {
            let (version, properties) = (body.fixed()?, FieldTable::read(&mut body)?);
            let mechanisms =
                SaslMechanisms::new(text(&mut body, true, "mechanisms")?.split_ascii_whitespace());
            mechanisms.iter().next().ok_or(FrameError::EmptyOffer)?;
            Frame::Start(Start {
                version,
                properties,
                mechanisms,
                locales: text(&mut body, true, "locales")?,
            })
        }
        (CONNECTION, START_OK) => {
            let (properties, mechanism) =
                (FieldTable::read(&mut body)?, text(&mut body, false, "mechanism")?);
            let response = body.sized(true)?.into();
            Frame::StartOk(
                StartOk { properties, mechanism, locale: text(&mut body, false, "locale")? },
                response,
            )
        }
        (CONNECTION, SECURE) => Frame::Secure(body.sized(true)?.into()),
        (CONNECTION, SECURE_OK) => Frame::SecureOk(body.sized(true)?.into()),
        (CONNECTION, TUNE) => tune(&mut body).map(Frame::Tune)?,
        (CONNECTION, TUNE_OK) => tune(&mut body).map(Frame::TuneOk)?,
        (CONNECTION, OPEN) => {
            let virtual_host = text(&mut body, false, "virtual-host")?;
            let _reserved = (body.sized(false)?, body.byte()?);
            Frame::Open(virtual_host)
        }
        (CONNECTION, OPEN_OK) => body.sized(false).map(|_reserved| Frame::OpenOk)?,
        (CONNECTION, CLOSE) => Frame::Close(Close {
            code: short(&mut body)?,
            text: body.sized(false)?.into(),
            failing_method: body.fixed()?,
        }),
        (CONNECTION, CLOSE_OK) => Frame::CloseOk,
        _ => {
            return Err(FrameError::Invalid(
                "unknown method: it neither sets up nor ends a connection",
            ));
        }
    };
    body.finish().map(|()| frame)
}

fn write_method(frame: &Frame, dst: &mut BytesMut) -> Result<(), FrameError> {
    fn method(dst: &mut BytesMut, id: u16) -> &mut BytesMut {
        dst.put_u16(CONNECTION);
        dst.put_u16(id);
        dst
    }

    match frame {
        Frame::Header(_) | Frame::Heartbeat => {}
        Frame::Start(start) => {
            method(dst, START).put_slice(&start.version);
            start.properties.write(dst)?;
            writer::sized(
                dst,
                true,
                start.mechanisms.iter().collect::<Vec<_>>().join(" ").as_bytes(),
            );
            writer::sized(dst, true, start.locales.as_bytes());
        }
        Frame::StartOk(start_ok, response) => {
            start_ok.properties.write(method(dst, START_OK))?;
            write_short(dst, &start_ok.mechanism)?;
            // With room for the locale, so that the buffer does not move once it holds the secret.
            dst.reserve(5 + response.as_bytes().len() + start_ok.locale.len());
            writer::sized(dst, true, response.as_bytes());
            write_short(dst, &start_ok.locale)?;
        }
        Frame::Secure(data) => writer::sized(method(dst, SECURE), true, data.as_bytes()),
        Frame::SecureOk(data) => writer::sized(method(dst, SECURE_OK), true, data.as_bytes()),
        Frame::Tune(tune) | Frame::TuneOk(tune) => {
            method(dst, if matches!(frame, Frame::Tune(_)) { TUNE } else { TUNE_OK })
                .put_u16(tune.channel_max);
            dst.put_u32(tune.frame_max);
            dst.put_u16(tune.heartbeat);
        }
        Frame::Open(virtual_host) => {
            write_short(method(dst, OPEN), virtual_host)?;
            dst.put_u16(0);
        }
        Frame::OpenOk => method(dst, OPEN_OK).put_u8(0),
        Frame::Close(close) => {
            method(dst, CLOSE).put_u16(close.code);
            write_short(dst, close.text())?;
            dst.put_slice(&close.failing_method);
        }
        Frame::CloseOk => _ = method(dst, CLOSE_OK),
    }
    Ok(())
}
