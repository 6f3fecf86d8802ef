use super::*;
use crate::endpoint::Datagram;
use std::net::Ipv4Addr;

/// Each socket sends itself a datagram, and another for each that it gets, so all are always ready.
#[derive(Default)]
struct Chatter {
    heard: BTreeMap<Handle, usize>,
}

const SOCKETS: usize = 300;
const MOST: usize = 20 * BATCH;

impl Endpoint for Chatter {
    fn handle(&mut self, _: Now, event: Event, out: &mut Outbox) {
        let (socket, peer) = match event {
            Event::Wake => {
                let bind = |_| (out.bind(Ipv4Addr::LOCALHOST.into(), Port::Any), 0);
                return self.heard.extend((0..SOCKETS).map(bind));
            }
            Event::Bound { socket, local } => (socket, local),
            Event::Received { socket, datagram, .. } => {
                *self.heard.get_mut(&socket).unwrap() += 1;
                (socket, datagram.peer)
            }
            other => panic!("{other:?}"),
        };
        let datagram = Datagram { peer, payload: vec![0], ttl: 1, tos: 0 };
        out.push(Action::SendTo { socket, datagram });
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }

    fn is_done(&self) -> bool {
        self.heard.values().all(|&count| count > 0)
            || self.heard.values().any(|&count| count > MOST)
    }
}

#[test]
fn busy_sockets_do_not_starve_those_that_were_opened_later() {
    let (mut host, mut chatter) =
        (Host::new(SocketOptions::default(), Tap::default()).unwrap(), Chatter::default());
    host.run(&mut chatter, |_| false);
    assert_eq!(chatter.heard.values().filter(|&&count| count > 0).count(), SOCKETS);
}
