#![no_main]

use amqp_sasl::{
    SaslStream,
    codec::{Frame, ProtocolHeader, SaslCode, SaslCodec, SaslMechanisms, SaslOutcome},
    mechanism::{Scram, ScramHash},
};
use amqp_sasl_fuzz::{SECRET, assert_printable, block_on};
use futures::{SinkExt, StreamExt, future::join};
use tokio_util::codec::Framed;

// The server echoes the client's nonce, without which no later message is looked at.
libfuzzer_sys::fuzz_target!(|input: (bool, &str, &[u8])| {
    let (in_outcome, extensions, server_final) = input;
    let (near, far) = tokio::io::duplex(1 << 16);
    let server = async {
        let mut client = Framed::new(far, SaslCodec::new());
        client.send(Frame::Header(ProtocolHeader::SASL)).await.ok()?;
        client.send(Frame::Mechanisms(SaslMechanisms::new(["SCRAM-SHA-1"]))).await.ok()?;
        client.next().await;
        let Frame::Init(init) = client.next().await?.ok()? else { panic!("no init") };
        let (_, nonce) = init.initial_response()?.to_str()?.split_once("r=")?;
        let first = format!("r={nonce}x,s=c2FsdA==,i=1{extensions}");
        client.send(Frame::Challenge(first.into())).await.ok()?;
        let outcome = SaslOutcome::new(SaslCode::OK);
        let outcome = if in_outcome {
            outcome.with_additional_data(server_final)
        } else {
            client.send(Frame::Challenge(server_final.into())).await.map(|()| outcome).ok()?
        };
        client.send(Frame::Outcome(outcome)).await.ok()?;
        Some(client.count().await)
    };
    let scram = Scram::new(ScramHash::Sha1, "alice", SECRET).iterations(1..=19);
    assert_printable(block_on(join(SaslStream::connect(near, scram), server)).0.unwrap_err());
});
