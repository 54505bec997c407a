use std::pin::pin;

use futures::poll;

use crate::{
    failure::ROLES,
    support::{wire::frame, *},
};

#[tokio::test]
async fn dropping_the_future_at_any_await_drops_the_transport() {
    for role in ROLES {
        // The failing script also stops in the awaits of closing.
        for reads in [role.reads(), vec![role.reads().remove(0), frame(b""), vec![0; 3000]]] {
            for polls in 0.. {
                let (mut io, log) = Mock::new(&reads);
                (io.hesitant, io.max_write) = (true, 9);
                let finished = finishes(role.run(io), polls).await;
                assert!(log.get().dropped, "{role:?} after {polls} polls");
                if finished {
                    assert!(polls > 5);
                    break;
                }
            }
        }
    }
}

#[tokio::test]
async fn every_mechanism_still_works_after_being_cancelled_at_any_await() {
    for (connector, acceptor, contexts) in every_pair("alice", "secret") {
        let connector = connector("secret");
        for polls in 0..12 {
            finishes(meet_with(&connector, &acceptor, contexts.clone()), polls).await;
            let (client, server) = meet_with(&connector, &acceptor, contexts.clone()).await;
            assert!(client.is_ok() && server.is_ok(), "{connector:?} after {polls} polls");
        }
    }
}

async fn finishes(future: impl Future, polls: usize) -> bool {
    let mut future = pin!(future);
    for _ in 0..polls {
        if poll!(&mut future).is_ready() {
            return true;
        }
    }
    false
}
