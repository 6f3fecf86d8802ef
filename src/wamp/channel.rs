//! An endpoint's end of a control connection: messages in and out, through its tamper.

use super::stream::{Inbound, Outbound};
use super::wire::{Control, ServerStart};
use super::{Edition, Seal, SessionKeys};
use crate::wire::{Fate, Layout, Message, Passing, Tamper};

/// Why a connection has to be closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Breakdown {
    /// A message failed its integrity check (RFC 4656 §6.10).
    Integrity(&'static str),
    /// The tamper said so.
    Told,
}

pub struct Channel {
    pub edition: Edition,
    pub inbound: Inbound,
    pub outbound: Outbound,
    pub tamper: Tamper,
    /// Once set, nothing more is read or written.
    pub breakdown: Option<Breakdown>,
}

impl Channel {
    pub fn new(edition: Edition, tamper: Tamper) -> Self {
        Self {
            edition,
            inbound: Inbound::new(edition),
            outbound: Outbound::default(),
            tamper,
            breakdown: None,
        }
    }

    pub fn put<M: Control>(&mut self, message: &M) {
        self.put_sealed(message, M::seal(self.edition));
    }

    pub fn put_sealed<M: Message>(&mut self, message: &M, seal: Seal) {
        if let Some(passing) = self.release(message) {
            self.outbound.put(&passing.bytes, seal, passing.intact);
        }
    }

    /// Puts a Server-Start, and encrypts from its third block on if it accepts and there are keys.
    pub fn put_server_start(&mut self, message: &ServerStart, keys: Option<&SessionKeys>) {
        let Some(passing) = self.release(message) else { return };
        let (sent, (clear, rest)): (ServerStart, _) = (
            passing.decode(),
            passing.bytes.split_at(ServerStart::CLEAR_OCTETS.min(passing.bytes.len())),
        );
        self.outbound.put(clear, Seal::None, true);
        if let Some(keys) = keys.filter(|_| sent.accept.is_ok()) {
            self.outbound.protect(self.edition, keys, sent.server_iv);
        }
        self.outbound.put(rest, ServerStart::seal(self.edition), passing.intact);
    }

    /// Shows the tamper an outgoing message, and gives it back unless it is not to be sent.
    pub fn release<M: Message>(&mut self, message: &M) -> Option<Passing> {
        if self.breakdown.is_some() {
            return None;
        }
        let mut passing = Passing::outgoing(self.layout(), message);
        self.tamper.apply(&mut passing);
        if matches!(passing.fate, Fate::Close | Fate::PassThenClose) {
            self.breakdown = Some(Breakdown::Told);
        }
        matches!(passing.fate, Fate::Pass | Fate::PassThenClose).then_some(passing)
    }

    /// The first octet of the next command, once its first block has come (RFC 4656 §3).
    pub fn next_command(&self) -> Option<u8> {
        self.inbound
            .peek()
            .first_chunk::<16>()
            .map(|block| block[0])
            .filter(|_| self.breakdown.is_none())
    }

    /// The next message, if it has come whole and is to be acted on.
    pub fn take<M: Control>(&mut self) -> Option<M> {
        self.take_sealed(M::seal(self.edition))
    }

    pub fn take_sealed<M: Message>(&mut self, seal: Seal) -> Option<M> {
        let taken = self.inbound.take(M::SPEC.len(self.layout()), seal)?;
        self.admit(taken.plain, taken.intact)
    }

    /// Takes a Server-Start, and decrypts from its third block on if it accepts and there are keys.
    pub fn take_server_start(&mut self, keys: Option<&SessionKeys>) -> Option<ServerStart> {
        let taken = take_server_start(&mut self.inbound, self.edition, keys)?;
        self.admit(taken.plain, taken.intact)
    }

    /// Shows the tamper an incoming message, and gives it back if it is to be acted on.
    pub fn admit<M: Message>(&mut self, plain: Vec<u8>, intact: bool) -> Option<M> {
        let mut passing = Passing::incoming(M::SPEC, self.layout(), plain, intact);
        self.tamper.apply(&mut passing);
        if !passing.intact {
            self.breakdown.get_or_insert(Breakdown::Integrity(M::SPEC.name));
        } else if matches!(passing.fate, Fate::Close | Fate::PassThenClose) {
            self.breakdown.get_or_insert(Breakdown::Told);
        }
        (self.breakdown.is_none() && passing.fate == Fate::Pass).then(|| passing.decode())
    }

    pub fn layout(&self) -> Layout {
        self.edition.layout()
    }
}

pub(super) fn take_server_start(
    inbound: &mut Inbound,
    edition: Edition,
    keys: Option<&SessionKeys>,
) -> Option<super::stream::Taken> {
    let len = ServerStart::SPEC.len(edition.layout());
    let clear = ServerStart::decode(edition.layout(), inbound.peek().get(..len)?);
    let head = inbound.take(ServerStart::CLEAR_OCTETS, Seal::None)?;
    if let Some(keys) = keys.filter(|_| clear.accept.is_ok()) {
        inbound.protect(keys, clear.server_iv);
    }
    let mut rest = inbound.take(len - ServerStart::CLEAR_OCTETS, ServerStart::seal(edition))?;
    rest.plain.splice(..0, head.plain);
    Some(rest)
}
