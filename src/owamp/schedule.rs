//! Send schedules (RFC 4656 §3.6), and their exponential deviates (§5). All arithmetic is in 32.32
//! fixed point, so that every implementation gets the same times.

use super::wire::Slot;
use crate::conformance::{Vector, VectorKind};
use crate::crypto::{Aes, BLOCK};
use crate::time::{NtpSpan, Span};
use crate::wamp::wire::Sid;
use std::hint::select_unpredictable;

/// Q[1] to Q[11] of §5.2. The first is ln 2.
const Q: [u32; 11] = [
    0xb172_17f8,
    0xeef1_93f7,
    0xfd27_1862,
    0xff9d_6dd0,
    0xfff4_cfd0,
    0xfffe_e819,
    0xffff_e7ff,
    0xffff_fe2b,
    0xffff_ffe0,
    0xffff_fffe,
    0xffff_ffff,
];
const LN2: u64 = Q[0] as u64;
/// Uniform numbers that are made at a time, so that AES can work on several blocks at once.
const UNIFORMS: usize = 256;
/// The most that one deviate takes.
const MOST_DRAWS: usize = Q.len() + 2;
/// Packets between the states that a timetable keeps.
const STRIDE: usize = 1_024;
/// How far ahead of what it has worked out a timetable goes for one question.
const LONGEST_LEAP: usize = 1 << 20;

fn multiply(left: u64, right: u64) -> u64 {
    ((u128::from(left) * u128::from(right)) >> 32) as u64
}

/// Exponential deviates of mean one.
struct Deviates {
    aes: Aes,
    /// How many uniform numbers have been drawn.
    drawn: u64,
    /// The numbers from `buffered_from` on.
    buffer: [u8; UNIFORMS * 4],
    buffered_from: Option<u64>,
}

impl Deviates {
    fn new(sid: Sid) -> Self {
        Self { aes: Aes::new(&sid.0), drawn: 0, buffer: [0; UNIFORMS * 4], buffered_from: None }
    }

    /// The next uniform numbers, as many as a deviate can need (§5.3). The counter goes up with
    /// each number, so only every fourth value is encrypted.
    #[inline]
    fn ahead(&mut self) -> &[[u8; 4]] {
        let in_buffer = self.buffered_from.and_then(|from| self.drawn.checked_sub(from));
        let index = match in_buffer.filter(|&index| index <= (UNIFORMS - MOST_DRAWS) as u64) {
            Some(index) => index as usize,
            None => self.refill(),
        };
        &self.buffer.as_chunks().0[index..index + MOST_DRAWS]
    }

    /// Gives the place of the next number.
    #[cold]
    fn refill(&mut self) -> usize {
        let from = self.drawn & !3;
        let blocks = self.buffer.as_chunks_mut::<BLOCK>().0.iter_mut();
        for (index, block) in (0..).zip(blocks) {
            *block = u128::from(from + 4 * index).to_be_bytes();
        }
        self.aes.encrypt_ecb(&mut self.buffer);
        self.buffered_from = Some(from);
        (self.drawn - from) as usize
    }

    /// §5.1, steps S1 to S4. Which step ends it cannot be predicted, so all but the rare long
    /// draws are worked out without a branch.
    #[inline]
    fn next(&mut self) -> u64 {
        let ahead = self.ahead();
        let uniform = |index: usize| u32::from_be_bytes(ahead[index]);
        let ones = uniform(0).leading_ones();
        let (rest, whole) = ((u64::from(uniform(0)) << (ones + 1)) as u32, u64::from(ones) << 32);
        let mut draws = 2 * usize::from(rest >= Q[0]) + usize::from(rest >= Q[1]);
        let third = select_unpredictable(rest >= Q[1], uniform(3), u32::MAX);
        let mut least = uniform(1).min(uniform(2)).min(third);
        if rest >= Q[2] {
            draws = 1 + Q.partition_point(|&threshold| threshold <= rest);
            least = (1..=draws).map(uniform).min().unwrap_or(0);
        }
        self.drawn += 1 + draws as u64;
        let at_once = multiply(whole, LN2) + u64::from(rest);
        select_unpredictable(rest < Q[0], at_once, multiply(whole + u64::from(least), LN2))
    }
}

/// When each packet of a session is due, counted from its Start Time.
pub struct Timetable {
    slots: Vec<Slot>,
    deviates: Deviates,
    /// Before every `STRIDE`th packet: the uniform numbers drawn, and the time gone by.
    states: Vec<(u64, u64)>,
    /// The times of one stride, as far as they have been asked for.
    stride: usize,
    times: Vec<u64>,
}

impl Timetable {
    /// `None` without slots, or with one of an unknown type.
    pub fn new(sid: Sid, slots: &[Slot]) -> Option<Self> {
        let is_usable = !slots.is_empty() && slots.iter().all(|slot| slot.kind <= Slot::FIXED);
        is_usable.then(|| Self {
            slots: slots.to_vec(),
            deviates: Deviates::new(sid),
            states: vec![(0, 0)],
            stride: 0,
            times: Vec::new(),
        })
    }

    /// False for a packet so far beyond the others that working it out would stall us.
    pub fn reaches(&self, sequence: u32) -> bool {
        (sequence as usize / STRIDE).saturating_sub(self.states.len()) * STRIDE <= LONGEST_LEAP
    }

    /// `None` for a packet that it does not reach.
    pub fn time_of(&mut self, sequence: u32) -> Option<Span> {
        let (stride, index) = (sequence as usize / STRIDE, sequence as usize % STRIDE);
        if !self.reaches(sequence) {
            return None;
        }
        while self.states.len() <= stride {
            let end = self.work_out(self.states.len() - 1, STRIDE - 1);
            self.states.push((self.deviates.drawn, end));
        }
        Some(NtpSpan(self.work_out(stride, index)).span())
    }

    fn work_out(&mut self, stride: usize, index: usize) -> u64 {
        let (drawn, start) = self.states[stride];
        if self.stride != stride {
            (self.stride, self.deviates.drawn) = (stride, drawn);
            self.times.clear();
        }
        while self.times.len() <= index {
            let slot = &self.slots[(stride * STRIDE + self.times.len()) % self.slots.len()];
            let gap = if slot.kind == Slot::FIXED {
                slot.parameter.0
            } else {
                multiply(self.deviates.next(), slot.parameter.0)
            };
            self.times.push(self.times.last().unwrap_or(&start).saturating_add(gap));
        }
        self.times[index]
    }
}

/// How long `packets` take on average.
pub fn mean_duration(slots: &[Slot], packets: u32) -> Span {
    let sum =
        |slots: &[Slot]| slots.iter().fold(Span::ZERO, |sum, slot| sum + slot.parameter.span());
    let (cycles, rest) =
        (packets as usize / slots.len().max(1), packets as usize % slots.len().max(1));
    sum(slots) * cycles as i64 + sum(&slots[..rest])
}

pub static VECTOR_KINDS: &[VectorKind] = &[VectorKind {
    name: "owamp-exponential",
    compute: |given| {
        let mut deviates = Deviates::new(Sid(given.array("sid")?));
        let sum = (0..given.number("count", 100_000_000)?)
            .fold(0_u64, |sum, _| sum.wrapping_add(deviates.next()));
        Ok(Vector::of([("sum", &sum.to_be_bytes())]))
    },
}];

#[cfg(test)]
mod tests {
    use super::*;
    use crate::conformance::Gap;

    /// The first vector of Appendix B is the time of the millionth packet, at a mean of 1 s.
    #[test]
    fn a_timetable_reaches_the_rfcs_sum_and_can_go_back() {
        let sid = Sid(0x2872_9793_03ab_47ee_ac02_8dab_3829_dab2_u128.to_be_bytes());
        let mut table = Timetable::new(sid, &[Gap::Exponential(Span::secs(1)).into()]).unwrap();
        let early = [0, 1_023, 1_024, 5_000].map(|sequence| table.time_of(sequence));
        assert_eq!(table.time_of(999_999), Some(NtpSpan(0x000f_4479_bd31_7381).span()));
        assert_eq!([0, 1_023, 1_024, 5_000].map(|sequence| table.time_of(sequence)), early);
        assert_eq!(table.time_of(u32::MAX), None);
    }

    #[test]
    fn slots_are_used_in_turn_and_fixed_ones_draw_nothing() {
        let (mean, sid) = (Gap::Exponential(Span::millis(20)).into(), Sid([9; 16]));
        let mut alone = Timetable::new(sid, std::slice::from_ref(&mean)).unwrap();
        let mut pairs = Timetable::new(sid, &[mean, Gap::Fixed(Span::ZERO).into()]).unwrap();
        for sequence in 0..3_000 {
            assert_eq!(pairs.time_of(sequence), alone.time_of(sequence / 2));
        }
    }
}
