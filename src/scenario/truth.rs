//! Compares the figures that the endpoints measured with what the simulated path really did.
//! Where a protocol cannot know the exact figure, the truth is the range that it has to lie in.

use super::Scenario;
use crate::metrics::{CapacityFigures, Session, Summary};
use crate::report::{Expectation, FlowRecord, TruthRecord};
use crate::sim::{Flow, LOAD_STEP, Tally};
use crate::time::Span;
use std::fmt::Display;

/// Four timestamps, each rounded to NTP's unit.
const ROUNDING: Span = Span::nanos(2);

pub fn record(
    scenario: &Scenario,
    flows: &[Flow],
    sessions: &[Session],
    is_complete: bool,
) -> TruthRecord {
    let describe = |flow: &Flow| FlowRecord {
        sender: flow.sender,
        receiver: flow.receiver,
        sent: flow.sent,
        lost: flow.sent - flow.there.distinct,
        duplicates: flow.there.duplicates,
        reordered: flow.there.reordered,
        corrupted: flow.there.damaged,
        min_delay_us: flow.there.delay.map(|[least, _]| least.as_micros_f64()),
        max_delay_us: flow.there.delay.map(|[_, most]| most.as_micros_f64()),
    };
    let mut record =
        TruthRecord { flows: flows.iter().map(describe).collect(), ..TruthRecord::default() };
    let obstacles = [
        (scenario.script.is_some(), "a script changes what is sent"),
        (scenario.hosts.iter().any(|host| host.fault.is_some()), "a fault changes what is sent"),
        (
            flows.iter().any(|flow| flow.there.damaged > 0),
            "corrupted packets may count as any other, or not at all",
        ),
    ];
    record.not_compared = obstacles.into_iter().find(|each| each.0).map(|each| each.1);
    for (number, session) in (1..).zip(sessions).filter(|_| record.not_compared.is_none()) {
        let Some(flow) = flow_of(session, flows).filter(|_| session.sent.is_some()) else {
            continue;
        };
        let mut comparison = Comparison { number, all: &mut record.comparisons };
        if let Some(test) = &session.capacity {
            // Without a report, the figures are those of what was sent.
            if session.source == Some("status") {
                comparison.capacity(session, &test.figures, flow);
            }
        } else if session.direction.is_none() {
            comparison.two_way(session, flow);
        } else if is_complete && session.valid != Some(false) && scenario.is_steady() {
            comparison.one_way(session, flow, scenario.may_discard_records());
        }
    }
    record
}

impl Scenario {
    /// A step of a clock may put packets off their schedule, a crash loses their records, and a
    /// receiver ignores what a NAT has given another port.
    fn is_steady(&self) -> bool {
        self.hosts.iter().all(|host| {
            host.clock.steps.is_empty() && host.turns.len() == 1 && !host.is_behind_nat()
        })
    }

    /// A receiver discards its last records if it is stopped early by its own clock (RFC 4656 §3.8).
    fn may_discard_records(&self) -> bool {
        let own = &self.hosts[0].clock;
        self.clients.iter().any(|client| client.plan.stop_after.is_some())
            || self
                .hosts
                .iter()
                .any(|host| (host.clock.start, host.clock.drift_ppb) != (own.start, own.drift_ppb))
    }
}

/// A server knows a client behind a NAT by another address.
fn flow_of<'a>(session: &Session, flows: &'a [Flow]) -> Option<&'a Flow> {
    let from_sender: Vec<&Flow> =
        flows.iter().filter(|flow| Some(flow.sender) == session.sender).collect();
    match from_sender[..] {
        [only] => Some(only),
        _ => from_sender.into_iter().find(|flow| Some(flow.receiver) == session.receiver),
    }
}

struct Comparison<'a> {
    /// Of the session.
    number: usize,
    all: &'a mut Vec<Expectation>,
}

impl Comparison<'_> {
    /// What is unknown is not wrong.
    fn within<T: PartialOrd + Display>(
        &mut self,
        name: &str,
        measured: Option<T>,
        [low, high]: [T; 2],
    ) {
        let Some(measured) = measured else { return };
        let expected = if low == high { format!("{low:#}") } else { format!("{low:#}..{high:#}") };
        let met = low <= measured && measured <= high;
        self.all.push(Expectation::new(
            format!("truth.{}.{name}", self.number),
            expected,
            format!("{measured:#}"),
            met,
        ));
    }

    fn trip(&mut self, session: &Session, sent: u64, tally: &Tally) {
        let (lost, arrivals) = (sent - tally.distinct, &session.path.arrivals);
        self.within("sent", session.sent, [sent; 2]);
        self.within("lost", session.lost, [lost, (lost + tally.late).min(sent)]);
        if tally.late > 0 {
            return;
        }
        self.within("duplicates", arrivals.duplicates, [tally.duplicates; 2]);
        self.within("reordered", arrivals.reordered, [tally.reordered; 2]);
        if let (Some(Summary { min, max, .. }), Some(truth)) =
            (session.path.delays.delay_us, tally.delay_by_clocks)
        {
            for ((name, measured), truth) in
                [("delay.min", min), ("delay.max", max)].into_iter().zip(truth)
            {
                self.within(
                    name,
                    Some(Span::from_micros_f64(measured)),
                    [truth - ROUNDING, truth + ROUNDING],
                );
            }
        }
    }

    fn one_way(&mut self, session: &Session, flow: &Flow, may_discard: bool) {
        match session.sent.filter(|&kept| may_discard && kept < flow.sent) {
            Some(kept) => {
                let lost = flow.there.lost_among_first(kept);
                self.within("lost", session.lost, [lost, lost + flow.there.late]);
            }
            None => self.trip(session, flow.sent, &flow.there),
        }
    }

    /// The reflector's count tells the two ways apart only if packets reach it once and in order.
    fn two_way(&mut self, session: &Session, flow: &Flow) {
        self.trip(session, flow.sent, &flow.back);
        let Tally { distinct: answered, duplicates, reordered, .. } = flow.answered;
        if duplicates + reordered + flow.back.late == 0 {
            self.within("lost_forward", session.lost_forward, [flow.sent - answered; 2]);
            self.within("lost_reverse", session.lost_reverse, [answered - flow.back.distinct; 2]);
        }
    }

    /// The figures cover only the sub-intervals whose reports came.
    fn capacity(&mut self, session: &Session, figures: &CapacityFigures, flow: &Flow) {
        let (tally, rows) = (&flow.there, &figures.sub_intervals);
        let is_whole = (1..).zip(rows).all(|(number, row)| row.number == number);
        let is_in_order = tally.reordered + tally.duplicates == 0;
        match session.sent {
            Some(sent) if is_whole && is_in_order => {
                self.within("sent", Some(sent), [0, flow.sent]);
                self.within("lost", session.lost, [tally.lost_among_first(sent); 2]);
            }
            // A packet that comes in a later sub-interval stays counted as lost in its own.
            _ => {
                self.within("lost", session.lost, [0, flow.sent - tally.distinct + tally.reordered])
            }
        }
        let Some(best) = rows.iter().find(|row| Some(row.number) == figures.max_sub_interval)
        else {
            return;
        };
        let steps = (best.duration_us / LOAD_STEP.as_micros_f64()) as usize;
        let mut before = vec![0];
        before.extend(flow.load.iter().scan(0, |sum, octets| {
            *sum += octets;
            Some(*sum)
        }));
        let mbps = |start: usize, steps: usize| {
            let until = |step: usize| before[step.min(flow.load.len())];
            (until(start + steps) - until(start)) as f64 * 8.0 / best.duration_us
        };
        let highest = (0..flow.load.len()).map(|start| mbps(start, steps + 2)).fold(0.0, f64::max);
        // Wherever its bounds lie, a sub-interval begins within a sub-interval of where it is due.
        let due = (best.number as usize - 1) * steps;
        let lowest = (due.saturating_sub(steps)..=due + steps)
            .map(|start| mbps(start, steps.saturating_sub(2)));
        let range = [lowest.fold(highest, f64::min), highest].map(|mbps| mbps * 1e3);
        self.within(
            "max_ip_mbps",
            Some(best.ip_mbps),
            [range[0].floor() / 1e3, range[1].ceil() / 1e3],
        );
    }
}
