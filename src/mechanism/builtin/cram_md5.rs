//! CRAM-MD5: <https://www.rfc-editor.org/rfc/rfc2195#section-2>

use hmac::{Hmac, KeyInit, Mac};
use md5::Md5;

use super::{gs2, random};
use crate::{
    Secret,
    mechanism::{
        Accepted, BoxFuture, Callback, ClientExchange, ClientMechanism, Context, Identity,
        MechanismError, Properties, ServerExchange, ServerMechanism, callback,
    },
};

const NAME: &str = "CRAM-MD5";

/// Returns the HMAC-MD5 of `challenge`, in lower-case hex.
fn digest(password: &Secret, challenge: &[u8]) -> Secret {
    let mac =
        Hmac::<Md5>::new_from_slice(password.as_bytes()).expect("HMAC takes a key of any length");
    let digest = mac.chain_update(challenge).finalize().into_bytes();
    format!("{:032x}", u128::from_be_bytes(digest.into())).into()
}

/// Logs in by the obsolete CRAM-MD5 ([RFC 2195](https://www.rfc-editor.org/rfc/rfc2195)).
///
/// An eavesdropper does not see the password, but can cheaply test guesses offline. A fake server
/// can do the same, since CRAM-MD5 does not authenticate the server.
#[derive(Clone, Debug)]
pub struct CramMd5 {
    user: String,
    password: Secret,
    cleartext: bool,
}

impl CramMd5 {
    /// Logs in with a password.
    pub fn new(user: impl Into<String>, password: impl Into<Secret>) -> Self {
        Self { user: user.into(), password: password.into(), cleartext: false }
    }

    /// Marks this mechanism as revealing the password. The password preset does that, because its
    /// user did not ask for CRAM-MD5.
    #[cfg(feature = "scram")]
    pub(crate) fn counted_as_cleartext(self) -> Self {
        Self { cleartext: true, ..self }
    }
}

impl ClientMechanism for CramMd5 {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Properties::default().with_strength(40).with_cleartext(self.cleartext)
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            let challenge = server.send_nothing().await?.into_challenge()?;
            let digest = digest(&self.password, challenge.as_bytes());
            let message = [self.user.as_bytes(), b" ", digest.as_bytes()];
            let reply = server.send_parts(&message).await;
            reply.map_err(|e| e.redact(self.password.as_bytes()))?.into_success().map(drop)
        })
    }
}

/// Serves CRAM-MD5. The server needs each user's actual password, not a hash.
#[derive(Clone, Debug)]
pub struct CramMd5Server(Callback<(String, Context), Option<Secret>>);

impl CramMd5Server {
    /// `lookup` returns a user's password, or `None` for an unknown user. A user with an empty
    /// password cannot log in.
    pub fn new<F>(lookup: impl Fn(String, Context) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Option<Secret>, MechanismError>> + Send + 'static,
    {
        Self(Callback::new(move |(user, context)| lookup(user, context)))
    }
}

impl ServerMechanism for CramMd5Server {
    fn name(&self) -> &str {
        NAME
    }

    fn claimed_user(&self, message: &[u8], _: &Context) -> Option<String> {
        parse(message).ok().map(|(user, _)| callback::lossy_name(user.as_bytes()))
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            if client.take_initial_response().is_some_and(|response| !response.is_empty()) {
                return Err(MechanismError::malformed("CRAM-MD5 takes no initial response"));
            }
            // The RFC uses a time stamp and a host name only to make the challenge unique, so
            // random numbers will do.
            let (first, second) = (u64::from_be_bytes(random()?), u64::from_be_bytes(random()?));
            let challenge = format!("<{first}.{second}@amqp>");
            let response = client.challenge(challenge.as_bytes()).await?;
            let (user, sent) = parse(response.as_bytes())?;
            let user = callback::name(user.as_bytes())?;
            let password = self.0.call((user.into(), client.context().clone())).await?;
            let password = password.unwrap_or_default();
            // HMAC pads its key with zeros, so a password made only of NULs equals the empty
            // password.
            let has_password = password.as_bytes().iter().any(|&byte| byte != 0);
            if !((digest(&password, challenge.as_bytes()) == sent) & has_password) {
                return Err(MechanismError::wrong_credentials().with_user(user));
            }
            Ok(Identity::new(user).into())
        })
    }
}

/// Splits a response into the user name and the digest.
fn parse(response: &[u8]) -> Result<(&str, &str), MechanismError> {
    let fields = gs2::text(response)?.rsplit_once(' ');
    fields.ok_or(MechanismError::malformed("the response is not a name and a digest"))
}
