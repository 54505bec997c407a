//! Seeded streams of frames that tungstenite writes, read by our decoder and by its own.

use tokio_tungstenite::tungstenite::protocol::frame::{Frame, FrameHeader, coding::OpCode};

use self::{
    oracle::{End, compare},
    seeded_rng::SeededRng,
};

#[path = "../support/websocket_oracle.rs"]
mod oracle;
#[path = "../../src/seeded_rng.rs"]
#[expect(dead_code, reason = "shared with other tests")]
mod seeded_rng;

/// Mostly a frame that is in order. `is_open` says whether a message awaits its last fragment.
fn any_frame(rng: &SeededRng, is_masked: bool, is_open: &mut bool) -> Frame {
    let data = if *is_open { 0 } else { 2 };
    let code =
        if rng.one_in(25) { rng.pick(&[0, 1, 2, 3, 8]) } else { rng.pick(&[data, data, 9, 10]) };
    let is_data = matches!(code, 0 | 2);
    let header = FrameHeader {
        is_final: !rng.one_in(if is_data { 2 } else { 60 }) || code == 1,
        rsv2: rng.one_in(100),
        opcode: OpCode::from(code),
        mask: (is_masked != rng.one_in(100)).then(|| [(); 4].map(|()| rng.below(256) as u8)),
        ..FrameHeader::default()
    };
    if is_data {
        *is_open = !header.is_final;
    }
    let len = match code {
        8 => 0,
        _ if is_data || rng.one_in(40) => rng.pick(&[0, 1, 7, 125, 126, 127, 999, 65_535, 65_536]),
        _ => rng.pick(&[0, 5, 125]),
    };
    let start = rng.below(256);
    Frame::from_payload(header, (start..start + len).map(|n| (n % 251) as u8).collect())
}

#[test]
fn our_decoder_reads_what_tungstenite_reads() {
    let (mut whole, mut failed) = (0, 0);
    for seed in 0..1500 {
        let rng = SeededRng(seed.into());
        let (is_server, mut is_open, mut bytes) = (rng.one_in(2), false, Vec::new());
        for _ in 0..rng.below(12) {
            any_frame(&rng, is_server, &mut is_open).format(&mut bytes).unwrap();
        }
        let (limit, piece) =
            (rng.pick(&[65_536, 1 << 30, 1 << 30]), rng.pick(&[3, 13, 4099, 1 << 20]));
        let [ours, theirs] = compare(&bytes, is_server, limit, piece);
        assert_eq!((&ours.end, &ours.last_ping), (&theirs.end, &theirs.last_ping), "seed {seed}");
        if ours.end == End::Input && !is_open {
            assert!(ours.payload == theirs.payload, "seed {seed}");
            whole += 1;
        }
        failed += u32::from(ours.end == End::Failure);
    }
    assert!(whole > 300 && failed > 300, "{whole} {failed}");
}
