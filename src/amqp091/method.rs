//! The bodies of the methods of the class `connection`.

use bytes::{BufMut, BytesMut};

use super::{Close, FieldTable, Frame, Start, StartOk, Tune, table::write_short};
use crate::{
    Secret,
    codec::{
        FrameError, SaslMechanisms,
        reader::{self, Reader},
        writer,
    },
};

const CONNECTION: u16 = 10;
const START: u16 = 10;
const START_OK: u16 = 11;
const SECURE: u16 = 20;
const SECURE_OK: u16 = 21;
const TUNE: u16 = 30;
const TUNE_OK: u16 = 31;
const OPEN: u16 = 40;
const OPEN_OK: u16 = 41;
const REDIRECT: u16 = 42;
const CLOSE: u16 = 50;
const CLOSE_OK: u16 = 51;
// RabbitMQ's extensions.
const BLOCKED: u16 = 60;
const UNBLOCKED: u16 = 61;
const UPDATE_SECRET: u16 = 70;
const UPDATE_SECRET_OK: u16 = 71;

pub(super) fn read(mut body: Reader<'_>) -> Result<Frame, FrameError> {
    let frame = match (number(&mut body)?, number(&mut body)?) {
        (CONNECTION, START) => Frame::Start(read_start(&mut body)?),
        (CONNECTION, START_OK) => {
            let properties = FieldTable::read(&mut body)?;
            let mechanism = short_text(&mut body, "mechanism")?;
            let response = body.sized(true)?.into();
            let locale = short_text(&mut body, "locale")?;
            Frame::StartOk(StartOk { properties, mechanism, locale }, response)
        }
        (CONNECTION, SECURE) => Frame::Secure(body.sized(true)?.into()),
        (CONNECTION, SECURE_OK) => Frame::SecureOk(body.sized(true)?.into()),
        (CONNECTION, TUNE) => Frame::Tune(read_tune(&mut body)?),
        (CONNECTION, TUNE_OK) => Frame::TuneOk(read_tune(&mut body)?),
        (CONNECTION, OPEN) => {
            let virtual_host = short_text(&mut body, "virtual-host")?;
            let _reserved = (body.sized(false)?, body.byte()?);
            Frame::Open(virtual_host)
        }
        (CONNECTION, OPEN_OK) => {
            let _reserved = body.sized(false)?;
            Frame::OpenOk
        }
        (CONNECTION, REDIRECT) => {
            let host = short_text(&mut body, "host")?;
            let _known_hosts = body.sized(false)?;
            Frame::Redirect(host)
        }
        (CONNECTION, CLOSE) => Frame::Close(Close {
            code: number(&mut body)?,
            text: body.sized(false)?.into(),
            failing_method: body.fixed()?,
        }),
        (CONNECTION, CLOSE_OK) => Frame::CloseOk,
        (CONNECTION, BLOCKED) => Frame::Blocked(short_text(&mut body, "reason")?),
        (CONNECTION, UNBLOCKED) => Frame::Unblocked,
        (CONNECTION, UPDATE_SECRET) => {
            Frame::UpdateSecret(body.sized(true)?.into(), short_text(&mut body, "reason")?)
        }
        (CONNECTION, UPDATE_SECRET_OK) => Frame::UpdateSecretOk,
        _ => {
            return Err(FrameError::Invalid(
                "unknown method: it neither sets up nor ends a connection",
            ));
        }
    };
    body.finish()?;
    Ok(frame)
}

fn read_start(body: &mut Reader<'_>) -> Result<Start, FrameError> {
    let (version, properties) = (body.fixed()?, FieldTable::read(body)?);
    let names = reader::text(body.sized(true)?, "mechanisms")?;
    let mechanisms = SaslMechanisms::new(names.split_ascii_whitespace());
    if mechanisms.iter().next().is_none() {
        return Err(FrameError::EmptyOffer);
    }
    let locales = reader::text(body.sized(true)?, "locales")?.into();
    Ok(Start { version, properties, mechanisms, locales })
}

fn read_tune(body: &mut Reader<'_>) -> Result<Tune, FrameError> {
    Ok(Tune::new(number(body)?, u32::from_be_bytes(body.fixed()?), number(body)?))
}

fn number(body: &mut Reader<'_>) -> Result<u16, FrameError> {
    body.fixed().map(u16::from_be_bytes)
}

fn short_text(body: &mut Reader<'_>, name: &'static str) -> Result<String, FrameError> {
    reader::text(body.sized(false)?, name).map(String::from)
}

pub(super) fn write(frame: &Frame, dst: &mut BytesMut) -> Result<(), FrameError> {
    match frame {
        Frame::Header(_) | Frame::Heartbeat => {}
        Frame::Start(start) => {
            begin(dst, START).put_slice(&start.version);
            start.properties.write(dst)?;
            let names: Vec<_> = start.mechanisms.iter().collect();
            writer::sized(dst, true, names.join(" ").as_bytes());
            writer::sized(dst, true, start.locales.as_bytes());
        }
        Frame::StartOk(start_ok, response) => {
            start_ok.properties.write(begin(dst, START_OK))?;
            write_short(dst, &start_ok.mechanism)?;
            write_secret_and_text(dst, response, &start_ok.locale)?;
        }
        Frame::Secure(data) => writer::sized(begin(dst, SECURE), true, data.as_bytes()),
        Frame::SecureOk(data) => writer::sized(begin(dst, SECURE_OK), true, data.as_bytes()),
        Frame::Tune(tune) => write_tune(begin(dst, TUNE), tune),
        Frame::TuneOk(tune) => write_tune(begin(dst, TUNE_OK), tune),
        Frame::Open(virtual_host) => {
            write_short(begin(dst, OPEN), virtual_host)?;
            dst.put_u16(0);
        }
        Frame::OpenOk => begin(dst, OPEN_OK).put_u8(0),
        Frame::Redirect(host) => {
            write_short(begin(dst, REDIRECT), host)?;
            dst.put_u8(0);
        }
        Frame::Close(close) => {
            begin(dst, CLOSE).put_u16(close.code);
            write_short(dst, close.text())?;
            dst.put_slice(&close.failing_method);
        }
        Frame::CloseOk => _ = begin(dst, CLOSE_OK),
        Frame::Blocked(reason) => write_short(begin(dst, BLOCKED), reason)?,
        Frame::Unblocked => _ = begin(dst, UNBLOCKED),
        Frame::UpdateSecret(secret, reason) => {
            write_secret_and_text(begin(dst, UPDATE_SECRET), secret, reason)?;
        }
        Frame::UpdateSecretOk => _ = begin(dst, UPDATE_SECRET_OK),
    }
    Ok(())
}

fn begin(dst: &mut BytesMut, method: u16) -> &mut BytesMut {
    dst.put_u16(CONNECTION);
    dst.put_u16(method);
    dst
}

fn write_tune(dst: &mut BytesMut, tune: &Tune) {
    dst.put_u16(tune.channel_max);
    dst.put_u32(tune.frame_max);
    dst.put_u16(tune.heartbeat);
}

fn write_secret_and_text(
    dst: &mut BytesMut,
    secret: &Secret,
    text: &str,
) -> Result<(), FrameError> {
    // Reserve the space first, since a buffer that grows leaves a copy of the secret behind.
    dst.reserve(5 + secret.as_bytes().len() + text.len());
    writer::sized(dst, true, secret.as_bytes());
    write_short(dst, text)
}
