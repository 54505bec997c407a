//! Runs the probe against the broker, and repeats it for `--wait`.

use std::time::Duration;

use amqp_sasl::{
    codec::SaslMechanisms,
    connection::ConnectionOptions,
    dial::{Dialer, Progress, Url},
};
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use crate::{
    amqp10, amqp091,
    args::{Args, Protocol},
    failure::{Failure, Kind},
    report::{Report, escape},
    setup, tls,
};

/// The pause between two tries of `--wait`.
const PAUSE: Duration = Duration::from_millis(250);

pub async fn run(args: &Args, report: &Report) -> Result<(), Failure> {
    let (url, observer) = (setup::url(args, report)?, report.clone());
    let (start, limit) = (Instant::now(), setup::timeout(args, &url));
    let stalled = format!("timed out after {limit:?} while reading a file");
    let dialer = timeout(limit, setup::dialer(args, url.clone(), report)).await;
    let dialer = dialer.map_err(|_| Failure::usage(stalled))??;
    let dialer = dialer.on_progress(move |progress| show(&observer, progress));
    report.set_up(setup::uses_tls(&url));

    let left = || limit.saturating_sub(start.elapsed());
    // Round the limit to whole seconds, since a time-out's message quotes it.
    let first = limit.saturating_sub(Duration::from_secs(start.elapsed().as_secs()));
    let mut result = try_once(args, &url, &dialer, first, report).await;
    while let Err(failure) = &result
        && args.wait
        && failure.is_retryable
        && left() > 2 * PAUSE
    {
        tls::forget_host();
        report.step("wait", &[("error", json!(failure.message))]);
        sleep(PAUSE).await;
        match try_once(args, &url, &dialer, left(), report).await {
            // The deadline cut this try short, so keep the previous error, which says more.
            Err(last) if last.is_retryable && left() < PAUSE => break,
            other => result = other,
        }
    }
    result
}

async fn try_once(
    args: &Args,
    url: &Url,
    dialer: &Dialer,
    limit: Duration,
    report: &Report,
) -> Result<(), Failure> {
    let dialer = dialer.clone().timeout(limit);
    if args.list {
        return list(&dialer, args.protocol, report).await;
    }

    let start = Instant::now();
    let left = || limit.saturating_sub(start.elapsed());
    let finished = match args.protocol {
        Protocol::Amqp10 => {
            let container = format!("amqp-probe-{}", std::process::id());
            let options = ConnectionOptions::new(container).timeout(limit);
            let connection = dialer.open(&options).await?;
            let virtual_host = url.hosts().any(|host| host.virtual_host().is_some())
                || args.hostname.as_ref().is_some_and(|name| name.starts_with("vhost:"));
            timeout(left(), amqp10::look_and_close(connection, virtual_host, report)).await
        }
        Protocol::Amqp091 => {
            let (stream, start) = dialer.connect_091().await?;
            show(report, Progress::LoggedIn);
            let url = dialer.reached(&stream);
            timeout(left(), amqp091::open_and_close(stream, &start, &url, report)).await
        }
    };
    let late = "logged in, but the peer did not answer all that follows";
    finished
        .map_err(|_| Failure::new(Kind::Network, format!("timed out after {limit:?}: {late}")))?
}

fn show(report: &Report, progress: Progress<'_>) {
    match progress {
        Progress::Resolved(addresses) => report.step("resolve", &[("addresses", json!(addresses))]),
        Progress::Connected(address) => report.step("connect", &[("address", json!(address))]),
        Progress::Tunnelled(host) => report.step("proxy", &[("to", json!(host))]),
        Progress::Secured(state) => tls::show(report, state),
        Progress::Upgraded => report.step("upgrade", &[]),
        Progress::Offered(offer) => show_offer(report, offer),
        Progress::Chosen(name) => {
            report.step("choice", &[("mechanism", json!(name))]);
            tls::show_choice(report, name);
        }
        Progress::LoggedIn => report.step("outcome", &[("result", json!("ok"))]),
        Progress::Redirected(host) => {
            tls::forget_host();
            report.step("follow", &[("to", json!(host))]);
        }
        Progress::Failed(host, error) => {
            tls::forget_host();
            report.step("failed", &[("host", json!(host)), ("error", json!(error.to_string()))]);
        }
        _ => {}
    }
}

fn show_offer(report: &Report, offer: &SaslMechanisms) {
    report.step("offer", &[("mechanisms", offer.iter().map(escape).collect())]);
}

async fn list(dialer: &Dialer, protocol: Protocol, report: &Report) -> Result<(), Failure> {
    match protocol {
        Protocol::Amqp10 => show_offer(report, &dialer.offer().await?),
        Protocol::Amqp091 => show_offer(report, dialer.offer_091().await?.mechanisms()),
    }
    Ok(())
}
