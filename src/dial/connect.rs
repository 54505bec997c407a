//! What a dialer can be asked for. Each call searches the hosts with a last step of its own.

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
    /// If any step fails; the error says which. With several hosts it is
    /// [`Error::EveryHostFailed`], unless one of them refused our credentials.
    pub async fn connect(&self) -> Result<SaslStream<Transport<TcpStream>>, Error> {
        self.retry(RetryPolicy::of(self), |attempt| pipelined_if_known(attempt, steps::connect))
            .await
    }

    /// Like [`connect`](Self::connect), by AMQP 0-9-1.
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

    /// Like [`offer`](Self::offer), by AMQP 0-9-1.
    #[cfg(feature = "amqp091")]
    pub async fn offer_091(&self) -> Result<Start, Error> {
        self.retry(RetryPolicy::without_secret(self), async |attempt| {
            let (transport, connector) =
                steps::open_transport(&attempt, Purpose::ReadOffer).await?;
            Connector::new(connector).offer(transport).await
        })
        .await
    }

    /// Does all but the login, for those who pipeline or hand over. It settles on the first host
    /// that it can reach, whether or not that then answers.
    ///
    /// The connector is for this transport alone: it has the rest of the deadline, and knows
    /// whether cleartext is safe here.
    pub async fn reach(&self) -> Result<(Transport<TcpStream>, SaslConnector), Error> {
        self.retry(RetryPolicy::without_secret(self), async |attempt| {
            steps::open_transport(&attempt, Purpose::LogIn).await
        })
        .await
    }

    /// The address of the one host that a stream of this dialer leads to, for the layer above to
    /// take its [hostname](Url::open_hostname), virtual host and limits from. For any other stream
    /// it is the first host.
    pub fn reached(&self, stream: &SaslStream<Transport<TcpStream>>) -> Url {
        match stream.get_ref().context().data::<Url>() {
            Some(url) => url.clone(),
            None => Url::of(self.host_states[0].host.clone()),
        }
    }
}
