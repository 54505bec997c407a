//! Plays the broker's part in lapin's handshake.

use lapin::uri::AMQPUri;
use tokio::io::DuplexStream;

use super::{open::Opened, renew};
use crate::{
    Error, SaslStream, Step,
    amqp091::{FieldTable, Frame, Frames, Start},
    codec::SaslMechanisms,
    dial::steps::Io,
};

/// What lapin goes on with, once the stand-in is done.
pub(super) type Through = SaslStream<Io>;

const OPEN_OK: &[u8] = b"\x01\0\0\0\0\0\x05\0\x0a\0\x29\0\xce";

/// lapin's user and password. If it sends anything else, it was given a provider.
const MARK: &str = "amqp-sasl";

/// It sets no limit, so lapin takes those of our tune.
pub(super) fn uri() -> AMQPUri {
    let mut uri = AMQPUri::default();
    (uri.authority.userinfo.username, uri.authority.userinfo.password) = (MARK.into(), MARK.into());
    uri
}

pub(super) fn broke_off() -> Error {
    Error::HungUp { step: Step::Open, mid_frame: false, hint: None }
}

pub(super) struct StandIn(Frames<DuplexStream>);

pub(super) struct Greeting {
    pub(super) properties: FieldTable,
    pub(super) has_provider: bool,
}

impl StandIn {
    pub(super) fn new(pipe: DuplexStream) -> Self {
        Self(Frames::new(pipe, Step::Choice))
    }

    /// As far as lapin's `start-ok`.
    pub(super) async fn greet(&mut self) -> Result<Greeting, Error> {
        let Self(lapin) = self;
        lapin.next().await?;
        let offer = SaslMechanisms::new(["PLAIN", "AMQPLAIN", "EXTERNAL", "ANONYMOUS"]);
        lapin.send(&[Frame::Start(Start::new(FieldTable::new(), offer, "en_US"))]).await?;
        match lapin.next().await? {
            Frame::StartOk(start_ok, response) => Ok(Greeting {
                properties: start_ok.properties().clone(),
                has_provider: response != format!("\0{MARK}\0{MARK}"),
            }),
            other => Err(lapin.unexpected(&other)),
        }
    }

    /// The rest of the handshake. With a secret to renew, it stays between the two to the end.
    pub(super) async fn present(self, opened: Opened) -> Result<Through, Error> {
        let (Self(mut lapin), Opened { broker, tune, lease }) = (self, opened);
        lapin.send(&[Frame::Tune(tune)]).await?;
        while !matches!(lapin.next().await?, Frame::Open(_)) {}
        // It comes by the stream, so that lapin writes nothing more before it has gone over to that.
        let mut broker = broker.into_inner();
        broker.put_back(OPEN_OK);
        if let Some(lease) = lease {
            let renewing = renew::pass_and_renew(lapin.into_inner(), &mut broker, lease).await;
            renewing.map_err(|cause| Error::transport(Step::Opened, false, cause))?;
        }
        Ok(broker)
    }
}
