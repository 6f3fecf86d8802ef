//! What really became of each test packet. It shares no code with the metrics that it is compared to.

use crate::time::{Instant, Span, WallTime};
use std::collections::BTreeMap;
use std::net::SocketAddr;

/// The step in which the arrival of load is recorded.
pub const LOAD_STEP: Span = Span::millis(1);

/// Travels with a test packet.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tag {
    pub own: Trip,
    /// The packet that it was sent in answer to.
    pub asked: Option<Trip>,
    pub is_damaged: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Trip {
    pub flow: u32,
    /// Its place in the flow, from 0.
    pub serial: u64,
    /// When it left, in truth and by its sender's clock.
    pub left: Instant,
    pub left_wall: WallTime,
}

/// The packets of a flow that reached a socket.
#[derive(Debug, Clone, Default)]
pub struct Tally {
    has_come: Vec<bool>,
    pub distinct: u64,
    pub duplicates: u64,
    /// First copies that came after a packet which was sent later.
    pub reordered: u64,
    pub damaged: u64,
    /// Those that were under way for longer than the limit, in truth or by the clocks.
    pub late: u64,
    /// The least and the most, of first copies.
    pub delay: Option<[Span; 2]>,
    pub delay_by_clocks: Option<[Span; 2]>,
}

impl Tally {
    fn add(&mut self, trip: Trip, tag: &Tag, (now, wall): (Instant, WallTime), limit: Span) {
        let (index, delays) = (trip.serial as usize, [now - trip.left, wall - trip.left_wall]);
        let is_behind = index < self.has_come.len();
        self.has_come.resize(self.has_come.len().max(index + 1), false);
        self.late += u64::from(delays.iter().any(|delay| delay.abs() >= limit));
        if std::mem::replace(&mut self.has_come[index], true) {
            return self.duplicates += 1;
        }
        self.distinct += 1;
        self.reordered += u64::from(is_behind);
        self.damaged += u64::from(tag.is_damaged);
        for (range, delay) in [&mut self.delay, &mut self.delay_by_clocks].into_iter().zip(delays) {
            let [least, most] = range.unwrap_or([delay; 2]);
            *range = Some([least.min(delay), most.max(delay)]);
        }
    }

    pub fn lost_among_first(&self, count: u64) -> u64 {
        count - self.has_come.iter().take(count as usize).filter(|&&came| came).count() as u64
    }
}

/// The test packets from one socket to another, both as the sender knows them.
#[derive(Debug, Clone)]
pub struct Flow {
    pub sender: SocketAddr,
    pub receiver: SocketAddr,
    pub sent: u64,
    pub there: Tally,
    /// The packets that were answered at once, and those whose answer came back.
    pub answered: Tally,
    pub back: Tally,
    /// For load: the IP octets that came in each step, from the first arrival on.
    pub load: Vec<u64>,

    first_load: Option<Instant>,
}

#[derive(Debug, Default)]
pub struct Truth {
    pub flows: Vec<Flow>,
    by_ends: BTreeMap<(SocketAddr, SocketAddr), u32>,
    /// The delay from which a packet is late.
    limit: Span,
}

impl Truth {
    pub fn new(limit: Span) -> Self {
        Self { limit, ..Self::default() }
    }

    pub fn depart(
        &mut self,
        (sender, receiver): (SocketAddr, SocketAddr),
        (left, left_wall): (Instant, WallTime),
        cause: Option<Tag>,
    ) -> Tag {
        let flow = *self.by_ends.entry((sender, receiver)).or_insert_with(|| {
            let (sent, there, answered, back, load, first_load) = Default::default();
            self.flows.push(Flow {
                sender,
                receiver,
                sent,
                there,
                answered,
                back,
                load,
                first_load,
            });
            self.flows.len() as u32 - 1
        });
        let serial = self.flows[flow as usize].sent;
        self.flows[flow as usize].sent += 1;
        // What follows an answer is the next question.
        let cause = cause.filter(|cause| cause.asked.is_none());
        if let Some(cause) = cause {
            let asked = &mut self.flows[cause.own.flow as usize];
            asked.answered.add(cause.own, &cause, (left, left_wall), self.limit);
        }
        Tag {
            own: Trip { flow, serial, left, left_wall },
            asked: cause.map(|cause| cause.own),
            is_damaged: false,
        }
    }

    /// `load_octets` is the IP length of a packet of load.
    pub fn arrive(&mut self, tag: &Tag, time: (Instant, WallTime), load_octets: Option<usize>) {
        if let Some(asked) = tag.asked {
            self.flows[asked.flow as usize].back.add(asked, tag, time, self.limit);
        }
        let flow = &mut self.flows[tag.own.flow as usize];
        flow.there.add(tag.own, tag, time, self.limit);

        if let Some(octets) = load_octets {
            let since = time.0 - *flow.first_load.get_or_insert(time.0);
            let step = (since.as_nanos() / LOAD_STEP.as_nanos()) as usize;
            if step < crate::limits::TRUTH_LOAD_STEPS {
                flow.load.resize(flow.load.len().max(step + 1), 0);
                flow.load[step] += octets as u64;
            }
        }
    }
}
