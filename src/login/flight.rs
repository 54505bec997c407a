//! What a client sends before it has heard from the server.

use bytes::BytesMut;

use crate::{
    Error,
    codec::SaslMechanisms,
    handshake::{Candidate, ClientHandshake},
    mechanism::Context,
    secret,
};

/// What the client's first write contains.
#[derive(Clone, Copy)]
pub(crate) enum Flight<'a> {
    /// Only the protocol header.
    Header,
    /// The header and `sasl-init`.
    Init,
    /// The header, `sasl-init`, and these bytes of the next layer.
    NextLayer(&'a [u8]),
    /// The header has already been sent, and the server has answered with this offer.
    #[cfg_attr(not(feature = "amqp091"), expect(dead_code))]
    Answered(&'a SaslMechanisms),
}

impl Flight<'_> {
    /// Writes the choice of mechanism, and whatever is pipelined around it.
    pub(super) fn begin(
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
    pub(super) fn respond(
        self,
        handshake: &mut impl ClientHandshake,
        chosen: &Candidate,
        response: Option<&[u8]>,
        output: &mut BytesMut,
    ) -> Result<(), Error> {
        match self {
            // The next layer's bytes are already sent, and the server will misread them as our
            // response.
            Self::NextLayer(_) => Err(Error::NotPipelinable { mechanism: chosen.name.clone() }),
            _ => handshake.respond(response.unwrap_or_default(), output),
        }
    }
}
