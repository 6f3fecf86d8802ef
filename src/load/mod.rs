//! Finds how much a real server holds. Each step is one or many ordinary measurements by the
//! reference client, whose figures are the observer's.

mod guard;
mod search;
mod step;
mod watch;

use crate::conformance::{Capacity, Dialect, Direction, Gap, Mode, Plan, Protocol, Setting};
use crate::endpoint::Rng;
use crate::keys::Key;
use crate::live::Host;
use crate::path::Probability;
use crate::rate::Rate;
use crate::report::load::{Limit, Quantity, Search, Step};
use crate::time::Span;
use anyhow::{Result, bail};
use std::net::SocketAddr;
use std::time::Instant;
use step::Crowd;

/// Of a session that is only counted.
const TRICKLE: Span = Span::millis(200);
const TRICKLE_RATE: Rate = Rate(1_000_000);
/// After this, a packet is lost. A stopped session lingers as long, so the next step waits for it.
const TIMEOUT: Span = Span::millis(300);
/// Set-ups a second while a crowd of sessions gathers.
const GATHERING_RATE: u64 = 2_000;
/// Padding that no protocol leaves out.
const SOME_PADDING: u16 = 8;

/// What may be asked of the server.
pub struct Bounds {
    pub packet_rate: u64,
    pub bit_rate: Rate,
    pub sessions: u64,
    pub set_up_rate: u64,
    pub loss: Probability,
    pub step_time: Span,
    pub sessions_per_connection: u16,
    /// No step begins that would end after this.
    pub end: Instant,
}

pub struct Tester<'a> {
    pub host: Host,
    pub protocol: &'static Protocol,
    pub dialect: &'static Dialect,
    pub server: SocketAddr,
    pub modes: Vec<Mode>,
    pub key: Option<Key>,
    pub rng: Rng,
    /// What all steps have in common.
    pub plan: Plan,
    pub bounds: Bounds,
    pub progress: &'a dyn Fn(String),
    pub is_interrupted: bool,
}

impl Tester<'_> {
    fn probes(&self, packets: u64, interval: Span, padding: Option<u16>) -> Plan {
        let is_one_way = self.protocol.settings.contains(&Setting::Records);
        Plan {
            packets: packets.clamp(1, crate::limits::SESSION_RECORDS as u64) as u32,
            interval,
            padding,
            schedule: Vec::from_iter(is_one_way.then_some(Gap::Fixed(interval))),
            direction: is_one_way.then_some(Direction::Up),
            timeout: self.plan.timeout,
            ..self.plan.clone()
        }
    }

    /// Makes sure that the server works at all, and learns the path. Gives the IP length of a test
    /// packet without padding.
    pub fn warm_up(&mut self) -> Result<usize> {
        let plan = match self.protocol.settings.contains(&Setting::Capacity) {
            true => self.trickle_of_load(Span::secs(1)),
            false => self.probes(5, Span::millis(20), Some(SOME_PADDING)),
        };
        let run = self.run(&Crowd::one(plan))?;
        if let Some(why) = run.errors.first() {
            bail!("{why}");
        }
        let Some(session) = run.sessions.first().filter(|session| session.lost < session.sent)
        else {
            bail!("an ordinary measurement against {} got no packet through", self.server);
        };
        // A one-way delay includes the offset between the clocks, which the Timeout has to cover.
        let delay = session
            .path
            .delays
            .delay_us
            .map_or(Span::ZERO, |delay| Span::from_micros_f64(delay.max).abs());
        self.plan.timeout = TIMEOUT + delay * 2;
        Ok(run.ip_octets.saturating_sub(SOME_PADDING.into()))
    }

    /// `least_octets` is what [`Self::warm_up`] gave.
    pub fn packet_rate(&mut self, octets: usize, least_octets: usize) -> Result<Search> {
        let padding = octets.saturating_sub(least_octets);
        let octets = least_octets + padding;
        let ceiling =
            self.bounds.packet_rate.min(self.bounds.bit_rate.0 / (8 * octets as u64)).max(1);
        let search = self.search(Quantity::PacketRate, 1_000, ceiling, |tester, rate| {
            let interval = Span::nanos(1_000_000_000 / rate as i64).max(Span::nanos(1));
            let plan = tester.probes(
                (tester.bounds.step_time.as_nanos() / interval.as_nanos()) as u64,
                interval,
                Some(padding as u16),
            );
            let run = tester.run(&Crowd::one(Plan { is_load: true, ..plan }))?;
            Ok(run.judge_rate(rate, interval, tester.bounds.loss))
        })?;
        Ok(Search { packet_octets: Some(octets), ..search })
    }

    /// The clients start one after another, and each goes on until the last has had its step.
    pub fn sessions(&mut self) -> Result<Search> {
        let is_capacity = self.protocol.settings.contains(&Setting::Capacity);
        let ceiling = self.bounds.sessions.min(if is_capacity {
            self.bounds.bit_rate.0 / TRICKLE_RATE.0
        } else {
            self.bounds.packet_rate / 5
        });
        // The time that a session has taken to gather, in the step before.
        let mut pace = Span::ZERO;
        self.search(Quantity::Sessions, 2, ceiling.max(1), |tester, count| {
            let each =
                if is_capacity { 1 } else { u64::from(tester.bounds.sessions_per_connection) };
            let gap = Span::nanos((1_000_000_000 * each / GATHERING_RATE) as i64) + Span::millis(2);
            let clients = count.div_ceil(each);
            let left = tester.bounds.end.saturating_duration_since(Instant::now());
            let spare = (pace * (2 * count) as i64 - gap * clients as i64)
                .clamp(Span::ZERO, Span::millis(left.as_millis() as i64 / 2));
            let plan = |index: u64| {
                let time = tester.bounds.step_time + spare + gap * (clients - index) as i64;
                match is_capacity {
                    true => tester.trickle_of_load(Span::secs(time.as_secs() + 1)),
                    false => Plan {
                        sessions: each.min(count - index * each) as u16,
                        ..tester.probes(
                            (time.as_nanos() / TRICKLE.as_nanos()) as u64 + 1,
                            TRICKLE,
                            None,
                        )
                    },
                }
            };
            let run = tester.run(&Crowd { plans: (0..clients).map(plan).collect(), gap })?;
            pace = run.gathering() / count as i64;
            Ok(run.judge_sessions(count, (!is_capacity).then_some(TRICKLE), tester.bounds.loss))
        })
    }

    /// Each set-up is a connection with a session of one packet.
    pub fn set_up_rate(&mut self) -> Result<Search> {
        self.search(Quantity::SetUpRate, 10, self.bounds.set_up_rate, |tester, rate| {
            let gap = Span::nanos(1_000_000_000 / rate as i64).max(Span::nanos(1));
            let count = (tester.bounds.step_time.as_nanos() / gap.as_nanos())
                .clamp(1, crate::limits::LOAD_SESSIONS as i64);
            let plans = vec![tester.probes(1, Span::millis(1), None); count as usize];
            Ok(tester.run(&Crowd { plans, gap })?.judge_set_ups(rate, gap))
        })
    }

    fn trickle_of_load(&self, time: Span) -> Plan {
        let capacity = Capacity {
            max_bandwidth: Some(TRICKLE_RATE),
            fixed_rate: Some(TRICKLE_RATE),
            ..self.plan.capacity
        };
        Plan { test_time: Some(time), is_load: true, capacity, ..self.plan.clone() }
    }

    /// The protocol's own search, with each number of connections.
    pub fn capacity(&mut self, connections: &[u16]) -> Result<Search> {
        let (ceiling, mut steps) = (self.bounds.bit_rate, Vec::<Step>::new());
        for &count in connections {
            if !self.has_time() {
                break;
            }
            (self.progress)(format!("capacity over {}", crate::text::count(count, "connection")));
            let capacity = Capacity { max_bandwidth: Some(ceiling), ..self.plan.capacity };
            let plan = Plan {
                sessions: count,
                is_load: true,
                test_time: Some(self.bounds.step_time),
                capacity,
                ..self.plan.clone()
            };
            steps.push(self.run(&Crowd::one(plan))?.judge_capacity(count));
        }
        steps.retain(|step| !self.is_interrupted || step.held);
        let best =
            steps.iter().filter(|step| step.held).max_by(|a, b| a.achieved.total_cmp(&b.achieved));
        let (limit, reason) = match best {
            Some(step) if step.achieved >= ceiling.as_mbit_f64() * 0.95 => (Limit::Ceiling, None),
            Some(step) if step.is_ours => (Limit::Harness, step.reason.clone()),
            _ if steps.len() < connections.len() => (Limit::Time, None),
            Some(_) => (Limit::Peer, None),
            None => (Limit::Peer, steps.first().and_then(|step| step.reason.clone())),
        };
        Ok(Search::new(
            Quantity::Capacity,
            best.map_or(0.0, |step| step.achieved),
            limit,
            reason,
            steps,
        ))
    }

    fn has_time(&self) -> bool {
        !self.is_interrupted
            && Instant::now() + (self.bounds.step_time + self.plan.timeout * 2).to_std()
                <= self.bounds.end
    }

    fn search(
        &mut self,
        quantity: Quantity,
        start: u64,
        ceiling: u64,
        mut step: impl FnMut(&mut Self, u64) -> Result<Step>,
    ) -> Result<Search> {
        search::highest(quantity, start, ceiling, |offered| {
            if !self.has_time() {
                return Ok(None);
            }
            (self.progress)(format!("trying {offered} {}", quantity.unit()));
            step(self, offered).map(|step| Some(step).filter(|_| !self.is_interrupted))
        })
    }
}
