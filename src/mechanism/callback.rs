//! The user's async closures: credential checks and token sources.

use std::{borrow::Cow, fmt, sync::Arc};

use super::{BoxFuture, Context, Identity, MechanismError};
use crate::{Secret, text::Escaped};

/// The longest user name or authzid that a server takes, in bytes.
pub(crate) const MAX_NAME: usize = 1024;

/// A shared async closure from `A` to `T`.
pub(crate) struct Callback<A, T>(
    Arc<dyn Fn(A) -> BoxFuture<'static, Result<T, MechanismError>> + Send + Sync>,
);

impl<A, T> Callback<A, T> {
    pub(crate) fn new<F>(callback: impl Fn(A) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<T, MechanismError>> + Send + 'static,
    {
        Self(Arc::new(move |argument| Box::pin(callback(argument))))
    }

    pub(crate) fn call(&self, argument: A) -> BoxFuture<'static, Result<T, MechanismError>> {
        (self.0)(argument)
    }
}

impl<A, T> Clone for Callback<A, T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A, T> fmt::Debug for Callback<A, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<callback>")
    }
}

/// A server's check of a password or a token.
pub(crate) type CredentialCheck = Callback<Credentials, Identity>;

/// A password or a token for a server to check.
pub struct Credentials {
    user: Arc<str>,
    secret: Secret,
    context: Context,
}

impl CredentialCheck {
    /// Calls the check with a client's name and secret. Refuses them first if a library behind the
    /// check could misread them.
    ///
    /// The future borrows nothing. Drop the client's message before awaiting it, so that only one
    /// copy of a large secret is held during a slow check.
    pub(crate) fn verify(
        &self,
        user: &[u8],
        secret: &[u8],
        context: &Context,
    ) -> Result<impl Future<Output = Result<Identity, MechanismError>> + use<>, MechanismError>
    {
        let user = Arc::<str>::from(name(user)?);
        // Many directories treat an empty password as an anonymous bind, and a NUL as the end of
        // the password.
        if secret.is_empty() || secret.contains(&0) {
            let error = MechanismError::refused("the password or token is empty, or has a NUL");
            return Err(error.with_user(&user));
        }
        let checking = self.call(Credentials {
            user: user.clone(),
            secret: secret.into(),
            context: context.clone(),
        });
        Ok(async move {
            checking.await.map_err(|error| {
                if error.user().is_some() { error } else { error.with_user(&user) }
            })
        })
    }

    /// Like `verify`, for a new secret on an open connection.
    pub(crate) fn renew(
        &self,
        new: Credentials,
    ) -> BoxFuture<'_, Result<Identity, MechanismError>> {
        let checking = self.verify(new.user.as_bytes(), new.secret.as_bytes(), &new.context);
        Box::pin(async { checking?.await })
    }
}

impl Credentials {
    /// Makes credentials, to call a check from your own mechanism or from a test.
    pub fn new(user: impl Into<String>, secret: impl Into<Secret>, context: Context) -> Self {
        Self { user: user.into().into(), secret: secret.into(), context }
    }

    /// The name that the client claims. It may be empty if the client sends a token.
    pub fn user(&self) -> &str {
        &self.user
    }

    /// The password or token, as it was sent. Compare it with `==`, which takes constant time.
    pub fn secret(&self) -> &Secret {
        &self.secret
    }

    /// What is known about the connection, the client's hostname included.
    pub fn context(&self) -> &Context {
        &self.context
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("user", &Escaped(self.user()))
            .field("secret", &self.secret)
            .field("context", &self.context)
            .finish()
    }
}

/// Validates a user name or authzid from a client.
pub(crate) fn name(bytes: &[u8]) -> Result<&str, MechanismError> {
    if bytes.len() > MAX_NAME {
        return Err(MechanismError::malformed("a user name or authzid is longer than 1024 bytes"));
    }
    match str::from_utf8(bytes) {
        // To a C library behind the check, `admin\0x` would be `admin`.
        Ok(name) if !bytes.contains(&0) => Ok(name),
        _ => Err(MechanismError::malformed("a name is not UTF-8, or contains a NUL")),
    }
}

/// Converts a client's name for an audit log. Unlike [`name`], this accepts any bytes, and
/// truncates a long name.
pub(crate) fn lossy_name(bytes: &[u8]) -> String {
    String::from_utf8_lossy(&bytes[..bytes.len().min(MAX_NAME)]).into()
}

/// Refuses a client credential that contains a NUL, since the NUL would be read as a field
/// separator.
pub(crate) fn reject_nul(field: &[u8]) -> Result<(), MechanismError> {
    if field.contains(&0) {
        return Err(MechanismError::unusable("the user name, password or authzid contains a NUL"));
    }
    Ok(())
}

/// A client's password or token. It is fixed, or is fetched from a `P` for each login.
#[derive(Clone, Debug)]
pub(crate) enum ClientSecret<P> {
    Fixed(Secret),
    Fetched(P),
}

/// The closure that was given to a mechanism's `from_source`.
pub(crate) type SecretCallback = Callback<(), Secret>;

impl ClientSecret<SecretCallback> {
    pub(crate) fn from_callback<F>(callback: impl Fn() -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Secret, MechanismError>> + Send + 'static,
    {
        Self::Fetched(Callback::new(move |()| callback()))
    }

    /// Returns the secret if it is fixed, and so can be validated before the login.
    pub(crate) fn fixed(&self) -> Option<&Secret> {
        match self {
            Self::Fixed(secret) => Some(secret),
            Self::Fetched(_) => None,
        }
    }

    pub(crate) async fn get(&self) -> Result<Cow<'_, Secret>, MechanismError> {
        match self {
            Self::Fixed(secret) => Ok(Cow::Borrowed(secret)),
            Self::Fetched(callback) => callback.call(()).await.map(Cow::Owned),
        }
    }
}
