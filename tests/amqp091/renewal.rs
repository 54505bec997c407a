//! `update-secret`, on a server.

use std::{
    future::pending,
    time::{Duration, SystemTime},
};

use amqp_sasl::{
    SaslAcceptor, SaslConnector,
    amqp091::{Acceptor, Connector, Renewal},
    mechanism::*,
};
use tokio::io::duplex;

use crate::support::assert_says;

/// Takes tokens such as `bob 60`, for a user and its seconds, under the name `app` alone.
async fn check(login: Credentials) -> Result<Identity, MechanismError> {
    assert_eq!((login.user(), login.context().data()), ("app", Some(&"the context")));
    let token = login.secret().to_str().unwrap().to_owned();
    if token == "slow" {
        pending::<()>().await;
    }
    let (user, seconds) = token.split_once(' ').ok_or_else(MechanismError::wrong_credentials)?;
    let life = Duration::from_secs(seconds.parse().unwrap());
    Ok(Identity::new(user).with_expiry(SystemTime::now() + life).with_data(life.as_secs()))
}

async fn logged_in(client: impl ClientMechanism, server: SaslAcceptor) -> Renewal {
    let ((near, far), context) = (duplex(4096), Context::new().with_data("the context"));
    let (connector, acceptor) =
        (Connector::new(SaslConnector::new(client)), Acceptor::new(server.clone()));
    let (stream, _) = tokio::select! {
        accepted = acceptor.accept_with(far, context.clone()) => accepted.unwrap(),
        early = connector.connect(near) => panic!("{early:?}"),
    };
    Renewal::new(server, stream.negotiated(), context).unwrap()
}

#[tokio::test(start_paused = true)]
async fn a_new_secret_must_pass_the_same_check_for_the_same_user() {
    let server = SaslAcceptor::new(PlainServer::new(check))
        .mechanism(AmqPlainServer::new(check))
        .mechanism(LoginServer::new(check))
        .mechanism(Box::new(XOAuth2Server::new(check)))
        .mechanism(OAuthBearerServer::new(check))
        .authorize(|_, _| async { Ok(true) });
    for mut login in [
        logged_in(Plain::new("app", "bob 60"), server.clone()).await,
        logged_in(AmqPlain::new("app", "bob 60"), server.clone()).await,
        logged_in(Login::new("app", "bob 60"), server.clone()).await,
        logged_in(XOAuth2::new("app", "bob 60"), server.clone()).await,
        logged_in(OAuthBearer::new("bob 60").authzid("app"), server.clone()).await,
    ] {
        let first = login.identity().clone();
        for (secret, words) in [
            ("eve 999", "another user's"),
            ("bob 0", "have expired"),
            ("garbage", "wrong credentials"),
            ("", "is empty"),
            ("slow", "timed out after 30s"),
        ] {
            assert_says(login.renew(secret).await.unwrap_err(), words);
            assert_eq!(login.identity().expiry(), first.expiry());
        }
        login.renew("bob 999").await.unwrap();
        assert_eq!((login.identity(), login.identity().data()), (&first, Some(&999u64)));
        assert!(login.identity().expiry() > first.expiry());
    }
}

#[tokio::test]
async fn a_renewal_is_mapped_and_authorized_as_the_login_was() {
    let server = SaslAcceptor::new(PlainServer::new(check))
        .map_identity(|old, _| async move { Ok(Identity::new(old.user().unwrap().to_uppercase())) })
        .authorize(|identity, _| async move { Ok(identity.data() != Some(&7u64)) });
    let mut login = logged_in(Plain::new("app", "bob 60").authzid("ann"), server).await;
    assert_says(login.renew("bob 7").await.unwrap_err(), "BOB may not act as ann");
    login.renew("Bob 99").await.unwrap();
    assert_eq!(*login.identity(), Identity::new("BOB").with_authzid("ann"));
}

#[tokio::test]
async fn a_login_with_no_secret_is_not_renewed_by_another_mechanisms_check() {
    let server = SaslAcceptor::new(PlainServer::new(check)).mechanism(AnonymousServer::new());
    let mut login = logged_in(Anonymous::new(), server).await;
    assert_says(login.renew("bob 60").await.unwrap_err(), "takes no new secret");
}
