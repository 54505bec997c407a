//! The dialer's public calls. Each tries the hosts in the same way, and they differ only in what
//! they do once the transport is open.

use tokio::net::TcpStream;

use super::{
    Dialer, Url,
    pipelining::pipelined_if_known,
    retry::RetryPolicy,
    steps::{self, Purpose},
};
#[cfg(feature = "amqp091")]
use crate::amqp091::{Connector, FieldTable, Start};
use crate::{Error, SaslConnector, SaslStream, codec::SaslMechanisms, tls::Transport};

impl Dialer {
    /// Connects and logs in by AMQP 1.0.
    ///
    /// # Errors
    ///
    /// If any step fails. The error names the step. With several hosts the error is
    /// [`Error::EveryHostFailed`], unless a host refused our credentials.
    pub async fn connect(&self) -> Result<SaslStream<Transport<TcpStream>>, Error> {
        self.retry(RetryPolicy::of(self), |attempt| pipelined_if_known(attempt, steps::connect))
            .await
    }

    /// Like [`connect`](Self::connect), but logs in by AMQP 0-9-1.
    #[cfg(feature = "amqp091")]
    pub async fn connect_091(&self) -> Result<(SaslStream<Transport<TcpStream>>, Start), Error> {
        self.retry(RetryPolicy::of(self), async |attempt| {
            let (stream, start, _) = steps::log_in_091(&attempt, FieldTable::new()).await?;
            Ok((stream, start))
        })
        .await
    }

    /// Asks which mechanisms the broker offers in AMQP 1.0, with no login and no credentials.
    pub async fn offer(&self) -> Result<SaslMechanisms, Error> {
        self.retry(RetryPolicy::without_secret(self), async |attempt| {
            let (transport, connector) =
                steps::open_transport(&attempt, Purpose::ReadOffer).await?;
            connector.offer(transport).await
        })
        .await
    }

    /// Like [`offer`](Self::offer), but asks by AMQP 0-9-1.
    #[cfg(feature = "amqp091")]
    pub async fn offer_091(&self) -> Result<Start, Error> {
        self.retry(RetryPolicy::without_secret(self), async |attempt| {
            let (transport, connector) =
                steps::open_transport(&attempt, Purpose::ReadOffer).await?;
            Connector::new(connector).offer(transport).await
        })
        .await
    }

    /// Opens a transport without logging in, so that you can pipeline the login or use `hand_over`.
    /// It returns the first host that it can connect to, even if that host would not answer a
    /// login.
    ///
    /// Use the returned connector only on this transport. The connector has what is left of the
    /// dialer's deadline, and allows cleartext mechanisms only if this transport is safe for them.
    pub async fn reach(&self) -> Result<(Transport<TcpStream>, SaslConnector), Error> {
        self.retry(RetryPolicy::without_secret(self), async |attempt| {
            steps::open_transport(&attempt, Purpose::LogIn).await
        })
        .await
    }

    /// Returns the address of the host that `stream` is connected to. Your connection crate needs
    /// that host's [hostname](Url::open_hostname), virtual host and limits. If `stream` did not
    /// come from a dialer, this returns the first host.
    pub fn reached(&self, stream: &SaslStream<Transport<TcpStream>>) -> Url {
        match stream.get_ref().context().data::<Url>() {
            Some(url) => url.clone(),
            None => Url::of(self.host_states[0].host.clone()),
        }
    }
}
