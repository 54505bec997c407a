//! The login for AMQP 0-9-1. The amq-protocol crate writes the peer's frames and reads ours.

#[expect(dead_code, reason = "shared with the tests of AMQP 1.0, which use all of it")]
#[path = "../sasl/support/mod.rs"]
mod support;

mod codec;
mod faults;
mod login;
mod reasons;
mod recorded;
mod renewal;
#[path = "../sasl/support/trace.rs"]
mod trace;

use amq_protocol::{
    frame::{AMQPFrame, WriteContext, gen_frame, parse_frame},
    protocol::{AMQPClass, connection::AMQPMethod},
};

const HEADER: &[u8] = b"AMQP\0\0\x09\x01";

fn write(method: AMQPMethod) -> Vec<u8> {
    let frame = AMQPFrame::Method(0, AMQPClass::Connection(method));
    gen_frame(&frame)(WriteContext::from(Vec::new())).unwrap().write
}

fn read(mut bytes: &[u8]) -> Vec<AMQPMethod> {
    bytes = bytes.strip_prefix(HEADER).unwrap_or(bytes);
    let mut methods = Vec::new();
    while !bytes.is_empty() {
        let (rest, AMQPFrame::Method(0, AMQPClass::Connection(method))) =
            parse_frame(bytes).unwrap()
        else {
            panic!("not a method of the connection");
        };
        bytes = rest;
        methods.push(method);
    }
    methods
}
