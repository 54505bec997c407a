//! Round trips, counted as time on a link that only delays, on the paused clock.

use std::time::Duration;

use amqp_sasl::connection::ConnectionOptions;
use fe2o3_amqp::{Connection, sasl_profile::SaslProfile};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, DuplexStream, duplex, split},
    time::{Instant, sleep},
};

use crate::{Figures, runtime, support::*};

const ONE_WAY: Duration = Duration::from_secs(1);

pub async fn delay(
    by: Duration,
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Send + Unpin + 'static,
) {
    let (sender, mut in_flight) = tokio::sync::mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
    tokio::spawn(async move {
        while let Some((sent, bytes)) = in_flight.recv().await {
            sleep(by.saturating_sub(sent.elapsed())).await;
            let _ = to.write_all(&bytes).await;
        }
    });
    let mut bytes = Vec::new();
    while from.read_buf(&mut bytes).await.is_ok_and(|n| n > 0) {
        let _ = sender.send((Instant::now(), std::mem::take(&mut bytes)));
    }
}

/// The round trips that `client` takes against our server.
async fn count<T>(sasl: bool, client: impl AsyncFnOnce(DuplexStream) -> T) -> f64 {
    let ((near, a), (b, far)) = (duplex(4096), duplex(4096));
    let ((from_client, to_client), (from_server, to_server)) = (split(a), split(b));
    tokio::spawn(delay(ONE_WAY, from_client, to_server));
    tokio::spawn(delay(ONE_WAY, from_server, to_client));
    tokio::spawn(async move {
        let options = ConnectionOptions::new("server");
        let connection = if sasl {
            options.listen(acceptor().accept(far).await.unwrap()).await
        } else {
            options.listen(far).await
        };
        connection?.monitor().closed().await
    });
    let start = Instant::now();
    client(near).await;
    start.elapsed().div_duration_f64(2 * ONE_WAY)
}

pub fn all() -> Figures {
    runtime().block_on(async {
        tokio::time::pause();
        let options = ConnectionOptions::new("client");
        let sasl =
            count(true, async |io| connector().pipeline(true).connect(io).await.unwrap()).await;
        let open = count(true, async |io| {
            options.open_pipelined(&connector(), io, Default::default()).await.unwrap()
        })
        .await;

        let builder = || Connection::builder().container_id("client");
        let profile = SaslProfile::Plain { username: "alice".into(), password: "secret".into() };
        let with = count(true, async |io| {
            builder().sasl_profile(profile).open_with_stream(io).await.unwrap()
        })
        .await;
        let without = count(false, async |io| builder().open_with_stream(io).await.unwrap()).await;
        println!(
            "round trips: theirs take {:.0} for SASL, {with:.0} to the peer's open",
            with - without
        );
        vec![("round_trips_sasl", sasl), ("round_trips_open", open)]
    })
}
