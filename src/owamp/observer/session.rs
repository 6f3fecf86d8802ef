//! One observed test session: what was agreed, how it ended, and what was fetched of it.

use super::effort::Effort;
use super::figures;
use super::stream::Stream;
use crate::conformance::{Dialect, Findings, Packet, Seen, Side};
use crate::endpoint::FrameNumber;
use crate::metrics::Session;
use crate::owamp::commands::{Description, Fetched};
use crate::owamp::schedule::Timetable;
use crate::owamp::wire::Slot;
use crate::time::{NtpTime, Span, WallTime};
use crate::wamp::observer::{Context, Followed, ProbeAudit, Route, Terms, Watch};

/// How long after its end a session may still be fetched, or get packets.
const AFTERLIFE: Span = Span::secs(3_600);

/// A Stop-Sessions, as it bears on one session.
#[derive(Clone)]
pub struct Stopped {
    pub seen: Seen,
    /// The other side had not stopped yet.
    pub is_first: bool,
    /// It accounts for exactly its side's sessions.
    pub is_valid: bool,
    /// Its Accept is not zero.
    pub is_failure: bool,
    pub description: Option<Description>,
}

impl Stopped {
    pub fn is_normal(&self) -> bool {
        self.is_valid && !self.is_failure
    }
}

pub struct TestSession {
    pub terms: Terms,
    pub slots: Vec<Slot>,
    timetable: Option<Timetable>,
    pub effort: Effort,
    /// The highest packet whose time has been paid for.
    reached: u32,
    /// Some time was not worked out, for want of effort.
    is_beyond_effort: bool,
    pub stream: Stream,
    /// The earliest moment at which the sender could have begun.
    pub started: Option<Seen>,
    /// The Start-Ack on the sender's connection.
    pub acknowledged: Option<Seen>,
    /// From the sender's side, and what the receiving side was told; they differ between two servers.
    pub sender_stop: Option<Stopped>,
    pub told_receiver: Option<Stopped>,
    /// From the receiving side.
    pub receiver_stop: Option<Stopped>,
    /// The receiver's control connection closed before it was told of the end.
    pub broken: Option<Seen>,
    /// The capture no longer shows what happens on a control connection.
    pub is_blind: bool,
    /// Its packets cannot be told from another session's.
    pub is_mingled: bool,
    /// The packets or the request contradict the sender's Stop-Sessions.
    pub is_misdescribed: bool,
    /// The results that its figures come from, and whether they are of the complete session.
    pub fetched: Option<(Fetched, bool)>,
    /// The capture was made at the receiver's host.
    pub is_at_receiver: bool,
    pub is_between_servers: bool,
    /// The receiver is a server, so its records can be fetched.
    pub is_fetchable: bool,
    pub report: Session,
    dialect: &'static Dialect,
    latest: WallTime,
}

impl TestSession {
    pub fn new(
        watch: &mut Watch,
        sender: Side,
        terms: Terms,
        slots: Vec<Slot>,
        accept: Seen,
    ) -> Self {
        let is_at_server = accept
            .vantage
            .side
            .map_or(accept.is_first_hop(Side::Server), |side| side == Side::Server);
        let is_at_client = accept
            .vantage
            .side
            .map_or(watch.syn().is_some_and(|syn| syn.is_first_hop(Side::Client)), |side| {
                side == Side::Client
            });
        Self {
            timetable: Timetable::new(terms.sid, &slots),
            effort: Effort::default(),
            reached: 0,
            is_beyond_effort: false,
            stream: Stream::new(ProbeAudit::new(watch, sender, &terms)),
            started: None,
            acknowledged: None,
            sender_stop: None,
            told_receiver: None,
            receiver_stop: None,
            broken: None,
            is_blind: false,
            is_mingled: false,
            is_misdescribed: false,
            fetched: None,
            is_at_receiver: if sender == Side::Client { is_at_server } else { is_at_client },
            is_between_servers: false,
            is_fetchable: sender == Side::Client,
            report: Session {
                direction: Some(if sender == Side::Client { "up" } else { "down" }),
                ..terms.describe(watch)
            },
            dialect: watch.dialect,
            latest: accept.time,
            terms,
            slots,
        }
    }

    pub fn is_other_half_of(&self, sending: &Self) -> bool {
        self.is_fetchable
            && !sending.is_fetchable
            && !self.is_between_servers
            && self.started.is_none()
            && self.terms.receiver == sending.terms.receiver
    }

    /// Takes the sender's half from the request to the second server.
    pub fn join(&mut self, sending: Self) {
        (self.stream, self.is_between_servers, self.terms.sender) =
            (sending.stream, true, sending.terms.sender);
        self.is_at_receiver &= sending.is_at_receiver;
        (self.report.direction, self.report.sender) = (Some("between"), Some(self.terms.sender));
    }

    pub fn timeout(&self) -> Span {
        self.terms.request.timeout.span()
    }

    /// When a packet is due, if the schedule can tell.
    pub fn due(&mut self, sequence: u32) -> Option<NtpTime> {
        let timetable =
            self.timetable.as_mut().filter(|_| sequence < self.terms.request.packets)?;
        if !timetable.reaches(sequence) {
            return None;
        } else if !self.effort.spend(sequence.saturating_sub(self.reached) as usize) {
            self.is_beyond_effort = true;
            return None;
        }
        self.reached = self.reached.max(sequence);
        Some(self.terms.request.start_time + timetable.time_of(sequence)?)
    }

    pub fn is_sent_by_server(&self) -> bool {
        self.stream.audit.party.side == Side::Server
    }

    pub fn first_frame(&self) -> Option<FrameNumber> {
        self.stream.packets.first().map(|packet| packet.seen.frame)
    }

    /// `sender` is the side that describes the session on the connection that was started.
    pub fn start(&mut self, sender: Side, asked: Seen, ack: Seen) {
        if self.acknowledged.is_none() || sender == Side::Server {
            self.started = Some(if sender == Side::Server { asked } else { ack });
            self.acknowledged = Some(ack);
        }
    }

    /// `describes` says that the Stop-Sessions is the one that has to describe this session on its
    /// connection. Between two servers, the client repeats the sender's to the receiver.
    pub fn stop(&mut self, stopped: Stopped, describes: bool, side: Side) {
        self.latest = stopped.seen.time;
        match (describes, self.is_between_servers, side) {
            (true, false, _) => {
                (self.sender_stop, self.told_receiver) = (Some(stopped.clone()), Some(stopped))
            }
            (true, true, Side::Server) => self.sender_stop = Some(stopped),
            (true, true, Side::Client) => self.told_receiver = Some(stopped),
            (false, true, Side::Client) => {}
            (false, ..) => self.receiver_stop = Some(stopped),
        }
    }

    /// `sender` is the side that describes the session on the connection that closed.
    pub fn note_close(&mut self, seen: Seen, sender: Side) {
        if self.told_receiver.is_none() && !(self.is_between_servers && sender == Side::Server) {
            self.broken.get_or_insert(seen);
        }
    }

    pub fn lose_control(&mut self) {
        self.is_blind |= self.told_receiver.is_none();
    }

    pub fn is_running(&self) -> bool {
        self.started.is_some()
            && self.sender_stop.is_none()
            && self.broken.is_none()
            && !self.is_blind
    }

    /// Whether a datagram is this session's, and how surely: the lowest claim wins.
    pub fn claim(&self, packet: &Packet<'_>, route: Route) -> Option<u8> {
        let audit = &self.stream.audit;
        let is_unported =
            self.terms.sender.port() == 0 && packet.destination == self.terms.receiver;
        match route {
            Route::Backward | Route::Foreign => None,
            _ if route == Route::Forward || is_unported => {
                match (self.is_running(), self.started) {
                    (true, _) => Some(0),
                    (false, None) if self.broken.is_none() => Some(2),
                    (false, _) => (!audit.is_of_another_stream(packet)).then_some(3),
                }
            }
            _ => audit.is_plausible(packet, &self.terms, self.is_running()).then_some(1),
        }
    }

    pub fn packet(&mut self, packet: &Packet<'_>, is_full: bool, findings: &mut Findings) {
        self.latest = packet.seen.time;
        self.effort.earn(1);
        self.stream.add(packet, &self.terms, is_full, findings);
    }
}

impl Followed for TestSession {
    fn terms(&self) -> &Terms {
        &self.terms
    }

    fn is_long_over(&self, now: WallTime) -> bool {
        !self.is_running() && now - self.latest > AFTERLIFE
    }

    fn train_octets(&self, packet: &Packet<'_>) -> Option<usize> {
        self.stream.audit.train_octets(packet, &self.terms)
    }

    fn glance(&self, ledger: &mut crate::conformance::Ledger) {
        let (audit, dialect) =
            (&self.stream.audit, crate::owamp::PROTOCOL.dialect(Some(self.report.dialect)));
        dialect
            .into_iter()
            .filter(|_| !self.is_mingled)
            .for_each(|dialect| ledger.show(dialect, &audit.party, &audit.packets.sheet));
    }

    fn footprint(&self) -> usize {
        self.slots.len()
            + self.stream.packets.len()
            + self.fetched.as_ref().map_or(0, |(fetched, _)| fetched.records.len())
    }

    fn finish(mut self: Box<Self>, cx: &mut Context<'_>) {
        if self.is_mingled {
            self.report.notes.push("Another running session has the same ports, so its packets were neither measured nor judged.".to_owned());
            (self.stream.packets, self.is_at_receiver) = (Vec::new(), false);
        } else {
            self.judge_sender(cx.memory);
        }
        if self
            .sender_stop
            .as_ref()
            .is_some_and(|stop| stop.is_normal() && stop.description.is_none())
        {
            self.stream.audit.packets.sheet.cast_doubt(
                |_| true,
                "its Stop-Sessions is that of draft-05, which this release does not judge",
            );
        }
        let is_foreign = self.started.is_none_or(|seen| seen.vantage.side.is_none());
        if self.sender_stop.is_none()
            && is_foreign
            && self.report.dialect == crate::owamp::DRAFT.name
        {
            let why =
                "only its Stop-Sessions, which the capture lacks, tells draft-06 from draft-05";
            self.stream.audit.packets.sheet.cast_doubt(|_| true, why);
        }
        if self.started.is_some() || !self.stream.packets.is_empty() {
            figures::report(&mut self, cx.findings);
        }
        if self.is_beyond_effort {
            cx.findings.notice(format!("frame {}: the schedules are too long for so few packets, so not all of this session's was worked out, and its losses may be undercounted", self.terms.frames[0]));
        }
        if !self.is_mingled {
            cx.findings.ledger.file(
                self.dialect,
                self.stream.audit.party,
                self.stream.audit.packets.sheet,
            );
        }
    }
}
