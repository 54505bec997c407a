use tokio::io::{AsyncRead, AsyncWrite};

use super::{
    FieldTable, StartOk,
    handshake::{DEFAULT_LOCALE, Server, default_properties},
};
use crate::{
    Error, SaslAcceptor, SaslStream,
    login::{ServerHooks, ServerLogin, driver::Driver},
    mechanism::Context,
};

/// Lets AMQP 0-9-1 clients log in. Made to be reused.
#[derive(Clone, Debug)]
pub struct Acceptor {
    sasl: SaslAcceptor,
    properties: FieldTable,
    locales: String,
}

impl Acceptor {
    /// Serves the mechanisms of `sasl`, with its settings.
    pub fn new(sasl: SaslAcceptor) -> Self {
        Self { sasl, properties: default_properties(), locales: DEFAULT_LOCALE.into() }
    }

    /// Adds server properties. The default properties are the same as
    /// [a client's](super::Connector::properties).
    #[must_use]
    pub fn properties(mut self, properties: FieldTable) -> Self {
        self.properties = self.properties.merged(properties);
        self
    }

    /// Sets the languages to offer besides `en_US`, which the standard requires.
    #[must_use]
    pub fn locales(mut self, locales: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let others = locales.into_iter().map(Into::into).filter(|locale| locale != DEFAULT_LOCALE);
        self.locales = others.fold(DEFAULT_LOCALE.into(), |all, locale| format!("{all} {locale}"));
        self
    }

    /// Gives the client on `io` one attempt to log in. **Send `connection.tune` next:** that frame
    /// tells the client that its login has succeeded.
    ///
    /// # Errors
    ///
    /// The same as for [`SaslAcceptor::accept`]. A client that declared
    /// `authentication_failure_close` has been sent `connection.close`. Its code is 403 for a
    /// refusal, 541 for a system error that may be transient, and 530 for a permanent one.
    pub async fn accept<T>(&self, io: T) -> Result<(SaslStream<T>, StartOk), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.accept_with(io, Context::new()).await
    }

    /// Like [`accept`](Self::accept), with what mechanisms and checks need to know about this
    /// connection.
    pub async fn accept_with<T>(
        &self,
        io: T,
        context: Context,
    ) -> Result<(SaslStream<T>, StartOk), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
    {
        self.accept_with_hooks(io, context, &()).await
    }

    pub(crate) async fn accept_with_hooks<T: AsyncRead + AsyncWrite + Unpin>(
        &self,
        io: T,
        context: Context,
        hooks: &impl ServerHooks,
    ) -> Result<(SaslStream<T>, StartOk), Error> {
        let offer = self.sasl.offer(&context, hooks);
        let settings = self.sasl.settings_with_hooks(hooks);
        let handshake = Server::new(&offer, &self.properties, &self.locales, &settings);
        let mut driver = Driver::new(io, handshake, &settings);
        let negotiated =
            ServerLogin::new(&self.sasl, &mut driver, &offer, context, hooks).run().await?;
        let (io, handshake) = driver.finish();
        Ok((SaslStream::new(io, negotiated), handshake.start_ok))
    }
}
