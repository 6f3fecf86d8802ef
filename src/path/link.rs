//! Carries packets along a route.

use super::route::NEVER;
use super::{Path, Route};
use crate::endpoint::{Datagram, Rng};
use crate::rate::{Octets, Rate};
use crate::time::{Instant, Span};
use crate::wire::udp_overhead;

/// TCP's first and longest retransmission timeouts on Linux. It doubles each time.
const RETRANSMISSION: Span = Span::millis(200);
const LONGEST_RETRANSMISSION: Span = Span::secs(120);
/// Under random loss a segment gets through at the latest on this retry, so that even total loss
/// of test packets can be simulated.
const RETRIES: u32 = 3;
const DEFAULT_QUEUE: Span = Span::millis(30);
/// One and a half times the default interval between test packets.
const DEFAULT_REORDER_DELAY: Span = Span::millis(150);
/// The IPv6 and TCP headers.
const SEGMENT_OVERHEAD: u16 = 60;

/// A datagram that gets through.
pub struct Passage {
    pub arrival: Instant,
    pub datagram: Datagram,
    pub is_damaged: bool,
    pub is_duplicated: bool,
}

/// How control data is handed over at the far end.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Segmenting {
    /// The longest piece; 0 for any.
    pub piece_octets: u16,
    /// What arrives at the same moment is one piece.
    pub joins: bool,
}

impl Segmenting {
    pub fn pieces(self, bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
        bytes.chunks(if self.piece_octets == 0 { usize::MAX } else { self.piece_octets.into() })
    }
}

pub struct Link {
    route: Route,
    state: State,
}

/// Each impairment has a generator of its own, so that adding one leaves the others' draws alone.
struct State {
    datagram_loss: Rng,
    stream_loss: Rng,
    datagram_jitter: Rng,
    stream_jitter: Rng,
    reordering: Rng,
    duplication: Rng,
    corruption: Rng,
    is_in_burst: bool,
    last_datagram: Instant,
    /// Segments never overtake each other.
    last_segment: Instant,
    /// When the bottleneck will have sent all that it holds, in picoseconds: at gigabit rates,
    /// rounding each packet to a nanosecond would show in the result.
    busy_until_ps: i128,
}

impl Link {
    pub fn new(route: Route, mut rng: Rng) -> Self {
        let state = State {
            datagram_loss: rng.fork(),
            stream_loss: rng.fork(),
            datagram_jitter: rng.fork(),
            stream_jitter: rng.fork(),
            reordering: rng.fork(),
            duplication: rng.fork(),
            corruption: rng.fork(),
            is_in_burst: false,
            last_datagram: Instant(0),
            last_segment: Instant(0),
            busy_until_ps: i128::MIN,
        };
        Self { route, state }
    }

    /// `number` is a test packet's place for the drop list.
    pub fn datagram(
        &mut self,
        now: Instant,
        number: Option<u64>,
        mut datagram: Datagram,
    ) -> Option<Passage> {
        let (path, state) = (self.route.at(now), &mut self.state);
        let (fragments, octets) = fragments(path, &datagram)?;
        let losses = (0..fragments).filter(|_| state.loses(path)).count();
        let is_listed = number.is_some_and(|number| path.drop.contains(&number));
        if losses > 0 || is_listed || self.route.is_cut(now) {
            return None;
        }
        let jitter = path.jitter.map_or(Span::ZERO, |each| each.draw(&mut state.datagram_jitter));
        let mut arrival = state.pass_bottleneck(path, now, octets)? + (path.delay + jitter);
        if path.keep_order {
            arrival = arrival.max(state.last_datagram);
            state.last_datagram = arrival;
        }
        if path.reorder.strikes(&mut state.reordering) {
            arrival = arrival + path.reorder_delay.unwrap_or(DEFAULT_REORDER_DELAY);
        }
        datagram.ttl = datagram.ttl.checked_sub(path.routers()).filter(|&left| left > 0)?;
        datagram.tos = path.remark.map_or(datagram.tos, |dscp| dscp.tos() | datagram.tos & 3);
        let is_damaged = path.corrupt.strikes(&mut state.corruption);
        if is_damaged {
            let bit = (state.corruption.unit() * (datagram.payload.len() * 8) as f64) as usize;
            datagram
                .payload
                .get_mut(bit / 8)
                .into_iter()
                .for_each(|octet| *octet ^= 1 << (bit % 8));
        }
        let is_duplicated = path.duplicate.strikes(&mut state.duplication);
        Some(Passage { arrival, datagram, is_damaged, is_duplicated })
    }

    /// When a TCP segment arrives and with what TTL, unless the path stays cut.
    pub fn segment(&mut self, now: Instant, ttl: u8) -> Option<(Instant, u8, Segmenting)> {
        let (mut sent, mut pause) = (now, RETRANSMISSION);
        while let Some(repair) = self.route.repaired_at(sent) {
            if repair == NEVER {
                return None;
            }
            (sent, pause) = (sent + pause, (pause * 2).min(LONGEST_RETRANSMISSION));
        }
        let (path, state) = (self.route.at(sent), &mut self.state);
        let losses = (0..RETRIES).take_while(|_| state.stream_loss.unit() < path.loss.0).count();
        let jitter = path.jitter.map_or(Span::ZERO, |each| each.draw(&mut state.stream_jitter));
        let mut arrival = sent + (path.delay + jitter) + RETRANSMISSION * ((1 << losses) - 1);
        if let Some(period) = path.join.map(Span::as_nanos).filter(|&period| period > 0) {
            arrival = arrival + Span::nanos(period - arrival.0.rem_euclid(period));
        }
        state.last_segment = state.last_segment.max(arrival);
        let sizes = [path.split.map(u16::from), path.mtu.map(|mtu| mtu - SEGMENT_OVERHEAD)];
        let piece_octets = sizes.into_iter().flatten().min().unwrap_or(0);
        let ttl = ttl.checked_sub(path.routers()).filter(|&left| left > 0)?;
        Some((state.last_segment, ttl, Segmenting { piece_octets, joins: path.join.is_some() }))
    }
}

/// How many IP packets a datagram becomes, and their octets; `None` if it does not fit.
fn fragments(path: &Path, datagram: &Datagram) -> Option<(usize, usize)> {
    let octets = datagram.payload.len() + udp_overhead(datagram.peer.ip());
    let Some(mtu) = path.mtu.map(usize::from).filter(|&mtu| octets > mtu) else {
        return Some((1, octets));
    };
    // IPv6 adds a Fragment header to its own.
    let (header, data) =
        (if datagram.peer.is_ipv4() { 20 } else { 48 }, datagram.payload.len() + 8);
    let count = data.div_ceil((mtu - header) / 8 * 8);
    path.fragment.then_some((count, data + count * header))
}

impl State {
    /// Bursts follow Gilbert's model: two states, in one of which everything is lost.
    fn loses(&mut self, path: &Path) -> bool {
        let loss = path.loss.0;
        let chance = match path.burst {
            None => loss,
            Some(burst) if self.is_in_burst => 1.0 - 1.0 / burst,
            Some(burst) => loss / (burst * (1.0 - loss)),
        };
        self.is_in_burst = self.datagram_loss.unit() < chance;
        self.is_in_burst
    }

    /// When a datagram has left the bottleneck, unless its queue was full. A token bucket is a
    /// bottleneck that may have begun its work as much earlier as the bucket takes to fill.
    fn pass_bottleneck(&mut self, path: &Path, now: Instant, octets: usize) -> Option<Instant> {
        let Some(Rate(bits_per_second)) = path.rate else { return Some(now) };
        let time_ps =
            |octets: u64| i128::from(octets) * 8_000_000_000_000 / i128::from(bits_per_second);
        let instant = |ps: i128| Instant(i64::try_from(ps / 1_000).unwrap_or(i64::MAX));
        let now_ps = i128::from(now.0) * 1_000;
        let credit_ps = path.bucket.map_or(0, |Octets(size)| time_ps(size));
        let start_ps = self.busy_until_ps.max(now_ps - credit_ps);
        let end_ps = start_ps + time_ps(octets as u64);
        let waits_until = if path.bucket.is_some() { end_ps } else { start_ps };
        if instant(waits_until.max(now_ps)) - now > path.queue.unwrap_or(DEFAULT_QUEUE) {
            return None;
        }
        self.busy_until_ps = end_ps;
        Some(instant(end_ps.max(now_ps)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The delay in microseconds of each of many 1,250-octet packets, one a millisecond.
    fn delays(path: &str, count: i64) -> Vec<Option<f64>> {
        let mut link = Link::new(path.parse::<Path>().unwrap().into(), Rng::simulated(1, "test"));
        let peer = "192.0.2.1:1".parse().unwrap();
        let send = |now: Instant| {
            let datagram = Datagram { peer, payload: vec![0; 1_222], ttl: 64, tos: 0 };
            link.datagram(now, None, datagram).map(|each| (each.arrival - now).as_micros_f64())
        };
        (0..count).map(|index| Instant(0) + Span::millis(index)).map(send).collect()
    }

    #[test]
    fn each_jitter_has_its_mean_and_spread() {
        for (shape, mean, deviation) in [
            ("uniform", 10_000.0, 577.0),
            ("normal", 10_000.0, 997.0),
            ("exponential", 11_000.0, 1_000.0),
            ("pareto", 10_990.0, 2_500.0),
        ] {
            let all = delays(&format!("delay=10ms,jitter={shape}:1ms"), 200_000);
            let average =
                |of: &dyn Fn(f64) -> f64| all.iter().map(|d| of(d.unwrap())).sum::<f64>() / 2e5;
            let (found, spread) = (average(&|d| d), average(&|d| (d - mean).powi(2)).sqrt());
            assert!((found - mean).abs() < 20.0, "{shape}: mean {found}");
            assert!((spread / deviation - 1.0).abs() < 0.08, "{shape}: deviation {spread}");
        }
    }

    #[test]
    fn bursts_have_the_stated_share_and_length() {
        let all = delays("loss=10%,burst=8", 400_000);
        let lost = all.iter().filter(|each| each.is_none()).count() as f64;
        let runs = all.windows(2).filter(|pair| pair[0].is_some() && pair[1].is_none()).count();
        assert!((lost / 4e5 - 0.1).abs() < 0.005 && (lost / runs as f64 - 8.0).abs() < 0.4);
    }

    #[test]
    fn a_policer_passes_its_bucket_and_then_its_rate_without_delay() {
        let all = delays("rate=5Mbit,bucket=12500,queue=0", 1_019);
        // Each packet takes 1,250 octets out, and each millisecond puts 625 in.
        assert_eq!(all.iter().position(Option::is_none), Some(19));
        assert_eq!(all[19..].iter().filter(|each| **each == Some(0.0)).count(), 500);
    }

    #[test]
    fn a_datagram_is_lost_with_any_of_its_fragments() {
        assert_eq!(delays("mtu=1249", 1), [None]);
        assert_eq!(delays("mtu=1250", 1), [Some(0.0)]);
        let lost = delays("mtu=500,fragment,loss=10%", 100_000).into_iter().filter(Option::is_none);
        assert!((26_500..27_700).contains(&lost.count()));
    }

    #[test]
    fn control_data_waits_for_the_first_retransmission_after_a_repair() {
        let mut route = Route::default();
        route.partition(Instant(0));
        assert!(Link::new(route.clone(), Rng::simulated(0, "")).segment(Instant(0), 64).is_none());
        route.repair(Instant(0) + Span::secs(2));
        let (arrival, ..) =
            Link::new(route, Rng::simulated(0, "")).segment(Instant(0), 64).unwrap();
        assert_eq!(arrival, Instant(0) + Span::secs(3));
    }
}
