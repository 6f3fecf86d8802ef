//! The reference reflector. A reply is as long as its packet or the least that the protocol allows,
//! and what looks like a reply gets none, so that two reflectors cannot keep each other busy.

use super::answers::{self, Arrival};
use super::tlv::{INTEGRITY, Tlvs};
use super::wire::*;
use super::{Flavour, Policy};
use crate::conformance::{Mode, ServerSetup};
use crate::endpoint::{Action, Datagram, Endpoint, Event, Outbox};
use crate::keys::Key;
use crate::metrics::Window;
use crate::time::{Instant, Now, NtpTime, Span, WallTime};
use crate::wire::Passing;
use std::net::SocketAddr;

/// After this much silence, a packet numbered 0 begins a new session on the same ports.
const RESTART: Span = Span::secs(1);
/// Systat, daytime, quote of the day and chargen, which answer any datagram with some text.
const TALKING_PORTS: [u16; 4] = [11, 13, 17, 19];

#[derive(Clone, Copy, Default)]
struct Session {
    count: u32,
    previous: Option<(u32, NtpTime)>,
    heard: Instant,
}

struct Reflector {
    setup: ServerSetup,
    policy: Policy,
    /// By sender, our own address and SSID. When there are too many, the oldest counts anew.
    sessions: Window<(SocketAddr, SocketAddr, u16), Session>,
}

pub fn endpoint(setup: ServerSetup) -> Box<dyn Endpoint> {
    let mut policy = Policy::with_fault(setup.fault);
    policy.tamper.append(&setup.script);
    with_policy(setup, policy)
}

pub fn with_policy(setup: ServerSetup, policy: Policy) -> Box<dyn Endpoint> {
    let sessions = Window::new(setup.limits.sessions.max(1));
    policy.interposer.clone().wrap(Reflector { setup, policy, sessions })
}

impl Endpoint for Reflector {
    fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) {
        if let Event::Offered { socket, local, datagram, arrived } = event
            && let Some(datagram) = self.reflect(now, local, &datagram, arrived, out)
        {
            out.push(Action::SendTo { socket, datagram });
        }
    }

    fn deadline(&self) -> Option<Instant> {
        None
    }
}

impl Reflector {
    /// The packet, and the key if it is in authenticated mode.
    fn admit(&self, now: Now, datagram: &Datagram) -> Option<(Probe, Option<Key>)> {
        let (ServerSetup { modes, keys, limits, .. }, bytes) = (&self.setup, &datagram.payload[..]);
        let usable = || {
            keys.all()
                .iter()
                .filter(|key| modes.contains(&Mode::Authenticated) && key.accept.holds(now.wall))
        };
        let verified = usable().find(|key| verifies(key, bytes));
        let key = verified.or(usable().next().filter(|_| looks_authenticated(bytes)));
        let layout = layout(key.is_some());
        if bytes.len() < LIGHT_PROBE_OCTETS
            || (key.is_none() && !modes.contains(&Mode::Open))
            || Reply::is_shape_of(layout, bytes)
            || Reply::returns(layout, bytes, NtpTime::stamp(now.wall, limits.reflection.ptp))
            || TALKING_PORTS.contains(&datagram.peer.port())
        {
            return None;
        }
        let is_genuine = key.is_none() || verified.is_some();
        let probe = received(datagram, key.is_some(), is_genuine, &self.policy.tamper)?;
        Some((probe, key.cloned()))
    }

    fn reflect(
        &mut self,
        now: Now,
        local: SocketAddr,
        datagram: &Datagram,
        arrived: WallTime,
        out: &mut Outbox,
    ) -> Option<Datagram> {
        let ((probe, key), bytes, options) =
            (self.admit(now, datagram)?, &datagram.payload, self.setup.limits.reflection);
        let is_stamp = Flavour::of(self.setup.dialect) == Flavour::Stamp;
        // What a short packet has in the place of the SSID is the padding of a Light sender.
        let has_extensions = is_stamp && !options.no_extensions && bytes.len() >= BASE_OCTETS;
        let ssid = if has_extensions { probe.ssid } else { 0 };
        let is_named =
            self.policy.heeds_ssid && probe.mbz2.0.iter().all(|&octet| octet == probe.mbz2.0[0]);
        let name = (datagram.peer, local, if is_named { ssid } else { 0 });
        let is_current = |session: &&Session| {
            now.instant - session.heard
                < if probe.sequence == 0 { RESTART } else { self.setup.limits.refwait }
        };
        let session = self.sessions.get(&name).filter(is_current).copied().unwrap_or_else(|| {
            out.log(format!(
                "{}: a session begins{}",
                datagram.peer,
                if ssid == 0 || !is_named { String::new() } else { format!(" with SSID {ssid}") }
            ));
            Session::default()
        });
        let reply = Reply {
            sequence: if options.stateless {
                probe.sequence
            } else {
                session.count.wrapping_add(self.policy.first_number)
            },
            timestamp: NtpTime::stamp(now.wall, options.ptp),
            error: now.error_for(options.ptp),
            ssid,
            receive_timestamp: NtpTime::stamp(arrived, options.ptp),
            sender_sequence: probe.sequence,
            sender_timestamp: probe.timestamp,
            sender_error: probe.error,
            sender_ttl: datagram.ttl,
            ..Reply::default()
        };
        let previous = (!options.stateless).then_some((reply.sequence, reply.timestamp));
        self.sessions.insert(
            name,
            Session { count: session.count.wrapping_add(1), previous, heard: now.instant },
        );
        let mut passing = Passing {
            ttl: 255,
            tos: datagram.tos & 0xfc,
            ..Passing::outgoing(layout(key.is_some()), &reply)
        };
        let rest = bytes.get(base_len(key.is_some())..).unwrap_or_default();
        if !is_stamp {
            // The sender's padding is re-used, less its last octets (RFC 5357 §4.2.1).
            passing.bytes.truncate(LIGHT_REPLY_OCTETS);
            let padding = bytes[LIGHT_PROBE_OCTETS..]
                .iter()
                .take(bytes.len().saturating_sub(LIGHT_REPLY_OCTETS));
            passing.padding =
                padding.map(|&octet| if self.setup.zero_padding { 0 } else { octet }).collect();
            return self.policy.release(passing, None, [None; 2], datagram.peer);
        } else if !has_extensions {
            passing.padding = rest.to_vec();
            return self.policy.release(passing, None, [key.as_ref(), None], datagram.peer);
        }
        let mut tlvs = Tlvs::parse(rest);
        let candidates = key.as_ref().map_or(self.setup.keys.all(), std::slice::from_ref);
        let signer = candidates
            .iter()
            .filter(|key| key.accept.holds(now.wall))
            .find(|key| !self.policy.verifies_tlvs || tlvs.verifies(key, probe.sequence));
        if signer.is_none() && (tlvs.hmac_index().is_some() || (key.is_some() && tlvs.need_hmac()))
        {
            tlvs.all.iter_mut().for_each(|tlv| tlv.flags |= INTEGRITY);
        } else {
            let (source, tos, is_synchronised) =
                (datagram.peer, datagram.tos, now.error.synchronised());
            let arrival = Arrival {
                source,
                destination: local,
                tos,
                is_synchronised,
                count: session.count,
                previous: session.previous,
            };
            passing.tos = answers::answer(&mut tlvs, &arrival).unwrap_or(passing.tos);
        }
        self.policy.release(passing, Some(tlvs), [key.as_ref(), signer], datagram.peer)
    }
}
