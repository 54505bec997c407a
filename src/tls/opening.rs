//! Exchanges and classifies the first bytes of a connection, before TLS or SASL begins.

use std::io;

use bytes::{Buf, BytesMut};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::timeout,
};

use crate::{
    Error, Step,
    codec::{Preamble, ProtocolHeader},
    deadline::Deadline,
    handshake::{Handshake, owes_header},
    login::driver::{Driver, LINGER, shut_down},
    login::settings::Settings,
    stream::Replay,
};

/// Runs one step of starting TLS. After a failure it shuts the transport down cleanly, so that a
/// TCP reset does not overtake our alert.
pub(super) async fn tls_step<S, T: AsyncRead + AsyncWrite + Unpin>(
    deadline: Deadline,
    work: impl Future<Output = Result<S, (io::Error, T)>>,
) -> Result<S, Error> {
    let (cause, mut io) = match deadline.bound(Box::pin(work)).await {
        Ok(Ok(stream)) => return Ok(stream),
        Ok(Err(failure)) => failure,
        Err(_) => return Err(Error::timeout(Step::Tls, deadline)),
    };
    let _ = timeout(LINGER, shut_down(&mut io)).await;
    Err(Error::transport(Step::Tls, false, cause))
}

/// What to do with the peer's first bytes, once they are accepted.
pub(super) enum Action {
    /// Leave the bytes for the next layer.
    Keep,
    /// Consume the protocol header.
    Take,
    /// Consume the TLS header, and send it back.
    Echo,
}

/// Reads the peer's first bytes, and passes them to `classify`. To refuse them, `classify` returns
/// the header that it expected.
struct Opening<F> {
    step: Step,
    ours: ProtocolHeader,
    classify: F,
}

impl<R, F: Fn(&Preamble) -> Result<(Action, R), ProtocolHeader>> Handshake for Opening<F> {
    type Event = R;

    fn advance(&mut self, input: &mut BytesMut, output: &mut BytesMut) -> Result<Option<R>, Error> {
        let Some(received) = Preamble::of(input) else { return Ok(None) };
        let (action, found) = (self.classify)(&received).map_err(|expected| {
            self.ours = expected;
            Error::wrong_header(self.step, expected, received)
        })?;
        if !matches!(action, Action::Keep) {
            input.advance(ProtocolHeader::LEN);
        }
        if matches!(action, Action::Echo) {
            output.extend_from_slice(&ProtocolHeader::TLS.to_bytes());
        }
        Ok(Some(found))
    }

    fn step(&self) -> Step {
        self.step
    }

    fn abort(&mut self, error: &Error, output: &mut BytesMut) {
        output.clear();
        // Do not refuse a client with the same header that it sent, because that would mean
        // acceptance.
        let echo = matches!(error, Error::WrongHeader { received, .. } if *received == Preamble::Header(self.ours));
        if self.step == Step::ClientHeader && owes_header(error) && !echo {
            output.extend_from_slice(&self.ours.to_bytes());
        }
    }
}

/// Reads the first bytes of `io`, and returns what `classify` makes of them.
///
/// At [`Step::ServerHeader`] we are the client, and send `ours` first. As a server, we send `ours`
/// only to a client that hangs up in the middle of its header.
pub(super) async fn open<T: AsyncRead + AsyncWrite + Unpin, R>(
    io: T,
    step: Step,
    ours: ProtocolHeader,
    deadline: Deadline,
    classify: impl Fn(&Preamble) -> Result<(Action, R), ProtocolHeader>,
) -> Result<(Replay<T>, R), Error> {
    let settings = Settings::default().within(deadline);
    let mut driver = Driver::new(io, Opening { step, ours, classify }, &settings);
    if step == Step::ServerHeader {
        driver.queue(|_, output| output.extend_from_slice(&ours.to_bytes()));
    }
    let work = async {
        let found = driver.next().await?;
        driver.flush().await?;
        Ok(found)
    };
    let result = deadline.bound(work).await;
    let found = driver.close_on_error(result).await?;
    Ok((driver.finish().0, found))
}
