//! Criterion benches for the codec and the handshakes.

use amqp_sasl::codec::{Frame, SaslCodec, SaslInit};
use bytes::BytesMut;
use criterion::{Criterion, criterion_group, criterion_main};
use futures::FutureExt;
use support::*;
use tokio_util::codec::{Decoder, Encoder};

mod support;

fn codec(c: &mut Criterion) {
    let (mut buffer, bytes) = (BytesMut::new(), [OFFER, INIT, OUTCOME].concat());
    c.bench_function("decode a login", |b| {
        b.iter(|| {
            let mut codec = SaslCodec::new();
            buffer.extend_from_slice(&bytes);
            std::iter::from_fn(|| codec.decode(&mut buffer).unwrap()).count()
        });
    });
    let init = Frame::Init(SaslInit::new("PLAIN").with_initial_response("\0alice\0secret"));
    c.bench_function("encode init", |b| {
        b.iter(|| {
            buffer.clear();
            SaslCodec::new().encode(&init, &mut buffer).unwrap();
        });
    });
}

fn handshakes(c: &mut Criterion) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    let _context = runtime.enter();
    let (connector, acceptor) = (connector(), acceptor());
    c.bench_function("connect by PLAIN", |b| {
        b.iter(|| {
            connector.connect(Script::new(&[OFFER, OUTCOME])).now_or_never().unwrap().unwrap()
        });
    });
    c.bench_function("accept PLAIN", |b| {
        b.iter(|| acceptor.accept(Script::new(&[SASL, INIT])).now_or_never().unwrap().unwrap());
    });
}

criterion_group!(benches, codec, handshakes);
criterion_main!(benches);
