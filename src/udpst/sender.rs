//! Sends Load PDUs from two transmitters, each on a schedule that lateness does not shift.

use super::link::Link;
use super::rates::{LEAST_RANDOM_OCTETS, RANDOM_SIZE, SendingRate, Table};
use super::wire::{LOAD_HEADER_OCTETS, LOAD_ID, Load, PduId, STOPPING, Stamp, Status};
use crate::endpoint::{Outbox, earliest};
use crate::time::{Instant, Now, Span};

/// Ticks that are older than this are not made up for.
const CATCH_UP: Span = Span::millis(10);
/// The datagrams of one transmitter in one turn, so that the host's other work gets its turn too.
const TURN_DATAGRAMS: u32 = 512;
/// More than this would have left the processor's cache before the kernel copies it.
const TURN_OCTETS: u32 = 1 << 19;
const LEAST_INTERVAL_US: u32 = 10;
const RANDOM_OCTETS: usize = 1 << 15;

pub struct Sender {
    table: Table,
    rate: SendingRate,
    most_payload: u32,
    due: [Option<Instant>; 2],
    sequence: u32,
    /// The latest Status: its number, its time, and when it came.
    status: Option<(u32, Stamp, Instant)>,
    statuses_lost: u16,
    /// Random octets that payloads are cut from; without them, payloads are zero.
    filling: Option<Vec<u8>>,
}

impl Sender {
    pub fn new(table: Table, is_random: bool, link: &mut Link) -> Self {
        let filling = is_random.then(|| link.rng.bytes(RANDOM_OCTETS));
        let rate = SendingRate::default();
        Self {
            table,
            rate,
            most_payload: 0,
            due: [None; 2],
            sequence: 0,
            status: None,
            statuses_lost: 0,
            filling,
        }
    }

    pub fn set_rate(&mut self, now: Instant, rate: SendingRate) {
        self.rate = rate;
        self.most_payload =
            self.table.most_octets(rate.ip_rate(self.table.overhead)) - self.table.overhead as u32;
        for (due, interval) in self.due.iter_mut().zip(intervals(&rate)) {
            *due = interval.map(|interval| due.map_or(now, |due| due.min(now + interval)));
        }
    }

    /// Returns false for a report that is older than the latest.
    pub fn hear(&mut self, now: Instant, status: &Status) -> bool {
        let latest = self.status.map(|(number, ..)| number);
        let is_new = latest.is_none_or(|latest| status.sequence > latest);
        if is_new {
            let gap = (status.sequence - latest.unwrap_or(0)).saturating_sub(1);
            self.statuses_lost = u16::try_from(gap).unwrap_or(u16::MAX);
            self.status = Some((status.sequence, status.time, now));
        }
        is_new
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest(self.due)
    }

    /// Sends what is due. Once the test is stopping, a burst is one datagram (RFC 9946 §9).
    pub fn send(
        &mut self,
        now: Now,
        action: u8,
        rx_stopped: bool,
        link: &mut Link,
        out: &mut Outbox,
    ) {
        let load = self.header(now, action, rx_stopped);
        let SendingRate { payload1, burst1, payload2, burst2, addon, .. } = self.rate;
        let trains = [[(payload1, burst1), (0, 0)], [(payload2, burst2), (addon, 1)]];
        for (index, interval) in intervals(&self.rate).into_iter().enumerate() {
            let Some((interval, due)) =
                interval.zip(self.due[index]).filter(|&(_, due)| due <= now.instant)
            else {
                continue;
            };
            let due = due.max(now.instant + -CATCH_UP);
            let burst = trains[index][0].1.clamp(1, TURN_DATAGRAMS);
            let ticks = (((now.instant - due).as_nanos() / interval.as_nanos()) as u32 + 1)
                .min(TURN_DATAGRAMS / burst)
                .min((TURN_OCTETS / burst / self.most_payload.max(1)).max(1));
            self.due[index] = Some(due + interval * ticks.into());
            for (size, count) in trains[index].into_iter().filter(|&(size, _)| size > 0) {
                let count = if action == STOPPING {
                    count.min(1)
                } else {
                    count.min(TURN_DATAGRAMS) * ticks
                };
                (0..count).for_each(|_| self.send_one(&load, size, link, out));
            }
        }
    }

    /// Confirms a stop at once, in a datagram of the least size.
    pub fn send_stop(&mut self, now: Now, link: &mut Link, out: &mut Outbox) {
        self.send_one(&self.header(now, STOPPING, false), 0, link, out);
    }

    fn header(&self, now: Now, action: u8, rx_stopped: bool) -> Load {
        let (status_time, waited) = self
            .status
            .map_or((Stamp::ZERO, Span::ZERO), |(_, time, came)| (time, now.instant - came));
        Load {
            id: PduId(LOAD_ID),
            action,
            rx_stopped: rx_stopped.into(),
            statuses_lost: self.statuses_lost,
            status_time,
            time: now.wall.into(),
            response_ms: u16::try_from(waited.as_millis()).unwrap_or(u16::MAX),
            ..Load::default()
        }
    }

    fn send_one(&mut self, header: &Load, size: u32, link: &mut Link, out: &mut Outbox) {
        let most = (size & !RANDOM_SIZE).min(self.most_payload);
        let len = match size & RANDOM_SIZE {
            0 => most,
            _ => {
                most - (f64::from(most.saturating_sub(LEAST_RANDOM_OCTETS)) * link.rng.unit())
                    as u32
            }
        };
        let len = (len as usize).max(LOAD_HEADER_OCTETS);
        self.sequence = self.sequence.wrapping_add(1);
        let payload = match &self.filling {
            Some(filling) => {
                filling[self.sequence as usize * 37 % (RANDOM_OCTETS / 2)..][..len].to_vec()
            }
            None => vec![0; len],
        };
        link.send_load(
            &Load { sequence: self.sequence, length: len as u16, ..header.clone() },
            payload,
            out,
        );
    }
}

fn intervals(rate: &SendingRate) -> [Option<Span>; 2] {
    [rate.interval1_us, rate.interval2_us]
        .map(|micros| (micros > 0).then(|| Span::micros(micros.max(LEAST_INTERVAL_US).into())))
}
