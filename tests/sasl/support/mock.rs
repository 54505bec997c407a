//! A scripted transport that records what is done to it.

use std::{
    collections::VecDeque,
    io,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard},
    task::{Context, Poll, ready},
};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// Holds writes until they are flushed, and panics on a read that would wait with bytes held.
pub struct Mock {
    reads: VecDeque<Vec<u8>>,
    /// After the script, stay silent in place of ending the stream.
    pub silent: bool,
    pub max_write: usize,
    /// The read, write or flush of this number fails, and so does each one after it.
    pub fail_at: Option<(usize, io::ErrorKind)>,
    /// Every other call is not ready.
    pub hesitant: bool,
    hesitated: bool,
    log: Log,
}

#[derive(Clone, Default)]
pub struct Log(Arc<Mutex<Record>>);

#[derive(Default)]
pub struct Record {
    held: Vec<u8>,
    /// What each flush let out.
    pub flights: Vec<Vec<u8>>,
    pub calls: usize,
    pub unread: usize,
    pub shut_down: bool,
    pub dropped: bool,
}

impl Log {
    pub fn get(&self) -> MutexGuard<'_, Record> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }

    pub fn sent(&self) -> Vec<u8> {
        self.get().flights.concat()
    }
}

impl Mock {
    /// Each of `reads` is what one read returns, at most.
    pub fn new(reads: impl IntoIterator<Item = impl AsRef<[u8]>>) -> (Self, Log) {
        let reads = reads
            .into_iter()
            .map(|read| read.as_ref().to_vec())
            .filter(|read| !read.is_empty())
            .collect();
        let log = Log::default();
        let (silent, hesitant, hesitated) = (false, false, false);
        (
            Self {
                reads,
                silent,
                max_write: usize::MAX,
                fail_at: None,
                hesitant,
                hesitated,
                log: log.clone(),
            },
            log,
        )
    }

    pub fn then_silent(reads: impl IntoIterator<Item = impl AsRef<[u8]>>) -> (Self, Log) {
        let (mut mock, log) = Self::new(reads);
        mock.silent = true;
        (mock, log)
    }

    fn call(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.hesitated = self.hesitant && !self.hesitated;
        if self.hesitated {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let mut record = self.log.get();
        record.calls += 1;
        match self.fail_at {
            Some((call, kind)) if record.calls > call => Poll::Ready(Err(kind.into())),
            _ => Poll::Ready(Ok(())),
        }
    }
}

impl AsyncRead for Mock {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.call(cx))?;
        assert!(self.log.get().held.is_empty(), "read before flushing");
        match self.reads.pop_front() {
            Some(mut read) => {
                let rest = read.split_off(read.len().min(buf.remaining()));
                buf.put_slice(&read);
                if !rest.is_empty() {
                    self.reads.push_front(rest);
                }
            }
            None if self.silent => return Poll::Pending,
            None => {}
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Mock {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.call(cx))?;
        let (n, mut record) = (buf.len().min(self.max_write), self.log.get());
        assert!(!record.shut_down, "wrote after shutting down");
        record.held.extend_from_slice(&buf[..n]);
        Poll::Ready(Ok(n))
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.call(cx))?;
        let mut record = self.log.get();
        let flight = std::mem::take(&mut record.held);
        record.flights.extend((!flight.is_empty()).then_some(flight));
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.log.get().shut_down = true;
        Poll::Ready(Ok(()))
    }
}

impl Drop for Mock {
    fn drop(&mut self) {
        let mut record = self.log.get();
        (record.dropped, record.unread) = (true, self.reads.iter().map(Vec::len).sum());
    }
}
