//! Sends a message to a broker and receives it again, with a session built on one endpoint.
//! fe2o3-amqp-types encodes the performatives.
//!
//! Usage: `send_receive HOST:PORT USER PASSWORD`

use std::{env, error::Error};

use amqp_sasl::{
    SaslStream,
    connection::{ConnectionOptions, Endpoint, Frame},
    mechanism::Plain,
};
use fe2o3_amqp_types::{
    definitions::{ReceiverSettleMode, Role, SenderSettleMode},
    messaging::{AmqpValue, Source, Target},
    performatives::{Attach, Begin, Detach, End, Flow, Performative, Transfer},
};
use serde_amqp::{from_slice, to_vec};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

const QUEUE: &str = "/queue/send_receive";
const WINDOW: u32 = 10;

#[tokio::main]
async fn main() -> Result<()> {
    let [address, user, password] = &env::args().skip(1).collect::<Vec<_>>()[..] else {
        return Err("usage: send_receive HOST:PORT USER PASSWORD".into());
    };
    let tcp = tokio::net::TcpStream::connect(address).await?;
    let stream = SaslStream::connect(tcp, Plain::new(user, password)).await?;
    let connection = ConnectionOptions::new("example").open(stream).await?;
    let session = connection.endpoint()?;

    session.send(Frame::new(to_vec(&begin())?)).await?;
    session.send(Frame::new(to_vec(&attach(0, Role::Sender))?)).await?;
    // The broker chooses where its transfer ids and its delivery count start.
    let next_incoming_id = wait_for(&session, |performative, _| match performative {
        Performative::Begin(begin) => Some(begin.next_outgoing_id),
        _ => None,
    })
    .await?;
    wait_for(&session, |performative, _| match performative {
        Performative::Flow(flow) => flow.link_credit.filter(|&credit| credit > 0),
        _ => None,
    })
    .await?;
    session
        .send(Frame::new(to_vec(&transfer())?).with_payload(to_vec(&AmqpValue("hello"))?))
        .await?;

    session.send(Frame::new(to_vec(&attach(1, Role::Receiver))?)).await?;
    let delivery_count = wait_for(&session, |performative, _| match performative {
        Performative::Attach(attach) => attach.initial_delivery_count,
        _ => None,
    })
    .await?;
    session.send(Frame::new(to_vec(&credit_for_one(next_incoming_id, delivery_count))?)).await?;
    let message = wait_for(&session, |performative, payload| match performative {
        Performative::Transfer(_) => Some(payload.escape_ascii().to_string()),
        _ => None,
    })
    .await?;
    println!("received {message}");

    // We do not wait for the answering end, which RabbitMQ 3.10 now and then fails to send.
    session.send(Frame::new(to_vec(&End { error: None })?)).await?;
    Ok(connection.close().await?)
}

/// Reads frames until `pick` finds something in one, or the broker gives up.
async fn wait_for<T>(session: &Endpoint, pick: fn(Performative, &[u8]) -> Option<T>) -> Result<T> {
    loop {
        let frame = session.recv().await?.ok_or("the broker ended the session")?;
        let performative = from_slice(frame.performative())?;
        if let Performative::Detach(Detach { error, .. }) | Performative::End(End { error }) =
            performative
        {
            return Err(format!("the broker refused: {error:?}").into());
        }
        if let Some(found) = pick(performative, frame.payload()) {
            return Ok(found);
        }
    }
}

fn begin() -> Begin {
    Begin {
        remote_channel: None,
        next_outgoing_id: 0,
        incoming_window: WINDOW,
        outgoing_window: WINDOW,
        handle_max: 1.into(),
        offered_capabilities: None,
        desired_capabilities: None,
        properties: None,
    }
}

fn attach(handle: u32, role: Role) -> Attach {
    Attach {
        name: format!("link-{handle}"),
        handle: handle.into(),
        role,
        snd_settle_mode: SenderSettleMode::Settled,
        rcv_settle_mode: ReceiverSettleMode::First,
        source: Some(Source::builder().address(QUEUE).build().into()),
        target: Some(Box::new(Target::builder().address(QUEUE).build().into())),
        unsettled: None,
        incomplete_unsettled: false,
        initial_delivery_count: Some(0),
        max_message_size: None,
        offered_capabilities: None,
        desired_capabilities: None,
        properties: None,
    }
}

fn transfer() -> Transfer {
    Transfer {
        handle: 0.into(),
        delivery_id: Some(0),
        delivery_tag: Some(vec![0].into()),
        message_format: Some(0),
        settled: Some(true),
        more: false,
        rcv_settle_mode: None,
        state: None,
        resume: false,
        aborted: false,
        batchable: false,
    }
}

fn credit_for_one(next_incoming_id: u32, delivery_count: u32) -> Flow {
    Flow {
        next_incoming_id: Some(next_incoming_id),
        incoming_window: WINDOW,
        next_outgoing_id: 1,
        outgoing_window: WINDOW,
        handle: Some(1.into()),
        delivery_count: Some(delivery_count),
        link_credit: Some(1),
        available: None,
        drain: false,
        echo: false,
        properties: None,
    }
}
