//! Watches how well the clients of a step keep to their schedule.

use super::guard::Guard;
use crate::endpoint::{Action, Crew, Endpoint, Event, Handle, Outbox};
use crate::time::{Instant, Now, Span};
use crate::wire::udp_overhead;
use rustc_hash::FxHashMap;

/// To catch up after a slip, we send a burst. One that is longer than this may overflow any buffer.
pub const BURST_PACKETS: i64 = 256;

/// The datagrams that one socket of ours has sent.
#[derive(Default)]
pub struct Sending {
    pub first: Instant,
    pub last: Instant,
    pub count: i64,
    /// The most by which one was behind its schedule.
    pub slip: Span,
    /// Those that went in a long burst.
    pub overdue: u64,
}

pub struct Watch {
    pub clients: Crew,
    /// Between the packets of one socket.
    pub interval: Span,
    pub by_socket: FxHashMap<Handle, Sending>,
    /// Of the latest packet.
    pub ip_octets: usize,
    pub guard: Option<Guard>,
    /// The guard has ended the step.
    pub is_cut_short: bool,
}

impl Endpoint for Watch {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        if let (Some(guard), Event::Received { datagram, arrived, .. }) = (&mut self.guard, &event)
            && !self.is_cut_short
            && guard.add(*arrived, datagram.payload.len() + udp_overhead(datagram.peer.ip()))
        {
            self.is_cut_short = true;
            return self.clients.handle(now, Event::Interrupt, out);
        }
        self.clients.handle(now, event, out);
        let time = now.instant;
        for action in out.queued() {
            let (Action::SendTo { socket, datagram } | Action::Signal { socket, datagram }) =
                action
            else {
                continue;
            };
            let sending = self
                .by_socket
                .entry(*socket)
                .or_insert(Sending { first: time, ..Sending::default() });
            let slip = time - sending.first - self.interval * sending.count;
            sending.slip = sending.slip.max(slip);
            sending.overdue += u64::from(slip > self.interval * BURST_PACKETS);
            (sending.last, sending.count) = (time, sending.count + 1);
            self.ip_octets = datagram.payload.len() + udp_overhead(datagram.peer.ip());
        }
    }

    fn deadline(&self) -> Option<Instant> {
        self.clients.deadline()
    }

    fn is_done(&self) -> bool {
        self.is_cut_short || self.clients.is_done()
    }
}
