//! Reports an open AMQP 1.0 connection, tries a session if needed, and closes.

use amqp_sasl::connection::{Connection, ErrorCondition, Frame, Value};
use serde_json::json;

use crate::{
    failure::{Failure, Kind},
    report::{Report, escape},
};

/// An encoded `begin` with no remote channel, transfer ids from 0, windows of 1 and a handle-max of
/// 0.
const BEGIN: &[u8] = b"\0\x53\x11\xc0\x0b\x08\x40\x43\x52\x01\x52\x01\x43\x40\x40\x40";
const END: &[u8] = b"\0\x53\x17\xc0\x02\x01\x40";

pub async fn look_and_close(
    connection: Connection,
    has_virtual_host: bool,
    report: &Report,
) -> Result<(), Failure> {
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
    let session = if has_virtual_host { try_session(&connection, report).await } else { Ok(()) };
    let closed = connection.close().await;
    session?;
    closed?;
    report.step("close", &[]);
    Ok(())
}

/// Begins and ends a session. RabbitMQ 3 accepts any virtual host in `open`, and refuses a wrong
/// one only at the first session.
async fn try_session(connection: &Connection, report: &Report) -> Result<(), Failure> {
    let endpoint = connection.endpoint()?;
    endpoint.send(Frame::new(BEGIN)).await?;
    endpoint.recv().await?;
    // Ignore a failure here. If the peer has already closed, the frames that it sent before still
    // hold its reason.
    let _ = endpoint.send(Frame::new(END)).await;
    let mut last = None;
    while let Some(frame) = endpoint.recv().await? {
        last = Some(frame);
    }
    if let Some(error) = last.as_ref().and_then(error_in) {
        return Err(Failure::new(
            Kind::Refusal,
            format!("the peer ended our session with {error}"),
        ));
    }
    report.step("session", &[]);
    Ok(())
}

fn error_in(end: &Frame) -> Option<ErrorCondition> {
    let end = Value::decode(end.performative()).ok()?;
    let error = fields(fields(&end)?.first()?)?;
    let condition = ErrorCondition::new(error.first()?.as_str()?);
    Some(match error.get(1).and_then(Value::as_str) {
        Some(description) => condition.with_description(description),
        None => condition,
    })
}

fn fields(composite: &Value) -> Option<&[Value]> {
    let Value::Described(_, body) = composite else { return None };
    let Value::List(fields) = &**body else { return None };
    Some(fields)
}
