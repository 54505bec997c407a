//! An AMQP 0-9-1 broker with channels, whose answers a test scripts.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::sleep,
};

pub fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Waits until `holds`, and panics after 20 s.
pub async fn until(what: &str, holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < ms(20_000), "this never came true: {what}");
        sleep(ms(5)).await;
    }
}

/// How the broker answers one request.
#[derive(Clone, Copy, PartialEq)]
pub enum Answer {
    Yes,
    Close(u16, &'static str),
    CloseChannel(u16, &'static str),
    HangUp,
    /// The answer is the last thing that this socket carries.
    YesAndHangUp,
}

/// What befalls every socket that is open now.
#[derive(Clone, Copy)]
pub enum Fault {
    Cut,
    /// The socket stays, but nothing is read or written: a node without power, or a lost NAT entry.
    Freeze,
    /// The broker closes with 320, as at a shutdown.
    Forced,
}

/// It is given the socket's number from 0, the request's name, and its secret or queue.
type Script = dyn Fn(usize, &str, &str) -> Answer + Send + Sync;

/// Enough of RabbitMQ for a publisher with confirms and a consumer. It proposes no heartbeat, and
/// each answer takes 5 ms.
#[derive(Clone)]
pub struct ScriptedRabbit {
    pub port: u16,
    script: Arc<Script>,
    faults: watch::Sender<Fault>,
    /// What was granted, and `gone` for each socket that ended.
    log: Arc<Mutex<Vec<(usize, String, String)>>>,
}

impl ScriptedRabbit {
    pub async fn start(
        script: impl Fn(usize, &str, &str) -> Answer + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let (script, faults) = (Arc::new(script), watch::channel(Fault::Cut).0);
        let broker = Self { port, script, faults, log: Arc::default() };
        let this = broker.clone();
        tokio::spawn(async move {
            for number in 0..10_000 {
                let (tcp, _) = listener.accept().await.unwrap();
                tokio::spawn(this.clone().attend(tcp, number));
            }
        });
        broker
    }

    pub fn suffer(&self, fault: Fault) {
        self.faults.send_replace(fault);
    }

    pub fn count(&self, what: &str) -> usize {
        self.details(what).len()
    }

    /// The secret, queue or heartbeat of each request of this name that was granted.
    pub fn details(&self, what: &str) -> Vec<String> {
        let log = self.log.lock().unwrap();
        log.iter().filter(|line| line.1 == what).map(|line| line.2.clone()).collect()
    }

    /// The sockets that have opened and not ended.
    pub fn open_now(&self) -> usize {
        let log = self.log.lock().unwrap();
        let is_gone = |number| log.iter().any(|line| line.0 == number && line.1 == "gone");
        log.iter().filter(|line| line.1 == "open" && !is_gone(line.0)).count()
    }

    async fn attend(self, mut tcp: TcpStream, number: usize) {
        tcp.set_nodelay(true).unwrap();
        let mut faults = self.faults.subscribe();
        let fault = tokio::select! {
            _ = self.serve(&mut tcp, number) => Fault::Cut,
            _ = faults.changed() => *faults.borrow(),
        };
        match fault {
            Fault::Cut => {}
            Fault::Freeze => sleep(ms(60_000)).await,
            Fault::Forced => {
                let _ = tcp.write_all(&closing(0, 10, 50, 320, "CONNECTION_FORCED")).await;
                sleep(ms(100)).await;
            }
        }
        self.log.lock().unwrap().push((number, "gone".into(), String::new()));
    }

    async fn serve(&self, tcp: &mut TcpStream, number: usize) -> Option<()> {
        tcp.read_u64().await.ok()?;
        let table = long(&[&short("authentication_failure_close")[..], b"t\x01"].concat());
        let properties = long(&[&short("capabilities")[..], b"F", &table].concat());
        let start = [&[0, 9][..], &properties, &long(b"PLAIN"), &long(b"en_US")].concat();
        tcp.write_all(&method(0, 10, 10, &start)).await.ok()?;
        let mut published = 0_u64;
        loop {
            let (kind, channel) = (tcp.read_u8().await.ok()?, tcp.read_u16().await.ok()?);
            let mut body = vec![0; tcp.read_u32().await.ok()? as usize + 1];
            tcp.read_exact(&mut body).await.ok()?;
            if kind == 8 {
                tcp.write_all(&frame(8, 0, &[])).await.ok()?;
            }
            if kind != 1 {
                continue;
            }
            let (class, args) = (body[1], &body[4..]);
            let reply = |id, args: &[u8]| method(channel, class, id, args);
            let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
            let size = |at: &[u8]| u32::from_be_bytes(at[..4].try_into().unwrap()) as usize;
            let queue = || text(&args[3..3 + args[2] as usize]);
            let (what, detail, yes) = match (class, body[3]) {
                (10, 11) => {
                    let rest = &args[4 + size(args)..];
                    let rest = &rest[1 + rest[0] as usize..];
                    let secret = rest[4..4 + size(rest)].rsplit(|&byte| byte == 0).next()?;
                    let tune = [7, 255, 0, 2, 0, 0, 0, 0];
                    ("login", text(secret), reply(30, &tune))
                }
                (10, 31) => {
                    ("tune", u16::from_be_bytes([args[6], args[7]]).to_string(), Vec::new())
                }
                (10, 40) => ("open", String::new(), reply(41, &[0])),
                (10, 50) => ("close", String::new(), reply(51, &[])),
                (10, 51) => return None,
                (10, 70) => ("renew", text(&args[4..4 + size(args)]), reply(71, &[])),
                (20, 10) => ("channel", String::new(), reply(11, &[0; 4])),
                (20, 40) => ("channel-close", String::new(), reply(41, &[])),
                (50, 10) => {
                    let name =
                        if queue().is_empty() { format!("amq.gen-{number}") } else { queue() };
                    ("declare", queue(), reply(11, &[short(&name), vec![0; 8]].concat()))
                }
                (60, 10) => ("qos", String::new(), reply(11, &[])),
                (60, 20) => {
                    // One message follows, which names the socket.
                    let (tag, payload) = (short("tag"), [number as u8]);
                    let deliver = [&tag[..], &1_u64.to_be_bytes(), &[0, 0, 0]].concat();
                    let header = [&[0, 60, 0, 0][..], &1_u64.to_be_bytes(), &[0, 0]].concat();
                    let (header, payload) =
                        (frame(2, channel, &header), frame(3, channel, &payload));
                    (
                        "consume",
                        queue(),
                        [reply(21, &tag), reply(60, &deliver), header, payload].concat(),
                    )
                }
                (60, 30) => ("cancel", String::new(), reply(31, &short("tag"))),
                (60, 40) => {
                    published += 1;
                    (
                        "publish",
                        String::new(),
                        reply(80, &[&published.to_be_bytes()[..], &[0]].concat()),
                    )
                }
                (85, 10) => ("confirm", String::new(), reply(11, &[])),
                _ => continue,
            };
            sleep(ms(5)).await;
            let bytes = match (self.script)(number, what, &detail) {
                Answer::Yes => {
                    self.log.lock().unwrap().push((number, what.into(), detail));
                    yes
                }
                Answer::Close(code, text) => closing(0, 10, 50, code, text),
                Answer::CloseChannel(code, text) => closing(channel, 20, 40, code, text),
                Answer::HangUp => return None,
                Answer::YesAndHangUp => return tcp.write_all(&yes).await.ok(),
            };
            tcp.write_all(&bytes).await.ok()?;
        }
    }
}

fn short(text: &str) -> Vec<u8> {
    [&[text.len() as u8], text.as_bytes()].concat()
}

fn long(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

fn frame(kind: u8, channel: u16, body: &[u8]) -> Vec<u8> {
    [&[kind][..], &channel.to_be_bytes(), &long(body), &[0xce]].concat()
}

fn method(channel: u16, class: u8, id: u8, args: &[u8]) -> Vec<u8> {
    frame(1, channel, &[&[0, class, 0, id], args].concat())
}

fn closing(channel: u16, class: u8, id: u8, code: u16, text: &str) -> Vec<u8> {
    method(channel, class, id, &[&code.to_be_bytes()[..], &short(text), &[0; 4]].concat())
}
