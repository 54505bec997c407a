//! Runs blocking work on Tokio's blocking pool, and limits how much of it peers can queue.

use std::sync::Arc;

use tokio::sync::Semaphore;

use crate::mechanism::{MechanismError, MechanismErrorKind};

/// How many jobs may wait for a thread. Further jobs fail with `BUSY`.
const MAX_WAITING: usize = 1024;

const BUSY: MechanismError = MechanismError::fixed(
    MechanismErrorKind::Transient,
    "too many logins are waiting to be checked",
);

#[derive(Debug)]
pub(super) struct Workers {
    admitted: Semaphore,
    running: Arc<Semaphore>,
}

impl Workers {
    pub(super) fn new(threads: usize) -> Self {
        Self {
            admitted: Semaphore::new(threads + MAX_WAITING),
            running: Arc::new(Semaphore::new(threads)),
        }
    }

    /// Fails as `run` would if the queue is full.
    #[cfg(feature = "scram")]
    pub(super) fn ensure_room(&self) -> Result<(), MechanismError> {
        self.admitted.try_acquire().map(drop).map_err(|_| BUSY)
    }

    /// Runs `job` once a thread is free. The job waits on our semaphore and not in Tokio's blocking
    /// queue, so dropping the login cancels a job that has not started.
    pub(super) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, MechanismError> {
        let _admitted = self.admitted.try_acquire().map_err(|_| BUSY)?;
        let running = self.running.clone().acquire_owned().await.map_err(|_| BUSY)?;
        let job = tokio::task::spawn_blocking(move || {
            let _running = running;
            job()
        });
        job.await.map_err(|_| LOST)
    }
}

pub(super) const LOST: MechanismError =
    MechanismError::fixed(MechanismErrorKind::System, "a blocking task panicked or was cancelled");

#[cfg(test)]
mod tests {
    use std::sync::{
        atomic::{AtomicUsize, Ordering::SeqCst},
        mpsc,
    };

    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn the_queue_is_bounded_and_abandoned_jobs_never_run() {
        static RAN: AtomicUsize = AtomicUsize::new(0);
        let workers = Workers::new(1);
        let (release, gate) = mpsc::channel();
        let mut first = workers.run(move || gate.recv().unwrap()).boxed();
        assert!((&mut first).now_or_never().is_none());

        let mut waiting: Vec<_> = (0..MAX_WAITING)
            .map(|_| tokio::task::unconstrained(workers.run(|| RAN.fetch_add(1, SeqCst))).boxed())
            .collect();
        assert!(waiting.iter_mut().all(|job| job.now_or_never().is_none()));
        assert_eq!(workers.run(|| ()).await.unwrap_err().kind(), MechanismErrorKind::Transient);

        drop(waiting);
        release.send(()).unwrap();
        first.await.unwrap();
        assert_eq!(workers.run(|| RAN.load(SeqCst)).await.unwrap(), 0);
    }
}
