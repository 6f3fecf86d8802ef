//! The Session-Receiver of one test session (RFC 4656 §4.2), and the results that it leaves.

use super::commands::{Description, Fetched, SessionRequest};
use super::policy::ReceiverPolicy;
use super::schedule::Timetable;
use super::wire::{FetchAck, Record, SkipRange};
use crate::endpoint::{Datagram, Handle};
use crate::time::{Instant, Now, NtpTime, Span, WallTime};
use crate::wamp::Protection;
use crate::wamp::wire::{Probe, Sid};
use crate::wire::Tamper;
use std::net::IpAddr;
use std::ops::RangeInclusive;

/// Losses that are declared in one go, so that other sessions are not held up.
const LOSSES_AT_ONCE: usize = 4_096;

#[derive(Debug, Clone, PartialEq)]
pub enum Ending {
    /// By a Stop-Sessions, which told this.
    Normal { next: u32, skips: Vec<SkipRange> },
    /// The control connection broke, or the sender lost count. What was received can still be trusted.
    Broken,
    /// Stop-Sessions reported failure, or contradicts what was received.
    Invalid,
}

pub struct Receiver {
    pub sid: Sid,
    pub socket: Handle,
    pub ending: Option<Ending>,
    /// With the ports that are really used.
    request: SessionRequest,
    source: IpAddr,
    protection: Protection,
    policy: ReceiverPolicy,
    timetable: Timetable,
    timeout: Span,
    /// The Start Time on the monotonic clock, once started.
    origin: Option<Instant>,
    records: Vec<Record>,
    /// Which packets have come.
    arrived: Vec<bool>,
    duplicates: usize,
    /// Every packet below this has come or been declared lost.
    settled: u32,
    /// When packet `settled` counts as lost or, after the last, when that did.
    expiry: Instant,
}

/// The records that a session may need: duplicates get as many again as there are packets.
pub fn records_needed(packets: u32) -> usize {
    packets as usize * 2
}

impl Receiver {
    /// `request` has the SID. `None` if its schedule cannot be followed.
    pub fn new(
        socket: Handle,
        request: SessionRequest,
        source: IpAddr,
        protection: Protection,
        policy: ReceiverPolicy,
    ) -> Option<Self> {
        let (sid, timeout) = (request.head.sid, request.head.timeout.span());
        let (timetable, records, arrived) =
            (Timetable::new(sid, &request.slots)?, Vec::new(), Vec::new());
        let (ending, origin, expiry) = (None, None, Instant(0));
        Some(Self {
            sid,
            socket,
            ending,
            request,
            source,
            protection,
            policy,
            timetable,
            timeout,
            origin,
            records,
            arrived,
            duplicates: 0,
            settled: 0,
            expiry,
        })
    }

    fn packets(&self) -> u32 {
        self.request.head.packets
    }

    /// What its results take up, in records. A slot or a skip range counts as one.
    pub fn footprint(&self) -> usize {
        let skips =
            if let Some(Ending::Normal { skips, .. }) = &self.ending { skips.len() } else { 0 };
        self.records.len() + self.request.slots.len() + skips
    }

    pub fn start(&mut self, now: Now) {
        self.origin = Some(now.instant_of(self.request.head.start_time));
        self.expiry = now.instant;
        self.look_ahead();
    }

    fn look_ahead(&mut self) {
        if let Some(origin) = self.origin.filter(|_| self.settled < self.packets()) {
            self.expiry =
                origin + self.timetable.time_of(self.settled).unwrap_or_default() + self.timeout;
        }
    }

    fn scheduled(&mut self, sequence: u32) -> Option<NtpTime> {
        Some(self.request.head.start_time + self.timetable.time_of(sequence)?)
    }

    pub fn deadline(&self) -> Option<Instant> {
        (self.origin.is_some() && self.ending.is_none() && self.settled < self.packets())
            .then_some(self.expiry)
    }

    /// When the session is complete, once that is known (§3.8).
    pub fn completion(&self) -> Option<Instant> {
        (self.settled == self.packets()).then_some(self.expiry)
    }

    /// When it has its side stop, though the session is not complete.
    pub fn cut_off(&mut self) -> Option<Instant> {
        let last = self.packets().checked_sub(1).filter(|_| self.policy.ends_all)?;
        Some(self.origin? + self.timetable.time_of(last)?)
    }

    /// Records as lost the packets whose time is up.
    pub fn wake(&mut self, now: Now) {
        for _ in 0..LOSSES_AT_ONCE {
            if self.deadline().is_none_or(|expiry| expiry > now.instant) {
                break;
            }
            if !self.is_spared(self.settled) {
                let presumed = self.scheduled(self.settled).unwrap_or_default();
                self.records.push(Record::lost(self.settled, presumed, now.error));
            }
            self.settled += 1;
            self.look_ahead();
        }
    }

    fn has_arrived(&self, sequence: u32) -> bool {
        self.arrived.get(sequence as usize) == Some(&true)
    }

    fn is_spared(&self, sequence: u32) -> bool {
        self.policy.spares_arrivals && self.has_arrived(sequence)
    }

    pub fn receive(&mut self, now: Now, datagram: &Datagram, arrived: WallTime, tamper: &Tamper) {
        if self.origin.is_none() || self.ending.is_some() || datagram.peer.ip() != self.source {
            return;
        }
        let Some(passing) = self.protection.receive::<Probe>(datagram, tamper) else { return };
        let (Probe { sequence, timestamp: sent, error: send_error, .. }, received) =
            // Zero marks a lost packet, and is also the first moment of an era.
(passing.decode(), NtpTime(NtpTime::from(arrived).0.max(1)));
        let record = Record {
            sequence,
            send_error,
            receive_error: now.error,
            sent,
            received,
            ttl: passing.ttl,
        };
        let schedule_limit = (self.policy.schedule_limit)(self.timeout);
        let is_timely = (received - sent).abs() <= (self.policy.age_limit)(self.timeout)
            && sequence < self.packets()
            && self.scheduled(sequence).is_some_and(|due| (sent - due).abs() <= schedule_limit);
        let is_duplicate = self.has_arrived(sequence);
        // A packet that is already recorded as lost takes more room, as a duplicate does.
        let is_extra = is_duplicate || sequence < self.settled;
        if !is_timely
            || !(self.policy.keeps)(&record, is_duplicate)
            || (is_extra && self.duplicates >= self.packets() as usize)
        {
            return;
        }
        // The port is not insisted on, since a NAT may have changed it.
        if self.arrived.is_empty() {
            self.request.head.sender_port = datagram.peer.port();
        }
        self.arrived.resize(self.arrived.len().max(sequence as usize + 1), false);
        self.arrived[sequence as usize] = true;
        self.duplicates += usize::from(is_extra);
        self.records.push(record);
    }

    /// Applies what the sender's Stop-Sessions says (§3.8). `None` is a broken connection.
    pub fn finish(&mut self, now: Now, description: Option<&Description>, is_failure: bool) {
        if self.ending.is_some() {
            return;
        }
        let (received, mut records) =
            (self.arrived.len() as u32, std::mem::take(&mut self.records));
        records.retain(|record| !self.is_withdrawn(record));
        self.records = records;
        self.ending = Some(match description.and_then(|told| Some((told.next?, &told.skips))) {
            None => {
                let trims = match description {
                    Some(_) => self.policy.trims_without_count,
                    None => self.policy.trims_after_break,
                };
                self.records.retain(|record| record.sequence < received || !trims);
                if is_failure { Ending::Invalid } else { Ending::Broken }
            }
            Some((next, skips)) => {
                while self.deadline().is_some_and(|expiry| expiry <= now.instant) {
                    self.wake(now);
                }
                let is_denied = |record: &Record| {
                    record.sequence >= next || SkipRange::hold(skips, record.sequence)
                };
                let is_contradicted =
                    self.records.iter().any(|record| !record.is_lost() && is_denied(record));
                let is_sound = next <= self.packets()
                    && SkipRange::are_in_order(skips)
                    && !(is_contradicted && self.policy.checks_next_seqno);
                let (cutoff, mut records) = (
                    now.ntp() + -(self.policy.discards_back)(self.timeout),
                    std::mem::take(&mut self.records),
                );
                records.retain(|record| {
                    !is_denied(record)
                        && self
                            .scheduled(record.sequence)
                            .is_some_and(|due| due - cutoff <= Span::ZERO)
                });
                self.records = records;
                if is_sound && !is_failure {
                    Ending::Normal { next, skips: skips.clone() }
                } else {
                    Ending::Invalid
                }
            }
        });
        self.arrived = Vec::new();
        (self.policy.arrange)(&mut self.records);
        self.records.shrink_to_fit();
    }

    /// A packet that left late may come after it was declared lost, and yet within Timeout of
    /// leaving. It is then not lost (§3.5).
    fn is_withdrawn(&self, record: &Record) -> bool {
        record.is_lost() && self.is_spared(record.sequence)
    }

    /// The records so far of the packets in `range`.
    pub fn records(&self, range: RangeInclusive<u32>) -> impl Iterator<Item = &Record> {
        self.records
            .iter()
            .filter(move |record| range.contains(&record.sequence) && !self.is_withdrawn(record))
    }

    pub fn results(&self, range: RangeInclusive<u32>) -> Fetched {
        let records = self.records(range).cloned().collect();
        let (next, skips) = match &self.ending {
            Some(Ending::Normal { next, skips }) => (*next, skips.clone()),
            Some(_) => (
                self.records.iter().map(|record| record.sequence + 1).max().unwrap_or(0),
                Vec::new(),
            ),
            None => (0, Vec::new()),
        };
        let ack = FetchAck { finished: self.ending.is_some().into(), next, ..FetchAck::default() };
        Fetched { ack, request: self.request.clone(), skips, records }
    }
}
