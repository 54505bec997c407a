use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    FieldTable, Start,
    handshake::{Client, default_properties},
};
use crate::{
    Error, SaslConnector, SaslStream,
    login::{ClientLogin, Flight, driver::Driver},
    mechanism::Context,
};

/// Logs in to AMQP 0-9-1 servers. Made to be reused.
#[derive(Clone, Debug)]
pub struct Connector {
    pub(super) sasl: SaslConnector,
    pub(super) properties: FieldTable,
    locales: Vec<String>,
}

impl Connector {
    /// Logs in with the mechanisms and settings of `sasl`. The protocol has no hostname and no
    /// pipelining.
    pub fn new(sasl: SaslConnector) -> Self {
        Self { sasl, properties: FieldTable::new(), locales: Vec::new() }
    }

    /// Adds client properties; tables such as `capabilities` are merged. By default we send
    /// `product`, `version`, `platform`, `information` and the capability
    /// `authentication_failure_close`.
    #[must_use]
    pub fn properties(mut self, properties: FieldTable) -> Self {
        self.properties = self.properties.merged(properties);
        self
    }

    /// Sets the locales that we want, most preferred first. If the server offers none of them, we
    /// use `en_US`, or else the server's first locale.
    #[must_use]
    pub fn locales(mut self, locales: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.locales = locales.into_iter().map(Into::into).collect();
        self
    }

    /// Logs in over `io`. The stream begins with the server's `connection.tune`.
    ///
    /// # Errors
    ///
    /// The same as for [`SaslConnector::connect`]. A hang-up after our credentials is a
    /// [probable refusal](crate::Refusal::is_probable), unless both sides declared
    /// `authentication_failure_close`.
    pub async fn connect<T>(&self, io: T) -> Result<(SaslStream<T>, Start), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.connect_with(io, Context::new()).await
    }

    /// Like [`connect`](Self::connect), with what the mechanisms need to know about this connection.
    pub async fn connect_with<T>(
        &self,
        io: T,
        context: Context,
    ) -> Result<(SaslStream<T>, Start), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let mut driver = self.driver(io);
        let negotiated =
            ClientLogin::new(&self.sasl, &mut driver, context, Flight::Header).run().await?;
        let (io, handshake) = driver.finish();
        Ok((SaslStream::new(io, negotiated), handshake.start()))
    }

    /// Asks what the server offers, and closes the transport without logging in.
    ///
    /// # Errors
    ///
    /// If no `connection.start` arrives.
    pub async fn offer<T>(&self, io: T) -> Result<Start, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        let mut driver = self.driver(io);
        ClientLogin::new(&self.sasl, &mut driver, Context::new(), Flight::Header)
            .offer_only()
            .await?;
        Ok(driver.handshake.start())
    }

    pub(super) fn driver<T: AsyncRead + AsyncWrite + Unpin>(&self, io: T) -> Driver<T, Client> {
        let properties = default_properties().merged(self.properties.clone());
        Driver::new(
            io,
            Client::new(properties, self.locales.clone(), &self.sasl.settings),
            &self.sasl.settings,
        )
    }
}
