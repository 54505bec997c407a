//! A connector and an acceptor for passwords, with the mechanisms already chosen.

use crate::{
    SaslAcceptor, SaslConnector, Secret,
    mechanism::{
        AmqPlain, ClientMechanism, ClientSecret, Plain, Scram, ScramHash, ScramServer,
        SecretSource, UserStore,
    },
};

impl SaslConnector {
    /// Logs in with a password, by the strongest mechanism that the server offers.
    ///
    /// The connector has every SCRAM mechanism, PLAIN and AMQPLAIN. The feature `legacy` adds
    /// CRAM-MD5 and LOGIN, and any crate in your build can switch that feature on. To fix the list,
    /// use [`order`](Self::order).
    ///
    /// Here CRAM-MD5 counts as revealing the password, unless `order` names it. An impostor could
    /// offer only CRAM-MD5, and crack the digest.
    ///
    /// ```no_run
    /// # async fn f(tcp: tokio::net::TcpStream) -> Result<(), amqp_sasl::Error> {
    /// let connector = amqp_sasl::SaslConnector::with_password("alice", "secret");
    /// // Without TLS, leave out the mechanisms that reveal the password.
    /// let stream = connector.allow_cleartext(false).connect(tcp).await?;
    /// # Ok(()) }
    /// ```
    pub fn with_password(user: impl Into<String>, password: impl Into<Secret>) -> Self {
        Self::preset(&user.into(), &ClientSecret::Fixed(password.into()))
    }

    /// Like [`with_password`](Self::with_password), for a password that rotates.
    pub fn with_secret_source(user: impl Into<String>, source: SecretSource) -> Self {
        Self::preset(&user.into(), &ClientSecret::Fetched(source))
    }

    pub(crate) fn preset(user: &str, password: &ClientSecret<SecretSource>) -> Self {
        let mut connector = Self::empty()
            .with_secret_mechanism(user, password, Plain::new)
            .with_secret_mechanism(user, password, AmqPlain::new);
        #[cfg(feature = "legacy")]
        {
            use crate::mechanism::{CramMd5, Login};

            let cram_md5 = |user, password| CramMd5::new(user, password).counted_as_cleartext();
            connector = connector
                .with_secret_mechanism(user, password, cram_md5)
                .with_secret_mechanism(user, password, Login::new);
        }
        for hash in ScramHash::ALL {
            let scram = move |user, password| Scram::new(hash, user, password);
            connector = connector
                .with_secret_mechanism(user, password, move |user, password| {
                    scram(user, password).plus()
                })
                .with_secret_mechanism(user, password, scram);
        }
        connector
    }

    /// Adds the mechanism that `make` builds from the user name and the password.
    pub(crate) fn with_secret_mechanism<M: ClientMechanism>(
        self,
        user: &str,
        password: &ClientSecret<SecretSource>,
        make: impl Fn(String, Secret) -> M + Send + Sync + 'static,
    ) -> Self {
        let user = user.to_owned();
        match password {
            ClientSecret::Fixed(secret) => self.mechanism(make(user, secret.clone())),
            ClientSecret::Fetched(source) => self.mechanism(source.mechanism_for(user, make)),
        }
    }
}

impl SaslAcceptor {
    /// Serves `users` by SCRAM and PLAIN. The offer lists each of the store's hashes, strongest
    /// first, and then PLAIN. The -PLUS forms are offered on connections that have a channel
    /// binding.
    pub fn with_users(users: &UserStore) -> Self {
        let scrams = || users.hashes().iter().map(|&hash| users.scram(hash));
        let all = scrams().map(ScramServer::plus).chain(scrams());
        all.fold(Self::empty(), Self::mechanism).mechanism(users.plain())
    }
}
