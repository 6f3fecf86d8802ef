//! IP-layer capacity and the metrics that go with it (RFC 9097 §5, §6 and §9).

use super::Session;
use crate::rate::Rate;
use crate::time::Span;
use std::collections::BTreeMap;
use std::net::IpAddr;

#[derive(Debug, Clone, Copy, PartialEq, serde::Serialize)]
pub struct Spread {
    pub min: f64,
    /// Null where the receiver reports only the extremes.
    pub mean: Option<f64>,
    pub max: f64,
}

/// What the receiver counted in one sub-interval.
#[derive(Debug, Clone, Default, PartialEq, serde::Serialize)]
pub struct SubInterval {
    /// From 1.
    pub number: u32,
    pub duration_us: f64,
    pub ip_mbps: f64,
    pub received: u64,
    pub lost: u64,
    pub reordered: u64,
    pub duplicates: u64,
    pub loss_ratio: Option<f64>,
    /// One-way delay above the least so far.
    pub delay_variation_us: Option<Spread>,
    /// Round-trip time above the least so far.
    pub rtt_variation_us: Option<Spread>,
}

impl SubInterval {
    /// Sets the rate, to the bit a second, and the loss ratio from the counts.
    pub fn with_rate(self, ip_octets: u64, duration: Span) -> Self {
        let ip_mbps = Rate::of(ip_octets, duration).as_mbit_f64();
        Self { ip_mbps, duration_us: duration.as_micros_f64(), ..self }.with_loss_ratio()
    }

    pub fn sent(&self) -> u64 {
        (self.received + self.lost).saturating_sub(self.duplicates)
    }

    fn with_loss_ratio(self) -> Self {
        Self {
            loss_ratio: (self.sent() > 0).then(|| self.lost as f64 / self.sent() as f64),
            ..self
        }
    }

    /// The same sub-interval of two connections, as one.
    fn joined(&self, other: &Self) -> Self {
        let weights = (self.received as f64, other.received as f64);
        let widest = |ours: Option<Spread>, theirs: Option<Spread>| match ours.zip(theirs) {
            Some((ours, theirs)) => Some(Spread {
                min: ours.min.min(theirs.min),
                mean: ours.mean.zip(theirs.mean).map(|(a, b)| {
                    (a * weights.0 + b * weights.1) / (weights.0 + weights.1).max(1.0)
                }),
                max: ours.max.max(theirs.max),
            }),
            None => ours.or(theirs),
        };
        Self {
            number: self.number,
            duration_us: self.duration_us.max(other.duration_us),
            ip_mbps: ((self.ip_mbps + other.ip_mbps) * 1e6).round() / 1e6,
            received: self.received + other.received,
            lost: self.lost + other.lost,
            reordered: self.reordered + other.reordered,
            duplicates: self.duplicates + other.duplicates,
            loss_ratio: None,
            delay_variation_us: widest(self.delay_variation_us, other.delay_variation_us),
            rtt_variation_us: widest(self.rtt_variation_us, other.rtt_variation_us),
        }
        .with_loss_ratio()
    }
}

#[derive(Debug, Clone, Default, serde::Serialize)]
pub struct CapacityFigures {
    /// The Maximum IP-Layer Capacity: the rate of the best sub-interval.
    pub max_ip_mbps: Option<f64>,
    /// That sub-interval's number.
    pub max_sub_interval: Option<u32>,
    pub mean_ip_mbps: Option<f64>,
    pub sub_intervals: Vec<SubInterval>,
}

impl CapacityFigures {
    pub fn of(sub_intervals: Vec<SubInterval>) -> Self {
        let best = sub_intervals.iter().rev().max_by(|a, b| a.ip_mbps.total_cmp(&b.ip_mbps));
        let time_us: f64 = sub_intervals.iter().map(|each| each.duration_us).sum();
        let bits: f64 = sub_intervals.iter().map(|each| each.duration_us * each.ip_mbps).sum();
        Self {
            max_ip_mbps: best.map(|best| best.ip_mbps),
            max_sub_interval: best.map(|best| best.number),
            mean_ip_mbps: (time_us > 0.0).then(|| (bits / time_us * 1e6).round() / 1e6),
            sub_intervals,
        }
    }

    pub fn sum(&self, count: fn(&SubInterval) -> u64) -> Option<u64> {
        self.sub_intervals.iter().map(count).reduce(u64::saturating_add)
    }
}

/// What a capacity test adds to a session.
#[derive(Debug, Clone, serde::Serialize)]
pub struct CapacityTest {
    /// The same in all connections of one test.
    pub test_id: Option<u16>,
    /// This one's index, from 0, and how many the client tried to make.
    pub connection: Option<u8>,
    pub connections: Option<u8>,
    /// `B`, `C` or `fixed`.
    pub algorithm: Option<&'static str>,
    #[serde(flatten)]
    pub figures: CapacityFigures,
}

/// The connections of one test, summed sub-interval by sub-interval.
#[derive(Debug, Clone, serde::Serialize)]
pub struct Total {
    pub protocol: &'static str,
    pub test_id: u16,
    pub direction: Option<&'static str>,
    /// Those that gave figures.
    pub connections: usize,
    pub sent: Option<u64>,
    pub lost: Option<u64>,
    #[serde(flatten)]
    pub figures: CapacityFigures,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub scenario: Option<String>,
}

/// One for each capacity test among `sessions`, in the order of their first connections.
pub fn totals(sessions: &[Session]) -> Vec<Total> {
    type Rows = BTreeMap<u32, SubInterval>;
    // The scenario, the client and the test's id.
    type Test<'a> = (&'a Option<String>, Option<IpAddr>, u16);
    // Its place in `tests`, and the connections that it has had.
    let mut latest: BTreeMap<Test, (usize, Vec<u8>)> = BTreeMap::new();
    let mut tests: Vec<(&Session, u16, usize, Rows)> = Vec::new();
    for session in sessions {
        let Some(CapacityTest { test_id: Some(id), connection: Some(index), figures, .. }) =
            &session.capacity
        else {
            continue;
        };
        let client =
            if session.direction == Some("up") { session.sender } else { session.receiver };
        let (place, indices) =
            latest.entry((&session.scenario, client.map(|end| end.ip()), *id)).or_default();
        if indices.is_empty() || indices.contains(index) {
            (*place, *indices) = (tests.len(), Vec::new());
            tests.push((session, *id, 0, Rows::new()));
        }
        indices.push(*index);
        let (_, _, connections, rows) = &mut tests[*place];
        *connections += usize::from(!figures.sub_intervals.is_empty());
        for row in &figures.sub_intervals {
            rows.entry(row.number)
                .and_modify(|sum| *sum = sum.joined(row))
                .or_insert_with(|| row.clone());
        }
    }
    let total = |(first, test_id, connections, rows): (&Session, u16, usize, Rows)| {
        let figures = CapacityFigures::of(rows.into_values().collect());
        Total {
            protocol: first.protocol,
            test_id,
            direction: first.direction,
            connections,
            sent: figures.sum(SubInterval::sent),
            lost: figures.sum(|row| row.lost),
            figures,
            scenario: first.scenario.clone(),
        }
    };
    tests.into_iter().map(total).collect()
}
