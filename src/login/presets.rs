//! A connector and an acceptor for passwords, with the mechanisms already chosen.

use crate::{
    SaslAcceptor, SaslConnector, Secret,
    mechanism::{AmqPlain, Plain, Scram, ScramHash, ScramServer, UserStore},
};

impl SaslConnector {
    /// Logs in with a password, by the strongest mechanism that the server offers.
    ///
    /// It has every SCRAM, PLAIN and AMQPLAIN; with the feature `legacy`, also CRAM-MD5 and LOGIN.
    /// Here CRAM-MD5 counts as revealing the password, unless [`order`](Self::order) names it: an
    /// impostor could ask for it, and crack the digest.
    ///
    /// ```no_run
    /// # async fn f(tcp: tokio::net::TcpStream) -> Result<(), amqp_sasl::Error> {
    /// let connector = amqp_sasl::SaslConnector::with_password("alice", "secret");
    /// // On an unencrypted link, leave out the mechanisms that reveal the password.
    /// let stream = connector.allow_cleartext(false).connect(tcp).await?;
    /// # Ok(()) }
    /// ```
    pub fn with_password(user: impl Into<String>, password: impl Into<Secret>) -> Self {
        let (user, password) = (&user.into(), &password.into());
        let mut connector =
            Self::new(Plain::new(user, password)).mechanism(AmqPlain::new(user, password));
        #[cfg(feature = "legacy")]
        {
            use crate::mechanism::{CramMd5, Login};

            connector = connector
                .mechanism(CramMd5::new(user, password).counted_as_cleartext())
                .mechanism(Login::new(user, password));
        }
        for hash in ScramHash::ALL {
            let scram = Scram::new(hash, user, password);
            connector = connector.mechanism(scram.clone().plus()).mechanism(scram);
        }
        connector
    }
}

impl SaslAcceptor {
    /// Serves `users` by SCRAM with each of its hashes, strongest first, and then PLAIN. The -PLUS
    /// forms are offered on connections that have a channel binding.
    pub fn with_users(users: &UserStore) -> Self {
        let scrams = || users.hashes().iter().map(|&hash| users.scram(hash));
        let all = scrams().map(ScramServer::plus).chain(scrams());
        all.fold(Self::empty(), Self::mechanism).mechanism(users.plain())
    }
}
