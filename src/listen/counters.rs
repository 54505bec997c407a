/// What a listener is doing, and what it has done since it began to listen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// The clients that are logging in and are not being checked. This includes the queued and
    /// the throttled clients.
    pub waiting: usize,
    /// The clients whose check is running.
    pub checking: usize,
    /// The clients that have logged in, and have not been taken yet.
    pub untaken: usize,
    /// The logins so far.
    pub admitted: u64,
    /// The failed attempts so far: one for each call of [`on_failure`](super::Listener::on_failure).
    pub failed: u64,
    /// The failed attempts whose credentials were refused, or that were
    /// [not allowed](crate::Error::NotAllowed).
    pub refused: u64,
    /// The failed attempts that were evicted to make room for another client.
    pub dropped: u64,
    /// The checks so far that had to wait, because their address was throttled.
    pub throttled: u64,
}
