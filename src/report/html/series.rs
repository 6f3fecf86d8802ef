//! A session's packets over time, in a fixed amount of memory however many they are.

use crate::metrics::PacketRecord;
use crate::time::{Span, WallTime};

const BUCKETS: usize = 512;
const SAMPLES: usize = 16_384;

#[derive(Debug, Clone, Copy, Default)]
pub struct Bucket {
    pub sent: u64,
    pub lost: u64,
    /// The least and the most.
    pub delay: Option<[Span; 2]>,
}

impl Bucket {
    pub fn joined(self, other: Self) -> Self {
        let both = self.delay.into_iter().chain(other.delay);
        let delay = both.reduce(|[least, most], [low, high]| [least.min(low), most.max(high)]);
        Self { sent: self.sent + other.sent, lost: self.lost + other.lost, delay }
    }
}

#[derive(Debug, Default)]
pub struct Series {
    start: Option<WallTime>,
    /// By the time of sending. Each is `1 << doublings` microseconds wide.
    pub buckets: Vec<Bucket>,
    doublings: u32,
    /// Every `1 << thinnings`th delay.
    pub delays: Vec<Span>,
    thinnings: u32,
    count: u64,
}

impl Series {
    pub fn add(&mut self, record: &PacketRecord) {
        if record.is_duplicate {
            return;
        }
        let micros =
            (record.sent - *self.start.get_or_insert(record.sent)).as_nanos().max(0) / 1_000;
        while (micros >> self.doublings) as usize >= BUCKETS {
            self.buckets = self
                .buckets
                .chunks(2)
                .map(|pair| pair.iter().copied().fold(Bucket::default(), Bucket::joined))
                .collect();
            self.doublings += 1;
        }
        let index = (micros >> self.doublings) as usize;
        self.buckets.resize(self.buckets.len().max(index + 1), Bucket::default());
        let own = Bucket {
            sent: 1,
            lost: record.delay.is_none().into(),
            delay: record.delay.map(|delay| [delay; 2]),
        };
        self.buckets[index] = self.buckets[index].joined(own);
        let Some(delay) = record.delay else { return };
        self.delays.extend(self.count.is_multiple_of(1 << self.thinnings).then_some(delay));
        self.count += 1;
        if self.delays.len() == SAMPLES {
            (self.delays, self.thinnings) =
                (self.delays.iter().copied().step_by(2).collect(), self.thinnings + 1);
        }
    }

    pub fn bucket_seconds(&self) -> f64 {
        (1_u64 << self.doublings) as f64 / 1e6
    }
}
