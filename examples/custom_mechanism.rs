//! Both sides of a challenge-response mechanism that the crate lacks: RabbitMQ's RABBIT-CR-DEMO.

use amqp_sasl::{Error, SaslAcceptor, SaslStream, Secret, mechanism::*};

struct CrDemo {
    user: &'static str,
    password: &'static str,
}

impl CrDemo {
    fn answer(&self) -> Secret {
        ["My password is ", self.password].concat().into()
    }
}

impl ClientMechanism for CrDemo {
    fn name(&self) -> &str {
        "RABBIT-CR-DEMO"
    }

    fn authenticate<'a>(
        &'a self,
        mut server: ClientExchange<'a>,
    ) -> BoxFuture<'a, Result<(), MechanismError>> {
        Box::pin(async move {
            server.send(self.user.as_bytes()).await?.into_challenge()?;
            let reply = server.send(self.answer().as_bytes()).await;
            // Redact the password, because a server may quote it in a refusal.
            reply.map_err(|e| e.redact(self.password.as_bytes()))?.into_success()?;
            Ok(())
        })
    }
}

impl ServerMechanism for CrDemo {
    fn name(&self) -> &str {
        "RABBIT-CR-DEMO"
    }

    fn authenticate<'a>(
        &'a self,
        mut client: ServerExchange<'a>,
    ) -> BoxFuture<'a, Result<Accepted, MechanismError>> {
        Box::pin(async move {
            let user = client.first_message().await?;
            let answer = client.challenge(b"Please tell me your password").await?;
            // Use `&` and not `&&`, so that an unknown user takes as long as a wrong password.
            if (user == self.user) & (answer == self.answer()) {
                return Ok(Identity::new(self.user).into());
            }
            Err(MechanismError::wrong_credentials())
        })
    }
}

async fn log_in(password: &'static str) -> Result<Option<Identity>, Error> {
    let acceptor = SaslAcceptor::new(CrDemo { user: "alice", password: "secret" });
    let (near, far) = tokio::io::duplex(512);
    let client = SaslStream::connect(near, CrDemo { user: "alice", password });
    let (_, server) = tokio::try_join!(client, acceptor.accept(far))?;
    Ok(server.negotiated().identity().cloned())
}

#[tokio::main]
async fn main() -> Result<(), Error> {
    println!("logged in: {:?}", log_in("secret").await?);
    Ok(())
}

#[tokio::test]
async fn only_the_right_password_passes() {
    assert_eq!(log_in("secret").await.unwrap(), Some(Identity::new("alice")));
    assert!(log_in("guess").await.is_err());
}
