//! A transport whose two directions can each stall, end or fail.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Waker},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// One direction.
#[derive(Clone, Default)]
pub struct Lane(Arc<Mutex<State>>);

#[derive(Default)]
pub struct State {
    pub bytes: VecDeque<u8>,
    pub capacity: usize,
    /// Nothing can be read, and nothing flushed.
    pub stalled: bool,
    pub write_error: Option<ErrorKind>,
    /// What the reader gets after the bytes.
    pub end: Option<Result<(), ErrorKind>>,
    /// All that was ever written, and how much of it was flushed.
    pub written: Vec<u8>,
    pub flushed: usize,
    reader: Option<Waker>,
    writer: Option<Waker>,
}

impl Lane {
    pub fn change<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        let mut state = self.0.lock().unwrap();
        for waker in [state.reader.take(), state.writer.take()].into_iter().flatten() {
            waker.wake();
        }
        change(&mut state)
    }

    pub fn feed(&self, bytes: &[u8]) {
        self.change(|state| state.bytes.extend(bytes));
    }

    pub fn half_close(&self) {
        self.change(|state| {
            state.end.get_or_insert(Ok(()));
            state.write_error.get_or_insert(ErrorKind::BrokenPipe);
        });
    }

    /// What is on its way is lost.
    pub fn cut(&self) {
        self.change(|state| {
            state.bytes.clear();
            state.end = Some(Err(ErrorKind::ConnectionReset));
            state.write_error = Some(ErrorKind::ConnectionReset);
        });
    }
}

pub struct Pipe {
    pub incoming: Lane,
    pub outgoing: Lane,
}

pub fn pipe(capacity: usize) -> (Pipe, Pipe) {
    let lane = || Lane(Arc::new(Mutex::new(State { capacity, ..State::default() })));
    let (incoming, outgoing) = (lane(), lane());
    (Pipe { incoming: outgoing.clone(), outgoing: incoming.clone() }, Pipe { incoming, outgoing })
}

impl AsyncRead for Pipe {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let mut state = self.incoming.0.lock().unwrap();
        if state.stalled || (state.bytes.is_empty() && state.end.is_none()) {
            state.reader = Some(cx.waker().clone());
            return Poll::Pending;
        }
        if let Some(end) = state.end.filter(|_| state.bytes.is_empty()) {
            return Poll::Ready(end.map_err(Into::into));
        }
        let len = buf.remaining().min(state.bytes.as_slices().0.len());
        buf.put_slice(&state.bytes.as_slices().0[..len]);
        state.bytes.drain(..len);
        if let Some(writer) = state.writer.take() {
            writer.wake();
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        let mut state = self.outgoing.0.lock().unwrap();
        if let Some(kind) = state.write_error {
            return Poll::Ready(Err(kind.into()));
        }
        let taken = &buf[..buf.len().min(state.capacity.saturating_sub(state.bytes.len()))];
        if taken.is_empty() {
            state.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        state.bytes.extend(taken);
        state.written.extend_from_slice(taken);
        if let Some(reader) = state.reader.take() {
            reader.wake();
        }
        Poll::Ready(Ok(taken.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut state = self.outgoing.0.lock().unwrap();
        if let Some(kind) = state.write_error {
            return Poll::Ready(Err(kind.into()));
        }
        if state.stalled {
            state.writer = Some(cx.waker().clone());
            return Poll::Pending;
        }
        state.flushed = state.written.len();
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.outgoing.half_close();
        Poll::Ready(Ok(()))
    }
}

impl Drop for Pipe {
    fn drop(&mut self) {
        self.outgoing.half_close();
        self.incoming.change(|state| _ = state.write_error.get_or_insert(ErrorKind::BrokenPipe));
    }
}
