//! Plays the broker's part in lapin's handshake.

use lapin::uri::AMQPUri;
use tokio::io::DuplexStream;

use super::{open::Opened, stream::LapinStream};
use crate::{
    Error, SaslStream, Step,
    amqp091::{Codec, FieldTable, Frame, Frames, fake_broker},
    dial::url::Host,
    stream::Replay,
};

/// What lapin goes on with, once the stand-in is done.
pub(super) type HandedOverStream = SaslStream<LapinStream>;

/// lapin's password. If it sends another, it was given a provider.
const PLACEHOLDER_PASSWORD: &str = "amqp-sasl";

/// It sets no limit, so lapin takes those of our tune. The names are only for lapin's `status`.
pub(super) fn uri(first: &Host) -> AMQPUri {
    let mut uri = AMQPUri::default();
    uri.vhost = first.virtual_host.clone().filter(|name| name.len() <= 255).unwrap_or(uri.vhost);
    uri.authority.userinfo.username = first.user.chars().take(255).collect();
    uri.authority.userinfo.password = PLACEHOLDER_PASSWORD.into();
    uri
}

pub(super) fn broke_off() -> Error {
    Error::HungUp { step: Step::Open, mid_frame: false, hint: None }
}

pub(super) struct HandshakeReplay(Frames<DuplexStream>);

pub(super) struct Greeting {
    pub(super) properties: FieldTable,
    pub(super) has_provider: bool,
}

impl HandshakeReplay {
    pub(super) fn new(pipe: DuplexStream) -> Self {
        Self(Frames::new(pipe, Step::Choice))
    }

    /// As far as lapin's `start-ok`.
    pub(super) async fn greet(&mut self) -> Result<Greeting, Error> {
        let (start_ok, response) =
            fake_broker::greet(&mut self.0, FieldTable::new(), "en_US").await?;
        Ok(Greeting {
            properties: start_ok.properties().clone(),
            has_provider: !response.as_bytes().ends_with(PLACEHOLDER_PASSWORD.as_bytes()),
        })
    }

    /// The rest of the handshake.
    pub(super) async fn finish(self, opened: Opened) -> Result<HandedOverStream, Error> {
        let (Self(mut lapin), Opened { io, negotiated, tune, lease, renews }) = (self, opened);
        lapin.send(&[Frame::Tune(tune)]).await?;
        while !matches!(lapin.next().await?, Frame::Open(_)) {}
        // `open-ok` comes by the broker's stream, so that lapin writes nothing more to the pipe.
        let stream = LapinStream::new(io, lease.filter(|_| renews));
        Ok(SaslStream::new(
            Replay { io: stream, unread: Codec::encode_one(&Frame::OpenOk)? },
            negotiated,
        ))
    }
}
