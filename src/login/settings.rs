//! The settings that both roles and both protocols share.

use std::time::Duration;

use crate::{
    codec::{DEFAULT_MAX_FRAME_SIZE, SaslCodec},
    deadline::Deadline,
    handshake::Tracer,
};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) timeout: Duration,
    /// A deadline that started before the login, such as a dialer's. If set, it replaces `timeout`.
    pub(crate) shared_deadline: Option<Deadline>,
    pub(crate) max_frame_size: usize,
    pub(crate) max_rounds: u32,
    pub(crate) strict: bool,
    pub(crate) tracer: Tracer,
}

impl Settings {
    /// Returns these settings for a handshake that must end by `deadline`.
    pub(crate) fn within(self, deadline: Deadline) -> Self {
        Self { timeout: deadline.limit(), shared_deadline: Some(deadline), ..self }
    }

    /// The deadline of a handshake that begins now.
    pub(crate) fn deadline(&self) -> Deadline {
        self.shared_deadline.unwrap_or_else(|| Deadline::after(self.timeout))
    }

    pub(crate) fn codec(&self) -> SaslCodec {
        SaslCodec::new().max_frame_size(self.max_frame_size).strict(self.strict)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            timeout: DEFAULT_TIMEOUT,
            shared_deadline: None,
            max_frame_size: DEFAULT_MAX_FRAME_SIZE,
            max_rounds: 32,
            strict: false,
            tracer: Tracer(true),
        }
    }
}

/// The setters and getters of a type with a field `settings`.
macro_rules! settings_methods {
    () => {
        /// Sets the deadline for the whole handshake. The default is 30 s.
        ///
        /// RabbitMQ waits 3 s before it refuses a password, so a client that allows less reports
        /// a time-out in place of the refusal. On a server, this is how long a silent client holds
        /// its socket.
        #[must_use]
        pub fn timeout(mut self, timeout: std::time::Duration) -> Self {
            self.settings.timeout = timeout;
            self.settings.shared_deadline = None;
            self
        }

        /// Sets the largest frame to receive. The default is 64 KiB; less than 512 counts as 512,
        /// and in AMQP 0-9-1 less than 4096 as 4096.
        ///
        /// A peer that has not logged in can make us buffer this much.
        #[must_use]
        pub fn max_frame_size(mut self, bytes: usize) -> Self {
            self.settings.max_frame_size = bytes.max(crate::codec::envelope::MIN_MAX_FRAME_SIZE);
            self
        }

        /// Sets how many challenges one login may take. The default is 32; the built-in
        /// mechanisms need at most four.
        #[must_use]
        pub fn max_rounds(mut self, rounds: u32) -> Self {
            self.settings.max_rounds = rounds;
            self
        }

        /// Limits frames in both directions to the standard's size: 512 bytes, or 4096 in AMQP
        /// 0-9-1. Off by default, because most tokens and all Kerberos tickets are larger.
        #[must_use]
        pub fn strict(mut self, strict: bool) -> Self {
            self.settings.strict = strict;
            self
        }

        /// Sets whether each frame gives a `tracing` event, at the level TRACE and with its
        /// secrets redacted. On by default; it costs nothing unless a subscriber listens.
        #[must_use]
        pub fn trace_frames(mut self, trace: bool) -> Self {
            self.settings.tracer = crate::handshake::Tracer(trace);
            self
        }

        /// The value of [`timeout`](Self::timeout).
        pub fn get_timeout(&self) -> std::time::Duration {
            self.settings.timeout
        }

        /// The value of [`max_frame_size`](Self::max_frame_size).
        pub fn get_max_frame_size(&self) -> usize {
            self.settings.max_frame_size
        }

        /// The value of [`max_rounds`](Self::max_rounds).
        pub fn get_max_rounds(&self) -> u32 {
            self.settings.max_rounds
        }

        /// The value of [`strict`](Self::strict).
        pub fn get_strict(&self) -> bool {
            self.settings.strict
        }

        /// The value of [`trace_frames`](Self::trace_frames).
        pub fn get_trace_frames(&self) -> bool {
            self.settings.tracer.0
        }
    };
}

pub(crate) use settings_methods;
