//! Reads files whose reads may hang, such as a pipe or a file on a network mount.

use std::{io, thread};

use tokio::sync::{
    Mutex,
    oneshot::{self, error::TryRecvError},
};

/// Runs one read at a time, on a dedicated thread. A read that hangs therefore blocks only one
/// thread, however often it is retried. Tokio's blocking pool is not used, because DNS look-ups and
/// the runtime's shutdown wait for that pool.
pub(crate) struct FileReader<T>(Mutex<Option<oneshot::Receiver<T>>>);

impl<T: Send + 'static> FileReader<T> {
    /// Runs `read`, and returns its result. If an earlier, abandoned read is still running, waits
    /// for that read's result instead.
    pub(crate) async fn run(&self, read: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
        let mut slot = self.0.lock().await;
        slot.take_if(|earlier| !matches!(earlier.try_recv(), Err(TryRecvError::Empty)));
        let running = match &mut *slot {
            Some(running) => running,
            None => {
                let (done, running) = oneshot::channel();
                thread::Builder::new().name("amqp-sasl-file".into()).spawn(|| done.send(read()))?;
                slot.insert(running)
            }
        };
        let result = running.await;
        *slot = None;
        result.map_err(|_| io::Error::other("reading it panicked"))
    }
}

impl<T> Default for FileReader<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}
