//! The course of a client's login, in either protocol.

use std::{fmt, future::poll_fn, sync::Arc, task::Poll};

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
    driver::Driver,
    error::Verdict,
    handshake::{Candidate, ClientEvent, ClientHandshake},
    mechanism::{
        BoxFuture, ClientExchange, Context, Mailbox, MechanismError, Reply, Turn,
        UNEXPECTED_CHALLENGE,
    },
    secret,
};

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
    fn write(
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
    pub(crate) fn login<T, H>(
        &self,
        driver: &mut Driver<T, H>,
        mut context: Context,
        flight: Flight<'_>,
    ) -> impl Future<Output = Result<Negotiated, Error>>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ClientHandshake,
    {
        context.hostname = self.hostname.clone();
        async move {
            let result =
                timeout(self.settings.time_left(), self.negotiate(driver, &context, flight)).await;
            let (mechanism, outcome_data) = driver.settle(result).await?;
            tracing::debug!(%mechanism, "logged in");
            Ok(Negotiated { mechanism, hostname: context.hostname, identity: None, outcome_data })
        }
        .instrument(tracing::debug_span!("sasl", role = "client"))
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
    ) -> Result<(Arc<str>, Option<Secret>), Error>
    where
        T: AsyncRead + AsyncWrite + Unpin,
        H: ClientHandshake,
    {
        // This also stops a client with no usable mechanism before it sends anything.
        let best = self.selection.choose(None, context)?;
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
                let chosen = self.selection.choose(Some(offer), context);
                self.report(offer, chosen.as_ref().ok().copied());
                chosen?
            }
            None => best,
        };

        let mailbox = driver.mailbox();
        let mut mechanism =
            chosen.mechanism.authenticate(ClientExchange { mailbox: &mailbox, context, offer });
        let failed = |cause| Error::Mechanism { mechanism: chosen.name.clone(), cause };
        let mut reply = None;
        let mut rounds = 0;
        // Once the server has reported success, holds the data that came with it.
        let mut success = None;
        loop {
            let message =
                match (driver.turn(&mailbox, &mut mechanism, reply.take()).await?, success) {
                    (Turn::Done(Err(cause)), _) => return Err(failed(cause)),
                    (Turn::Done(Ok(())), Some(data)) => return Ok((chosen.name.clone(), data)),
                    (Turn::Done(Ok(())), None) if rounds > 0 => {
                        return Err(failed(UNEXPECTED_CHALLENGE));
                    }
                    (Turn::Done(Ok(())), None) => {
                        return Err(failed(MechanismError::unusable("the mechanism sent nothing")));
                    }
                    (Turn::Send(_), Some(_)) => {
                        return Err(failed(MechanismError::malformed(
                            "success came before the exchange was complete",
                        )));
                    }
                    (Turn::Send(message), None) => message,
                };
            let queued = driver.queue(|handshake, output| {
                let message = message.as_ref().map(Secret::as_bytes);
                match (rounds, flight) {
                    (0, _) => flight.write(handshake, chosen, message, context, output),
                    // The server will take the next layer's bytes for our response.
                    (_, Flight::NextLayer(_)) => {
                        Err(Error::NotPipelinable { mechanism: chosen.name.clone() })
                    }
                    _ => handshake.respond(message.unwrap_or_default(), output),
                }
            });
            drop(message);
            let received = match queued {
                Ok(()) => self.await_reply(driver, chosen).await,
                Err(error) => Err(error),
            };
            (success, reply) = match received {
                Ok(Reply::Challenge(_)) if rounds == self.settings.max_rounds => {
                    return Err(Error::TooManyRounds { limit: rounds });
                }
                Ok(Reply::Challenge(data)) => (None, Some(Reply::Challenge(data))),
                Ok(Reply::Success(data)) => (Some(data.clone()), Some(Reply::Success(data))),
                Err(error) => {
                    let error = driver.queue(|handshake, output| handshake.abort(error, output));
                    return Err(explain(error, chosen, &mailbox, &mut mechanism).await);
                }
            };
            rounds += 1;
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
                    return Err(Error::NotOffered { mechanism: chosen.name.to_string(), offered });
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
    let mut answer = Some(Err(MechanismError::refused_with(text.unwrap_or_default())));
    let reason =
        match poll_fn(|cx| Poll::Ready(mailbox.poll_turn(mechanism, &mut answer, cx))).await {
            Poll::Ready(Turn::Done(Err(cause))) => cause.reason(),
            _ => None,
        };
    let mut refusal = match error {
        Error::Refused(refusal) => refusal,
        _ if reason.is_some() => Refusal::new(Verdict::Implied, None),
        error => return error,
    };
    (refusal.mechanism, refusal.reason) = (chosen.name.clone(), reason);
    refusal.into()
}
