//! A connection of the lapin crate, on the dialer's own search.
//!
//! lapin dies of any error in a handshake, and knows one virtual host. So it never meets a broker
//! that is not open already: `open` does the whole handshake, and `replay` then plays it back.

use lapin::{Connection, ConnectionProperties};

use self::{handshake::Handshake, open::open};
use super::{Dialer, retry::RetryPolicy};

mod handshake;
mod open;
mod reactor;
mod reconnect;
mod recovery;
mod renew;
mod replay;
mod stream;

impl Dialer {
    /// Connects, logs in by AMQP 0-9-1, opens the address's virtual host with its limits, and gives
    /// the connection to lapin.
    ///
    /// ```no_run
    /// # async fn f(dialer: amqp_sasl::dial::Dialer) -> lapin::Result<()> {
    /// let channel = dialer.open_lapin(Default::default()).await?.create_channel().await?;
    /// # Ok(()) }
    /// ```
    ///
    /// A [source's](Self::secret_source) secret that expires is renewed by `update-secret` from half
    /// of its life on, if the mechanism [allows that](crate::mechanism::Properties::with_renewable).
    /// SCRAM does not, since it keeps the secret from the broker.
    ///
    /// To stay connected, use [`Reconnector::run_lapin`](super::Reconnector::run_lapin). lapin's own
    /// `enable_auto_recover` works too, but it can hang, and it cannot be stopped during an outage.
    /// Each recovery has the dialer's [retries](Self::retries), and then those of lapin's back-off,
    /// whatever the error. When they are used up, lapin's `Event::Error` and its consumers get an
    /// `AuthProviderError` with the reason, and its `wait_for_recovery` never returns.
    ///
    /// Only the dialer's credentials log in. lapin's `with_auth_provider` is an error if there are
    /// none, and otherwise serves only for lapin's own renewals. lapin still asks it at each
    /// recovery, and ends the connection if it fails.
    ///
    /// # Errors
    ///
    /// A broker's refusal of the virtual host is a `ProtocolError`. Anything else is an `IOError`,
    /// in which `get_ref` and `downcast_ref` find this crate's [`Error`](crate::Error).
    pub async fn open_lapin(&self, properties: ConnectionProperties) -> lapin::Result<Connection> {
        let handshake = Handshake::begin(self, properties).await?;
        let properties = &handshake.properties;
        let opened =
            self.retry(RetryPolicy::of(self), |attempt| open(attempt, properties, None)).await?;
        handshake.finish(opened).await
    }
}
