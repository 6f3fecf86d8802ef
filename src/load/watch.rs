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

/// The share of their rate that they kept together. Each may end one interval late.
pub fn kept_pace(sendings: &[Sending], interval: Span) -> f64 {
    let seconds = |time: &dyn Fn(&Sending) -> Span| -> f64 {
        sendings.iter().map(|each| time(each).to_std().as_secs_f64()).sum()
    };
    let (allowed, taken) =
        (seconds(&|each| interval * each.count), seconds(&|each| each.last - each.first));
    if taken > allowed { allowed / taken } else { 1.0 }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sessions_that_we_drag_out_have_not_kept_their_pace() {
        let lasting = |millis| Sending {
            last: Instant(0) + Span::millis(millis),
            count: 10,
            ..Sending::default()
        };
        let pace = |sendings: &[Sending]| kept_pace(sendings, Span::millis(200));
        assert_eq!([pace(&[]), pace(&[lasting(1_800), lasting(2_000)])], [1.0, 1.0]);
        assert_eq!(pace(&[lasting(2_000), lasting(3_000)]), 0.8);
    }
}
