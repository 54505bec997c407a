use amqp_sasl::codec::*;
use bytes::BytesMut;
use tokio_util::codec::{Decoder, Encoder};

use crate::support::wire::*;

pub fn decode_with(mut codec: SaslCodec, bytes: &[u8]) -> Result<Option<Frame>, FrameError> {
    let mut src = BytesMut::from(&[SASL, bytes].concat()[..]);
    assert_eq!(codec.decode(&mut src).unwrap(), Some(Frame::Header(ProtocolHeader::SASL)));
    match codec.decode(&mut src) {
        Ok(frame) => Ok(frame.inspect(|_| assert!(src.is_empty()))),
        Err(CodecError::Frame(error)) => Err(error),
        Err(other) => panic!("{other}"),
    }
}

pub fn decode(bytes: &[u8]) -> Result<Option<Frame>, FrameError> {
    decode_with(SaslCodec::new(), bytes)
}

pub fn encode(frame: &Frame) -> Vec<u8> {
    let mut dst = BytesMut::new();
    SaslCodec::new().encode(frame, &mut dst).unwrap();
    dst.into()
}

#[test]
fn every_legal_encoding_of_an_offer_is_read() {
    let plain = symbol("PLAIN");
    let list = compound(0xc0, 1, &plain);
    let described = |descriptor: &[u8]| frame(&[b"\0", descriptor, &list].concat());
    let body = [b"\0\x53\x40", &list[..]].concat();
    let encodings = [
        mechanisms(&["PLAIN"]),
        performative(0x40, &[&wide(0xa3, b"PLAIN")]),
        performative(0x40, &[b"\xe0\x08\x01\xa3\x05PLAIN"]),
        performative(0x40, &[b"\xe0\x0b\x01\xb3\0\0\0\x05PLAIN"]),
        performative(0x40, &[&wide(0xe0, b"\0\0\0\x01\xa3\x05PLAIN")]),
        frame(&[b"\0\x53\x40", &wide(0xc0, &[b"\0\0\0\x01", &plain[..]].concat())[..]].concat()),
        described(b"\x80\0\0\0\0\0\0\0\x40"),
        described(&symbol("amqp:sasl-mechanisms:list")),
        described(&wide(0xa3, b"amqp:sasl-mechanisms:list")),
        // Fields from the future: null, a map, a uuid, and a value with a described descriptor.
        performative(
            0x40,
            &[&plain, NULL, b"\xc1\x03\x02\x41\x42", &[0x98; 17], b"\0\0\x44\x40\x45"],
        ),
        // An extended header, and bytes 6 and 7 set.
        [&(body.len() as u32 + 12).to_be_bytes()[..], b"\x03\x01\xff\xffjunk", &body].concat(),
    ];
    for bytes in encodings {
        assert_eq!(
            decode(&bytes),
            Ok(Some(Frame::Mechanisms(SaslMechanisms::new(["PLAIN"])))),
            "{bytes:x?}"
        );
    }
}

#[test]
fn frames_are_written_in_their_shortest_form() {
    let challenge_of = |len| (Frame::Challenge(vec![7; len].into()), challenge(&vec![7; len]));
    let cases = [
        (Frame::Mechanisms(SaslMechanisms::new(["PLAIN"])), mechanisms(&["PLAIN"])),
        (Frame::Mechanisms(SaslMechanisms::new(["A", "B"])), mechanisms(&["A", "B"])),
        (Frame::Init(SaslInit::new("X")), init("X", None)),
        (Frame::Init(SaslInit::new("X").with_initial_response("")), init("X", Some(b""))),
        (
            Frame::Init(SaslInit::new("X").with_hostname("h")),
            performative(0x41, &[&symbol("X"), NULL, b"\xa1\x01h"]),
        ),
        (Frame::Response("".into()), response(b"")),
        (Frame::Outcome(SaslOutcome::new(9.into()).with_additional_data("")), outcome_with(9, b"")),
    ];
    for (frame, bytes) in cases.into_iter().chain((250..260).map(challenge_of)) {
        assert_eq!(encode(&frame), bytes, "{frame:?}");
        assert_eq!(decode(&bytes), Ok(Some(frame)));
    }
}

#[test]
fn null_in_a_challenge_or_response_reads_as_empty() {
    assert_eq!(decode(&performative(0x42, &[NULL])), Ok(Some(Frame::Challenge("".into()))));
    assert_eq!(decode(&frame(b"\0\x53\x43\x45")), Ok(Some(Frame::Response("".into()))));
}

#[test]
fn each_fault_has_its_own_error() {
    use FrameError::*;
    let cases: [(&[u8], _); 25] = [
        (&frame(b""), Empty),
        (b"\0\0\0\x04", TooSmall(4)),
        (b"\0\0\0\x0c\x01\x01\0\0", BadOffset(1)),
        (b"\0\0\0\x0c\x04\x01\0\0", BadOffset(4)),
        (AMQP, UnexpectedHeader),
        (&performative(0x10, &[NULL]), UnknownDescriptor),
        (&frame(b"\x45"), UnknownDescriptor),
        (&frame(b"\0\x80\0\0\0\x01\0\0\0\x44\x45"), UnknownDescriptor),
        (&frame(b"\0\x53\x44\xd0\0\0\0\x06\xff\xff\xff\xff\x50\0"), BadCount(u32::MAX as usize)),
        (&frame(b"\0\x53\x44\xc0\x03\x02\x50\0"), BadCount(1)),
        (
            &performative(0x40, &[b"\xf0\0\0\0\x07\xff\xff\xff\xff\xa3\x01A"]),
            BadCount(u32::MAX as usize),
        ),
        (&performative(0x42, &[b"\xb0\xff\xff\xff\xff"]), Truncated),
        (&performative(0x42, &[b"\x01"]), UnknownType(1)),
        (&frame(b"\0\x53\x42\x45\x40"), TrailingBytes),
        (&frame(b"\0\x53\x42\xc0\x03\x01\x40\x40"), TrailingBytes),
        (&frame(b"\0\x53\x44\x45"), MissingField("code")),
        (&performative(0x41, &[NULL, &binary(b"x")]), MissingField("mechanism")),
        (&performative(0x44, &[b"\x43"]), WrongFieldType("code")),
        (&performative(0x42, &[b"\xa1\x01x"]), WrongFieldType("challenge")),
        (
            &performative(0x40, &[b"\xe0\x04\x01\xa1\x01A"]),
            WrongFieldType("sasl-server-mechanisms"),
        ),
        (&performative(0x41, &[&symbol("X"), NULL, b"\xa1\x01\xff"]), InvalidText("hostname")),
        (&mechanisms(&[]), EmptyOffer),
        (&mechanisms(&[""]), EmptyOffer),
        (&performative(0x40, &[NULL]), EmptyOffer),
        (&frame(b"\0\x53\x40\x45"), EmptyOffer),
    ];
    for (bytes, error) in cases {
        assert_eq!(decode(bytes), Err(error), "{bytes:x?}");
    }
    assert!(matches!(
        decode(b"\0\0\0\x08\x02\0\0\0"),
        Err(WrongType { found: 0, expected: 1, .. })
    ));
}

#[test]
fn deeply_nested_descriptors_do_not_overflow_the_stack() {
    let nested = [vec![0; 30_000], vec![0x40; 30_001]].concat();
    let frame = decode(&performative(0x44, &[b"\x50\0", NULL, &nested]));
    assert_eq!(frame, Ok(Some(Frame::Outcome(SaslOutcome::new(SaslCode::OK)))));
}

#[test]
fn the_limit_is_checked_on_the_size_field_alone() {
    let codecs = [
        (SaslCodec::new(), 65536_u32),
        (SaslCodec::new().max_frame_size(600), 600),
        (SaslCodec::new().strict(true), 512),
    ];
    for (codec, most) in codecs {
        assert_eq!(decode_with(codec.clone(), &most.to_be_bytes()), Ok(None));
        let error = decode_with(codec, &(most + 1).to_be_bytes());
        assert!(matches!(error, Err(FrameError::TooLarge { limit, .. }) if limit == most as usize));
    }
}

#[test]
fn only_strict_mode_limits_what_is_written() {
    assert!(encode(&Frame::Response(vec![0; 100_000].into())).len() > 100_000);
    let (mut strict, mut dst) = (SaslCodec::new().strict(true), BytesMut::new());
    strict.encode(Frame::Response(vec![0; 487].into()), &mut dst).unwrap();
    strict.encode(Frame::Response(vec![0; 488].into()), &mut dst).unwrap_err();
    assert_eq!(dst.len(), 512);
}

#[tokio::test]
async fn under_framed_a_cut_frame_is_an_error_and_a_clean_end_is_not() {
    use futures::TryStreamExt;
    let read = async |bytes| {
        tokio_util::codec::FramedRead::new(bytes, SaslCodec::new()).try_collect::<Vec<_>>().await
    };
    let whole = offer(&["PLAIN"]);
    assert_eq!(read(&whole[..]).await.unwrap().len(), 2);
    assert!(matches!(read(&whole[..20]).await, Err(CodecError::Frame(FrameError::Incomplete))));
}

#[test]
fn an_outcome_is_written_with_both_fields_and_read_with_one() {
    let outcome = Frame::Outcome(SaslOutcome::new(SaslCode::AUTH));
    let (both, one) = (
        b"\0\0\0\x11\x02\x01\0\0\0\x53\x44\xc0\x04\x02\x50\x01\x40",
        b"\0\0\0\x10\x02\x01\0\0\0\x53\x44\xc0\x03\x01\x50\x01",
    );
    assert_eq!(encode(&outcome), both);
    assert_eq!(decode(both), Ok(Some(outcome.clone())));
    assert_eq!(decode(one), Ok(Some(outcome)));
}
