//! What the extensions add to the wire: RFC 5938, 6038 (with its errata), 7750 and 8186.

use crate::conformance::Extension;
use crate::crypto::BLOCK;
use crate::wamp::wire::{Accept, AcceptSession, Request, Sid};
use crate::wamp::{Channel, Seal};
use crate::wire::{Fate, Field, Layout, Mbz, Message, Passing, message};

pub const START_N: u8 = 7;
pub const STOP_N: u8 = 9;
/// The most SIDs in one message that are read.
pub const MOST_SIDS: usize = 16_384;

pub fn all() -> u32 {
    Extension::bits(&Extension::ALL)
}

message! {
    /// The first block of Start-N-Sessions, Stop-N-Sessions and their acknowledgements. SIDs follow.
    Batch = "N-Sessions message" {
        command: u8 = "Command",
        /// MBZ in a command.
        accept: Accept = "Accept",
        mbz: Mbz<10> = "MBZ",
        sessions: u32 = "Number of Sessions",
    }
}

impl Batch {
    /// A tamper finds the SIDs in the padding.
    pub fn put(channel: &mut Channel, command: u8, accept: Accept, sids: &[Sid]) {
        let head = Self { command, accept, sessions: sids.len() as u32, ..Self::default() };
        let padding = sids.iter().flat_map(|sid| sid.0).collect();
        let mut passing = Passing { padding, ..Passing::outgoing(Layout::FULL, &head) };
        channel.tamper.apply(&mut passing);
        if passing.fate == Fate::Pass {
            channel.outbound.put(
                &[passing.bytes, passing.padding].concat(),
                Seal::Block,
                passing.intact,
            );
        }
    }

    /// The SIDs of the message at the head of a stream, once it has come whole.
    pub fn peek_sids(stream: &[u8]) -> Option<Vec<Sid>> {
        let count =
            (Self::decode(Layout::FULL, stream.get(..BLOCK)?).sessions as usize).min(MOST_SIDS);
        let sids = stream.get(BLOCK..BLOCK * (count + 2))?.chunks(BLOCK).take(count);
        Some(sids.map(Sid::read).collect())
    }

    pub fn take(channel: &mut Channel) -> Option<(Self, Vec<Sid>)> {
        let sids = Self::peek_sids(channel.inbound.peek())?;
        let taken = channel.inbound.take(BLOCK * (sids.len() + 1), Seal::Block)?;
        Some((channel.admit(taken.plain[..BLOCK].to_vec(), taken.intact)?, sids))
    }
}

/// Reflect Octets takes the first four octets of an MBZ field in the request and in its answer.
fn pair(field: &[u8]) -> [u16; 2] {
    [u16::read(field), u16::read(&field[2..])]
}

fn set_pair(field: &mut [u8], values: [u16; 2]) {
    field[..4].copy_from_slice(values.map(u16::to_be_bytes).as_flattened());
}

/// The octets to be reflected, and the length of padding to reflect.
pub fn asked(request: &Request) -> [u16; 2] {
    pair(&request.mbz.0)
}

pub fn ask(request: &mut Request, values: [u16; 2]) {
    set_pair(&mut request.mbz.0, values);
}

/// The reflected octets, and the server's own.
pub fn granted(answer: &AcceptSession) -> [u16; 2] {
    pair(&answer.tail.0)
}

pub fn grant(answer: &mut AcceptSession, values: [u16; 2]) {
    set_pair(&mut answer.tail.0, values);
}

/// Where things lie in the test packets of one session.
#[derive(Debug, Clone, Copy)]
pub struct Shape {
    pub features: u32,
    pub is_protected: bool,
    /// The padding that is to come back.
    pub reflected: usize,
}

impl Shape {
    pub fn new(features: u32, is_protected: bool, request: &Request) -> Self {
        let reflected =
            if Extension::ReflectOctets.is_in(features) { asked(request)[1].into() } else { 0 };
        Self { features, is_protected, reflected }
    }

    pub fn has(self, extension: Extension) -> bool {
        extension.is_in(self.features)
    }

    /// How much longer the header of a plain reply is than the sender's.
    pub fn growth(self) -> usize {
        if self.is_protected { 64 } else { 27 }
    }

    /// The octets that DSCP monitoring adds to a reply: the field, and two of MBZ (RFC 7750 Figure 2).
    pub fn monitor_octets(self) -> usize {
        if self.has(Extension::DscpEcn) && !self.is_protected { 3 } else { 0 }
    }

    /// The zeros between the sender's header and its padding. RFC 7750 Figure 4 adds one, not three.
    pub fn sender_zeros(self) -> usize {
        match self.has(Extension::SymmetricalSize) {
            true => self.growth() + self.monitor_octets().min(1),
            false => 0,
        }
    }

    /// The Padding Length that makes both ways equally long, with room for what is reflected.
    pub fn even_padding(self) -> usize {
        // RFC 6038 §4.2 and RFC 7750 §2.2.2 make no allowance for Symmetrical Size's zeros.
        let is_bound = self.has(Extension::ReflectOctets) || self.has(Extension::DscpEcn);
        let least = self.growth() + self.monitor_octets() + self.reflected
            - if is_bound { 0 } else { self.sender_zeros() };
        if self.has(Extension::ReflectOctets) { least.max(self.reflected + 1) } else { least }
    }
}
