#![no_main]

#[expect(dead_code)]
#[path = "../../support/websocket_oracle.rs"]
mod oracle;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let [choice, frames @ ..] = bytes else { return };
    oracle::compare(frames, choice % 2 == 0, 1000, 1 + usize::from(choice / 2));
});
