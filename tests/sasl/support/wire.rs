//! Frames built from the standard's tables, without the crate's encoder.

pub const SASL: &[u8] = b"AMQP\x03\x01\0\0";
pub const AMQP: &[u8] = b"AMQP\0\x01\0\0";
pub const NULL: &[u8] = b"\x40";
pub const LOGIN: &[u8] = b"\0alice\0secret";

pub fn wide(code: u8, bytes: &[u8]) -> Vec<u8> {
    [&[code + 0x10][..], &(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

pub fn sized(code: u8, bytes: &[u8]) -> Vec<u8> {
    match u8::try_from(bytes.len()) {
        Ok(len) => [&[code, len], bytes].concat(),
        Err(_) => wide(code, bytes),
    }
}

pub fn binary(bytes: &[u8]) -> Vec<u8> {
    sized(0xa0, bytes)
}

pub fn symbol(name: &str) -> Vec<u8> {
    sized(0xa3, name.as_bytes())
}

pub fn compound(code: u8, count: usize, items: &[u8]) -> Vec<u8> {
    if items.len() < 255 {
        return sized(code, &[&[count as u8], items].concat());
    }
    wide(code, &[&(count as u32).to_be_bytes(), items].concat())
}

pub fn frame(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32 + 8).to_be_bytes()[..], b"\x02\x01\0\0", body].concat()
}

pub fn performative(descriptor: u8, fields: &[&[u8]]) -> Vec<u8> {
    frame(&[&[0, 0x53, descriptor][..], &compound(0xc0, fields.len(), &fields.concat())].concat())
}

pub fn mechanisms(names: &[&str]) -> Vec<u8> {
    if let [name] = names {
        return performative(0x40, &[&symbol(name)]);
    }
    let items: Vec<u8> = names.iter().flat_map(|name| symbol(name).split_off(1)).collect();
    performative(0x40, &[&compound(0xe0, names.len(), &[&[0xa3], &items[..]].concat())])
}

/// A server's first flight.
pub fn offer(names: &[&str]) -> Vec<u8> {
    [SASL, &mechanisms(names)].concat()
}

pub fn init(mechanism: &str, response: Option<&[u8]>) -> Vec<u8> {
    match response {
        Some(response) => performative(0x41, &[&symbol(mechanism), &binary(response)]),
        None => performative(0x41, &[&symbol(mechanism)]),
    }
}

/// All that a client sends in a login of one message.
pub fn flight(mechanism: &str, response: &[u8]) -> Vec<u8> {
    [SASL, &init(mechanism, Some(response))].concat()
}

pub fn challenge(data: &[u8]) -> Vec<u8> {
    performative(0x42, &[&binary(data)])
}

pub fn response(data: &[u8]) -> Vec<u8> {
    performative(0x43, &[&binary(data)])
}

pub fn outcome(code: u8) -> Vec<u8> {
    performative(0x44, &[&[0x50, code], NULL])
}

pub fn outcome_with(code: u8, data: &[u8]) -> Vec<u8> {
    performative(0x44, &[&[0x50, code], &binary(data)])
}
