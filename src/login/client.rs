//! The course of a client's login, in either protocol.

use std::{fmt, future::poll_fn, pin::pin, sync::Arc, task::Poll};

use bytes::BytesMut;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::timeout,
};
use tracing::Instrument;

use super::SaslConnector;
use crate::{
    Error, Negotiated, Refusal, Secret, Step,
    codec::SaslMechanisms,
    error::Verdict,
    handshake::{Candidate, ClientEvent, ClientHandshake},
    login::driver::Driver,
    mechanism::{
        BoxFuture, ClientExchange, Context, EARLY_SUCCESS, Mailbox, MechanismError, Reply, Turn,
        UNEXPECTED_CHALLENGE,
    },
    secret,
};

const SENT_NOTHING: MechanismError = MechanismError::unusable("the mechanism sent nothing");

/// How far the first write reaches.
#[derive(Clone, Copy)]
pub(crate) enum Flight<'a> {
    Header,
    Init,
    NextLayer(&'a [u8]),
    /// The header has gone, and this offer has come.
    #[cfg_attr(not(feature = "amqp091"), expect(dead_code))]
    Answered(&'a SaslMechanisms),
}

impl Flight<'_> {
    /// Writes the choice of mechanism, and whatever is pipelined around it.
    fn begin(
        self,
        handshake: &mut impl ClientHandshake,
        chosen: &Candidate,
        response: Option<&[u8]>,
        context: &Context,
        output: &mut BytesMut,
    ) -> Result<(), Error> {
        if let Self::Init | Self::NextLayer(_) = self {
            handshake.greet(output)?;
        }
        handshake.begin(&chosen.name, response, context.hostname(), output)?;
        if let Self::NextLayer(bytes) = self {
            secret::reserve(output, bytes.len());
            output.extend_from_slice(bytes);
        }
        Ok(())
    }

    /// Writes the response to a challenge.
    fn respond(
        self,
        handshake: &mut impl ClientHandshake,
        chosen: &Candidate,
        response: Option<&[u8]>,
        output: &mut BytesMut,
    ) -> Result<(), Error> {
        match self {
            // The server will take the next layer's bytes for our response.
            Self::NextLayer(_) => Err(Error::NotPipelinable { mechanism: chosen.name.clone() }),
            _ => handshake.respond(response.unwrap_or_default(), output),
        }
    }
}

/// Told the offer and the mechanism chosen from it.
#[derive(Clone)]
pub(crate) struct OfferHook(pub(crate) Arc<OnOffer>);

type OnOffer = dyn Fn(&SaslMechanisms, Option<&str>) + Send + Sync;

impl fmt::Debug for OfferHook {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<callback>")
    }
}

impl SaslConnector {
    /// A whole login, under the deadline and in a span.
    pub(crate) async fn login<T, H>(
        &self,
        driver: &mut Driver<T, H>,
        mut context: Context,
        flight: Flight<'_>,
    ) -> Result<Negotiated, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ClientHandshake,
    {
        context.hostname = self.hostname.clone();
        let span = tracing::debug_span!("sasl", role = "client");
        let result = {
            // Pinned first, so that the wrappers move a pointer and not the whole future.
            let work = pin!(self.negotiate(driver, &context, flight));
            timeout(self.settings.time_left(), work).instrument(span.clone()).await
        };
        match driver.in_time(result) {
            Ok((chosen, outcome_data)) => {
                let (mechanism, hostname) =
                    (chosen.name.clone(), context.hostname.filter(|_| H::SENDS_HOSTNAME));
                tracing::debug!(parent: &span, %mechanism, "logged in");
                Ok(Negotiated { mechanism, hostname, identity: None, outcome_data })
            }
            Err(error) => Err(driver.fail(error).instrument(span).await),
        }
    }

    /// The offer, under the deadline, leaving the transport open.
    pub(crate) async fn await_offer<T, H>(
        &self,
        driver: &mut Driver<T, H>,
    ) -> Result<SaslMechanisms, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ClientHandshake,
    {
        let result = timeout(self.settings.time_left(), ask_for_offer(driver)).await;
        driver.settle(result).await
    }

    pub(crate) async fn offer_only<T, H>(
        &self,
        driver: &mut Driver<T, H>,
    ) -> Result<SaslMechanisms, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ClientHandshake,
    {
        let offer = self.await_offer(driver).await?;
        driver.close().await;
        Ok(offer)
    }

    async fn negotiate<T, H>(
        &self,
        driver: &mut Driver<T, H>,
        context: &Context,
        flight: Flight<'_>,
    ) -> Result<(&Candidate, Option<Secret>), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ClientHandshake,
    {
        // This also stops a client with no usable mechanism before it sends anything.
        let best = self.selection.best(context)?;
        let received;
        let offer = match flight {
            Flight::Header => {
                received = ask_for_offer(driver).await?;
                Some(&received)
            }
            Flight::Answered(offer) => Some(offer),
            Flight::NextLayer(_) if !best.properties.is_single_message() => {
                return Err(Error::NotPipelinable { mechanism: best.name.clone() });
            }
            Flight::Init | Flight::NextLayer(_) => None,
        };
        let chosen = match offer {
            Some(offer) => {
                let chosen = self.selection.best_in(offer, best, context);
                self.report(offer, chosen.as_ref().ok().copied());
                chosen?
            }
            None => best,
        };

        let mailbox = driver.mailbox();
        let would_bind = self.selection.would_bind(context);
        let exchange = ClientExchange { mailbox: &mailbox, context, offer, would_bind };
        let mut mechanism = chosen.mechanism.authenticate(exchange);
        let failed = |cause| Error::Mechanism { mechanism: chosen.name.clone(), cause };
        let mut rounds = 0;
        let data = loop {
            let queued = match driver.turn(&mailbox, &mut mechanism).await? {
                Turn::Send(message) => driver.queue(|handshake, output| {
                    let message = message.as_ref().map(Secret::as_bytes);
                    match rounds {
                        0 => flight.begin(handshake, chosen, message, context, output),
                        _ => flight.respond(handshake, chosen, message, output),
                    }
                }),
                Turn::Done(Err(cause)) => return Err(failed(cause)),
                Turn::Done(Ok(())) if rounds == 0 => return Err(failed(SENT_NOTHING)),
                Turn::Done(Ok(())) => return Err(failed(UNEXPECTED_CHALLENGE)),
            };
            let reply = match queued {
                Ok(()) => self.await_reply(driver, chosen).await,
                Err(error) => Err(error),
            };
            match reply {
                Ok(Reply::Success(data)) => break data,
                Ok(_) if rounds == self.settings.max_rounds => {
                    return Err(Error::TooManyRounds { limit: rounds });
                }
                Ok(challenge) => mailbox.answer(Ok(challenge)),
                Err(error) => {
                    let error = driver.queue(|handshake, output| handshake.abort(error, output));
                    return Err(explain(error, chosen, &mailbox, &mut mechanism).await);
                }
            }
            rounds += 1;
        };

        // The mechanism has the last word.
        mailbox.answer(Ok(Reply::Success(data.clone())));
        match driver.turn(&mailbox, &mut mechanism).await? {
            Turn::Done(Ok(())) => Ok((chosen, data)),
            Turn::Done(Err(cause)) => Err(failed(cause)),
            Turn::Send(_) => Err(failed(EARLY_SUCCESS)),
        }
    }

    async fn await_reply<T, H>(
        &self,
        driver: &mut Driver<T, H>,
        chosen: &Candidate,
    ) -> Result<Reply, Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ClientHandshake,
    {
        // Even if a reply is here already: what we send must not depend on how reads were cut.
        driver.flush().await?;
        loop {
            match driver.next().await? {
                ClientEvent::Reply(reply) => return Ok(reply),
                ClientEvent::Offer(offer) if offer.contains(&chosen.name) => {
                    self.report(&offer, Some(chosen))
                }
                ClientEvent::Offer(offered) => {
                    self.report(&offered, None);
                    return Err(Error::NotOffered { mechanism: chosen.name.clone(), offered });
                }
            }
        }
    }

    fn report(&self, offer: &SaslMechanisms, chosen: Option<&Candidate>) {
        if let Some(OfferHook(hook)) = &self.on_offer {
            hook(offer, chosen.map(|chosen| &*chosen.name));
        }
    }
}

async fn ask_for_offer<T, H>(driver: &mut Driver<T, H>) -> Result<SaslMechanisms, Error>
where
    T: AsyncRead + AsyncWrite + Unpin,
    H: ClientHandshake,
{
    driver.queue(H::greet)?;
    match driver.next().await? {
        ClientEvent::Offer(offer) => Ok(offer),
        ClientEvent::Reply(_) => Err(Error::UnexpectedFrame { step: Step::Offer, frame: "reply" }),
    }
}

/// Lets the mechanism see that the login has failed, and takes the server's reason from the error
/// that it returns. Only it knows which challenge was a reason, and which words are secret.
async fn explain(
    error: Error,
    chosen: &Candidate,
    mailbox: &Mailbox,
    mechanism: &mut BoxFuture<'_, Result<(), MechanismError>>,
) -> Error {
    let text = match &error {
        Error::Refused(refusal) => refusal.data().map(Secret::as_bytes),
        _ => None,
    };
    mailbox.answer(Err(MechanismError::refused_with(text.unwrap_or_default())));
    let reason = match poll_fn(|cx| Poll::Ready(mailbox.poll_turn(mechanism, cx))).await {
        Poll::Ready(Turn::Done(Err(cause))) => cause.reason(),
        _ => None,
    };
    let mut refusal = match error {
        Error::Refused(refusal) => refusal,
        _ if reason.is_some() => Refusal::new(Verdict::Implied, None),
        error => return error,
    };
    (refusal.mechanism, refusal.reason) = (Some(chosen.name.clone()), reason);
    Error::Refused(refusal)
}
