//! The steps of a client's login, in either protocol (AMQP 1.0, section 5.3.2).

use std::{
    pin::pin,
    task::{self, Poll, Waker},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::Instant,
};
use tracing::Instrument;

use super::{
    Flight, SaslConnector,
    driver::{Driver, LINGER},
};
use crate::{
    Error, Negotiated, Refusal, Secret, Step,
    codec::SaslMechanisms,
    error::RefusalKind,
    handshake::{Candidate, ClientEvent, ClientHandshake},
    mechanism::{
        ClientExchange, Context, EARLY_SUCCESS, Mailbox, MechanismError, MechanismErrorKind,
        MechanismStep, Reply, Running, UNEXPECTED_CHALLENGE,
    },
};

const SENT_NOTHING: MechanismError = MechanismError::unusable("the mechanism sent nothing");
const BROKE_OFF: MechanismError =
    MechanismError::fixed(MechanismErrorKind::System, "the handshake broke off");

/// One login of a client.
pub(crate) struct ClientLogin<'a, T, H> {
    connector: &'a SaslConnector,
    driver: &'a mut Driver<T, H>,
    context: Context,
    flight: Flight<'a>,
    last_message_len: usize,
}

impl<'a, T: AsyncRead + AsyncWrite + Unpin, H: ClientHandshake> ClientLogin<'a, T, H> {
    pub(crate) fn new(
        connector: &'a SaslConnector,
        driver: &'a mut Driver<T, H>,
        mut context: Context,
        flight: Flight<'a>,
    ) -> Self {
        context.hostname = connector.hostname.clone();
        Self { connector, driver, context, flight, last_message_len: 0 }
    }

    /// Runs the whole login. A failure closes the transport.
    pub(crate) async fn run(&mut self) -> Result<Negotiated, Error> {
        let hooks = self.connector.hooks.as_ref();
        let host = hooks.map(|hooks| hooks.host()).or(self.connector.get_hostname());
        let span = tracing::debug_span!("sasl", role = "client", host);
        // Pin the future first, so that `instrument` moves a pointer and not the whole future.
        let result = pin!(self.negotiate()).instrument(span.clone()).await;
        match result {
            Ok(negotiated) => {
                tracing::debug!(parent: &span, mechanism = %negotiated.mechanism, "logged in");
                Ok(negotiated)
            }
            Err(error) => Err(Box::pin(self.fail(error).instrument(span)).await),
        }
    }

    /// Runs the login until the server's offer has arrived. A failure closes the transport.
    pub(crate) async fn run_to_offer(&mut self) -> Result<SaslMechanisms, Error> {
        match self.ask_for_offer().await {
            Ok(offer) => Ok(offer),
            Err(error) => Err(self.fail(error).await),
        }
    }

    /// Asks for the offer, and closes the transport.
    pub(crate) async fn offer_only(&mut self) -> Result<SaslMechanisms, Error> {
        let offer = self.run_to_offer().await?;
        self.driver.close().await;
        Ok(offer)
    }

    async fn negotiate(&mut self) -> Result<Negotiated, Error> {
        // A client with no usable mechanism stops here, before it sends anything.
        let best = self.connector.best(&self.context)?;
        let offer = match self.flight {
            Flight::Header => Some(self.ask_for_offer().await?),
            Flight::Answered(offer) => Some(offer.clone()),
            Flight::NextLayer(_) if !best.properties.is_single_message() => {
                return Err(Error::NotPipelinable { mechanism: best.name.clone() });
            }
            Flight::Init | Flight::NextLayer(_) => None,
        };
        let chosen = match &offer {
            Some(offer) => self.choose(offer)?,
            None => best,
        };

        let (mailbox, context) =
            (Mailbox::new(self.driver.take_spare_capacity()), self.context.clone());
        let would_bind = self.connector.selection.would_bind(&context);
        let hooks = self.connector.hooks.as_ref();
        let server = ClientExchange {
            mailbox: &mailbox,
            context: &context,
            offer: offer.as_ref(),
            lease: hooks.and_then(|hooks| hooks.lease()),
            would_bind,
        };
        let mut mechanism = Running::new(&mailbox, chosen.mechanism.authenticate(server));
        if let Some(hooks) = hooks {
            self.driver.extend_to(hooks.outcome_deadline());
        }
        let deadline = self.driver.deadline();
        let result = deadline.bound(pin!(self.exchange(chosen, &mut mechanism))).await;
        match self.driver.map_timeout(result) {
            Ok(Ok(outcome_data)) => Ok(Negotiated {
                mechanism: chosen.name.clone(),
                hostname: self.context.hostname.take().filter(|_| H::SENDS_HOSTNAME),
                identity: None,
                claimed_user: None,
                outcome_data,
                expiry: mailbox.expiry(),
            }),
            Ok(Err(cause)) => Err(Error::Mechanism { mechanism: chosen.name.clone(), cause }),
            // Failure paths are boxed, to keep the future of a waiting login small.
            Err(error) => {
                let error = Box::pin(self.driver.find_reason(error))
                    .await
                    .with_silence_hint(Duration::ZERO)
                    .with_large_login_hint(self.last_message_len);
                Err(explain(error, chosen, offer.as_ref(), mechanism))
            }
        }
    }

    async fn ask_for_offer(&mut self) -> Result<SaslMechanisms, Error> {
        self.driver.queue(H::greet)?;
        // Measure the server's silence from now. A dialer's deadline started before the socket was
        // opened, so its start would be too early.
        let asked = match self.connector.hooks {
            Some(_) => Instant::now(),
            None => self.driver.deadline().start(),
        };
        let result = self.driver.deadline().bound(self.driver.next()).await;
        match self.driver.map_timeout(result) {
            Ok(ClientEvent::Offer(offer)) => Ok(offer),
            Ok(ClientEvent::Reply(_)) => {
                Err(Error::UnexpectedFrame { step: Step::Offer, frame: "reply" })
            }
            Err(error) => Err(Box::pin(self.driver.find_reason(error))
                .await
                .with_silence_hint(asked.elapsed())),
        }
    }

    fn choose(&self, offer: &SaslMechanisms) -> Result<&'a Candidate, Error> {
        let chosen = self.connector.selection.best_in(offer, &self.context);
        self.connector.report(offer, chosen.as_ref().ok().copied());
        chosen
    }

    /// Exchanges messages from `sasl-init` to the outcome.
    ///
    /// The inner result is the mechanism's own. An outer error comes from the server or the
    /// transport, and leaves the mechanism still running.
    async fn exchange(
        &mut self,
        chosen: &Candidate,
        mechanism: &mut Running<'_, ()>,
    ) -> Result<Result<Option<Secret>, MechanismError>, Error> {
        let mut challenges = 0;
        let outcome_data = loop {
            match self.driver.wait_for(|cx| mechanism.poll_step(cx)).await? {
                MechanismStep::Send(message) => self.queue(chosen, message, challenges == 0)?,
                MechanismStep::Done(Err(cause)) => return Ok(Err(cause)),
                MechanismStep::Done(Ok(())) if challenges == 0 => return Ok(Err(SENT_NOTHING)),
                MechanismStep::Done(Ok(())) => return Ok(Err(UNEXPECTED_CHALLENGE)),
            }
            match self.await_reply(chosen).await? {
                Reply::Success(data) => break data,
                _ if challenges == self.connector.settings.max_rounds => {
                    return Err(Error::TooManyRounds { limit: challenges });
                }
                Reply::Challenge(data)
                    if data.is_empty()
                        && chosen.properties.is_single_message()
                        && Box::pin(self.server_skips_response()).await? =>
                {
                    return Err(Error::NotPipelinable { mechanism: chosen.name.clone() });
                }
                challenge => mechanism.answer(Ok(challenge)),
            }
            challenges += 1;
        };

        // Let the mechanism check the server's success. SCRAM, for example, can still fail the
        // login here.
        mechanism.answer(Ok(Reply::Success(outcome_data.clone())));
        Ok(match self.driver.wait_for(|cx| mechanism.poll_step(cx)).await? {
            MechanismStep::Done(result) => result.map(|()| outcome_data),
            MechanismStep::Send(_) => Err(EARLY_SUCCESS),
        })
    }

    /// Returns whether to give up on a pipelined login that got an empty challenge.
    ///
    /// Artemis answers a pipelined EXTERNAL with an empty challenge, and sends its outcome without
    /// waiting for our response. It would then misread that response as the AMQP header. A dialer's
    /// redial always gives up, since it can start again without pipelining. Any other pipelined
    /// login waits briefly to see whether the outcome comes.
    async fn server_skips_response(&mut self) -> Result<bool, Error> {
        if self.connector.is_pipelined_redial() || !matches!(self.flight, Flight::Init) {
            return Ok(self.connector.is_pipelined_redial());
        }
        let next = tokio::time::timeout(LINGER, self.driver.next()).await;
        Ok(next.ok().transpose()?.is_some())
    }

    fn queue(
        &mut self,
        chosen: &Candidate,
        message: Option<Secret>,
        first: bool,
    ) -> Result<(), Error> {
        let message = message.as_ref().map(Secret::as_bytes);
        self.last_message_len = message.map_or(0, <[u8]>::len);
        self.driver.queue(|handshake, output| {
            if first {
                self.flight.begin(handshake, chosen, message, &self.context, output)
            } else {
                self.flight.respond(handshake, chosen, message, output)
            }
        })
    }

    async fn await_reply(&mut self, chosen: &Candidate) -> Result<Reply, Error> {
        // Flush even if the reply has already arrived, so that what we send does not depend on how
        // the reads were split.
        let is_pipelined = matches!(self.flight, Flight::Init | Flight::NextLayer(_));
        self.driver.flush_reading(is_pipelined).await?;
        loop {
            match self.driver.next().await? {
                ClientEvent::Reply(reply) => return Ok(reply),
                // We pipelined, so the offer comes after the choice.
                ClientEvent::Offer(offer) if offer.contains(&chosen.name) => {
                    self.connector.report(&offer, Some(chosen));
                }
                ClientEvent::Offer(offered) => {
                    self.connector.report(&offered, None);
                    return Err(Error::NotOffered { mechanism: chosen.name.clone(), offered });
                }
            }
        }
    }

    async fn fail(&mut self, mut error: Error) -> Error {
        if self.context.has_tls_details() {
            error = error.with_tls_hints();
        }
        if let Some(hooks) = &self.connector.hooks {
            error = hooks.explain(error);
            // Do not wait for this peer to hang up, because that would use the next host's time.
            if let Error::Timeout { .. } = error {
                return self.driver.fail_at_once(error).await;
            }
        }
        self.driver.fail(error).await
    }
}

/// Tells the mechanism that the login has failed, and adds the mechanism's view to `error`. Only
/// the mechanism knows whether a challenge was really a refusal, and which secret to redact from
/// the server's text.
fn explain(
    error: Error,
    chosen: &Candidate,
    offer: Option<&SaslMechanisms>,
    mut mechanism: Running<'_, ()>,
) -> Error {
    mechanism.answer(Err(match &error {
        Error::Refused(refusal) => refusal.for_mechanism(),
        _ => BROKE_OFF,
    }));
    let cause = match mechanism.poll_step(&mut task::Context::from_waker(Waker::noop())) {
        Poll::Ready(MechanismStep::Done(Err(cause))) => cause,
        _ => BROKE_OFF,
    };
    let refusal = match error {
        Error::Refused(refusal) => refusal,
        _ if cause.kind() == MechanismErrorKind::Refused => {
            Refusal::new(RefusalKind::Implied, None)
        }
        error => return error,
    };
    Error::Refused(refusal.explained_by(chosen.name.clone(), offer, &cause))
}
