//! The Session-Reflector of one test session (RFC 5357 §4.2).

use super::extensions::Shape;
use super::policy::Policy;
use super::wire::Reply;
use crate::conformance::Extension;
use crate::endpoint::{Datagram, earliest};
use crate::time::{Instant, Now, NtpTime, Span, WallTime};
use crate::wamp::Protections;
use crate::wamp::wire::Sid;
use crate::wamp::wire::{Probe, Request};
use crate::wire::Passing;
use std::net::SocketAddr;

/// Reflection begins this long before the Start Time, since the sender's clock may be ahead.
const CLOCK_ALLOWANCE: Span = Span::millis(250);

pub struct Reflector {
    pub sender: SocketAddr,
    pub sid: Sid,
    pub reflected: u64,
    shape: Shape,
    /// The sender's port is taken from its first packet, since a NAT may have changed it.
    learns_port: bool,
    protections: Protections,
    zero_padding: bool,
    tos: u8,
    start_time: NtpTime,
    timeout: Span,
    /// From when it reflects, once started.
    opens: Option<Instant>,
    /// Until when, once stopped.
    closes: Option<Instant>,
    last_heard: Instant,
}

impl Reflector {
    pub fn new(
        request: &Request,
        (sid, features): (Sid, u32),
        sender: SocketAddr,
        protections: Protections,
        zero_padding: bool,
    ) -> Self {
        Self {
            sender,
            sid,
            shape: Shape::new(features, protections.receive.is_protected(), request),
            reflected: 0,
            learns_port: sender.port() == 0
                || request.addresses().is_some_and(|(sender, _)| sender.is_unspecified()),
            protections,
            zero_padding,
            tos: request.type_p.dscp().unwrap_or_default().tos(),
            start_time: request.start_time,
            timeout: request.timeout.span(),
            opens: None,
            closes: None,
            last_heard: Instant(0),
        }
    }

    pub fn start(&mut self, now: Now) {
        // Zero is how many clients say "at once"; as a date it would be in 2036.
        let asked = (self.start_time != NtpTime::ZERO)
            .then(|| now.instant_of(self.start_time) + -CLOCK_ALLOWANCE);
        self.opens = Some(asked.unwrap_or(now.instant).max(now.instant));
        self.last_heard = now.instant;
    }

    /// Packets still in transit are reflected for the session's Timeout (RFC 5357 §3.5).
    pub fn stop(&mut self, now: Now, linger: fn(Span) -> Span) {
        self.closes.get_or_insert(
            now.instant + if self.opens.is_some() { linger(self.timeout) } else { Span::ZERO },
        );
    }

    /// When the session is over unless another packet comes. A far Start Time puts REFWAIT off by
    /// no more than REFWAIT again, so that no session is held for ever.
    pub fn expiry(&self, refwait: Option<Span>) -> Option<Instant> {
        let silent = self.opens.zip(refwait).map(|(opens, refwait)| {
            opens.clamp(self.last_heard, self.last_heard + refwait) + refwait
        });
        earliest([self.closes, silent])
    }

    pub fn reflect(
        &mut self,
        now: Now,
        datagram: &Datagram,
        arrived: WallTime,
        policy: &Policy,
    ) -> Option<Datagram> {
        let (tamper, shape, is_ptp) =
            (&policy.base.tamper, self.shape, self.shape.has(Extension::Ptp));
        let is_open = self.opens.is_some_and(|opens| opens <= now.instant)
            && self.closes.is_none_or(|closes| now.instant <= closes);
        let is_from_sender = datagram.peer == self.sender
            || (self.learns_port && datagram.peer.ip() == self.sender.ip());
        if !is_open || !is_from_sender {
            return None;
        }
        let mut received = self.protections.receive.receive::<Probe>(datagram, tamper)?;
        (self.sender, self.learns_port, self.last_heard) = (datagram.peer, false, now.instant);
        let probe: Probe = received.decode();
        let mut reply = Reply {
            sequence: self.reflected as u32,
            timestamp: NtpTime::stamp(now.wall, is_ptp),
            error: now.error_for(is_ptp),
            receive_timestamp: NtpTime::stamp(arrived, is_ptp),
            sender_sequence: probe.sequence,
            sender_timestamp: probe.timestamp,
            sender_error: probe.error,
            sender_ttl: received.ttl,
            ..Reply::default()
        };
        self.reflected += 1;
        // The sender's padding is re-used, less its last octets, so that both ways are equally long.
        let mut padding = std::mem::take(&mut received.padding);
        padding.drain(..shape.sender_zeros().min(padding.len()));
        let header = self.protections.send.min_len::<Reply>() + shape.monitor_octets();
        padding.truncate(datagram.payload.len().saturating_sub(header).max(shape.reflected));
        if self.zero_padding {
            padding.iter_mut().skip(shape.reflected).for_each(|octet| *octet = 0);
        }
        match shape.monitor_octets() {
            0 if shape.has(Extension::DscpEcn) => reply.mbz6.0[0] = datagram.tos,
            0 => {}
            _ => drop(padding.splice(..0, [datagram.tos, 0, 0])),
        }
        (policy.reply_hook)(shape, &mut reply, &mut padding);
        let passing = Passing {
            padding,
            ttl: 255,
            tos: self.tos,
            ..Passing::outgoing(self.protections.send.layout(), &reply)
        };
        self.protections.send.send(passing, self.sender, tamper)
    }
}
