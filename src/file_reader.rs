//! Reading files that may stall, as a pipe or a network mount can.

use std::{io, thread};

use tokio::sync::{
    Mutex,
    oneshot::{self, error::TryRecvError},
};

/// Runs one read at a time, on a thread of its own. One that stalls so holds one thread however
/// often it is retried, and none of the runtime's, which name look-ups and a shutdown wait for.
pub(crate) struct FileReader<T>(Mutex<Option<oneshot::Receiver<T>>>);

impl<T: Send + 'static> FileReader<T> {
    /// The result of `read`, or of an earlier one that was given up and is still running.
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
