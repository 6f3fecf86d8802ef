//! Finds flows of TWAMP Light and STAMP, on any port and with no control connection.
//!
//! Away from port 862, a flow is taken up only once a packet has come back that holds the number and
//! the timestamp of an earlier one, each in its place. No other protocol does that by chance.

mod flavour;
mod padding;
mod party;
mod replies;
mod session;
mod tlvs;

use super::wire::*;
use super::{Flavour, PORT};
use crate::conformance::{
    Claim, ConnId, Findings, Ledger, Observer, Opening, Packet, Seen, StreamEvent,
};
use crate::keys::{Key, Keyring};
use crate::limits;
use crate::metrics::Window;
use crate::time::{NtpTime, Span};
use crate::wire::{Field, Message};
use rustc_hash::FxHashMap;
use session::Session;
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};

/// Of flows that are not known to be ours: so many, each with its latest packets, each cut to this.
const CANDIDATE_FLOWS: usize = 2_048;
const CANDIDATE_PACKETS: usize = 32;
const CANDIDATE_OCTETS: usize = 512;
/// The sessions of one sender's port that a packet is matched with.
const SESSIONS_PER_PORT: usize = 16;

/// The most datagrams that Linux makes one packet of.
const TRAIN_PACKETS: usize = 128;

struct Kept {
    seen: Seen,
    payload: Vec<u8>,
    len: usize,
}

pub struct FlowObserver {
    /// That of our own recordings. STAMP's observer also takes both kinds from other captures.
    flavour: Flavour,
    keys: Keyring,
    /// By their first frame.
    sessions: BTreeMap<u64, Session>,
    by_sender: FxHashMap<SocketAddr, Vec<u64>>,
    candidates: Window<(SocketAddr, SocketAddr), VecDeque<Kept>>,
    /// Senders and reflectors between which some session has shown that packets are duplicated.
    duplicating: Window<[IpAddr; 2], ()>,
}

/// Whether `reply` holds the number and the timestamp of `probe`, and is not just a copy of it.
fn echoes(probe: &[u8], reply: &[u8]) -> bool {
    let layout = layout(looks_authenticated(probe));
    let (ours, theirs, same) =
        (Probe::decode(layout, probe), Reply::decode(layout, reply), Reply::decode(layout, probe));
    let is_varied =
        ours.timestamp.0.to_be_bytes().windows(2).filter(|pair| pair[0] != pair[1]).count() >= 3;
    reply.len() >= WITHOUT_TTL_OCTETS
        && (theirs.sender_sequence, theirs.sender_timestamp) == (ours.sequence, ours.timestamp)
        && is_varied
        && same.sender_timestamp != ours.timestamp
        && ours.timestamp != NtpTime::ZERO
}

impl FlowObserver {
    pub fn new(flavour: Flavour, mut keys: Keyring) -> Self {
        keys.add(Key::simulated());
        Self {
            flavour,
            keys,
            sessions: BTreeMap::new(),
            by_sender: FxHashMap::default(),
            candidates: Window::new(CANDIDATE_FLOWS),
            duplicating: Window::new(limits::REMEMBERED_VALUES),
        }
    }

    /// Newest first.
    fn sessions_of(&self, sender: SocketAddr) -> impl Iterator<Item = (u64, &Session)> {
        self.by_sender
            .get(&sender)
            .into_iter()
            .flatten()
            .rev()
            .filter_map(|id| Some((*id, self.sessions.get(id)?)))
    }

    fn probe(&mut self, packet: &Packet<'_>, findings: &mut Findings) {
        let vantage = packet.seen.vantage;
        let declared =
            (vantage.side.is_some() || vantage.forced_port.is_some()).then_some(self.flavour);
        let known = self
            .sessions_of(packet.source)
            .filter(|(_, session)| session.reflector == packet.destination);
        let id = known
            .filter(|(_, session)| session.has_ssid_of(packet))
            .take(1)
            .find(|(_, session)| !session.is_restarted_by(packet))
            .map(|(id, _)| id);
        let id = id.unwrap_or_else(|| {
            let mut session = Session::new(packet, declared, &self.keys);
            session.follows_another = self
                .sessions_of(packet.source)
                .any(|(_, other)| other.reflector == packet.destination);
            if self.sessions.len() >= limits::TRACKED_SESSIONS {
                self.end_oldest(findings);
            }
            let ids = self.by_sender.entry(packet.source).or_default();
            ids.drain(..ids.len().saturating_sub(SESSIONS_PER_PORT));
            ids.push(packet.seen.frame);
            self.sessions.insert(packet.seen.frame, session);
            packet.seen.frame
        });
        self.sessions
            .get_mut(&id)
            .into_iter()
            .for_each(|session| session.probe(packet, &self.keys, findings));
    }

    /// Returns whether it belongs to a session.
    fn reply(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        let (is_ours, sessions) =
            (packet.seen.vantage.side.is_some(), || self.sessions_of(packet.destination));
        let echoed = sessions().find(|(_, session)| session.is_echoed_by(packet));
        let addressed = || {
            sessions().find(|(_, session)| {
                session.reflector == packet.source
                    || (is_ours && session.reflector.ip() == packet.source.ip())
            })
        };
        let Some((id, _)) = echoed.or_else(addressed) else { return false };
        if let Some(session) = self.sessions.get_mut(&id) {
            session.reply(packet, findings);
            if session.shows_duplication() {
                self.duplicating.insert(session.hosts(), ());
            }
        }
        true
    }

    fn end_oldest(&mut self, findings: &mut Findings) {
        let Some((id, mut session)) = self.sessions.pop_first() else { return };
        if let Some(ids) = self.by_sender.get_mut(&session.sender) {
            ids.retain(|&each| each != id);
            if ids.is_empty() {
                self.by_sender.remove(&session.sender);
            }
        }
        session.path_duplicates = self.duplicating.get(&session.hosts()).is_some();
        session.finish(findings);
    }

    /// Takes up the flow that this packet answers, or else keeps it in case it is answered itself.
    fn consider(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        let (source, destination) = (packet.source, packet.destination);
        if let Some(earlier) = self.candidates.get_mut(&(destination, source))
            && earlier.iter().any(|kept| echoes(&kept.payload, packet.payload))
        {
            for Kept { seen, payload, len } in std::mem::take(earlier) {
                self.probe(
                    &Packet {
                        seen,
                        source: destination,
                        destination: source,
                        payload: &payload,
                        len,
                    },
                    findings,
                );
            }
            return self.reply(packet, findings);
        }
        if self.candidates.get(&(source, destination)).is_none() {
            self.candidates.insert((source, destination), VecDeque::new());
        }
        if let Some(kept) = self.candidates.get_mut(&(source, destination)) {
            if kept.len() == CANDIDATE_PACKETS {
                kept.pop_front();
            }
            let payload = packet.payload[..packet.payload.len().min(CANDIDATE_OCTETS)].to_vec();
            kept.push_back(Kept { seen: packet.seen, payload, len: packet.len });
        }
        false
    }
}

impl Observer for FlowObserver {
    fn claim(&mut self, _: ConnId, _: &Opening) -> Claim {
        Claim::NotMine
    }

    fn stream(&mut self, _: ConnId, _: StreamEvent, _: &mut Findings) {}

    fn datagram(&mut self, packet: &Packet<'_>, findings: &mut Findings) -> bool {
        let (is_ours, forced) =
            (packet.seen.vantage.side.is_some(), packet.seen.vantage.forced_port);
        if !is_ours && forced.is_none() && self.flavour == Flavour::Light {
            return false;
        }
        let is_known = self
            .sessions_of(packet.source)
            .any(|(_, session)| session.reflector == packet.destination);
        if !is_known && self.reply(packet, findings) {
            return true;
        }
        // To the well-known port, a packet that tells the time of day will do, even if it gets no answer.
        let is_timely = || {
            let Probe { timestamp, error, .. } =
                Probe::decode(layout(looks_authenticated(packet.payload)), packet.payload);
            (timestamp.read_with(error, packet.seen.time) - NtpTime::from(packet.seen.time)).abs()
                < Span::secs(86_400)
        };
        let is_forced =
            forced == Some(packet.destination.port()) && forced != Some(packet.source.port());
        if is_known
            || is_ours
            || is_forced
            || (packet.destination.port() == PORT && packet.source.port() != PORT && is_timely())
        {
            self.probe(packet, findings);
            return true;
        }
        packet.payload.len() >= LIGHT_PROBE_OCTETS && self.consider(packet, findings)
    }

    /// Unprotected packets of TWAMP and OWAMP begin in the same way, and are told here too.
    fn train_octets(&mut self, packet: &Packet<'_>) -> Option<usize> {
        let most = (packet.len / LIGHT_PROBE_OCTETS).min(TRAIN_PACKETS);
        let time_at = if looks_authenticated(packet.payload) { 16 } else { 4 };
        let head = |start: usize| {
            let octets = packet.payload.get(start..start + time_at + 8)?;
            Some((u32::read(&octets[..4]), NtpTime::read(&octets[time_at..])))
        };
        let (number, time) = head(0).filter(|&(_, time)| time.0 >> 32 != 0)?;
        let follows = |(next, later): (u32, NtpTime)| {
            (1..=256).contains(&next.wrapping_sub(number)) && (later - time).abs() < Span::secs(2)
        };
        let lengths = (2..=most)
            .rev()
            .filter(|&count| packet.len.is_multiple_of(count))
            .map(|count| packet.len / count);
        { lengths }.find(|&len| {
            head(len).is_some() && (len..packet.len).step_by(len).map_while(head).all(follows)
        })
    }

    fn glance(&self, ledger: &mut Ledger) {
        self.sessions.values().for_each(|session| session.glance(ledger));
    }

    fn finish(&mut self, findings: &mut Findings) {
        while !self.sessions.is_empty() {
            self.end_oldest(findings);
        }
    }
}
