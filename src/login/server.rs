//! The course of a server's login, in either protocol (AMQP 1.0, section 5.3.2).

use std::{pin::pin, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::sleep,
};
use tracing::Instrument;

use super::{SaslAcceptor, acceptor::Entry, driver::Driver};
use crate::{
    Error, Negotiated, Secret, Step,
    handshake::{ServerEvent, ServerHandshake},
    mechanism::{
        Accepted, Context, Identity, Mailbox, MechanismError, MechanismErrorKind, Reply, Running,
        ServerExchange, Turn,
    },
};

const NOT_EMPTY: MechanismError =
    MechanismError::malformed("the response to the last message is not empty");

/// If a context holds one, it hears of the verdict before the client does, and so before the client
/// can do anything to hide it. Each method says how long to hold the verdict back.
pub(crate) trait Witness: Send + Sync {
    fn succeeded(&self) -> Duration;

    fn failed(&self, mechanism: Option<&str>, error: &Error) -> Duration;
}

/// One login on a server.
pub(crate) struct ServerLogin<'a, T, H> {
    acceptor: &'a SaslAcceptor,
    driver: &'a mut Driver<T, H>,
    offer: &'a [&'a str],
    context: Context,
    chosen: Option<&'a Entry>,
}

impl<'a, T: AsyncRead + AsyncWrite + Unpin, H: ServerHandshake> ServerLogin<'a, T, H> {
    pub(crate) fn new(
        acceptor: &'a SaslAcceptor,
        driver: &'a mut Driver<T, H>,
        offer: &'a [&'a str],
        context: Context,
    ) -> Self {
        Self { acceptor, driver, offer, context, chosen: None }
    }

    /// The whole login. A failure closes the transport.
    pub(crate) async fn run(&mut self) -> Result<Negotiated, Error> {
        let span = tracing::debug_span!("sasl", role = "server");
        let deadline = self.driver.deadline();
        // Pinned first, so that the wrappers move a pointer and not the whole future.
        let result = deadline.bound(pin!(self.negotiate())).instrument(span.clone()).await;
        match self.driver.in_time(result) {
            Ok((entry, identity)) => {
                let (mechanism, hostname) = (entry.name.clone(), self.context.hostname.take());
                tracing::debug!(parent: &span, %mechanism, ?identity, "client logged in");
                Ok(Negotiated { mechanism, hostname, identity: Some(identity), outcome_data: None })
            }
            Err(error) => Err(Box::pin(self.fail(error).instrument(span)).await),
        }
    }

    async fn negotiate(&mut self) -> Result<(&'a Entry, Identity), Error> {
        let (entry, initial_response) = self.await_choice().await?;
        let Accepted { identity, data } = self.exchange(entry, initial_response).await?;
        if identity.authzid().is_some() {
            self.authorize(entry, &identity).await?;
        }
        if let Some(witness) = self.witness() {
            hold_back(witness.succeeded()).await;
        }
        self.succeed(entry, data).await?;
        Ok((entry, identity))
    }

    /// The handshake sends the offer by itself, once it has the client's header.
    async fn await_choice(&mut self) -> Result<(&'a Entry, Option<Secret>), Error> {
        let ServerEvent::Choice { index, response, hostname } = self.driver.next().await? else {
            return Err(Error::UnexpectedFrame { step: Step::Choice, frame: "response" });
        };
        self.context.hostname = hostname;
        self.chosen =
            self.acceptor.mechanisms.iter().find(|entry| *entry.name == *self.offer[index]);
        Ok((self.chosen.ok_or(Error::NoMechanism)?, response))
    }

    /// Challenges and responses, until the mechanism has a verdict.
    async fn exchange(
        &mut self,
        entry: &Entry,
        initial_response: Option<Secret>,
    ) -> Result<Accepted, Error> {
        let (mailbox, context, offer) = (Mailbox::default(), &self.context, self.offer);
        let client = ServerExchange { mailbox: &mailbox, context, offer, initial_response };
        let mut mechanism = Running::new(&mailbox, entry.mechanism.authenticate(client));
        let mut challenges = 0;
        loop {
            let message = match self.driver.wait_for(|cx| mechanism.poll_turn(cx)).await? {
                Turn::Done(verdict) => return verdict.map_err(|cause| failed(entry, cause)),
                Turn::Send(message) => message.unwrap_or_default(),
            };
            if challenges == self.acceptor.settings.max_rounds {
                return Err(Error::TooManyRounds { limit: challenges });
            }
            challenges += 1;
            let response = challenge(self.driver, message.as_bytes()).await?;
            mechanism.answer(Ok(Reply::Challenge(response)));
        }
    }

    /// Asks the policy whether the client may act as its authzid.
    async fn authorize(&mut self, entry: &Entry, identity: &Identity) -> Result<(), Error> {
        if let Some(policy) = &self.acceptor.policy {
            let mut asking = policy.call((identity.clone(), self.context.clone()));
            let allowed = self.driver.wait_for(|cx| asking.as_mut().poll(cx)).await?;
            if allowed.map_err(|cause| failed(entry, cause))? {
                return Ok(());
            }
        }
        Err(failed(entry, forbidden(identity)))
    }

    async fn succeed(&mut self, entry: &Entry, data: Option<Secret>) -> Result<(), Error> {
        let mut data = data.as_ref().map(Secret::as_bytes);
        if !H::SUCCESS_HAS_DATA
            && let Some(last) = data.take()
            && !challenge(self.driver, last).await?.is_empty()
        {
            return Err(failed(entry, NOT_EMPTY));
        }
        self.driver.queue(|handshake, output| handshake.succeed(data, output))?;
        self.driver.flush().await
    }

    async fn fail(&mut self, error: Error) -> Error {
        let error = self.driver.find_reason(error).await;
        let mechanism = self.chosen.map(|entry| &*entry.name);
        if let Some(witness) = self.witness() {
            hold_back(witness.failed(mechanism, &error)).await;
        }
        if let Error::Mechanism { cause, .. } = &error
            && let Some(last) = cause.last_challenge()
        {
            // The error stands, so that a client cannot pass off a wrong guess as a hang-up.
            let _ = self.driver.deadline().bound(challenge(self.driver, last)).await;
        }
        self.driver.fail(error).await
    }

    fn witness(&self) -> Option<&Arc<dyn Witness>> {
        self.context.data()
    }
}

async fn hold_back(delay: Duration) {
    if !delay.is_zero() {
        Box::pin(sleep(delay)).await;
    }
}

async fn challenge<T, H>(driver: &mut Driver<T, H>, message: &[u8]) -> Result<Secret, Error>
where
    T: AsyncRead + AsyncWrite + Unpin,
    H: ServerHandshake,
{
    driver.queue(|handshake, output| handshake.challenge(message, output))?;
    match driver.next().await? {
        ServerEvent::Response(response) => Ok(response),
        ServerEvent::Choice { .. } => {
            Err(Error::UnexpectedFrame { step: Step::Response, frame: "choice" })
        }
    }
}

fn failed(entry: &Entry, cause: MechanismError) -> Error {
    Error::Mechanism { mechanism: entry.name.clone(), cause }
}

fn forbidden(identity: &Identity) -> MechanismError {
    let user = identity.user().unwrap_or("nobody");
    let reason = format!("{user} may not act as {}", identity.authzid().unwrap_or_default());
    let error = MechanismError::new(MechanismErrorKind::Refused, reason);
    match identity.user() {
        Some(user) => error.with_user(user),
        None => error,
    }
}
