//! What is left of a transport's speed under the stream, and after a login.

use std::{
    hint::black_box,
    time::{Duration, Instant},
};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, duplex};

use crate::{Figures, batch, interleave, listener, runtime, sockets, support::*};

pub fn passthrough() -> Figures {
    vec![("passthrough_ratio", ratio(64, 5_000).min(ratio(64 * 1024, 100)))]
}

/// Not generic: two copies of this loop are inlined differently, which outweighs what is measured.
async fn pump(
    from: &mut (dyn AsyncWrite + Unpin),
    to: &mut (dyn AsyncRead + Unpin),
    size: usize,
    count: usize,
) -> Duration {
    let (mut block, start) = (vec![7; size], Instant::now());
    for _ in 0..count {
        from.write_all(&block).await.unwrap();
        to.read_exact(&mut block).await.unwrap();
    }
    start.elapsed()
}

fn ratio(size: usize, count: usize) -> f64 {
    let runtime = runtime();
    let run = |wrapped: bool| {
        runtime.block_on(async {
            let ((near, far), connector, acceptor) =
                (duplex(size.max(256)), connector(), acceptor());
            let (mut near, mut far) =
                tokio::try_join!(connector.connect(near), acceptor.accept(far)).unwrap();
            let (from, to): (&mut (dyn AsyncWrite + Unpin), &mut (dyn AsyncRead + Unpin)) =
                if black_box(wrapped) {
                    (&mut near, &mut far)
                } else {
                    (near.get_mut(), far.get_mut())
                };
            pump(from, to, size, count).await
        })
    };
    let [ours, bare] = interleave(501, [&|| run(true), &|| run(false)]);
    println!(
        "passthrough of {size} B: {:.1} ns a write and read, bare {:.1} ns",
        ours / count as f64,
        bare / count as f64
    );
    bare / ours
}

/// This has no target, so it is only printed.
pub fn logins_over_tcp() -> Figures {
    const COUNT: usize = 200;
    let (connector, acceptor) = (connector(), acceptor());
    let run = |log_in: bool| {
        let mut shared = None;
        batch(COUNT, async || {
            if shared.is_none() {
                shared = Some(listener().await);
            }
            let (near, far) = sockets(shared.as_ref().unwrap()).await;
            if log_in {
                tokio::try_join!(connector.connect(near), acceptor.accept(far)).unwrap();
            }
        })
    };
    let [ours, bare] =
        interleave(11, [&|| run(true), &|| run(false)]).map(|nanos| COUNT as f64 * 1e9 / nanos);
    println!("loopback TCP: {ours:.0} logins a second, {bare:.0} bare connections");
    Vec::new()
}
