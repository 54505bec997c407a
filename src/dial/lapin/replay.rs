//! Replays the dialer's handshake to lapin, which believes that it is talking to the broker.

use lapin::uri::AMQPUri;
use tokio::io::DuplexStream;

use super::{open::Opened, stream::LapinStream};
use crate::{
    Error, SaslStream, Step,
    amqp091::{CLIENT_CRATE_OFFER, Codec, FieldTable, Frame, Frames, Start},
    codec::{ProtocolHeader, SaslMechanisms},
    dial::url::Host,
    stream::Replay,
};

/// The stream that lapin uses after the replay.
pub(super) type HandedOverStream = SaslStream<LapinStream>;

/// The password that lapin is given. If lapin sends another, the user has set an auth provider.
const PLACEHOLDER_PASSWORD: &str = "amqp-sasl";

/// Returns the URI that lapin is given. It has no limits, so lapin adopts those in our `tune`. The
/// user and the virtual host only show in lapin's `status`.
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

    /// Runs the handshake up to lapin's `start-ok`.
    pub(super) async fn greet(&mut self) -> Result<Greeting, Error> {
        let Self(lapin) = self;
        lapin.next().await?;
        let offer = SaslMechanisms::new(CLIENT_CRATE_OFFER);
        lapin.send(&[Frame::Start(Start::new(FieldTable::new(), offer, "en_US"))]).await?;
        match lapin.next().await? {
            Frame::StartOk(start_ok, response) => Ok(Greeting {
                properties: start_ok.properties().clone(),
                has_provider: !response.as_bytes().ends_with(PLACEHOLDER_PASSWORD.as_bytes()),
            }),
            other => Err(lapin.unexpected(&other)),
        }
    }

    /// Runs the rest of the handshake, and returns the broker's stream for lapin to go on with.
    pub(super) async fn finish(self, opened: Opened) -> Result<HandedOverStream, Error> {
        let (Self(mut lapin), Opened { io, negotiated, tune, lease, renews }) = (self, opened);
        lapin.send(&[Frame::Tune(tune)]).await?;
        while !matches!(lapin.next().await?, Frame::Open(_)) {}
        // Put `open-ok` in front of the broker's stream, and not into the pipe. lapin then switches
        // to that stream before it writes again.
        let stream = LapinStream::new(io, lease.filter(|_| renews));
        Ok(SaslStream::new(
            Replay { io: stream, unread: Codec::encode_one(&Frame::OpenOk)? },
            negotiated,
        ))
    }

    /// Makes lapin end its connection, with an error that lapin does not retry.
    ///
    /// `reason` is sent as a challenge, because lapin's own providers then fail with an
    /// `AuthProviderError` that quotes it. If a user's provider answers the challenge, a protocol
    /// header ends the connection instead.
    pub(super) async fn fail(mut self, reason: String) -> Result<HandedOverStream, Error> {
        for frame in [Frame::Secure(reason.into()), Frame::Header(ProtocolHeader::AMQP_091)] {
            self.0.send(&[frame]).await?;
            // Keep the pipe open until lapin has acted, or lapin would see only a broken stream.
            self.0.next().await?;
        }
        Err(broke_off())
    }
}
