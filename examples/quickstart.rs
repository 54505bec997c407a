//! With no arguments, runs a server and a client on loopback, with one good login and one bad. With
//! `HOST:PORT USER PASSWORD`, logs in to that broker and exchanges AMQP headers.

use std::{env, io, process::ExitCode, time::Duration};

use amqp_sasl::{
    SaslAcceptor, SaslStream,
    codec::ProtocolHeader,
    mechanism::{Identity, MechanismError, Plain, PlainServer},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::timeout,
};

#[tokio::main]
async fn main() -> ExitCode {
    let result = match &env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => on_loopback().await,
        [address, user, password] => log_in(address, user, password).await,
        _ => Err(io::Error::other("usage: quickstart [HOST:PORT USER PASSWORD]")),
    };
    if let Err(error) = result {
        eprintln!("{error}");
        return ExitCode::FAILURE;
    }
    ExitCode::SUCCESS
}

async fn log_in(address: &str, user: &str, password: &str) -> io::Result<()> {
    let tcp = TcpStream::connect(address).await?;
    let mut stream = SaslStream::connect(tcp, Plain::new(user, password)).await?;
    println!("client: logged in by {}", stream.negotiated().mechanism());

    // From here on the stream is a plain pipe, for an AMQP connection crate to use.
    let mut header = ProtocolHeader::AMQP.to_bytes();
    stream.write_all(&header).await?;
    timeout(Duration::from_secs(10), stream.read_exact(&mut header)).await??;
    println!("client: the server answered {}", header.escape_ascii());
    Ok(())
}

async fn serve(listener: &TcpListener, acceptor: &SaslAcceptor) -> io::Result<()> {
    let mut stream = acceptor.accept(listener.accept().await?.0).await?;
    let mut header = [0; 8];
    stream.read_exact(&mut header).await?;
    let user = stream.negotiated().identity().and_then(Identity::user);
    println!("server: {} sent {}", user.unwrap_or("nobody"), header.escape_ascii());
    stream.write_all(&ProtocolHeader::AMQP.to_bytes()).await
}

async fn on_loopback() -> io::Result<()> {
    let acceptor = SaslAcceptor::new(PlainServer::new(|login| async move {
        if login.user() == "alice" && login.secret() == "secret" {
            return Ok(Identity::new("alice"));
        }
        Err(MechanismError::wrong_credentials())
    }));
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?.to_string();

    tokio::try_join!(serve(&listener, &acceptor), log_in(&address, "alice", "secret"))?;

    println!("\nnow with a wrong password:");
    match tokio::join!(serve(&listener, &acceptor), log_in(&address, "alice", "guess")) {
        (Err(server), Err(client)) => println!("server: {server}\nclient: {client}"),
        _ => return Err(io::Error::other("the wrong password was let in")),
    }
    Ok(())
}

#[test]
fn it_runs_with_nothing_else() {
    tokio::runtime::Runtime::new().unwrap().block_on(on_loopback()).unwrap();
}
