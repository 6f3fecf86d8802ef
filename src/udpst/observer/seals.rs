//! Judges what every fixed-size PDU has: its size, reserved fields, digest, time, checksum and IV.

use super::epochs::Invalid;
use super::verdicts::{Rule, Verdicts};
use crate::conformance::{Findings, Listing, Packet, Side};
use crate::metrics::Window;
use crate::time::{Span, WallTime};
use crate::udpst::Edition;
use crate::udpst::requirements::{client, receiver, server};
use crate::udpst::seal::{self, Keys, Opened, Proof, Trailer};
use crate::udpst::wire::{Kind, id_of};
use crate::wire::Message;

/// Twice the window in which two clocks may differ.
const TIME_SLACK_S: i64 = 10;
const REMEMBERED_IVS: usize = 64;

pub struct Duties {
    pub format: Rule,
    reserved: Rule,
    pub digest: Rule,
    time: Rule,
    checksum: Rule,
    iv: Rule,
}

macro_rules! duties {
    ($role:ident) => {
        Duties {
            format: &$role::PDU_FORMAT,
            reserved: &$role::RESERVED,
            digest: &$role::DIGEST,
            time: &$role::AUTH_TIME,
            checksum: &$role::CHECKSUM,
            iv: &$role::FRESH_IV,
        }
    };
}

pub fn duties(kind: Kind, from: Side) -> Duties {
    match (kind, from) {
        (Kind::Status, _) => duties!(receiver),
        (_, Side::Server) => duties!(server),
        (_, Side::Client) => duties!(client),
    }
}

/// The security of one connection, as its Setup Request set it.
pub struct Seals {
    pub edition: Edition,
    pub mode: u8,
    pub key_id: u8,
    pub keys: Option<Keys>,
    /// Whether a digest has shown that `keys` are the right ones.
    pub is_trusted: bool,
    /// The client's clock, and the capture's, at the Setup Request.
    clocks: (u32, WallTime),
    /// Each IV with its PDU's digest, by which a copy is known.
    ivs: Window<[u8; 16], [u8; 32]>,
    /// A server may copy what the client put in reserved fields.
    client_was_dirty: bool,
}

impl Seals {
    pub fn new(edition: Edition, trailer: &Trailer, keys: Option<Keys>, time: WallTime) -> Self {
        let (mode, key_id, ivs) = (trailer.mode, trailer.key_id(), Window::new(REMEMBERED_IVS));
        Self {
            edition,
            mode,
            key_id,
            keys,
            is_trusted: false,
            clocks: (trailer.time, time),
            ivs,
            client_was_dirty: false,
        }
    }

    pub fn open(&self, kind: Kind, packet: &Packet<'_>, from: Side) -> Opened {
        seal::open(self.edition, kind, packet.payload, self.keys.as_ref(), from)
    }

    /// Returns whether the PDU's size and id are right, so that its fields mean something.
    pub fn judge_form(
        &self,
        kind: Kind,
        packet: &Packet<'_>,
        from: Side,
        opened: &Opened,
        verdicts: &mut Verdicts,
    ) -> bool {
        let (name, size, id) =
            (kind.spec().name, self.edition.size(kind), id_of(&opened.body).unwrap_or(0));
        let flaw = match Edition::of_size(kind, packet.len) {
            _ if packet.len == size => (id != kind.id())
                .then(|| format!("the {name} has the PDU id {id:#06x}, not {:#06x}", kind.id())),
            Some(other) => Some(format!(
                "the {name} has {} octets, not {size}; that is its size in {}",
                packet.len,
                other.dialect().name
            )),
            None => Some(format!("the {name} has {} octets, not {size}", packet.len)),
        };
        verdicts.check_none(duties(kind, from).format, flaw, &[packet.seen.frame])
    }

    /// `is_excused` is for a refusal by a server that could not authenticate the request.
    pub fn judge(
        &mut self,
        kind: Kind,
        packet: &Packet<'_>,
        from: Side,
        opened: &Opened,
        is_excused: bool,
        verdicts: &mut Verdicts,
    ) {
        let (duties, frames, layout) =
            (duties(kind, from), [packet.seen.frame], self.edition.layout());
        let (name, trailer) = (kind.spec().name, &opened.trailer);
        let dirt = kind.spec().dirty_mbz(layout, &opened.body);
        let dirt = dirt.or_else(|| {
            Trailer::SPEC
                .dirty_mbz(layout, &trailer.encode(layout))
                .map(|dirt| format!("in the {name}, {dirt}"))
        });
        self.client_was_dirty |= from == Side::Client && dirt.is_some();
        if from == Side::Client || kind == Kind::Status || !self.client_was_dirty {
            verdicts.check_none(duties.reserved, dirt, &frames);
        }
        if opened.checksum != Proof::Absent {
            verdicts.check(duties.checksum, opened.checksum == Proof::Right, &frames, || {
                format!("the checkSum of the {name} is not that of its octets")
            });
        }
        if is_excused || self.edition == Edition::V11 {
            return;
        } else if !seal::is_authenticated(self.edition, kind, from, self.mode) {
            if self.edition == Edition::Draft || self.mode != 0 {
                verdicts.check(duties.digest, trailer.is_blank(), &frames, || format!("the {name} is not authenticated in mode {}, yet its key id, time or digest is not zero", self.mode));
            }
            return;
        }
        if (trailer.mode, trailer.key_id()) != (self.mode, self.key_id) {
            let message = || {
                format!(
                    "the {name} has mode {} and key id {}, and the Setup Request had {} and {}",
                    trailer.mode,
                    trailer.key_id(),
                    self.mode,
                    self.key_id
                )
            };
            return verdicts.broken(duties.digest, &frames, message);
        } else if self.is_trusted {
            verdicts.check(duties.digest, opened.digest == Proof::Right, &frames, || {
                self.explain_digest(kind, packet, from)
            });
        }
        if (kind, from) != (Kind::Setup, Side::Client) {
            self.judge_time(duties.time, name, trailer.time, packet, verdicts);
        }
        if self.edition == Edition::Draft && self.mode == 3 {
            let is_reused = self
                .ivs
                .insert(trailer.iv, trailer.digest)
                .is_some_and(|digest| digest != trailer.digest);
            verdicts.check(duties.iv, !is_reused && trailer.iv != [0; 16], &frames, || {
                format!(
                    "the {name} has the initVector {}, which is zero or was used before",
                    hex::encode(trailer.iv)
                )
            });
        }
    }

    /// Why a Status has to be ignored, if it surely has.
    pub fn invalidity(&self, packet: &Packet<'_>, opened: &Opened) -> Option<Invalid> {
        // The clock that decides is the sender's, which may itself be a window from the client's.
        let is_stale = || {
            self.offsets_s(opened.trailer.time, packet)
                .iter()
                .all(|off| off.abs() > TIME_SLACK_S * 2)
        };
        match opened.digest {
            _ if packet.len != self.edition.size(Kind::Status) => Some(Invalid::Size),
            Proof::Wrong if self.is_trusted => Some(Invalid::Digest),
            Proof::Right if is_stale() => Some(Invalid::Time),
            _ => None,
        }
    }

    /// How far an authUnixTime is from the client's clock, and from the capture's.
    fn offsets_s(&self, time: u32, packet: &Packet<'_>) -> [i64; 2] {
        let by_client = i64::from(self.clocks.0) + (packet.seen.time - self.clocks.1).as_secs();
        [by_client, packet.seen.time.unix_seconds().into()].map(|now| i64::from(time) - now)
    }

    fn explain_digest(&self, kind: Kind, packet: &Packet<'_>, from: Side) -> String {
        let hint = match self.open(kind, packet, from.other()).digest {
            Proof::Right => format!("; it was made with the {}'s key", from.other()),
            _ => String::new(),
        };
        format!(
            "the digest of the {} is wrong, though the same shared key verifies another PDU of the connection{hint}",
            kind.spec().name
        )
    }

    fn judge_time(
        &self,
        rule: Rule,
        name: &str,
        time: u32,
        packet: &Packet<'_>,
        verdicts: &mut Verdicts,
    ) {
        let off = self.offsets_s(time, packet);
        let message = || {
            format!(
                "the authUnixTime of the {name} is {time}, which is {} from the time of the Setup Request",
                Span::secs(off[0])
            )
        };
        verdicts.check(
            rule,
            off.iter().any(|off| off.abs() <= TIME_SLACK_S),
            &[packet.seen.frame],
            message,
        );
    }
}

pub fn list(
    edition: Edition,
    kind: Kind,
    message: &'static str,
    packet: &Packet<'_>,
    opened: &Opened,
    findings: &mut Findings,
) {
    findings.list(|| {
        let layout = edition.layout();
        let mut listing = Listing::of(packet, message);
        match opened.is_opaque {
            true => listing.add("encrypted", hex::encode(&opened.body), &opened.body),
            false => listing = listing.with(kind.spec(), layout, &opened.body),
        }
        match edition.trailer_len(kind) {
            0 => listing,
            _ => listing.with(Trailer::SPEC, layout, &opened.trailer.encode(layout)),
        }
    });
}
