// PORT QUEUE: consumes on two sessions, and ends one of them while messages are on their way.
// Exits with 0 once the other session has got all its messages, and the connection has closed cleanly.
'use strict';
const rhea = require('rhea');

const [port, queue] = process.argv.slice(2);
const COUNT = 300;

function fail(text) {
    console.error(`rhea: ${text}`);
    process.exit(1);
}

for (const event of ['error', 'protocol_error', 'connection_error', 'disconnected']) {
    rhea.on(event, (e) => fail(`${event}: ${e.error || e.connection?.error?.description || e}`));
}
const connection = rhea.connect({ host: '127.0.0.1', port: Number(port), reconnect: false, username: 'anonymous' });
const addresses = [`/queue/${queue}-ended`, `/queue/${queue}-kept`];

function session() {
    const session = connection.create_session();
    session.begin();
    return session;
}

function consume() {
    const [ended, kept] = [session(), session()];
    let [early, late] = [0, 0];
    ended.open_receiver(addresses[0]).on('message', () => {
        if (++early === 10) ended.close();
    });
    ended.on('session_close', () => kept.open_receiver(addresses[1]).on('message', () => {
        if (++late === COUNT) connection.close();
    }));
    connection.on('connection_close', () => (late === COUNT ? process.exit(0) : fail(`closed after ${late}`)));
}

let accepted = 0;
for (const address of addresses) {
    const sender = connection.open_sender(address);
    let sent = 0;
    sender.on('sendable', () => {
        for (; sent < COUNT && sender.sendable(); sent++) sender.send({ body: 'x'.repeat(2000) });
    });
    sender.on('accepted', () => ++accepted === 2 * COUNT && consume());
}
