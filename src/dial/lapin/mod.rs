//! Opens connections of the lapin crate through the dialer.
//!
//! lapin cannot retry a failed handshake, or try another host with another virtual host. So the
//! dialer does the whole handshake with the broker (`open`), and then replays it to lapin
//! (`replay`).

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
    /// A secret from a [secret source](Self::secret_source) is renewed by `update-secret` once half
    /// of its lifetime has passed, if the mechanism
    /// [allows that](crate::mechanism::Properties::with_renewable). SCRAM does not allow it,
    /// because `update-secret` would reveal the password to the broker.
    ///
    /// To stay connected, use [`Reconnector::run_lapin`](super::Reconnector::run_lapin). lapin's
    /// own `enable_auto_recover` works too, but it can hang, and a connection that has channels
    /// cannot be stopped during an outage. A recovery retries after any error, first by the
    /// dialer's [retries](Self::retries) and then by lapin's back-off. When the retries are used
    /// up, lapin's `Event::Error` and its consumers get an `AuthProviderError` with the reason, and
    /// its `wait_for_recovery` never returns. lapin 4.13 sometimes reports another error instead,
    /// and may then leave the consumers waiting. The reason is always logged.
    ///
    /// The login always uses the dialer's credentials. A provider from lapin's `with_auth_provider`
    /// is used only for lapin's own renewals, and is an error if the dialer has no credentials.
    /// lapin still calls the provider at each recovery, and ends the connection if that call fails.
    /// With lapin 4.13, a recovery that gives up passes its reason to the provider's
    /// `continue_auth`.
    ///
    /// # Errors
    ///
    /// If the broker refuses the virtual host, the error is a `ProtocolError`. Any other failure is
    /// an `IOError` that wraps this crate's [`Error`](crate::Error), which `get_ref` and
    /// `downcast_ref` return.
    pub async fn open_lapin(&self, properties: ConnectionProperties) -> lapin::Result<Connection> {
        let handshake = Handshake::begin(self, properties).await?;
        let properties = &handshake.properties;
        let opened =
            self.retry(RetryPolicy::of(self), |attempt| open(attempt, properties, None)).await?;
        handshake.finish(opened).await
    }
}
