//! Runs COUNT PLAIN logins in one role, for a profiler to watch. Usage: `logins client|server COUNT`

use std::hint::black_box;

use support::*;

mod support;

#[tokio::main(flavor = "current_thread")]
async fn main() {
    let [role, count] = &std::env::args().skip(1).collect::<Vec<_>>()[..] else {
        return eprintln!("usage: logins client|server COUNT");
    };
    let (connector, acceptor, client) = (connector(), acceptor(), role == "client");
    let connect = || connector.connect(Script::new(&[OFFER, OUTCOME]));
    let accept = || acceptor.accept(Script::new(&[SASL, INIT]));
    for _ in 0..count.parse::<usize>().unwrap() {
        black_box(if client { connect().await } else { accept().await }).unwrap();
    }
    let size = if client { size_of_val(&connect()) } else { size_of_val(&accept()) };
    println!("the {role}'s future takes {size} bytes");
}
