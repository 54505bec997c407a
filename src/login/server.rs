//! The steps of a server's login, in either protocol (AMQP 1.0, section 5.3.2).

use std::{future::poll_fn, net::SocketAddr, pin::pin};

use tokio::io::{AsyncRead, AsyncWrite};
use tracing::Instrument;

use super::{SaslAcceptor, ServerHooks, acceptor::Entry, driver::Driver};
use crate::{
    Error, Negotiated, Secret, Step,
    handshake::{ServerEvent, ServerHandshake},
    mechanism::{
        Accepted, Context, Identity, Mailbox, MechanismError, MechanismStep, Reply, Running,
        ServerExchange,
    },
};

const NOT_EMPTY: MechanismError =
    MechanismError::malformed("the response to the last message is not empty");

/// One login on a server.
pub(crate) struct ServerLogin<'a, T, H, S> {
    acceptor: &'a SaslAcceptor,
    driver: &'a mut Driver<T, H>,
    offer: &'a [&'a str],
    context: Context,
    hooks: &'a S,
    chosen: Option<&'a Entry>,
    /// The user name that the client sent. It is kept only in AMQP 0-9-1, where `update-secret`
    /// needs it.
    claimed_user: Option<Box<str>>,
}

impl<'a, T, H, S> ServerLogin<'a, T, H, S>
where
    T: AsyncRead + AsyncWrite + Unpin,
    H: ServerHandshake,
    S: ServerHooks,
{
    pub(crate) fn new(
        acceptor: &'a SaslAcceptor,
        driver: &'a mut Driver<T, H>,
        offer: &'a [&'a str],
        context: Context,
        hooks: &'a S,
    ) -> Self {
        Self { acceptor, driver, offer, context, hooks, chosen: None, claimed_user: None }
    }

    /// Runs the whole login. A failure closes the transport.
    pub(crate) async fn run(&mut self) -> Result<Negotiated, Error> {
        let client = || self.context.data::<SocketAddr>().map(tracing::field::display);
        let span = tracing::debug_span!("sasl", role = "server", client = client());
        let (deadline, hooks) = (self.driver.deadline(), self.hooks);
        let result = {
            let mut steps = pin!(self.negotiate());
            let steps = poll_fn(|cx| hooks.poll_steps(cx, steps.as_mut()));
            deadline.bound(steps).instrument(span.clone()).await
        };
        match self.driver.map_timeout(result) {
            Ok((entry, identity)) => {
                let (mechanism, hostname) = (entry.name.clone(), self.context.hostname.take());
                tracing::debug!(parent: &span, %mechanism, ?identity, "client logged in");
                let (identity, claimed_user) = (Some(identity), self.claimed_user.take());
                Ok(Negotiated {
                    mechanism,
                    hostname,
                    identity,
                    claimed_user,
                    outcome_data: None,
                    expiry: None,
                })
            }
            Err(error) => Err(Box::pin(self.fail(error).instrument(span)).await),
        }
    }

    async fn negotiate(&mut self) -> Result<(&'a Entry, Identity), Error> {
        let (entry, initial_response) = self.await_choice().await?;
        let Accepted { mut identity, data } = self.exchange(entry, initial_response).await?;
        self.hooks.note_identity(&identity);
        if self.acceptor.approval.is_needed(&identity) {
            let mut approving = Box::pin(self.acceptor.approval.approve(identity, &self.context));
            let approved =
                self.driver.finish_despite_hang_up(|cx| approving.as_mut().poll(cx)).await;
            identity = approved.map_err(|cause| failed(entry, cause))?;
        }
        self.hooks.check_passed();
        self.succeed(entry, data).await?;
        Ok((entry, identity))
    }

    /// Waits for the client to choose a mechanism. The handshake sends the offer by itself when the
    /// client's header arrives.
    async fn await_choice(&mut self) -> Result<(&'a Entry, Option<Secret>), Error> {
        let ServerEvent::Choice { index, response, hostname } = self.driver.next().await? else {
            return Err(Error::UnexpectedFrame { step: Step::Choice, frame: "response" });
        };
        self.context.hostname = hostname;
        self.chosen =
            self.acceptor.mechanisms.iter().find(|entry| *entry.name == *self.offer[index]);
        Ok((self.chosen.ok_or(Error::NoMechanism)?, response))
    }

    /// Exchanges challenges and responses until the mechanism accepts or refuses the client.
    async fn exchange(
        &mut self,
        entry: &Entry,
        initial_response: Option<Secret>,
    ) -> Result<Accepted, Error> {
        let (mailbox, context, offer) = (Mailbox::default(), &self.context, self.offer);
        let hooks = self.hooks;
        let mut note_user = |message: &Secret| {
            let claimed = || entry.mechanism.claimed_user(message.as_bytes(), context);
            hooks.note_user(claimed);
            if H::CAN_RENEW {
                self.claimed_user = claimed().map(Into::into);
            }
        };
        // In AMQP 0-9-1, a client with no initial response sends an empty one.
        let speaks_first = initial_response.as_ref().is_some_and(|first| !first.is_empty());
        if speaks_first && let Some(first) = &initial_response {
            note_user(first);
        }
        await_check_permit(self.driver, hooks).await?;

        let client = ServerExchange { mailbox: &mailbox, context, offer, initial_response };
        let mut mechanism = Running::new(&mailbox, entry.mechanism.authenticate(client));
        let mut challenges = 0;
        loop {
            let message =
                match self.driver.finish_despite_hang_up(|cx| mechanism.poll_step(cx)).await {
                    MechanismStep::Done(result) => {
                        return result.map_err(|cause| failed(entry, cause));
                    }
                    MechanismStep::Send(message) => message.unwrap_or_default(),
                };
            hooks.check_passed();
            if challenges == self.acceptor.settings.max_rounds {
                return Err(Error::TooManyRounds { limit: challenges });
            }
            challenges += 1;
            let response = challenge(self.driver, message.as_bytes()).await?;
            if challenges == 1 && !speaks_first {
                note_user(&response);
            }
            await_check_permit(self.driver, hooks).await?;
            mechanism.answer(Ok(Reply::Challenge(response)));
        }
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
        self.hooks.failed(self.chosen.map(|entry| &*entry.name), &error);
        if let Error::Mechanism { cause, .. } = &error
            && let Some(last) = cause.last_challenge()
        {
            // Keep the original error even if this exchange fails. Otherwise a client could hide a
            // wrong guess by hanging up.
            let _ = self.driver.deadline().bound(challenge(self.driver, last)).await;
        }
        self.driver.fail(error).await
    }
}

async fn await_check_permit<T, H>(
    driver: &mut Driver<T, H>,
    hooks: &impl ServerHooks,
) -> Result<(), Error>
where
    T: AsyncRead + AsyncWrite + Unpin,
    H: ServerHandshake,
{
    let Some(deadline) = hooks.admission_deadline() else { return Ok(()) };
    let permit = driver.wait_for_permit(|cx| hooks.poll_begin_check(cx));
    Box::pin(Error::with_deadline(Step::Admission, deadline, permit)).await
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
