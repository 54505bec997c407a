//! Collects everything that is traced.

use std::{
    io,
    sync::{Arc, Mutex},
};

use tracing::{Dispatch, Level, subscriber::NoSubscriber};

#[derive(Clone, Default)]
pub struct Trace(Arc<Mutex<Vec<u8>>>);

impl Trace {
    /// Returns the trace, and the subscriber that feeds it.
    pub fn new() -> (Self, Dispatch) {
        // With only one dispatcher, tracing would cache the lack of interest of other tests' threads.
        std::mem::forget(Dispatch::new(NoSubscriber::new()));
        let trace = Self::default();
        let writer = trace.clone();
        let subscriber = tracing_subscriber::fmt().with_max_level(Level::TRACE);
        (trace, subscriber.with_writer(move || writer.clone()).into())
    }

    /// What has been traced since the last call.
    pub fn take(&self) -> String {
        String::from_utf8(std::mem::take(&mut self.0.lock().unwrap())).unwrap()
    }
}

impl io::Write for Trace {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
