//! The sending-rate table (RFC 9097 §8.1): 1 Mbit/s a row up to 1 Gbit/s, then 100 Mbit/s a row.
//! Its rows are those of OB-UDPST, so that a row number means the same rate to both.

use super::wire::{JUMBO, TRADITIONAL_MTU, words};
use crate::conformance::Sizes;
use crate::rate::Rate;

pub const GIGABIT_ROW: u16 = 1_000;
pub const LAST_ROW: u16 = 1_152;
pub const JUMBO_OCTETS: u32 = 9_000;
/// In a payload size: any size up to the other bits' value.
pub const RANDOM_SIZE: u32 = 1 << 31;
/// The least that a random size is. It leaves a header when IPv6 takes 20 octets more.
pub const LEAST_RANDOM_OCTETS: u32 = 52;

const FAST_TICK_US: u32 = 100;
const SLOW_TICK_US: u32 = 1_000;
/// The row at which ten packets in each fast tick have grown to the jumbo size.
const FULL_JUMBO_ROW: u16 = 1_062;

words! {
    /// Two transmitters. Each sends a burst in each interval; the second adds one more datagram.
    SendingRate {
        interval1_us = "txInterval1",
        payload1 = "udpPayload1",
        burst1 = "burstSize1",
        interval2_us = "txInterval2",
        payload2 = "udpPayload2",
        burst2 = "burstSize2",
        addon = "udpAddon2",
    }
}

impl SendingRate {
    /// The interval, payload size and count of each kind of datagram that it sends.
    pub fn trains(&self) -> impl Iterator<Item = (u32, u32, u32)> + use<> {
        [
            (self.interval1_us, self.payload1, self.burst1),
            (self.interval2_us, self.payload2, self.burst2),
            (self.interval2_us, self.addon, 1),
        ]
        .into_iter()
        .filter(|&(interval_us, payload, count)| interval_us > 0 && payload > 0 && count > 0)
    }

    pub fn packets_per_second(&self) -> f64 {
        self.trains()
            .map(|(interval_us, _, count)| f64::from(count) * 1e6 / f64::from(interval_us))
            .sum()
    }

    /// On average, at the IP layer, where each datagram has `overhead` octets of headers.
    pub fn ip_rate(&self, overhead: usize) -> Rate {
        let bits = |(interval_us, payload, count): (u32, u32, u32)| {
            let mean = match payload & RANDOM_SIZE {
                0 => payload,
                _ => ((payload & !RANDOM_SIZE) + LEAST_RANDOM_OCTETS) / 2,
            };
            (f64::from(mean) + overhead as f64) * f64::from(count) * 8e6 / f64::from(interval_us)
        };
        Rate(self.trains().map(bits).sum::<f64>().round() as u64)
    }
}

pub fn sizes_of(modifiers: u8) -> Sizes {
    Sizes { no_jumbo: modifiers & JUMBO == 0, traditional_mtu: modifiers & TRADITIONAL_MTU != 0 }
}

pub fn modifiers_of(sizes: Sizes) -> u8 {
    (u8::from(!sizes.no_jumbo) * JUMBO) | (u8::from(sizes.traditional_mtu) * TRADITIONAL_MTU)
}

/// The table for some packet sizes and an IP version.
#[derive(Debug, Clone, Copy)]
pub struct Table {
    pub sizes: Sizes,
    /// The octets of the IP and UDP headers.
    pub overhead: usize,
}

impl Table {
    /// The largest IP packet at rates up to 1 Gbit/s.
    pub fn usual_octets(self) -> u32 {
        if self.sizes.traditional_mtu { 1_500 } else { 1_250 }
    }

    /// The largest IP packet at a rate (RFC 9946 §6.1).
    pub fn most_octets(self, rate: Rate) -> u32 {
        if rate > Rate::mbit(1_000) && !self.sizes.no_jumbo {
            JUMBO_OCTETS
        } else {
            self.usual_octets()
        }
    }

    pub fn row(self, row: u16) -> SendingRate {
        let (row, full) = (row.min(LAST_ROW), self.usual_octets());
        let payload = |octets: u32| octets.saturating_sub(self.overhead as u32);
        let above = u32::from(row.saturating_sub(GIGABIT_ROW));
        if row == 0 {
            return SendingRate {
                interval2_us: 50_000,
                addon: RANDOM_SIZE | payload(full),
                ..SendingRate::default()
            };
        } else if above > 0 && !self.sizes.no_jumbo {
            let (octets, burst1) = (
                JUMBO_OCTETS.min(1_250 + 125 * above),
                10 + u32::from(row.saturating_sub(FULL_JUMBO_ROW)),
            );
            return SendingRate {
                interval1_us: FAST_TICK_US,
                payload1: payload(octets),
                burst1,
                ..SendingRate::default()
            };
        }
        // A megabit a second is 125 octets a millisecond. The fast transmitter takes all it can.
        let octets_per_ms = (u32::from(row.min(GIGABIT_ROW)) + 100 * above) * 125;
        let (burst1, rest) = (octets_per_ms / (full * 10), octets_per_ms % (full * 10));
        let given = |count: u32, value: u32| if count > 0 { value } else { 0 };
        SendingRate {
            interval1_us: given(burst1, FAST_TICK_US),
            payload1: given(burst1, payload(full)),
            burst1,
            interval2_us: given(rest, SLOW_TICK_US),
            payload2: given(rest / full, payload(full)),
            burst2: rest / full,
            addon: payload(rest % full),
        }
    }

    pub fn rate(self, row: u16) -> Rate {
        self.row(row).ip_rate(self.overhead)
    }

    /// The highest row that sends no more than `rate`, or else the first.
    pub fn row_within(self, rate: Rate) -> u16 {
        (0..=LAST_ROW).rev().find(|&row| self.rate(row) <= rate).unwrap_or(0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_row_has_its_rate_and_keeps_to_the_sizes() {
        for (modifiers, overhead) in (0..4).flat_map(|modifiers| [(modifiers, 28), (modifiers, 48)])
        {
            let table = Table { sizes: sizes_of(modifiers), overhead };
            assert_eq!(modifiers_of(table.sizes), modifiers);
            for row in 1..=LAST_ROW {
                let mbit = match u64::from(row) {
                    row @ ..=1_000 => row,
                    row if row <= 1_062 || table.sizes.no_jumbo => 1_000 + (row - 1_000) * 100,
                    row => (row - 1_052) * 720,
                };
                assert_eq!(table.rate(row), Rate::mbit(mbit), "row {row}");
                assert!(table.row(row).trains().all(|(_, payload, _)| payload + overhead as u32
                    <= table.most_octets(Rate::mbit(mbit))));
                assert!(table.row(row).trains().all(|(_, payload, _)| payload >= 32));
            }
            assert_eq!(
                [Rate(1), Rate(250_900_000), Rate::mbit(1_550)].map(|rate| table.row_within(rate)),
                [0, 250, 1_005]
            );
        }
    }

    #[test]
    fn sample_rows_are_those_of_ob_udpst() {
        let table = Table { sizes: Sizes::default(), overhead: 28 };
        let trains = |row| table.row(row).trains().collect::<Vec<_>>();
        assert_eq!(trains(0), [(50_000, RANDOM_SIZE | 1_222, 1)]);
        assert_eq!(trains(1), [(1_000, 97, 1)]);
        assert_eq!(trains(999), [(100, 1_222, 9), (1_000, 1_222, 9), (1_000, 1_097, 1)]);
        assert_eq!(trains(1_005), [(100, 1_847, 10)]);
        assert_eq!(trains(1_152), [(100, 8_972, 100)]);
    }
}
