/// What a listener is doing, and what it has done since it began to listen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// The clients that are logging in and are not being checked: we wait for them, or they for
    /// their turn.
    pub waiting: usize,
    /// The clients whose check is running.
    pub checking: usize,
    /// The clients that have logged in, and have not been taken yet.
    pub untaken: usize,
    /// The logins so far.
    pub admitted: u64,
    /// The failed attempts so far: one for each call of [`on_failure`](super::Listener::on_failure).
    pub failed: u64,
    /// Of those, the ones whose credentials were refused, or that were
    /// [not allowed](crate::Error::NotAllowed).
    pub refused: u64,
    /// Of those, the ones that were dropped to make room.
    pub dropped: u64,
    /// The checks so far that had to wait, because their source had been refused.
    pub throttled: u64,
}
