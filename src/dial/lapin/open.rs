//! One attempt, from the socket to `connection.open-ok`.

use std::{error::Error as StdError, fmt, io};

use lapin::{
    ErrorKind,
    protocol::{AMQPError, constants::FRAME_MIN_SIZE},
};

use crate::{
    Error, Negotiated, Step,
    amqp091::{Close, FieldTable, Frame, Frames, Start, Tune},
    dial::{Progress, attempt::Attempt, attempt_error::AttemptError, shared_io::SharedIo, steps},
    mechanism::{Lease, MechanismError, MechanismErrorKind},
    text::Escaped,
};

/// lapin allocates 64 times the frame size, and panics or aborts if that allocation fails.
const MAX_FRAME_SIZE: u32 = 1 << 20;

pub(super) struct Opened {
    pub(super) io: SharedIo,
    pub(super) negotiated: Negotiated,
    pub(super) tune: Tune,
    /// The secret that logged in, if it expires.
    pub(super) lease: Option<Lease>,
    /// Whether the next secret may be sent by `update-secret`.
    pub(super) renews: bool,
}

/// Logs in, and opens the virtual host. In a recovery, `earlier` has the limits of the lost
/// connection. The new limits stay within them, because lapin never raises a limit.
pub(super) async fn open(
    attempt: Attempt,
    properties: &FieldTable,
    earlier: Option<Tune>,
) -> Result<Opened, OpenError> {
    let host = &attempt.plan.host;
    let virtual_host = host.virtual_host.as_deref().unwrap_or("/");
    if virtual_host.len() > 255 {
        return Err(Error::invalid("URL", "the virtual host is longer than 255 bytes").into());
    }
    let (stream, start, connector) = steps::log_in_091(&attempt, properties.clone()).await?;
    attempt.report(Progress::LoggedIn);

    let used = connector.candidates().find(|one| *one.name == *stream.negotiated().mechanism());
    let renews =
        used.is_some_and(|used| used.properties.is_renewable()) && has_update_secret(&start);
    let lease = attempt.lease.clone().filter(|_| stream.negotiated().expiry().is_some());
    let mut broker = Frames::new(stream, Step::Open);
    let opening = async {
        let tune = match broker.next().await? {
            Frame::Tune(theirs) => fit_for_lapin(host.tune(theirs), theirs),
            other => return Err(broker.unexpected(&other).into()),
        };
        let tune = earlier.map_or(tune, |earlier| tune.within(earlier));
        broker.send(&[Frame::TuneOk(tune), Frame::Open(virtual_host.into())]).await?;
        match broker.next().await? {
            Frame::OpenOk => Ok(tune),
            Frame::Close(close) => {
                let _ = broker.send(&[Frame::CloseOk]).await;
                Err(OpenError::closed(&close, &attempt))
            }
            Frame::Redirect(target) => Err(not_followed(&target).into()),
            other => Err(broker.unexpected(&other).into()),
        }
    };
    let deadline = attempt.time.for_open();
    let tune =
        deadline.bound(opening).await.map_err(|_| Error::timeout(Step::Open, deadline))??;
    let stream = broker.into_inner();
    let negotiated = stream.negotiated().clone();
    Ok(Opened { io: SharedIo::new(stream), negotiated, tune, lease, renews })
}

/// Whether the broker supports `update-secret`. No capability announces that, so this goes by the
/// product name. Qpid Broker-J hangs up when it gets that frame.
fn has_update_secret(start: &Start) -> bool {
    let product = start.properties().get("product").and_then(|product| product.as_str());
    !product.is_some_and(|product| product.to_ascii_lowercase().contains("qpid"))
}

/// Keeps our frame size within what lapin can handle. lapin sends frames of its own minimum size
/// even if a lower limit was agreed.
fn fit_for_lapin(mut ours: Tune, theirs: Tune) -> Tune {
    ours = ours.within(Tune::new(0, MAX_FRAME_SIZE, 0));
    ours.frame_max = ours.frame_max.max(FRAME_MIN_SIZE);
    if (1..FRAME_MIN_SIZE).contains(&theirs.frame_max) {
        ours.frame_max = theirs.frame_max;
        tracing::warn!(
            ours.frame_max,
            "lapin cannot keep to the broker's frame size, so a larger message will fail"
        );
    }
    ours
}

fn not_followed(target: &str) -> Error {
    let reason = format!(
        "the broker redirects us to {}, and no redirect is followed on AMQP 0-9-1: put that host in the address",
        Escaped(target)
    );
    Error::Io { step: Step::Open, cause: io::Error::new(io::ErrorKind::Unsupported, reason) }
}

pub(super) enum OpenError {
    Ours(Error),
    /// The broker answered our open with a close, or lapin itself failed.
    Lapin {
        is_transient: bool,
        error: lapin::Error,
    },
}

impl OpenError {
    fn closed(close: &Close, attempt: &Attempt) -> Self {
        let secret = attempt.lease.as_ref().map(Lease::secret);
        let secret = secret.or(attempt.plan.host.password.as_ref()).cloned().unwrap_or_default();
        let text = MechanismError::quoting(MechanismErrorKind::Refused, close.text());
        let mut text = text.redact(secret.as_bytes()).to_string();
        while text.len() > 255 {
            text.pop();
        }
        let code = close.code();
        let error = match AMQPError::from_id(code, text.as_str().into()) {
            Some(error) => ErrorKind::ProtocolError(error).into(),
            None => io::Error::other(format!("closed with code {code}: {text}")).into(),
        };
        Self::Lapin { is_transient: close.is_retryable(), error }
    }
}

impl From<Error> for OpenError {
    fn from(error: Error) -> Self {
        Self::Ours(error)
    }
}

impl From<OpenError> for lapin::Error {
    fn from(error: OpenError) -> Self {
        match error {
            OpenError::Ours(error) => io::Error::from(error).into(),
            OpenError::Lapin { error, .. } => error,
        }
    }
}

impl fmt::Display for OpenError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self.as_dyn(), f)
    }
}

impl AttemptError for OpenError {
    fn as_crate_error(&self) -> Option<&Error> {
        let Self::Ours(error) = self else { return None };
        Some(error)
    }

    fn as_crate_error_mut(&mut self) -> Option<&mut Error> {
        let Self::Ours(error) = self else { return None };
        Some(error)
    }

    fn is_retryable(&self) -> bool {
        match self {
            Self::Ours(error) => error.is_retryable(),
            Self::Lapin { is_transient, .. } => *is_transient,
        }
    }

    fn as_dyn(&self) -> &(dyn StdError + Send + Sync + 'static) {
        match self {
            Self::Ours(error) => error,
            Self::Lapin { error, .. } => error,
        }
    }

    fn into_dyn(self) -> Box<dyn StdError + Send + Sync> {
        lapin::Error::from(self).into()
    }
}
