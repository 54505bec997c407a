use tokio::io::AsyncReadExt;

use crate::{Figures, heap::measure, runtime, support::*};

pub fn all() -> Figures {
    runtime().block_on(async {
        let (connector, acceptor) = (connector(), acceptor());
        let connect = async || connector.connect(Script::new(&[OFFER, OUTCOME])).await.unwrap();
        let (_, [allocations, client, _]) = measure(connect()).await;

        // A server's stream holds more than a client's: the user's name.
        let pipelined = Box::leak(Box::new([&*[SASL, INIT, b"12345678"].concat().leak()]));
        let (_, [_, server, _]) = measure(async {
            let mut stream = acceptor.accept(Script::new(pipelined)).await.unwrap();
            stream.read_u64().await.unwrap();
            stream
        })
        .await;

        const WAITING: isize = 10_000;
        let ((), [_, pending, _]) = measure(async {
            for _ in 0..WAITING {
                let acceptor = acceptor.clone();
                tokio::spawn(async move { acceptor.accept(Script::new(&[SASL])).await.is_ok() });
            }
            tokio::spawn(async {}).await.unwrap();
        })
        .await;

        let figures = [
            ("plain_allocations", allocations),
            ("retained_bytes", client.max(server)),
            ("pending_bytes", pending / WAITING),
        ];
        figures.map(|(name, value)| (name, value as f64)).into()
    })
}
