use std::sync::{Arc, OnceLock};

use base64::Engine;

use super::{
    BASE64, MIN_ITERATIONS, SALT_LEN, ScramHash, ScramVerifier,
    cache::Cache,
    keys::xor,
    message::{ClientFinal, ClientFirst},
    prepare_name, same_after_saslprep,
};
use crate::{
    Secret,
    mechanism::{
        Accepted, BoxFuture, Callback, Context, Identity, MechanismError, ServerExchange,
        ServerMechanism,
        builtin::{
            gs2::{self, Binding},
            random_key,
        },
    },
};

/// For how many verifiers we cache the result of the check for an empty password.
const CACHED_SALTS: usize = 4096;

/// Serves SCRAM from stored [verifiers](ScramVerifier). It never sees a password.
///
/// An unknown user gets a made-up salt, the *decoy*, which is the same each time. The login then
/// fails at the same step as for a wrong password, so a client cannot tell which users exist.
///
/// A user with an empty password cannot log in. To check that for a parsed or imported verifier,
/// the server derives one key at the verifier's first successful login, on Tokio's blocking pool.
///
/// ```
/// use amqp_sasl::mechanism::{MechanismError, MechanismErrorKind, ScramHash, ScramServer};
///
/// # async fn select_verifier(user: &str) -> Option<String> { None }
/// let scram = ScramServer::new(ScramHash::Sha256, |user, _context| async move {
///     let stored: Option<String> = select_verifier(&user).await;
///     let verifier = stored.map(|text| text.parse()).transpose();
///     verifier.map_err(|e| MechanismError::new(MechanismErrorKind::Permanent, e))
/// });
/// ```
#[derive(Clone, Debug)]
pub struct ScramServer {
    hash: ScramHash,
    plus: bool,
    lookup: Callback<(String, Context), Option<ScramVerifier>>,
    empty_password: Arc<Cache>,
    decoy_key: Option<Secret>,
    decoy_iterations: u32,
    decoy_salt_len: u8,
}

impl ScramServer {
    /// `lookup` returns a user's verifier for `hash`, or `None` for an unknown user. The name that
    /// it gets has been through SASLprep.
    ///
    /// A decoy depends only on that name. If `lookup` ignores letter case or uses the hostname, a
    /// client can vary those to tell which users exist.
    pub fn new<F>(
        hash: ScramHash,
        lookup: impl Fn(String, Context) -> F + Send + Sync + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Option<ScramVerifier>, MechanismError>> + Send + 'static,
    {
        Self {
            hash,
            plus: false,
            lookup: Callback::new(move |(user, context)| lookup(user, context)),
            empty_password: Arc::new(Cache::new(hash, Secret::default(), CACHED_SALTS)),
            decoy_key: None,
            decoy_iterations: MIN_ITERATIONS,
            decoy_salt_len: SALT_LEN as u8,
        }
    }

    /// Turns this into the -PLUS mechanism. It is offered only where the [`Context`] has a channel
    /// binding.
    ///
    /// Offer -PLUS for every hash that you serve, or for none. Otherwise a client that finds no
    /// -PLUS for its hash is refused, because that looks like a downgrade attack.
    #[must_use]
    pub fn plus(mut self) -> Self {
        self.plus = true;
        self
    }

    /// Sets the secret from which decoy salts are made. The default is random for each process.
    ///
    /// Real salts survive a restart, and are the same on every node. Give all nodes the same
    /// permanent key, so that decoys behave the same way.
    #[must_use]
    pub fn decoy_key(mut self, key: impl Into<Secret>) -> Self {
        self.decoy_key = Some(key.into());
        self
    }

    /// Sets the iteration count and salt length of decoys, which should match your real verifiers.
    /// The defaults are 4096 and 16 bytes.
    #[must_use]
    pub fn decoy_shape(mut self, iterations: u32, salt_len: u8) -> Self {
        (self.decoy_iterations, self.decoy_salt_len) = (iterations.max(1), salt_len.max(1));
        self
    }

    fn decoy_salt(&self, user: &str) -> Result<Vec<u8>, MechanismError> {
        static PROCESS_KEY: OnceLock<Secret> = OnceLock::new();

        let key = match &self.decoy_key {
            Some(key) => key,
            None => random_key(&PROCESS_KEY)?,
        };
        let blocks =
            (0..).map(|block: u32| self.hash.hmac(key, format!("{block},{user}").as_bytes()));
        let bytes = blocks.flat_map(|block| block.as_bytes().to_vec());
        Ok(bytes.take(self.decoy_salt_len.into()).collect())
    }

    /// Checks the client's GS2 flag, and returns the bytes that the client must bind to (RFC 5802,
    /// section 6).
    fn binding<'a>(
        &self,
        asked: Binding<'_>,
        client: &ServerExchange<'a>,
    ) -> Result<&'a [u8], MechanismError> {
        let plus_offered = || ScramHash::ALL.iter().any(|hash| client.is_offered(hash.name(true)));
        match (asked, self.plus) {
            (Binding::By(name), true) => {
                let binding = client.context().channel_bindings().iter().find(|b| b.name() == name);
                binding
                    .map(|b| b.data())
                    .ok_or(MechanismError::refused("unsupported type of channel binding"))
            }
            (Binding::By(_), false) | (_, true) => Err(MechanismError::malformed(
                "the channel binding flag does not fit the mechanism",
            )),
            (Binding::NotOffered, false) if plus_offered() => Err(MechanismError::refused(
                "downgrade detected: the client did not see the -PLUS mechanism that was offered",
            )),
            (_, false) => Ok(&[]),
        }
    }

    async fn has_empty_password(&self, verifier: &ScramVerifier) -> Result<bool, MechanismError> {
        if verifier.known_not_empty {
            return Ok(false);
        }
        let keys = self.empty_password.keys(verifier.salt().into(), verifier.iterations()).await?;
        Ok(keys.stored == *verifier.stored_key())
    }

    pub(super) async fn run(
        &self,
        mut client: ServerExchange<'_>,
        nonce: &str,
    ) -> Result<Accepted, MechanismError> {
        let first = client.first_message().await?;
        let first = ClientFirst::parse(gs2::text(first.as_bytes())?)?;
        let binding =
            self.binding(first.header.binding, &client).map_err(|e| e.with_user(&first.user))?;
        let binding = Secret::from([first.header_text.as_bytes(), binding].concat());
        let user = prepare_name(&first.user).ok_or_else(|| {
            MechanismError::malformed("the user name is too long, or SASLprep refuses it")
                .with_user(&first.user)
        })?;

        // Make a decoy for known users too, so that timing does not reveal which users exist.
        let decoy = ScramVerifier::decoy(self.hash, self.decoy_salt(&user)?, self.decoy_iterations);
        let verifier = self.lookup.call((user.to_string(), client.context().clone())).await?;
        let (known, verifier) = (verifier.is_some(), verifier.unwrap_or(decoy));
        if verifier.hash() != self.hash {
            return Err(MechanismError::unusable(
                "the look-up returned a verifier for another hash",
            ));
        }
        let nonce = format!("{}{nonce}", first.nonce);
        let server_first =
            format!("r={nonce},s={},i={}", BASE64.encode(verifier.salt()), verifier.iterations());

        let last = client.challenge(server_first.as_bytes()).await?;
        let last = ClientFinal::parse(gs2::text(last.as_bytes())?)?;
        if last.nonce != nonce {
            return Err(MechanismError::malformed("the client changed the nonce").with_user(&user));
        }
        if binding != last.binding {
            return Err(MechanismError::refused(
                "the channel bindings differ: there may be a man in the middle",
            )
            .with_user(&user));
        }
        let transcript = format!("{},{server_first},{}", first.bare, last.without_proof);
        let client_key =
            xor(&last.proof, &self.hash.hmac(verifier.stored_key(), transcript.as_bytes()));
        let proved = self.hash.digest(client_key.as_bytes()) == *verifier.stored_key();
        if !(proved & known & (last.proof.as_bytes().len() == self.hash.len())) {
            return Err(MechanismError::wrong_credentials().with_user(&user));
        }
        // Do this only after the proof, so that a stranger cannot make us derive keys.
        if self.has_empty_password(&verifier).await? {
            return Err(MechanismError::refused("the user's password is empty").with_user(&user));
        }

        let signature = self.hash.hmac(verifier.server_key(), transcript.as_bytes());
        let authzid = &first.header.authzid;
        let authzid = if same_after_saslprep(authzid, &user) { "" } else { authzid };
        let accepted = Accepted::from(Identity::new(user).with_authzid(authzid));
        Ok(accepted.with_data(format!("v={}", BASE64.encode(signature))))
    }
}

impl ServerMechanism for ScramServer {
    fn name(&self) -> &str {
        self.hash.name(self.plus)
    }

    fn is_available(&self, context: &Context) -> bool {
        !self.plus || !context.channel_bindings().is_empty()
    }

    fn is_cleartext(&self) -> bool {
        false
    }

    fn claimed_user(&self, message: &[u8], _: &Context) -> Option<String> {
        Some(ClientFirst::parse(gs2::text(message).ok()?).ok()?.user)
    }

    fn authenticate<'a>(
        &'a self,
        client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move { self.run(client, &super::nonce()?).await })
    }
}
