//! CONNECT: <https://www.rfc-editor.org/rfc/rfc9110#section-9.3.6>

use std::io;

use base64::{Engine, prelude::BASE64_STANDARD};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use zeroize::Zeroizing;

use crate::{Error, Secret, Step};

const MAX_ANSWER: usize = 16 * 1024;
const MAX_HEADERS: usize = 100;

pub(super) async fn connect(
    tcp: &mut TcpStream,
    target: &str,
    credentials: Option<&(String, Secret)>,
) -> Result<(), Error> {
    let ask = async {
        tcp.write_all(request(target, credentials).as_bytes()).await?;
        read_status(tcp).await
    };
    match ask.await.map_err(|cause| Error::transport(Step::Proxy, false, cause))? {
        200..300 => Ok(()),
        status => Err(Error::http(Step::Proxy, status)),
    }
}

fn request(target: &str, credentials: Option<&(String, Secret)>) -> Secret {
    let head = format!("CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n");
    let Some((user, password)) = credentials else { return (head + "\r\n").into() };
    let credentials = Zeroizing::new([user.as_bytes(), b":", password.as_bytes()].concat());
    let encoded = Zeroizing::new(BASE64_STANDARD.encode(&credentials));
    [&head, "Proxy-Authorization: Basic ", &encoded, "\r\n\r\n"].concat().into()
}

async fn read_status(tcp: &mut TcpStream) -> io::Result<u16> {
    let invalid = |reason| io::Error::new(io::ErrorKind::InvalidData, reason);
    let mut answer = Vec::new();
    for _ in 0..MAX_ANSWER {
        // Read one byte at a time, because the bytes after the proxy's answer come from the broker.
        answer.push(tcp.read_u8().await?);
        // Parse after each of the first bytes, to fail early if this is not HTTP. Later, parse only
        // at the end of a line.
        if answer.len() > 8 && !answer.ends_with(b"\n") {
            continue;
        }
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut response = httparse::Response::new(&mut headers);
        match response.parse(&answer) {
            Ok(httparse::Status::Complete(_)) => match response.code.unwrap_or_default() {
                // Skip an interim response (section 15.2).
                100..200 => answer.clear(),
                status => return Ok(status),
            },
            Ok(httparse::Status::Partial) => {}
            Err(httparse::Error::TooManyHeaders) => break,
            Err(_) => {
                return Err(invalid("the answer is not HTTP: check the proxy's port and scheme"));
            }
        }
    }
    Err(invalid("the answer is too long: the limit is 16 KiB and 100 headers"))
}
