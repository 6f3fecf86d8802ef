//! An observed control connection: reads its messages, checks what all of them have in common,
//! and keeps track of who owes what.

use super::half::{Duty, Half, Part};
use super::memory::{Memory, Origin};
use super::setup::Phase;
use crate::conformance::{
    Dialect, Extension, Findings, Ledger, Listing, Mode, Opening, Requirement, Role, Seen, Side,
    StreamEvent,
};
use crate::endpoint::FrameNumber;
use crate::keys::Keyring;
use crate::limits;
use crate::metrics::Session;
use crate::time::{NtpTime, Span, WallTime};
use crate::wamp::requirements::{client, server};
use crate::wamp::stream::Taken;
use crate::wamp::wire::{AcceptSession, Control, Request, ServerStart, Sid};
use crate::wamp::{Edition, Protection, Seal, SessionKeys};
use crate::wire::{Message, is_zero};

/// A close this soon after a refusal is taken to be because of it.
const CLOSE_AFTER_REFUSAL: Span = Span::secs(5);

pub struct Context<'a> {
    pub keys: &'a Keyring,
    pub memory: &'a mut Memory,
    pub findings: &'a mut Findings,
}

pub struct Watch {
    pub dialect: &'static Dialect,
    pub edition: Edition,
    pub client: Half,
    pub server: Half,
    pub mode: Mode,
    /// The extensions that were offered and chosen.
    pub features: u32,
    /// The bits of Modes that the protocol's extensions have.
    pub(super) extension_bits: u32,
    pub(super) keys: Option<SessionKeys>,
    pub(super) phase: Phase,
    pub(super) syn: Option<Seen>,
    pub(super) origin: Origin,
    pub(super) start_time: Option<(NtpTime, FrameNumber)>,
    /// The server's latest answer, if it refused a session.
    pub(super) refusal: Option<Seen>,
    /// Something went wrong that frees both sides from answering.
    excused: bool,
    /// The rules to tolerate something unusual that were put to the test. If a side then stops
    /// answering, the first of these that binds it is the one that it broke.
    stimuli: Vec<&'static Requirement>,
}

impl Watch {
    pub fn new(opening: &Opening, dialect: &'static Dialect, extension_bits: u32) -> Self {
        let edition = Edition::of(dialect);
        Self {
            dialect,
            edition,
            client: Half::new(Side::Client, opening.client, edition),
            server: Half::new(Side::Server, opening.server, edition),
            mode: Mode::Open,
            features: 0,
            extension_bits,
            keys: None,
            phase: Phase::Greeting,
            syn: opening.syn,
            origin: Origin {
                ends: (opening.client, opening.server),
                initial_sequence: opening.initial_sequence,
            },
            start_time: None,
            refusal: None,
            excused: false,
            stimuli: Vec::new(),
        }
    }

    pub fn half(&mut self, side: Side) -> &mut Half {
        match side {
            Side::Client => &mut self.client,
            Side::Server => &mut self.server,
        }
    }

    pub fn syn(&self) -> Option<Seen> {
        self.syn
    }

    /// Returns whether there may be commands or answers for the protocol's observer to read.
    pub fn event(&mut self, event: &StreamEvent, cx: &mut Context<'_>) -> bool {
        match *event {
            StreamEvent::Data { from, ref bytes, seen } => {
                self.half(from).push(bytes, seen);
                self.advance_setup(cx);
                self.notice_going_on(from, seen);
                return matches!(self.phase, Phase::Commands);
            }
            StreamEvent::Closed { by, seen } => self.closed(by, seen),
            StreamEvent::Gap { frame, cause } => {
                let (client, server) = (self.client.address, self.server.address);
                let why = format!(
                    "the connection from {client} to {server} was not judged from frame {frame} on: {cause}"
                );
                self.server.sheet.doubted(&server::MBZ, &[frame], why.as_str());
                cx.findings.notice(why);
                (self.client.must_close, self.server.must_close) = (None, None);
                self.stop_reading();
            }
            StreamEvent::End { time } => self.judge_silence(time, true),
        }
        false
    }

    /// Nothing more on this connection can be understood.
    pub fn stop_reading(&mut self) {
        (self.phase, self.excused) = (Phase::Over, true);
        (self.client.lost, self.server.lost) = (true, true);
    }

    /// Frees both sides from answering, because one has left the protocol.
    pub fn excuse(&mut self) {
        self.excused = true;
    }

    pub fn is_excused(&self) -> bool {
        self.excused
    }

    /// The first octet of a side's next message, which tells its type.
    pub fn next_octet(&mut self, side: Side) -> Option<(u8, Seen)> {
        let half = self.half(side);
        Some((*half.inbound.peek().first().filter(|_| !half.lost)?, half.next_seen()?))
    }

    pub fn read<M: Control>(&mut self, side: Side, cx: &mut Context<'_>) -> Option<Part<M>> {
        self.read_len(side, M::SPEC.len(self.edition.layout()), M::seal(self.edition), cx)
    }

    pub fn read_len<M: Message>(
        &mut self,
        side: Side,
        len: usize,
        seal: Seal,
        cx: &mut Context<'_>,
    ) -> Option<Part<M>> {
        let half = Some(self.half(side)).filter(|half| !half.lost)?;
        let taken = half.inbound.take(len, seal)?;
        self.inspect(side, taken, seal, cx)
    }

    /// Lists a message, and checks its integrity and its MBZ fields.
    pub(super) fn inspect<M: Message>(
        &mut self,
        side: Side,
        taken: Taken,
        seal: Seal,
        cx: &mut Context<'_>,
    ) -> Option<Part<M>> {
        let (layout, name) = (self.edition.layout(), M::SPEC.name);
        let part = self.half(side).locate(M::decode(layout, &taken.plain))?;
        let (source, destination) = (self.half(side).address, self.half(side.other()).address);
        let reflected = self.reflect_octets::<M>();
        let is_checked =
            seal != Seal::None && (self.keys.is_some() || self.edition == Edition::Draft);
        cx.findings.list(|| {
            let mut listing = Listing::new(part.seen.frame, (source, destination), name).with(
                M::SPEC,
                layout,
                &taken.plain,
            );
            if let Some((at, labels)) = reflected {
                listing
                    .fields
                    .extend(labels.into_iter().zip(taken.plain[at..].chunks(2).map(hex::encode)));
            }
            let label =
                if self.edition == Edition::Draft { "Integrity Zero Padding" } else { "HMAC" };
            if is_checked {
                let verdict = if taken.intact { "verified" } else { "WRONG" };
                listing.add(label, verdict.to_owned(), taken.tag.as_ref().map_or(&[], |tag| tag));
            }
            listing
        });
        let is_ours = part.seen.vantage.side == Some(side);
        let dirty = self.dirty_mbz::<M>(&taken, seal, is_checked);
        let [mbz, integrity, checks_integrity, ignores_mbz, reads_stream] = match side {
            Side::Client => [
                &client::MBZ,
                &client::INTEGRITY,
                &server::CHECKS_INTEGRITY,
                &server::IGNORES_MBZ,
                &server::READS_STREAM,
            ],
            Side::Server => [
                &server::MBZ,
                &server::INTEGRITY,
                &client::CHECKS_INTEGRITY,
                &client::IGNORES_MBZ,
                &client::READS_STREAM,
            ],
        };
        if is_checked {
            let flaw = (!taken.intact).then(|| match (self.edition, &dirty) {
                (Edition::Draft, _) => format!("the Integrity Zero Padding of {name} is not zero"),
                (_, Some(_)) => format!("{name} decrypts to noise; the IV or the CBC chaining is likely wrong"),
                (_, None) => format!(
                    "{name} decrypts well but its HMAC is wrong; it must cover all plaintext since the last HMAC, \
                     and the first of the server's also covers the last block of Server-Start"
                ),
            });
            self.half(side).sheet.check_none(integrity, flaw, &part.frames);
        }
        if !taken.intact {
            self.excused = true;
            if is_ours {
                self.oblige_to_close(
                    side.other(),
                    checks_integrity,
                    format!("a {name} that fails its integrity check"),
                    part.seen,
                );
            }
            if is_ours || dirty.is_some() {
                (self.phase, self.half(side).lost) = (Phase::Spoilt, true);
                return None;
            }
        }
        if dirty.is_some() {
            self.stimulate(ignores_mbz);
        } else if is_ours && part.frames.len() > 1 {
            self.stimulate(reads_stream);
        }
        self.half(side).sheet.check_none(mbz, dirty, &part.frames);
        Some(part)
    }

    /// Where Reflect Octets has put two fields in a message's MBZ, and their names (RFC 6038 §4).
    fn reflect_octets<M: Message>(&self) -> Option<(usize, [&'static str; 2])> {
        match M::SPEC.name {
            _ if !Extension::ReflectOctets.is_in(self.features) => None,
            name if name == Request::SPEC.name => {
                Some((88, ["Octets to be reflected", "Length to reflect"]))
            }
            name if name == AcceptSession::SPEC.name => {
                Some((20, ["Reflected octets", "Server octets"]))
            }
            _ => None,
        }
    }

    fn dirty_mbz<M: Message>(&self, taken: &Taken, seal: Seal, is_checked: bool) -> Option<String> {
        let layout = self.edition.layout();
        if self.edition == Edition::Draft {
            // Elsewhere the draft calls these fields unused, and sets no rule.
            let body = &taken.plain
                [..taken.plain.len() - if let Seal::Tail(tail) = seal { tail } else { 0 }];
            let has_mbz = [ServerStart::SPEC.name, Request::SPEC.name].contains(&M::SPEC.name);
            return M::SPEC.dirty_mbz(layout, body).filter(|_| has_mbz);
        }
        let unused_hmac = taken.tag.filter(|tag| !is_checked && !is_zero(tag));
        let mut plain = taken.plain.clone();
        if let Some((at, _)) = self.reflect_octets::<M>() {
            plain[at..at + 4].fill(0);
        }
        M::SPEC.dirty_mbz(layout, &plain).or_else(|| {
            unused_hmac.map(|tag| {
                format!(
                    "the HMAC field of {} is {} in open mode, not zero",
                    M::SPEC.name,
                    hex::encode(tag)
                )
            })
        })
    }

    pub fn stimulate(&mut self, requirement: &'static Requirement) {
        if !self.stimuli.contains(&requirement) {
            self.stimuli.push(requirement);
        }
    }

    /// `side` now owes the answer `what`.
    pub fn expect(
        &mut self,
        side: Side,
        requirement: &'static Requirement,
        what: &str,
        since: Seen,
    ) {
        let owes = &mut self.half(side).owes;
        let is_joined = owes.back().is_some_and(|earlier| earlier.since.frame == since.frame);
        owes.push_back(Duty { requirement, what: what.to_owned(), since });
        if owes.len() > limits::SCRIPT_BACKLOG_EVENTS {
            self.stop_reading();
        }
        if is_joined && since.vantage.side == Some(Side::Client) {
            self.stimulate(&server::READS_STREAM);
        }
    }

    /// `side` has given the answer that it owed. Returns the frame that had asked for it.
    pub fn answered(&mut self, side: Side, seen: Seen) -> Option<Seen> {
        let Duty { requirement, since, .. } = self.half(side).owes.pop_front()?;
        self.half(side).sheet.met(requirement, &[since.frame, seen.frame]);
        if self.half(side).owes.is_empty() {
            // It has coped with whatever was unusual, which so cannot explain a later silence.
            self.stimuli.retain(|stimulus| stimulus.role != requirement.role);
        }
        if side == Side::Server
            && let Some(refusal) = self.refusal.take()
        {
            self.server.sheet.met(&server::STAYS_AFTER_REFUSAL, &[refusal.frame, seen.frame]);
        }
        Some(since)
    }

    /// `side` should now close, because of `what`. It need answer nothing more.
    pub fn oblige_to_close(
        &mut self,
        side: Side,
        requirement: &'static Requirement,
        what: String,
        since: Seen,
    ) {
        self.excused = true;
        self.half(side).must_close = Some(Duty { requirement, what, since });
    }

    /// Once messages are no longer read one by one, tells whether a side carries on regardless.
    fn notice_going_on(&mut self, from: Side, seen: Seen) {
        let goes_on = match (&self.phase, from) {
            (Phase::Refused, Side::Client) => self.client.inbound.backlog() > 0,
            (Phase::Refused, Side::Server) => self.server.inbound.peek().get(15) == Some(&0),
            (Phase::Spoilt, Side::Client) => self
                .next_octet(from)
                .is_some_and(|(octet, _)| octet != crate::wamp::wire::STOP_SESSIONS),
            (Phase::Spoilt, Side::Server) => {
                self.next_octet(from).is_some_and(|(octet, _)| octet == 0)
            }
            _ => false,
        };
        if goes_on {
            self.half(from).proceeded(
                seen.frame,
                if from == Side::Client { "sent a command" } else { "accepted it" },
            );
        }
    }

    fn closed(&mut self, by: Side, seen: Seen) {
        let is_first = self.half(by.other()).closed.is_none();
        self.half(by).closed = Some(seen);
        let refusal = self.refusal.filter(|refusal| seen.time - refusal.time < CLOSE_AFTER_REFUSAL);
        if let Some(refusal) = refusal.filter(|_| by == Side::Server && is_first && !self.excused) {
            let message = "it closed the connection after refusing a session";
            self.server.sheet.broken(
                &server::STAYS_AFTER_REFUSAL,
                &[refusal.frame, seen.frame],
                message,
            );
            self.excused = true;
        }
        self.judge_silence(seen.time, false);
    }

    /// Judges what is still owed, when the first side closes or the capture ends.
    fn judge_silence(&mut self, time: WallTime, is_final: bool) {
        let excused = std::mem::replace(&mut self.excused, true);
        for (side, role) in [(Side::Server, Role::Server), (Side::Client, Role::Client)] {
            let stimulus =
                self.stimuli.iter().copied().find(|requirement| requirement.role == role);
            let half = self.half(side);
            half.judge_closing(time, is_final);
            let Some(Duty { requirement, what, since }) =
                half.owes.pop_front().filter(|_| !excused)
            else {
                continue;
            };
            let (requirement, waited) = (stimulus.unwrap_or(requirement), time - since.time);
            let frames = [since.frame, half.closed.map_or(0, |seen| seen.frame)];
            let came = match half.inbound.backlog() {
                0 => "nothing".to_owned(),
                octets => format!("only {}", crate::text::count(octets, "octet")),
            };
            // A client is always free to leave.
            if half.closed.is_some() && side == Side::Server {
                half.sheet.broken(
                    requirement,
                    &frames,
                    format!("expected {what}; it sent {came} and closed the connection"),
                );
            } else if waited >= since.vantage.patience {
                let patience = since.vantage.patience;
                half.sheet.broken(
                    requirement,
                    &frames,
                    format!("expected {what}; {came} came in {patience}"),
                );
            } else if half.closed.is_none() {
                half.sheet.undecided(
                    requirement,
                    &frames,
                    format!("expected {what}, but it was waited for only {waited}"),
                );
            }
        }
    }

    /// How the packets of a session on this connection are protected in `mode`.
    pub fn protection(&self, mode: Mode, sid: Sid) -> Protection {
        Protection::for_session(self.edition, mode, self.keys.as_ref(), sid)
    }

    /// The usual ways to protect test packets wrongly, each with its description.
    pub fn mistaken_protections(&self, sid: Sid) -> Vec<(&'static str, Protection)> {
        let others = [
            (Mode::Authenticated, "it is protected as in authenticated mode"),
            (Mode::Encrypted, "it is protected as in encrypted mode"),
        ];
        let others = others
            .into_iter()
            .filter(|(mode, _)| *mode != self.mode)
            .map(|(mode, how)| (how, self.protection(mode, sid)));
        let control = Protection::new(self.edition, self.mode, self.keys.clone());
        let all = others.chain([(
            "it uses the control connection's keys, not the ones derived with the SID",
            control,
        )]);
        all.filter(|(_, protection)| protection.is_protected()).collect()
    }

    /// A session of this connection about which nothing more is known yet.
    pub fn blank_session(&self, frame: FrameNumber) -> Session {
        let Dialect { protocol, name: dialect, .. } = *self.dialect;
        Session {
            protocol,
            dialect,
            extensions: Extension::names(self.features),
            mode: self.mode.to_string(),
            frame,
            control: Some([self.client.address, self.server.address]),
            ..Session::default()
        }
    }

    pub fn glance(&self, ledger: &mut Ledger) {
        [&self.client, &self.server]
            .into_iter()
            .for_each(|half| ledger.show(self.dialect, &half.party, &half.sheet));
    }

    pub fn finish(self, findings: &mut Findings) {
        for half in [self.client, self.server] {
            findings.ledger.file(self.dialect, half.party, half.sheet);
        }
    }
}
