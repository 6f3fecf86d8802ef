use super::*;
use crate::endpoint::Datagram;
use std::net::Ipv4Addr;

/// More than tokio reads, or hears of, in one turn unless it is told to.
const SOCKETS: usize = 1_500;

/// Each socket sends itself a datagram. Its timer is always due, and it ends in the first turn that
/// brings any.
#[derive(Default)]
struct Impatient {
    due: Option<Instant>,
    heard: usize,
}

impl Endpoint for Impatient {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        match event {
            Event::Wake => {
                if self.due.replace(now.instant).is_none() {
                    for _ in 0..SOCKETS {
                        out.bind(Ipv4Addr::LOCALHOST.into(), Port::Any);
                    }
                }
            }
            Event::Bound { socket, local } => {
                let datagram = Datagram { peer: local, payload: vec![0], ttl: 1, tos: 0 };
                out.push(Action::SendTo { socket, datagram });
            }
            Event::Received { .. } => self.heard += 1,
            other => panic!("{other:?}"),
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.due
    }

    fn is_done(&self) -> bool {
        self.heard > 0
    }
}

#[test]
fn every_ready_socket_is_served_before_a_timer() {
    let mut host = Host::new(SocketOptions::default(), Tap::default()).unwrap();
    let mut endpoint = Impatient::default();
    host.run(&mut endpoint, |_| false);
    assert_eq!(endpoint.heard, SOCKETS);
}
