//! What comes before a layer: a header to send, and first bytes to classify.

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

/// A step of starting TLS. A failure closes the transport, lest a reset overtake our alert.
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

/// What to do about first bytes that are welcome.
pub(super) enum Action {
    /// Leave them for the next layer.
    Keep,
    /// Take the header.
    Take,
    /// Take the TLS header, and send it back.
    Echo,
}

/// Reads the peer's first bytes. `judge` refuses them by naming the header that it wants.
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
        // A client would take its own header for a yes.
        let echo = matches!(error, Error::WrongHeader { received, .. } if *received == Preamble::Header(self.ours));
        if self.step == Step::ClientHeader && owes_header(error) && !echo {
            output.extend_from_slice(&self.ours.to_bytes());
        }
    }
}

/// Judges the first bytes of `io`. At [`Step::ServerHeader`] we are the client, and send `ours`
/// first; a server sends it to a client that breaks off within its header.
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
