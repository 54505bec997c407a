#![no_main]

use amqp_sasl::codec::{
    Frame, ProtocolHeader, SaslCode, SaslCodec, SaslInit, SaslMechanisms, SaslOutcome,
};
use amqp_sasl_fuzz::{PAIRS, SECRET, assert_printable, block_on};
use tokio::io::{join, sink};
use tokio_util::codec::Encoder;

fn wire(frames: impl IntoIterator<Item = Frame>) -> bytes::BytesMut {
    let mut bytes = ProtocolHeader::SASL.to_bytes()[..].into();
    frames.into_iter().for_each(|frame| SaslCodec::new().encode(frame, &mut bytes).unwrap());
    bytes
}

// Good frames around any messages, so that the mechanisms' parsers get them.
libfuzzer_sys::fuzz_target!(|input: (u8, &[u8])| {
    PAIRS.with(|pairs| {
        let (connector, acceptor, [near, far]) = &pairs[usize::from(input.0) % pairs.len()];
        let (name, messages) =
            (acceptor.get_mechanisms().next().unwrap(), || input.1.split(|&byte| byte == b'\n'));

        let init =
            Frame::Init(SaslInit::new(name).with_initial_response(messages().next().unwrap()));
        let client = wire(
            [init]
                .into_iter()
                .chain(messages().skip(1).map(|message| Frame::Response(message.into()))),
        );
        assert_printable(
            block_on(acceptor.accept_with(join(&client[..], sink()), far.clone())).unwrap_err(),
        );

        let offer = [Frame::Mechanisms(SaslMechanisms::new([name]))].into_iter();
        let challenges = messages().map(|message| Frame::Challenge(message.into()));
        let server =
            wire(offer.chain(challenges).chain([Frame::Outcome(SaslOutcome::new(SaslCode::OK))]));
        match block_on(connector(SECRET).connect_with(join(&server[..], sink()), near.clone())) {
            Ok(_) => assert!(matches!(name, "LOGIN" | "CRAM-MD5")),
            Err(error) => assert_printable(error),
        }
    });
});
