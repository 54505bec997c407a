//! Both sides of every mechanism that takes a secret, for one user.

use amqp_sasl::{SaslAcceptor, SaslConnector, mechanism::*};

/// A connector for any secret, the acceptor, and their contexts.
pub type Pair = (Box<dyn Fn(&str) -> SaslConnector>, SaslAcceptor, [Context; 2]);

fn pair<C: ClientMechanism>(
    client: impl Fn(&str) -> C + 'static,
    server: impl ServerMechanism,
) -> Pair {
    let bound = Context::new().with_channel_binding(ChannelBinding::tls_exporter([7; 32]));
    (
        Box::new(move |secret| SaslConnector::new(client(secret))),
        SaslAcceptor::new(server),
        [bound.clone(), bound],
    )
}

pub fn every_pair(user: &'static str, secret: &str) -> Vec<Pair> {
    let known = amqp_sasl::Secret::from(secret);
    let check = move |login: Credentials| {
        let right = login.user() == user && *login.secret() == known;
        async move { right.then(|| Identity::new(user)).ok_or_else(MechanismError::wrong_credentials) }
    };
    let mut pairs = Vec::new();
    {
        let known = amqp_sasl::Secret::from(secret);
        let lookup =
            move |name: String, _| std::future::ready(Ok((name == user).then(|| known.clone())));
        pairs.push(pair(move |secret| CramMd5::new(user, secret), CramMd5Server::new(lookup)));
        pairs.push(pair(move |secret| Login::new(user, secret), LoginServer::new(check.clone())));
    }
    {
        let users = UserStore::with_iterations(8);
        users.insert(user, secret).unwrap();
        for hash in [ScramHash::Sha1, ScramHash::Sha256, ScramHash::Sha512] {
            let scram = move |secret: &str| Scram::new(hash, user, secret).iterations(8..=8);
            pairs.push(pair(scram, users.scram(hash)));
            pairs.push(pair(move |secret| scram(secret).plus(), users.scram(hash).plus()));
        }
        pairs.push(pair(move |secret| Plain::new(user, secret), users.plain()));
    }
    pairs.extend([
        pair(move |secret| Plain::new(user, secret), PlainServer::new(check.clone())),
        pair(move |secret| AmqPlain::new(user, secret), AmqPlainServer::new(check.clone())),
        pair(move |secret| XOAuth2::new(user, secret), XOAuth2Server::new(check.clone())),
        pair(move |secret| OAuthBearer::new(secret).authzid(user), OAuthBearerServer::new(check)),
    ]);
    pairs
}
