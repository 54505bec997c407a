//! The conversation with the broker.

use amqp_sasl::{
    SaslStream,
    amqp091::{self, Close, Codec, Frame},
    codec::{CodecError, FrameError, SaslMechanisms},
    connection::ConnectionOptions,
    dial::{Dialer, Progress, Url},
};
use futures::{SinkExt, StreamExt};
use serde_json::json;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    time::{Instant, timeout},
};
use tokio_util::codec::Framed;

use crate::{
    args::{Args, Protocol},
    failure::{Failure, Kind},
    report::{Report, escape},
    setup, tls,
};

pub async fn run(args: &Args, report: &Report) -> Result<(), Failure> {
    let (url, observer) = (setup::url(args, report)?, report.clone());
    let dialer =
        setup::dialer(args, &url, report)?.on_progress(move |progress| show(&observer, progress));
    report.set_up(url.is_tls());
    let start = Instant::now();
    let left = || args.timeout.saturating_sub(start.elapsed());
    let finished = match args.protocol {
        _ if args.list => return list(&dialer, args.protocol, report).await,
        Protocol::Amqp10 => {
            let stream = dialer.connect().await?;
            timeout(left(), open_and_close(stream, &url, args, report)).await
        }
        Protocol::Amqp091 => {
            let login = dialer.connect_091().await?;
            timeout(left(), open_and_close_091(login, &url, report)).await
        }
    };
    let late = "logged in, but the peer did not answer open and close";
    finished.map_err(|_| {
        Failure::new(Kind::Network, format!("timed out after {:?}: {late}", args.timeout))
    })?
}

fn show(report: &Report, progress: Progress<'_>) {
    match progress {
        Progress::Resolved(addresses) => report.step("resolve", &[("addresses", json!(addresses))]),
        Progress::Connected(address) => report.step("connect", &[("address", json!(address))]),
        Progress::Secured(state) => tls::show(report, state),
        Progress::Offered(offer) => show_offer(report, offer),
        Progress::Chosen(name) => {
            report.step("choice", &[("mechanism", json!(name))]);
            tls::show_choice(report, name);
        }
        _ => {}
    }
}

fn show_offer(report: &Report, offer: &SaslMechanisms) {
    report.step("offer", &[("mechanisms", offer.iter().map(escape).collect())]);
}

async fn list(dialer: &Dialer, protocol: Protocol, report: &Report) -> Result<(), Failure> {
    let (transport, connector) = dialer.reach().await?;
    match protocol {
        Protocol::Amqp10 => show_offer(report, &connector.offer(transport).await?),
        Protocol::Amqp091 => show_offer(
            report,
            amqp091::Connector::new(connector).offer(transport).await?.mechanisms(),
        ),
    }
    Ok(())
}

async fn open_and_close<T>(
    stream: SaslStream<T>,
    url: &Url,
    args: &Args,
    report: &Report,
) -> Result<(), Failure>
where
    T: AsyncRead + AsyncWrite + Send + Unpin + 'static,
{
    report.step("outcome", &[("result", json!("ok"))]);
    // That is how RabbitMQ takes a virtual host in AMQP 1.0.
    let hostname = url.virtual_host().map_or(url.host().into(), |name| format!("vhost:{name}"));
    let container = format!("amqp-probe-{}", std::process::id());
    let connection = ConnectionOptions::new(container)
        .hostname(hostname)
        .timeout(args.timeout)
        .open(stream)
        .await?;
    let open = connection.opened().await?;
    let property = |name| open.property(name).and_then(|value| value.as_str()).map(escape);
    let facts = [
        ("container", json!(escape(open.container_id()))),
        ("product", json!(property("product"))),
        ("version", json!(property("version"))),
        ("max_frame_size", json!(open.max_frame_size())),
        ("channel_max", json!(open.channel_max())),
        ("idle_ms", json!(open.idle_timeout().map(|idle| idle.as_millis()))),
    ];
    report.step("open", &facts);
    connection.close().await?;
    report.step("close", &[]);
    Ok(())
}

async fn open_and_close_091<T>(
    (stream, start): (SaslStream<T>, amqp091::Start),
    url: &Url,
    report: &Report,
) -> Result<(), Failure>
where
    T: AsyncRead + AsyncWrite + Unpin,
{
    report.step("outcome", &[("result", json!("ok"))]);
    let mut frames = Framed::new(stream, Codec::new());
    let tune = match next(&mut frames).await? {
        Frame::Tune(tune) => tune,
        other => return Err(unexpected(&other)),
    };
    frames.feed(Frame::TuneOk(tune)).await.map_err(broken)?;
    ask(&mut frames, Frame::Open(url.virtual_host().unwrap_or("/").into()), Frame::OpenOk).await?;
    let property = |name| start.properties().get(name).and_then(|value| value.as_str()).map(escape);
    let facts = [
        ("container", json!(property("cluster_name"))),
        ("product", json!(property("product"))),
        ("version", json!(property("version"))),
        ("max_frame_size", json!(tune.frame_max)),
        ("channel_max", json!(tune.channel_max)),
        ("idle_ms", json!(u32::from(tune.heartbeat) * 1000)),
    ];
    report.step("open", &facts);
    ask(&mut frames, Frame::Close(Close::new(200, "goodbye")), Frame::CloseOk).await?;
    report.step("close", &[]);
    Ok(())
}

async fn ask<T: AsyncRead + AsyncWrite + Unpin>(
    frames: &mut Framed<T, Codec>,
    question: Frame,
    answer: Frame,
) -> Result<(), Failure> {
    frames.send(question).await.map_err(broken)?;
    let frame = next(frames).await?;
    if frame == answer { Ok(()) } else { Err(unexpected(&frame)) }
}

async fn next<T: AsyncRead + Unpin>(frames: &mut Framed<T, Codec>) -> Result<Frame, Failure> {
    loop {
        match frames.next().await.transpose().map_err(broken)? {
            Some(Frame::Heartbeat) => {}
            Some(frame) => return Ok(frame),
            None => {
                return Err(Failure::new(
                    Kind::Network,
                    "the peer closed the connection after the login",
                ));
            }
        }
    }
}

fn unexpected(frame: &Frame) -> Failure {
    match frame {
        Frame::Close(close) => {
            let text = escape(&String::from_utf8_lossy(close.text()));
            Failure::new(
                Kind::Refusal,
                format!("the peer closed the connection with code {}: {text}", close.code()),
            )
        }
        other => {
            Failure::new(Kind::Protocol, format!("unexpected {} after the login", other.name()))
        }
    }
}

fn broken(error: CodecError) -> Failure {
    let kind = match error {
        CodecError::Io(_) | CodecError::Frame(FrameError::Incomplete) => Kind::Network,
        _ => Kind::Protocol,
    };
    Failure::new(kind, error)
}
