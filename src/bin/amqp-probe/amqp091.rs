//! Opens and closes an AMQP 0-9-1 connection after the login.

use amqp_sasl::{
    SaslStream,
    amqp091::{Close, Codec, Frame, Start},
    codec::{CodecError, FrameError},
    dial::Url,
};
use futures::{SinkExt, StreamExt};
use serde_json::json;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::codec::Framed;

use crate::{
    failure::{Failure, Kind},
    report::{Report, escape},
};

pub async fn open_and_close<T>(
    stream: SaslStream<T>,
    start: &Start,
    url: &Url,
    report: &Report,
) -> Result<(), Failure>
where
    T: AsyncRead + AsyncWrite + Unpin,
{
    let mut frames = Framed::new(stream, Codec::new());
    let tune = match next(&mut frames).await? {
        Frame::Tune(tune) => url.tune(tune),
        other => return Err(unexpected(&other)),
    };
    frames.feed(Frame::TuneOk(tune)).await.map_err(broken)?;
    let open = Frame::Open(url.virtual_host().unwrap_or("/").into());
    ask(&mut frames, open, Frame::OpenOk).await.map_err(|mut failure| {
        if failure.kind == Kind::Network && url.virtual_host().is_some() {
            failure.message += ": the virtual host may not exist, or be closed to this user";
        }
        failure
    })?;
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
            Some(Frame::Heartbeat | Frame::Blocked(_) | Frame::Unblocked) => {}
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
            let message =
                format!("the peer closed the connection with code {}: {text}", close.code());
            Failure { is_retryable: close.is_retryable(), ..Failure::new(Kind::Refusal, message) }
        }
        Frame::Redirect(host) => {
            Failure::new(Kind::Refusal, format!("the peer redirects us to {}", escape(host)))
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
