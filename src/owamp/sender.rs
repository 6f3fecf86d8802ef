//! The Session-Sender of one test session (RFC 4656 §4.1.1).

use super::commands::{Description, SessionRequest};
use super::policy::SenderPolicy;
use super::schedule::Timetable;
use super::wire::SkipRange;
use crate::conformance::Plan;
use crate::endpoint::Outbox;
use crate::time::{Instant, Now, NtpTime, Span};
use crate::wamp::Edition;
use crate::wamp::sender::Emitter;
use crate::wamp::wire::{Probe, Sid};
use std::net::IpAddr;

/// Overdue packets that are skipped in one go, so that other sessions are not held up.
const SKIPS_AT_ONCE: usize = 4_096;

/// The size at the IP layer of a datagram to or from `host`.
pub fn ip_bits(payload_octets: usize, host: IpAddr) -> u64 {
    (payload_octets as u64 + if host.is_ipv4() { 28 } else { 48 }) * 8
}

pub struct Sender {
    pub sid: Sid,
    pub emitter: Emitter,
    timetable: Timetable,
    start_time: NtpTime,
    packets: u32,
    /// The draft has no skip ranges, so its senders skip nothing.
    overdue_limit: Option<Span>,
    timeout: Span,
    ends_all: bool,
    lag: Span,
    hesitation: Span,
    /// It sends nothing before this.
    ready: Instant,
    /// The Start Time on the monotonic clock.
    origin: Instant,
    next: u32,
    /// When packet `next` is due or, after the last, when that was.
    due: Instant,
    skips: Vec<SkipRange>,
    /// The packets that may share a reading of the clock.
    burst: usize,
}

impl Sender {
    /// `None` if the schedule cannot be followed.
    pub fn new(
        sid: Sid,
        request: &SessionRequest,
        emitter: Emitter,
        edition: Edition,
        policy: SenderPolicy,
    ) -> Option<Self> {
        let timeout = request.head.timeout.span();
        Some(Self {
            sid,
            emitter,
            timetable: Timetable::new((policy.seed)(sid), &request.slots)?,
            start_time: request.head.start_time,
            packets: request.head.packets,
            overdue_limit: (edition == Edition::Rfc).then(|| (policy.overdue_limit)(timeout)),
            timeout,
            ends_all: policy.ends_all,
            lag: policy.lag,
            hesitation: policy.hesitation,
            ready: Instant(i64::MIN),
            origin: Instant(0),
            next: 0,
            due: Instant(0),
            skips: Vec::new(),
            burst: 1,
        })
    }

    pub fn in_bursts(self, is_load: bool) -> Self {
        Self { burst: if is_load { Plan::BURST_PACKETS as usize } else { 1 }, ..self }
    }

    pub fn start(&mut self, now: Now) {
        self.origin = now.instant_of(self.start_time) + self.lag;
        self.due = self.origin;
        self.ready = self.origin.max(now.instant) + self.hesitation;
        self.look_ahead();
    }

    fn look_ahead(&mut self) {
        if self.next < self.packets {
            self.due = self.origin + self.timetable.time_of(self.next).unwrap_or_default();
        }
    }

    pub fn packet_bits(&self) -> u64 {
        let Emitter { protection, padding_len, destination, .. } = &self.emitter;
        ip_bits(protection.min_len::<Probe>() + padding_len, destination.ip())
    }

    /// When the next packet is due; `None` after the last.
    pub fn deadline(&self) -> Option<Instant> {
        (self.next < self.packets).then_some(self.due.max(self.ready))
    }

    /// When the session is complete, once that is known (§3.8).
    pub fn completion(&self) -> Option<Instant> {
        (self.next == self.packets).then(|| self.due + self.timeout)
    }

    /// When it has its side stop, whatever the other sessions need.
    pub fn cut_off(&self) -> Option<Instant> {
        self.completion().filter(|_| self.ends_all).map(|_| self.due)
    }

    pub fn wake(&mut self, now: Now, out: &mut Outbox) {
        (0..self.burst).for_each(|_| self.send_one(now, out));
    }

    /// Sends at most one packet, so that each gets a fresh reading of the clock.
    fn send_one(&mut self, now: Now, out: &mut Outbox) {
        for _ in 0..SKIPS_AT_ONCE {
            if self.deadline().is_none_or(|due| due > now.instant) {
                break;
            }
            let (sequence, is_too_late) = (
                self.next,
                self.overdue_limit.is_some_and(|limit| now.instant - self.due + self.lag > limit),
            );
            self.next += 1;
            if !is_too_late {
                self.emitter.send(now, sequence, out);
                return self.look_ahead();
            }
            self.look_ahead();
            match self.skips.last_mut() {
                Some(range) if range.last + 1 == sequence => range.last = sequence,
                _ => self.skips.push(SkipRange { first: sequence, last: sequence }),
            }
        }
    }

    /// Sends no more, and says what was sent.
    pub fn stop(&mut self) -> Description {
        self.packets = self.next;
        Description { sid: self.sid, next: Some(self.next), skips: self.skips.clone() }
    }
}
