//! A repeated PLAIN login to a `UserStore`, with its cache of passwords and without.

use std::time::Duration;

use amqp_sasl::{SaslAcceptor, mechanism::UserStore};

use crate::{Figures, batch, interleave, support::*};

const COUNT: usize = 16;

pub fn repeat() -> Figures {
    let users = UserStore::new();
    users.insert("alice", "secret").unwrap();
    let uncached = SaslAcceptor::new(users.plain());
    let cached = SaslAcceptor::new(users.cache_passwords(1000, Duration::from_secs(300)).plain());
    let logins = |acceptor: &SaslAcceptor| {
        batch(COUNT, async || acceptor.accept(Script::new(&[SASL, INIT])).await.unwrap())
    };
    let [with, without] = interleave(21, [&|| logins(&cached), &|| logins(&uncached)])
        .map(|nanos| nanos / COUNT as f64);
    println!("store_repeat_speedup: {with:.0} ns with the cache, {without:.0} ns without");
    vec![("store_repeat_speedup", without / with)]
}
