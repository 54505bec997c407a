use std::{fmt, ops::RangeInclusive, sync::Arc};

use base64::Engine;

use super::{
    BAD_NAME, BAD_PASSWORD, BASE64, MIN_ITERATIONS, ScramHash,
    cache::Cache,
    keys::xor,
    message::{self, ServerFirst},
    prepare_name, prepare_password,
};
use crate::{
    Secret,
    mechanism::{
        BoxFuture, ClientExchange, ClientMechanism, Context, LikelyCause, MechanismError,
        MechanismErrorKind, Properties, Reply,
        builtin::gs2::{self, Binding},
        callback,
    },
};

/// For how many salts keys are cached. Each node of a cluster may salt the password differently.
const CACHED_SALTS: usize = 16;

const NO_SIGNATURE: MechanismError = MechanismError::fixed(
    MechanismErrorKind::Unverified,
    "the server reported success without the signature that proves it knows the password",
);
const WRONG_SIGNATURE: MechanismError = MechanismError::fixed(
    MechanismErrorKind::Unverified,
    "the server's signature is wrong: it does not know the password, or is an impostor",
);

/// Logs in by SCRAM ([RFC 5802](https://www.rfc-editor.org/rfc/rfc5802)), which proves each side to
/// the other without sending the password.
///
/// Keys are derived on Tokio's blocking pool, and kept for each salt and iteration count. Clones
/// share that cache, so make one `Scram` and reuse it.
///
/// ```
/// use amqp_sasl::{SaslConnector, mechanism::{Scram, ScramHash}};
///
/// let scram = Scram::new(ScramHash::Sha256, "alice", "secret");
/// let connector = SaslConnector::new(scram.clone().plus()).mechanism(scram);
/// ```
#[derive(Clone)]
pub struct Scram {
    hash: ScramHash,
    plus: bool,
    // `user` is `None` if SASLprep refused the name, and `keys` is `None` if it refused the
    // password.
    user: Option<String>,
    keys: Option<Arc<Cache>>,
    is_ascii: bool,
    authzid: String,
    iterations: RangeInclusive<u32>,
}

impl Scram {
    /// Logs in with a password. The name and the password go through SASLprep.
    pub fn new(hash: ScramHash, user: impl Into<String>, password: impl Into<Secret>) -> Self {
        let (user, password): (String, Secret) = (user.into(), password.into());
        Self {
            hash,
            plus: false,
            is_ascii: user.is_ascii() && password.as_bytes().is_ascii(),
            user: prepare_name(&user).map(|user| gs2::escape(&user)),
            keys: prepare_password(&password)
                .map(|password| Arc::new(Cache::new(hash, password, CACHED_SALTS))),
            authzid: String::new(),
            iterations: MIN_ITERATIONS..=2_000_000,
        }
    }

    /// Turns this into the -PLUS mechanism, which ties the login to the TLS session. It runs only
    /// where the [`Context`] has a channel binding.
    #[must_use]
    pub fn plus(mut self) -> Self {
        self.plus = true;
        self
    }

    /// Asks to act as another user. By default the client acts as itself.
    #[must_use]
    pub fn authzid(mut self, authzid: impl Into<String>) -> Self {
        self.authzid = authzid.into();
        self
    }

    /// Sets which iteration counts to accept. The default is 4096 to 2,000,000.
    ///
    /// With a low count, a fake server can guess the password cheaply. With a high count, it can
    /// waste our processor time.
    #[must_use]
    pub fn iterations(mut self, range: RangeInclusive<u32>) -> Self {
        self.iterations = range;
        self
    }

    fn credentials(&self) -> Result<(&str, &Cache), MechanismError> {
        Ok((self.user.as_deref().ok_or(BAD_NAME)?, self.keys.as_deref().ok_or(BAD_PASSWORD)?))
    }

    /// Returns the GS2 flag for channel binding, and the bytes to bind to (RFC 5802, section 6).
    ///
    /// The RFC says that every client that supports binding sends `y`. We send it only if
    /// `would_bind`: the flag does not protect a client that would also send its password in
    /// cleartext, and Qpid Broker-J refuses it.
    fn binding<'a>(&self, server: &ClientExchange<'a>) -> (Binding<'a>, &'a [u8]) {
        match server.context().channel_bindings().first() {
            Some(binding) if self.plus => (Binding::By(binding.name()), binding.data()),
            // If the server did offer -PLUS, this tells it that somebody has edited the offer.
            _ if server.would_bind => (Binding::NotOffered, &[]),
            _ => (Binding::No, &[]),
        }
    }

    fn accepted(&self, count: u64) -> Result<u32, MechanismError> {
        if let Ok(count @ 1..) = u32::try_from(count)
            && self.iterations.contains(&count)
        {
            return Ok(count);
        }
        let (least, most) = (self.iterations.start(), self.iterations.end());
        let text = format!(
            "the server's iteration count {count} is outside the accepted range of {least} to {most}"
        );
        Err(MechanismError::new(MechanismErrorKind::Malformed, text))
    }

    pub(super) async fn run(
        &self,
        mut server: ClientExchange<'_>,
        nonce: &str,
    ) -> Result<(), MechanismError> {
        let (user, cache) = self.credentials()?;
        let (binding, binding_data) = self.binding(&server);
        let not_ascii = (!self.is_ascii).then_some(LikelyCause::NotAscii);
        let flag = matches!(binding, Binding::NotOffered).then_some(LikelyCause::BindingFlag);
        let header = gs2::Header::write(binding, &self.authzid);
        let bare = format!("n={user},r={nonce}");
        let reply = server.send_parts(&[header.as_bytes(), bare.as_bytes()]).await;
        let reply = reply.map_err(|error| error.with_likely_cause(flag.or(not_ascii)))?;

        let server_first = reply.into_challenge().map_err(|_| NO_SIGNATURE)?;
        let server_first = gs2::text(server_first.as_bytes())?;
        let ServerFirst { nonce: combined, salt, iterations } = ServerFirst::parse(server_first)?;
        if combined.strip_prefix(nonce).is_none_or(str::is_empty) {
            return Err(MechanismError::malformed("the server's nonce does not extend ours"));
        }
        let keys = cache.keys(salt, self.accepted(iterations)?).await?;

        let without_proof =
            format!("c={},r={combined}", BASE64.encode([header.as_bytes(), binding_data].concat()));
        let transcript = format!("{bare},{server_first},{without_proof}");
        let proof = xor(&keys.client, &self.hash.hmac(&keys.stored, transcript.as_bytes()));
        let proof = Secret::from(BASE64.encode(proof));
        let reply = server.send_parts(&[without_proof.as_bytes(), b",p=", proof.as_bytes()]).await;
        let reply = reply.map_err(|error| error.with_likely_cause(not_ascii))?;

        let verify = |server_final: Secret| {
            let signature = message::server_signature(gs2::text(server_final.as_bytes())?)?;
            if self.hash.hmac(&keys.server, transcript.as_bytes()) != signature {
                return Err(WRONG_SIGNATURE);
            }
            Ok(())
        };
        match reply {
            Reply::Success(server_final) => verify(server_final.ok_or(NO_SIGNATURE)?),
            // Cyrus SASL, and every AMQP 0-9-1 server, sends server-final as one more challenge.
            Reply::Challenge(server_final) => {
                verify(server_final)?;
                server.send(b"").await?.into_success().map(drop)
            }
        }
    }
}

impl ClientMechanism for Scram {
    fn name(&self) -> &str {
        self.hash.name(self.plus)
    }

    fn properties(&self) -> Properties {
        let strength = match self.hash {
            ScramHash::Sha1 => 50,
            ScramHash::Sha256 => 51,
            ScramHash::Sha512 => 52,
        };
        Properties::default()
            .with_strength(strength + 10 * u8::from(self.plus))
            .with_cleartext(false)
    }

    fn check(&self, context: &Context) -> Result<(), MechanismError> {
        self.credentials()?;
        callback::reject_nul(self.authzid.as_bytes())?;
        if self.plus && context.channel_bindings().is_empty() {
            return Err(MechanismError::unusable(
                "there is no channel binding: -PLUS needs TLS and its context",
            ));
        }
        Ok(())
    }

    fn authenticate<'a>(
        &'a self,
        server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move { self.run(server, &super::nonce()?).await })
    }
}

impl fmt::Debug for Scram {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scram")
            .field("name", &self.name())
            .field("user", &self.user)
            .finish_non_exhaustive()
    }
}
