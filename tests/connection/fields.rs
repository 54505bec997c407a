//! The fields of our own frames, and what we make of the peer's.

use amqp_sasl::connection::*;
use bytes::BytesMut;
use serde_amqp::Value as Theirs;

use crate::peer::*;

fn fields(composite: &Theirs) -> &[Theirs] {
    let Theirs::Described(described) = composite else { panic!("{composite:?}") };
    let Theirs::List(fields) = &described.value else { panic!("{composite:?}") };
    fields
}

async fn next_fields(peer: &mut Peer) -> Vec<Theirs> {
    fields(&serde_amqp::from_slice(&peer.raw().await.1).unwrap()).to_vec()
}

async fn closed_with(fields: &[&[u8]]) -> ConnectionError {
    let (connection, mut peer) = Peer::opened(options(), &[]).await;
    peer.write(&close_with(fields)).await;
    connection.monitor().closed().await.unwrap_err()
}

#[tokio::test(start_paused = true)]
async fn a_server_writes_every_field() {
    let too_long = ErrorCondition::new("x").with_description("y".repeat(600));
    for error in [None, Some(ErrorCondition::new("x")), Some(too_long)] {
        let (io, mut peer) = Peer::new();
        let opening = frame(0, &open(&[b"\x70\0\0\x02\0"]));
        peer.write(&[HEADER, &opening, &frame(0, &begin(None))].concat()).await;
        let connection = options().listen(io).await.unwrap();
        drop(connection.accept().await);
        _ = match error.clone() {
            Some(error) => connection.close_with(error).await,
            None => connection.close().await,
        };
        tokio::io::AsyncReadExt::read_u64(&mut peer.0).await.unwrap();
        let open = next_fields(&mut peer).await;
        assert_eq!((open.len(), &open[2]), (10, &Theirs::Uint(65536)));
        let begin = next_fields(&mut peer).await;
        assert_eq!((begin.len(), &begin[4]), (8, &Theirs::Uint(u32::MAX)));
        assert_eq!(next_fields(&mut peer).await, [Theirs::Null]);
        let close = next_fields(&mut peer).await;
        match error {
            Some(_) => assert_eq!(fields(&close[0]).len(), 3),
            None => assert_eq!(close, [Theirs::Null]),
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_open_that_fits_only_without_its_nulls_is_sent_so() {
    let (io, mut peer) = Peer::new();
    let _connection = ConnectionOptions::new("x".repeat(481)).start(io).unwrap();
    assert_eq!(peer.header_and_open().await.container_id.len(), 481);
}

#[tokio::test(start_paused = true)]
async fn no_fault_in_description_or_info_costs_the_condition() {
    let cases: [(&[u8], &[u8], _); 3] = [
        (b"\xa1\x04caf\xc3", NULL, Some("caf\u{fffd}")),
        (b"\x43", NULL, None),
        (b"\xa1\x01d", b"\xc1\x07\x02\xa3\x01k\xa1\x01\xff", Some("d")),
    ];
    for (description, info, read) in cases {
        let error = closed_with(&[FORCED, description, info]).await;
        assert!(error.is_retryable(), "{error}");
        assert!(matches!(error, ConnectionError::Peer(error) if error.description() == read));
    }
}

#[tokio::test(start_paused = true)]
async fn whether_to_retry_goes_by_the_peers_condition() {
    for (condition, retryable) in [
        ("amqp:connection:forced", true),
        ("amqp:internal-error", true),
        ("amqp:resource-limit-exceeded", true),
        ("amqp:resource-locked", true),
        ("com.microsoft:server-busy", true),
        ("com.microsoft:timeout", true),
        ("amqp:unauthorized-access", false),
        ("amqp:not-found", false),
        ("amqp:connection:framing-error", false),
    ] {
        let symbol = [&[0xa3, condition.len() as u8], condition.as_bytes()].concat();
        assert_eq!(closed_with(&[&symbol]).await.is_retryable(), retryable, "{condition}");
    }
}

fn redirect_to(host: &str, port: Value) -> ErrorCondition {
    ErrorCondition::new("amqp:connection:redirect")
        .with_info("network-host", host)
        .with_info("port", port)
}

#[test]
fn a_redirects_port_may_be_any_integer_that_is_a_port() {
    use Value::*;
    for port in [Ubyte(9), Ushort(9), Uint(9), Ulong(9), Byte(9), Short(9), Int(9), Long(9)] {
        assert_eq!(redirect_to("h", port).redirect().unwrap().port(), Some(9));
    }
    assert_eq!(redirect_to("h", Null).redirect().unwrap().port(), None);
    for port in [Int(-1), Uint(65536), Ushort(0), "9".into()] {
        assert!(redirect_to("h", port).redirect().is_none());
    }
    assert!(redirect_to("", Int(9)).redirect().is_none());
    assert!(ErrorCondition::new("x").with_info("network-host", "h").redirect().is_none());
}

#[test]
fn a_redirect_names_its_target() {
    let error = redirect_to("::1", Value::Int(443))
        .with_info("hostname", "name")
        .with_info("scheme", Value::Symbol("wss".into()))
        .with_info("path", "/amqp");
    let error = ConnectionError::Peer(error.into());
    let target = error.redirect().unwrap();
    assert_eq!(
        (target.network_host(), target.hostname(), target.scheme(), target.path()),
        ("::1", Some("name"), Some("wss"), Some("/amqp"))
    );
    assert!(error.to_string().ends_with("redirect to [::1]:443"), "{error}");
    assert!(redirect_to("a\n", Value::Null).to_string().ends_with(r"to a\n"));
}

#[test]
fn pretty_debug_of_a_value_spends_no_bytes_on_indentation() {
    let entry = |i| (Value::Symbol(format!("key{i}")), Value::String(format!("value{i}")));
    assert!(format!("{:#?}", Value::Map((0..8).map(entry).collect())).contains("value7"));
}

#[tokio::test(start_paused = true)]
async fn debug_escapes_and_cuts_what_the_peer_sent() {
    let text = || Value::from("\x1b".repeat(5000));
    let array = Array::new(vec![Value::Symbol("s".into()); 999]).unwrap();
    let many = Value::List(vec![Value::List(vec![Value::Null; 50]); 50]);
    let map = Value::Map(vec![(text(), many.clone()), ("b".into(), text())]);
    let mut fields = vec![text(), text(), Value::Null, Value::Null, Value::Null];
    fields.extend(vec![Value::Array(array.clone()); 4]);
    fields.push(map.clone());
    let mut body = BytesMut::new();
    Value::Described(Value::Ulong(0x10).into(), Value::List(fields).into()).encode(&mut body);
    let (io, mut peer) = Peer::new();
    let (options, flight) = (options(), [HEADER, &frame(0, &body)].concat());
    let pending = tokio::join!(options.read_open(io), peer.write(&flight)).0.unwrap();

    let long = "\x1b".repeat(5000);
    let error = redirect_to(&long, Value::Null).with_description(&long).with_info(&long, many);
    let binary = Value::Binary(vec![0x1b; 5000].into());
    let shown = [
        format!("{pending:?}"),
        format!("{:#?}", pending.peer_open()),
        format!("{:?}", error.redirect()),
        format!("{:?}", ConnectionError::Peer(error.into())),
        format!("{:?}", (map, binary, array, text())),
    ];
    for shown in shown {
        assert!(shown.len() < 4000 && !shown.contains('\x1b'), "{} bytes", shown.len());
    }
    assert_eq!(format!("{:?}", Value::List(vec!["a".into()])), r#"List([String("a")])"#);
}
