//! The mechanisms that no real peer here offers, against rsasl, in both roles.

use std::sync::Arc;

use amqp_sasl::{Error, SaslAcceptor, SaslConnector, mechanism::*};
use base64::{Engine, prelude::BASE64_STANDARD};
use rsasl::{
    callback::{self, Request, SessionCallback, SessionData},
    mechanisms::{
        oauthbearer::properties::{OAuthBearerError, OAuthBearerErrored, OAuthBearerValidate},
        scram::properties::ScramStoredPassword,
        xoauth2::properties::{XOAuth2Error, XOAuth2Validate},
    },
    prelude::{Mechname, SASLClient, SASLConfig, SASLServer, Session, SessionError},
    property::{AuthId, ChannelBindings, OAuthBearerToken, OverrideCBType, Password},
    validate::{Validate, Validation, ValidationError},
};

use crate::support::*;

const NAMES: [&str; 5] =
    ["SCRAM-SHA-1-PLUS", "SCRAM-SHA-256-PLUS", "SCRAM-SHA-512-PLUS", "OAUTHBEARER", "XOAUTH2"];

/// rsasl, as either side of a mechanism. Its server knows the password `pencil`.
#[derive(Clone)]
struct Rsasl {
    name: &'static str,
    secret: &'static str,
    binding: ChannelBinding,
}

struct Passed;

impl Validation for Passed {
    type Value = ();
}

impl SessionCallback for Rsasl {
    fn callback(
        &self,
        _: &SessionData,
        context: &callback::Context,
        request: &mut Request,
    ) -> Result<(), SessionError> {
        // Its clients answer a failure challenge only once the callback has taken the reason.
        request.get_action::<OAuthBearerErrored>();
        request.get_action::<XOAuth2Error>();
        let right =
            context.get_ref::<OAuthBearerToken>().is_some_and(|token| token.ends_with("pencil"));
        request
            .satisfy::<AuthId>("alice")?
            .satisfy::<Password>(self.secret.as_bytes())?
            .satisfy::<OverrideCBType>(self.binding.name())?
            .satisfy::<ChannelBindings>(self.binding.data())?
            .satisfy::<XOAuth2Validate>(&right.then_some(()).ok_or("stale token"))?
            .satisfy::<OAuthBearerValidate>(&right.then_some(()).ok_or(OAuthBearerError::new(
                "stale token",
                None,
                None,
            )))?
            .satisfy::<OAuthBearerToken>(self.secret)?;
        let scheme = self.name.trim_end_matches("-PLUS");
        if let Some(line) =
            include_str!("verifiers.txt").lines().find(|line| line.starts_with(scheme))
        {
            let parts: Vec<_> = line
                .split(['$', ':'])
                .skip(2)
                .map(|part| BASE64_STANDARD.decode(part).unwrap())
                .collect();
            request.satisfy::<ScramStoredPassword>(&ScramStoredPassword::new(
                4096, &parts[0], &parts[1], &parts[2],
            ))?;
        }
        Ok(())
    }

    fn enable_channel_binding(&self) -> bool {
        true
    }

    fn validate(
        &self,
        _: &SessionData,
        context: &callback::Context,
        validate: &mut Validate<'_>,
    ) -> Result<(), ValidationError> {
        if context.get_ref::<OAuthBearerToken>().is_none_or(|token| token.ends_with("pencil")) {
            validate.finalize::<Passed>(());
        }
        Ok(())
    }
}

impl Rsasl {
    fn config(&self) -> Arc<SASLConfig> {
        use rsasl::{
            mechanisms::{oauthbearer::OAUTHBEARER, scram::*, xoauth2::XOAUTH2},
            prelude::{Mechanism, Registry},
        };

        static ALL: &[Mechanism] =
            &[SCRAM_SHA1_PLUS, SCRAM_SHA256_PLUS, SCRAM_SHA512_PLUS, OAUTHBEARER, XOAUTH2];
        SASLConfig::builder()
            .with_registry(Registry::with_mechanisms(ALL))
            .with_callback(self.clone())
            .unwrap()
    }

    fn mechname(&self) -> &'static Mechname {
        Mechname::parse(self.name.as_bytes()).unwrap()
    }
}

/// Returns the next message, and whether more are to come.
fn step<V: Validation>(
    session: &mut Session<V>,
    input: Option<&[u8]>,
) -> Result<(Vec<u8>, bool), MechanismError> {
    let mut output = Vec::new();
    let state = session
        .step(input, &mut output)
        .map_err(|e| MechanismError::new(MechanismErrorKind::Refused, e.to_string()))?;
    Ok((output, state.is_running()))
}

impl ClientMechanism for Rsasl {
    fn name(&self) -> &str {
        self.name
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            let mut session =
                SASLClient::new(self.config()).start_suggested(&[self.mechname()]).unwrap();
            let (mut message, _) = step(&mut session, None)?;
            loop {
                match server.send(&message).await? {
                    Reply::Challenge(data) => {
                        (message, _) = step(&mut session, Some(data.as_bytes()))?
                    }
                    Reply::Success(Some(data)) => {
                        return step(&mut session, Some(data.as_bytes())).map(drop);
                    }
                    Reply::Success(None) if self.name.starts_with("SCRAM") => {
                        panic!("no signature")
                    }
                    Reply::Success(None) => return Ok(()),
                }
            }
        })
    }
}

impl ServerMechanism for Rsasl {
    fn name(&self) -> &str {
        self.name
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let mut session =
                SASLServer::<Passed>::new(self.config()).start_suggested(self.mechname()).unwrap();
            let mut input = client.first_message().await?;
            loop {
                match step(&mut session, Some(input.as_bytes()))? {
                    (challenge, true) => input = client.challenge(&challenge).await?,
                    (last, false) => {
                        session.validation().ok_or_else(MechanismError::wrong_credentials)?;
                        return Ok(Accepted::from(Identity::new("alice")).with_data(last));
                    }
                }
            }
        })
    }
}

/// A secret, the two sides' bindings, and whether the login should pass.
fn cases(name: &str) -> Vec<(&'static str, ChannelBinding, ChannelBinding, bool)> {
    let mut cases = Vec::new();
    for binding in [ChannelBinding::tls_exporter, ChannelBinding::tls_server_end_point] {
        cases.push(("pencil", binding([1; 32]), binding([1; 32]), true));
        cases.push(("crayon", binding([1; 32]), binding([1; 32]), false));
        cases.extend(
            name.ends_with("PLUS").then(|| ("pencil", binding([1; 32]), binding([2; 32]), false)),
        );
    }
    cases
}

#[tokio::test]
async fn our_client_against_rsasls_server() {
    for name in NAMES {
        for (secret, ours, binding, passes) in cases(name) {
            let connector = SaslConnector::with_password("alice", secret)
                .mechanism(OAuthBearer::new(secret))
                .mechanism(XOAuth2::new("alice", secret));
            let acceptor = SaslAcceptor::new(Rsasl { name, secret: "", binding });
            let contexts = [Context::new().with_channel_binding(ours), Context::new()];
            match meet_with(&connector, &acceptor, contexts).await.0 {
                Ok(_) => assert!(passes, "{name}"),
                Err(Error::Refused(refusal)) if !passes => {
                    assert_eq!(
                        refusal.to_string().contains("stale token"),
                        name.contains("OAUTH"),
                        "{refusal}"
                    );
                }
                Err(error) => panic!("{name}: {error}"),
            }
        }
    }
}

#[tokio::test]
async fn rsasls_client_against_our_server() {
    let users = UserStore::new();
    users
        .insert_verifiers(
            "alice",
            include_str!("verifiers.txt").lines().map(|line| line.parse().unwrap()),
        )
        .unwrap();
    let check = |login: Credentials| async move {
        (login.secret() == "pencil")
            .then(|| Identity::new("alice"))
            .ok_or_else(MechanismError::wrong_credentials)
    };
    let acceptor = SaslAcceptor::with_users(&users)
        .mechanism(OAuthBearerServer::new(check))
        .mechanism(XOAuth2Server::new(check));
    for name in NAMES {
        for (secret, ours, binding, passes) in cases(name) {
            let connector = SaslConnector::new(Rsasl { name, secret, binding });
            let contexts = [Context::new(), Context::new().with_channel_binding(ours)];
            match meet_with(&connector, &acceptor, contexts).await {
                (Ok(_), Ok(server)) if passes => assert_eq!(user(&server), Some("alice")),
                (Err(_), Err(error)) if !passes => {
                    assert_eq!(mechanism_kind(&error), MechanismErrorKind::Refused)
                }
                other => panic!("{name}: {other:?}"),
            }
        }
    }
}
