//! One end of a test connection: seals what it sends, and verifies what it receives
//! (RFC 9946 §6.2).

use super::Edition;
use super::policy::Policy;
use super::seal::{self, Keys, Proof, Sealing, TIME_WINDOW_S};
use super::wire::{Kind, LOAD_HEADER_OCTETS, LOAD_ID, Load, Pdu, id_of};
use crate::conformance::Side;
use crate::endpoint::{Action, Datagram, Handle, Outbox, Rng};
use crate::time::Now;
use crate::wire::{Fate, Layout, Message, Passing};
use std::net::SocketAddr;
use std::rc::Rc;

pub const DEFAULT_TTL: u8 = 64;
const LOAD_CHECKSUM_OFFSET: usize = 30;

/// Why a PDU is invalid, in the order of the checks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum Flaw {
    #[error("has the wrong size")]
    Size,
    #[error("has a wrong checksum")]
    Checksum,
    #[error("is in another mode")]
    Mode,
    #[error("has a wrong digest")]
    Digest,
    #[error("is more than 5 s from this host's clock")]
    Time,
    #[error("has another PDU id")]
    Id,
    #[error("was set aside")]
    Unwanted,
}

pub struct Link {
    pub edition: Edition,
    pub side: Side,
    pub socket: Handle,
    pub peer: SocketAddr,
    pub mode: u8,
    pub key_id: u8,
    pub keys: Option<Keys>,
    /// Whether what it sends has the optional checksum.
    pub checksum: bool,
    pub ttl: u8,
    pub tos: u8,
    pub policy: Rc<Policy>,
    pub rng: Rng,
}

impl Link {
    pub fn send<M: Pdu>(&mut self, now: Now, message: &M, out: &mut Outbox) {
        let pdu = self.seal(now.wall.unix_seconds(), message);
        pdu.into_iter().for_each(|pdu| self.send_sealed(pdu, out));
    }

    pub fn send_sealed(&self, payload: Vec<u8>, out: &mut Outbox) {
        let datagram = Datagram { peer: self.peer, payload, ttl: self.ttl, tos: self.tos };
        out.push(Action::Signal { socket: self.socket, datagram });
    }

    /// Nothing, if the policy drops it.
    pub fn seal<M: Pdu>(&mut self, time: u32, message: &M) -> Option<Vec<u8>> {
        let mut passing = Passing::outgoing(self.edition.layout(), message);
        self.policy.tamper.apply(&mut passing);
        let is_keyed = seal::is_authenticated(self.edition, M::KIND, self.side, self.mode);
        let mut sealing = Sealing {
            kind: M::KIND,
            mode: self.mode,
            key_id: if is_keyed { self.key_id } else { 0 },
            time: if is_keyed { time } else { 0 },
            iv: if self.mode == 3 { self.rng.secret() } else { [0; 16] },
            reserved: 0,
            digest: if passing.intact { Proof::wanted(is_keyed) } else { Proof::Wrong },
            checksum: Proof::wanted(self.checksum),
        };
        (self.policy.sealing)(&mut sealing);
        let mut pdu =
            seal::seal(self.edition, passing.bytes, &sealing, self.keys.as_ref(), self.side);
        pdu.append(&mut passing.padding);
        (passing.fate == Fate::Pass).then_some(pdu)
    }

    pub fn read<M: Pdu>(&self, now: Now, pdu: &[u8]) -> Result<M, Flaw> {
        let (edition, kind, from) = (self.edition, M::KIND, self.side.other());
        let opened = seal::open(edition, kind, pdu, self.keys.as_ref(), from);
        let is_keyed = seal::is_authenticated(edition, kind, from, self.mode);
        let trailer = &opened.trailer;
        let flaws = [
            (Flaw::Size, pdu.len() != edition.size(kind)),
            (Flaw::Checksum, opened.checksum == Proof::Wrong),
            (Flaw::Mode, is_keyed && trailer.mode != self.mode),
            (Flaw::Digest, is_keyed && opened.digest != Proof::Right),
            (
                Flaw::Time,
                is_keyed && trailer.time.abs_diff(now.wall.unix_seconds()) > TIME_WINDOW_S,
            ),
            (Flaw::Id, id_of(&opened.body) != Some(kind.id())),
        ];
        self.overlook(Some(kind), &flaws)?;
        self.admit(edition.layout(), &opened.body)
    }

    /// `payload` is the whole datagram, whose header is filled in here.
    pub fn send_load(&self, load: &Load, mut payload: Vec<u8>, out: &mut Outbox) {
        let mut passing =
            Passing { ttl: self.ttl, tos: self.tos, ..Passing::outgoing(Layout::FULL, load) };
        if !self.policy.tamper.is_idle() {
            passing.padding = payload.split_off(LOAD_HEADER_OCTETS);
            self.policy.tamper.apply(&mut passing);
            payload.append(&mut passing.padding);
        }
        if self.checksum || !passing.intact {
            let proof = if passing.intact { Proof::Right } else { Proof::Wrong };
            proof.put_checksum(&mut passing.bytes, LOAD_CHECKSUM_OFFSET);
        }
        match passing.bytes.len() {
            LOAD_HEADER_OCTETS => payload[..LOAD_HEADER_OCTETS].copy_from_slice(&passing.bytes),
            _ => drop(payload.splice(..LOAD_HEADER_OCTETS, passing.bytes)),
        }
        if passing.fate == Fate::Pass {
            let datagram =
                Datagram { peer: self.peer, payload, ttl: passing.ttl, tos: passing.tos };
            out.push(Action::SendTo { socket: self.socket, datagram });
        }
    }

    /// RFC 9946 §8.1.
    pub fn read_load(&self, pdu: &[u8]) -> Result<Load, Flaw> {
        let header = pdu.get(..LOAD_HEADER_OCTETS).unwrap_or(pdu);
        self.overlook(
            None,
            &[
                (Flaw::Size, header.len() < LOAD_HEADER_OCTETS),
                (Flaw::Checksum, load_checksum(header) == Proof::Wrong),
                (Flaw::Id, id_of(header) != Some(LOAD_ID)),
            ],
        )?;
        self.admit(Layout::FULL, header)
    }

    fn overlook(&self, kind: Option<Kind>, flaws: &[(Flaw, bool)]) -> Result<(), Flaw> {
        let mut counted = flaws
            .iter()
            .filter(|&&(flaw, is_there)| is_there && !(self.policy.overlooks)(kind, flaw));
        counted.next().map_or(Ok(()), |&(flaw, _)| Err(flaw))
    }

    fn admit<M: Message>(&self, layout: Layout, body: &[u8]) -> Result<M, Flaw> {
        if self.policy.tamper.is_idle() {
            return Ok(M::decode(layout, body));
        }
        let mut passing = Passing::incoming(M::SPEC, layout, body.to_vec(), true);
        self.policy.tamper.apply(&mut passing);
        (passing.fate == Fate::Pass).then(|| passing.decode()).ok_or(Flaw::Unwanted)
    }
}

pub fn load_checksum(header: &[u8]) -> Proof {
    Proof::of_checksum(header, LOAD_CHECKSUM_OFFSET)
}
