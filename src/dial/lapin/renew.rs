//! Passes frames between lapin and the broker, with an `update-secret` of ours among them.
//!
//! lapin's own renewal cannot await a source, and its connection cannot be shared with a task.

use std::{
    io,
    pin::pin,
    sync::{Mutex, MutexGuard, PoisonError},
};

use bytes::BytesMut;
use futures::future::{Either, select};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio_util::codec::Encoder;

use crate::{
    Secret,
    amqp091::{Codec, Frame},
    mechanism::Lease,
};

const BUFFER: usize = 64 * 1024;
/// A frame's type, channel and size, and a method's class and number.
const HEAD: usize = 11;
const UPDATE_SECRET_OK: &[u8] = b"\x01\0\0\0\0\0\x04\0\x0a\0\x47\xce";

/// The secrets that we have sent and that are not yet answered, oldest first.
#[derive(Default)]
struct Unanswered(Mutex<Vec<Lease>>);

impl Unanswered {
    fn lock(&self) -> MutexGuard<'_, Vec<Lease>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Returns when the broker has hung up, and lapin has been given all that it sent.
pub(super) async fn pass_and_renew(
    lapin: impl AsyncRead + AsyncWrite,
    broker: impl AsyncRead + AsyncWrite,
    lease: Lease,
) -> io::Result<()> {
    let ((from_lapin, to_lapin), (from_broker, to_broker)) = (split(lapin), split(broker));
    let unanswered = Unanswered::default();
    let up = pin!(upstream(from_lapin, to_broker, lease, &unanswered));
    let down = pin!(downstream(from_broker, to_lapin, &unanswered));
    match select(up, down).await {
        // Whatever keeps us from writing, the broker's last words are still to be read.
        Either::Left((written, down)) => down.await.and(written),
        Either::Right((read, _)) => read,
    }
}

async fn upstream(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    lease: Lease,
    unanswered: &Unanswered,
) -> io::Result<()> {
    let successor = async |lease: Lease| lease.successor().await;
    let (mut renewal, mut buffer) = (Box::pin(successor(lease)), BytesMut::new());
    loop {
        buffer.reserve(BUFFER);
        // Only whole frames are passed on, so ours can go at any time.
        let due = match select(renewal.as_mut(), pin!(from.read_buf(&mut buffer))).await {
            Either::Left((lease, _)) => Some(lease),
            Either::Right((Ok(0), _)) => return to.shutdown().await,
            Either::Right((read, _)) => read.map(|_| None)?,
        };
        if let Some(lease) = due {
            unanswered.lock().push(lease.clone());
            to.write_all(update_secret(lease.secret())?.as_bytes()).await?;
            renewal = Box::pin(successor(lease));
        }
        let mut whole = 0;
        while let Some(size) = frame_size(&buffer[whole..]).filter(|n| whole + n <= buffer.len()) {
            whole += size;
        }
        to.write_all(&buffer.split_to(whole)).await?;
        to.flush().await?;
    }
}

async fn downstream(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    unanswered: &Unanswered,
) -> io::Result<()> {
    let mut buffer = BytesMut::new();
    // How far it is to the next frame. A large one is passed on as it comes, and never held.
    let mut next = 0_usize;
    loop {
        buffer.reserve(BUFFER);
        if from.read_buf(&mut buffer).await? == 0 {
            return Ok(());
        }
        while let Some(rest) = buffer.get(next..)
            && let Some(size) = frame_size(rest)
            && rest.len() >= size.min(HEAD + 2)
        {
            if take_answer(rest, unanswered) {
                buffer.copy_within(next + size.., next);
                buffer.truncate(buffer.len() - size);
            } else {
                next = next.saturating_add(size);
            }
        }
        let known = next.min(buffer.len());
        to.write_all(&buffer.split_to(known)).await?;
        next -= known;
    }
}

/// Looks for the verdict on a renewal of ours, and says whether lapin must not see the frame.
fn take_answer(frame: &[u8], unanswered: &Unanswered) -> bool {
    let [1, 0, 0, _, _, _, _, 0, 10, ref method @ ..] = *frame else { return false };
    let mut unanswered = unanswered.lock();
    if unanswered.is_empty() {
        return false;
    }
    if frame.starts_with(UPDATE_SECRET_OK) {
        let lease = unanswered.remove(0);
        tracing::info!(expiry = ?lease.expiry(), "renewed the secret");
        return true;
    }
    // `connection.close`, with 403 or 530.
    if let [0, 50, 0x01, 0x93, ..] | [0, 50, 0x02, 0x12, ..] = method {
        tracing::warn!("the broker refused the renewed secret");
        unanswered.remove(0).refuse();
    }
    false
}

fn frame_size(bytes: &[u8]) -> Option<usize> {
    let [_, _, _, a, b, c, d, ..] = *bytes else { return None };
    Some((u32::from_be_bytes([a, b, c, d]) as usize).saturating_add(8))
}

fn update_secret(secret: &Secret) -> io::Result<Secret> {
    let (frame, mut bytes) =
        (Frame::UpdateSecret(secret.clone(), "renewal".into()), BytesMut::new());
    Codec::new().encode(frame, &mut bytes).map_err(io::Error::other)?;
    Ok(Secret::from_buffer(bytes))
}
