//! The handshakes of AMQP 0-9-1, for each role. They do no I/O and use no clock.

use bytes::BytesMut;

use super::{Codec, FieldTable, Frame};
use crate::{
    Error, Step,
    codec::ProtocolHeader,
    handshake::{Tracer, unreadable},
    login::settings::Settings,
};

mod client;
mod server;

pub(super) use client::Client;
pub(super) use server::Server;

/// Unless both sides declare this capability, a server refuses a login by hanging up.
const FAILURE_CLOSE: &str = "authentication_failure_close";
pub(super) const DEFAULT_LOCALE: &str = "en_US";

/// Returns the properties that a client or a server sends by default.
pub(super) fn default_properties() -> FieldTable {
    FieldTable::new()
        .with("product", env!("CARGO_PKG_NAME"))
        .with("version", env!("CARGO_PKG_VERSION"))
        .with("platform", std::env::consts::OS)
        .with("information", env!("CARGO_PKG_DESCRIPTION"))
        .with("capabilities", FieldTable::new().with(FAILURE_CLOSE, true))
}

/// Wraps the codec, to trace each frame and to convert its errors into `Error`.
struct MethodFrames {
    codec: Codec,
    tracer: Tracer,
}

impl MethodFrames {
    fn new(settings: &Settings) -> Self {
        Self {
            codec: Codec::new().max_frame_size(settings.max_frame_size).strict(settings.strict),
            tracer: settings.tracer,
        }
    }

    /// Reads the next frame. `connection.tune` is returned but stays in `input`, because the next
    /// layer must read it too.
    fn read(&mut self, input: &mut BytesMut, step: Step) -> Result<Option<Frame>, Error> {
        let frame = self.codec.read(input, |frame| matches!(frame, Frame::Tune(_)));
        let frame = frame.map_err(|error| unreadable(error, step, ProtocolHeader::AMQP_091))?;
        Ok(frame.inspect(|frame| self.tracer.received(frame)))
    }

    fn write(&self, frame: Frame, output: &mut BytesMut) -> Result<(), Error> {
        self.codec.write(&frame, output).map_err(Error::Unsendable)?;
        self.tracer.sent(&frame);
        Ok(())
    }
}
