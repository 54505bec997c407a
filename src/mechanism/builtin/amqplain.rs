//! AMQPLAIN: a field table with no leading size. RabbitMQ defines it; there is no RFC.

use crate::{
    Secret,
    codec::{
        reader::Reader,
        table::{BYTES, Field, LONG_STRING},
    },
    mechanism::{
        Accepted, BoxFuture, ClientExchange, ClientMechanism, Context, Credentials, Identity,
        MechanismError, Properties, ServerExchange, ServerMechanism,
        callback::{self, CredentialCheck},
    },
};

const NAME: &str = "AMQPLAIN";

/// Logs in by RabbitMQ's AMQPLAIN.
///
/// The password is sent in cleartext, so use TLS.
#[derive(Clone, Debug)]
pub struct AmqPlain {
    user: String,
    password: Secret,
}

impl AmqPlain {
    /// Logs in with a password.
    pub fn new(user: impl Into<String>, password: impl Into<Secret>) -> Self {
        Self { user: user.into(), password: password.into() }
    }
}

impl ClientMechanism for AmqPlain {
    fn name(&self) -> &str {
        NAME
    }

    fn properties(&self) -> Properties {
        Properties::default().with_single_message(true).with_renewable(true)
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            let (user, password) = (self.user.as_bytes(), self.password.as_bytes());
            let user_size = (user.len() as u32).to_be_bytes();
            let password_size = (password.len() as u32).to_be_bytes();
            let table =
                [b"\x05LOGINS", &user_size[..], user, b"\x08PASSWORDS", &password_size, password];
            let reply = server.send_parts(&table).await.map_err(|e| e.redact(password))?;
            reply.into_success().map(drop)
        })
    }
}

/// Serves AMQPLAIN.
#[derive(Clone, Debug)]
pub struct AmqPlainServer(CredentialCheck);

impl AmqPlainServer {
    /// Calls `check` with each client's user name and password, as
    /// [`PlainServer::new`](super::PlainServer::new) does.
    pub fn new<F>(check: impl Fn(Credentials) -> F + Send + Sync + 'static) -> Self
    where
        F: Future<Output = Result<Identity, MechanismError>> + Send + 'static,
    {
        Self(CredentialCheck::new(check))
    }
}

impl ServerMechanism for AmqPlainServer {
    fn name(&self) -> &str {
        NAME
    }

    fn claimed_user(&self, message: &[u8], _: &Context) -> Option<String> {
        parse(message).map(|(user, _)| callback::lossy_name(user))
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let table = client.first_message().await?;
            let (user, password) = parse(table.as_bytes()).ok_or(MechanismError::malformed(
                "the message is not a field table with one LOGIN and one PASSWORD string",
            ))?;
            let checking = self.0.verify(user, password, client.context())?;
            drop(table);
            Ok(checking.await?.into())
        })
    }

    fn renew(&self, credentials: Credentials) -> BoxFuture<'_, Result<Identity, MechanismError>> {
        self.0.renew(credentials)
    }
}

fn parse(table: &[u8]) -> Option<(&[u8], &[u8])> {
    let (mut reader, mut user, mut password) = (Reader(table), None, None);
    while !reader.0.is_empty() {
        let (slot, field) = match Field::read_named(&mut reader).ok()? {
            (b"LOGIN", field) => (&mut user, field),
            (b"PASSWORD", field) => (&mut password, field),
            _ => continue,
        };
        if !matches!(field.tag, LONG_STRING | BYTES) || slot.replace(field.data).is_some() {
            return None;
        }
    }
    user.zip(password)
}
