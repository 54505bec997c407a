//! What the targets share.

use std::fmt::Debug;

use amqp_sasl::codec::CodecError;
use bytes::BytesMut;
use tokio::runtime::{Builder, Runtime};
use tokio_util::codec::{Decoder, Encoder};

#[path = "../../sasl/support/pairs.rs"]
mod pairs;

/// Too long to be found by chance, so any login that succeeds is a finding.
pub const SECRET: &str = "6f1d0c8e5b7a49d3a2c4e6f8091b3d5f";

thread_local! {
    static RUNTIME: Runtime = Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    pub static PAIRS: Vec<pairs::Pair> = pairs::every_pair("alice", SECRET);
}

pub fn block_on<F: Future>(future: F) -> F::Output {
    RUNTIME.with(|runtime| runtime.block_on(future))
}

pub fn assert_printable(error: impl ToString) {
    assert!(!error.to_string().contains(char::is_control));
}

/// Reads frames from `bytes`, writes each again, and has `check` compare the two.
pub fn reencode<C>(mut codec: C, bytes: &[u8], check: impl Fn(C::Item, &[u8]))
where
    C: Decoder<Error = CodecError> + Encoder<C::Item, Error = CodecError>,
    C::Item: Clone + Debug,
{
    let mut input = BytesMut::from(bytes);
    while let Ok(Some(frame)) =
        codec.decode(&mut input).inspect_err(|error| assert_printable(error))
    {
        let mut output = BytesMut::new();
        match codec.encode(frame.clone(), &mut output) {
            Ok(()) => check(frame, &output),
            Err(error) => assert_printable(error),
        }
    }
}
