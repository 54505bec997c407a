//! What a dialer can be asked for. Each call searches the hosts with a visit of its own kind.

use tokio::net::TcpStream;

use super::{Dialer, Url, hosts::search, redial, visit::Visit};
#[cfg(feature = "amqp091")]
use crate::amqp091::{Connector, Start};
use crate::{
    Error, Negotiated, SaslConnector, SaslStream, codec::SaslMechanisms, stream::Replay,
    tls::Transport,
};

impl Dialer {
    /// Connects and logs in by AMQP 1.0.
    ///
    /// # Errors
    ///
    /// If any step fails; the error says which. With several hosts it is
    /// [`Error::EveryHostFailed`], unless one of them refused our credentials.
    pub async fn connect(&self) -> Result<SaslStream<Transport<TcpStream>>, Error> {
        let connect = async |mut visit: Visit<'_>| {
            let (transport, connector) = visit.reach().await?;
            visit.log_in(transport, &connector).await
        };
        search(self, |visit| redial::attempt(visit, connect)).await
    }

    /// Like [`connect`](Self::connect), by AMQP 0-9-1.
    #[cfg(feature = "amqp091")]
    pub async fn connect_091(&self) -> Result<(SaslStream<Transport<TcpStream>>, Start), Error> {
        search(self, async |mut visit| {
            let (transport, connector) = visit.reach_091().await?;
            let context = transport.context();
            connector.connect_with(transport, context).await
        })
        .await
    }

    /// Asks which mechanisms the broker offers in AMQP 1.0, with no login and no credentials.
    pub async fn offer(&self) -> Result<SaslMechanisms, Error> {
        search(self, async |mut visit| {
            let (transport, connector) = visit.reach_as_nobody().await?;
            connector.offer(transport).await
        })
        .await
    }

    /// Like [`offer`](Self::offer), by AMQP 0-9-1.
    #[cfg(feature = "amqp091")]
    pub async fn offer_091(&self) -> Result<Start, Error> {
        search(self, async |mut visit| {
            let (transport, connector) = visit.reach_as_nobody().await?;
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
        search(self, async |mut visit| visit.reach().await).await
    }

    /// The address of the one host that a stream of this dialer leads to, for the layer above to
    /// take its [hostname](Url::open_hostname), virtual host and limits from. For any other stream
    /// it is the first host.
    pub fn reached(&self, stream: &SaslStream<Transport<TcpStream>>) -> Url {
        match stream.get_ref().context().data::<Url>() {
            Some(url) => url.clone(),
            None => Url::of(self.brokers[0].host.clone()),
        }
    }
}

impl Visit<'_> {
    pub(super) async fn log_in(
        &self,
        transport: Transport<TcpStream>,
        connector: &SaslConnector,
    ) -> Result<SaslStream<Transport<TcpStream>>, Error> {
        if self.host.skip_sasl {
            return Ok(SaslStream::new(Replay::new(transport), Negotiated::skipped(None)));
        }
        let context = transport.context();
        connector.connect_with(transport, context).await
    }

    #[cfg(feature = "amqp091")]
    pub(super) async fn reach_091(&mut self) -> Result<(Transport<TcpStream>, Connector), Error> {
        if self.host.skip_sasl {
            return Err(Error::invalid("login", "AMQP 0-9-1 cannot do without SASL"));
        }
        let (transport, connector) = self.reach().await?;
        Ok((transport, Connector::new(connector)))
    }
}
