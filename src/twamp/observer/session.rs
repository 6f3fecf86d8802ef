//! One observed test session: its life, and the sender's half of it.

use super::extended::Extended;
use super::figures::Figures;
use super::figures::Tallies;
use super::journal::Journal;
use super::replies::{ReplyAudit, Sent};
use crate::conformance::Extension;
use crate::conformance::{Findings, Ledger, Mode, Packet, Seen, Side};
use crate::limits;
use crate::metrics::{Numbered, PacketRecord, Session};
use crate::time::{NtpTime, Span, WallTime};
use crate::twamp::DIALECT;
use crate::twamp::extensions::Shape;
use crate::twamp::requirements::extensions::reflector::INDIVIDUAL;
use crate::twamp::requirements::{reflector, sender, server};
use crate::twamp::wire::Reply;
use crate::wamp::observer::{Context, Followed, ProbeAudit, Route, Sight, Terms, Watch};
use crate::wamp::wire::Probe;

/// How long after its end a session's ports are still taken to be its own.
const AFTERLIFE: Span = Span::secs(60);
/// A capture may put two packets that are closer than this in the wrong order.
const CAPTURE_DISORDER: Span = Span::millis(1);
/// How early, by its own clock, a sender may begin. A Start Time over an hour ahead is no plan.
const EARLY: std::ops::Range<Span> = Span::secs(1)..Span::secs(3_600);

pub struct TestSession {
    pub terms: Terms,
    pub first_probe: Option<Seen>,
    pub started: Option<Seen>,
    /// When its control connection ended without stopping it.
    pub orphaned: Option<WallTime>,
    /// Its packets cannot be told from another session's.
    pub is_mingled: bool,
    /// Another session, whose request the capture may lack, has taken over its ports.
    pub is_replaced: bool,
    /// It is controlled individually, and no command has named it yet.
    pub awaits_own_start: bool,
    extended: Extended,
    stopped: Option<Seen>,
    last_packet: WallTime,
    mode: Mode,
    report: Session,
    sent: Numbered<Sent>,
    probes: ProbeAudit,
    replies: ReplyAudit,
    figures: Figures,
    journal: Journal,
}

impl TestSession {
    pub fn new(watch: &mut Watch, terms: Terms, server_octets: u16, time: WallTime) -> Self {
        let shape = Shape::new(watch.features, watch.mode.protects_test(), &terms.request);
        let (mut probes, mut replies) =
            (ProbeAudit::new(watch, Side::Client, &terms), ReplyAudit::new(watch, &terms));
        (probes.zeros, probes.packets.features, replies.packets.features) =
            (shape.sender_zeros(), watch.features, watch.features);
        probes.packets.chooses_format = true;
        Self {
            awaits_own_start: shape.has(Extension::IndividualControl),
            extended: Extended::new(shape, server_octets),
            first_probe: None,
            started: None,
            orphaned: None,
            is_mingled: false,
            stopped: None,
            is_replaced: false,
            last_packet: time,
            mode: watch.mode,
            report: terms.describe(watch),
            sent: Numbered::new(limits::PACKET_WINDOW),
            probes,
            replies,
            figures: Figures::new(terms.request.timeout.span()),
            journal: Journal::new(PacketRecord {
                protocol: DIALECT.protocol,
                session: terms.frames[0],
                sid: Some(terms.sid.to_string()),
                ..PacketRecord::default()
            }),
            terms,
        }
    }

    pub fn start(&mut self, ack: Seen) {
        self.started = Some(ack);
        if let Some(probe) =
            self.first_probe.filter(|probe| ack.time - probe.time > CAPTURE_DISORDER)
        {
            let message =
                format!("its first packet came {} before the Start-Ack", ack.time - probe.time);
            self.probes.packets.sheet.broken(
                &sender::STARTS_ON_TIME,
                &[probe.frame, ack.frame],
                message,
            );
        }
    }

    pub fn stop(&mut self, seen: Seen, is_valid: bool) {
        (self.stopped, self.report.valid) = (Some(seen), Some(is_valid));
        if !is_valid {
            self.report.notes.push(
                "Its Stop-Sessions reports failure or is invalid, so the results do not count."
                    .to_owned(),
            );
        }
    }

    pub fn resume(&mut self) {
        (self.stopped, self.report.valid) = (None, None);
        let why = "the server then refused to stop the session";
        self.replies.packets.sheet.cast_doubt(|rule| *rule == reflector::AFTER_TIMEOUT, why);
    }

    pub fn lose_control(&mut self) {
        self.orphaned.get_or_insert(self.last_packet);
    }

    pub fn is_running(&self) -> bool {
        self.started.is_some() && self.stopped.is_none() && self.orphaned.is_none()
    }

    /// Whether a probe on its ports cannot be one of its own.
    pub fn disowns(&self, packet: &Packet<'_>) -> bool {
        self.probes.is_of_another_stream(packet)
    }

    /// Whether a datagram is a reply that echoes one of its probes.
    pub fn is_echoed_by(&self, packet: &Packet<'_>) -> bool {
        let opened = self
            .probes
            .packets
            .protection
            .open::<Reply>(packet.payload)
            .filter(|opened| opened.intact);
        opened.map(|opened| opened.decode::<Reply>()).is_some_and(|reply| {
            self.sent
                .get(&reply.sender_sequence)
                .is_some_and(|sent| sent.stamp == reply.sender_timestamp)
        })
    }

    /// Tells by its content whether a datagram with a wrong port or address is a probe or a reply.
    pub fn recognise(&self, packet: &Packet<'_>, route: Route) -> Option<Route> {
        match route {
            _ if self.is_echoed_by(packet) => {
                Some(route).filter(|&route| route == Route::Foreign).or(Some(Route::Backward))
            }
            Route::Foreign => None,
            _ => self
                .probes
                .is_plausible(packet, &self.terms, self.is_running())
                .then_some(Route::Forward),
        }
    }

    /// Takes a reply that comes from an address other than the reflector's.
    pub fn foreign_reply(&mut self, packet: &Packet<'_>, findings: &mut Findings) {
        // Another program's capture may hold each reply twice, from before and after a NAT.
        if self.replies.judge_foreign_source(packet, &self.terms) {
            self.reply(packet, findings);
        }
    }

    pub fn probe(&mut self, packet: &Packet<'_>, findings: &mut Findings) {
        let (seen, is_first) = (packet.seen, self.first_probe.is_none());
        self.first_probe.get_or_insert(seen);
        self.last_packet = seen.time;
        let is_addressed_well = self.probes.judge_ports(packet, &self.terms);
        let (sight, is_new) = self.probes.add(packet, &self.terms, findings);
        let sheet = &mut self.probes.packets.sheet;
        let opened = match sight {
            Sight::Misprotected(how) => return sheet.broken(&sender::MIXED, &[seen.frame], how),
            Sight::TooShort | Sight::Cut => return,
            Sight::Opened(opened) => opened,
        };
        let probe: Probe = opened.decode();
        if !opened.intact {
            return self.replies.note_forgery(probe.timestamp, &seen);
        }
        if self.mode == Mode::Mixed {
            sheet.met(&sender::MIXED, &[seen.frame]);
        }
        if is_first && let Some(ack) = self.started {
            let early = self.terms.request.start_time - probe.timestamp;
            let is_early = self.terms.request.start_time != NtpTime::ZERO && EARLY.contains(&early);
            let message = format_args!(
                "its first packet is stamped {early} before the Start Time of its own request"
            );
            sheet.check(
                &sender::STARTS_ON_TIME,
                !is_early,
                &[self.terms.frames[0], ack.frame, seen.frame],
                message,
            );
        }
        if is_new {
            self.extended.probe(packet, probe.sequence, opened.padding, sheet);
            let after_stop = self.stopped.map(|stop| seen.time - stop.time);
            let is_due = is_addressed_well && self.is_running();
            // The extensions that move the padding have rules of their own for it.
            let is_plain = self.extended.shape.sender_zeros()
                + self.extended.shape.monitor_octets()
                + self.extended.shape.reflected
                == 0;
            let has_agreed_size = is_plain
                && self.terms.padding()
                    == Some(packet.len - self.probes.packets.protection.min_len::<Probe>());
            let sent = Sent::new(
                packet,
                &probe,
                if is_plain { opened.padding } else { &[] },
                after_stop,
                is_due,
                has_agreed_size,
            );
            self.replies.note_probe(&sent, &self.terms, self.stopped);
            self.journal.probe(&sent, findings);
            self.sent.insert(probe.sequence, sent);
        }
    }

    pub fn reply(&mut self, packet: &Packet<'_>, findings: &mut Findings) {
        self.last_packet = packet.seen.time;
        if let Some((reply, has_ttl)) = self.replies.open(packet, self.mode, findings) {
            let sent = self.replies.judge(
                packet,
                &reply,
                has_ttl,
                &mut self.sent,
                &self.probes,
                &self.terms,
            );
            if let Some(sent) = sent {
                let sheet = &mut self.replies.packets.sheet;
                self.extended.reply(packet, &reply.message, sent.sequence, reply.padding, sheet);
                if self.awaits_own_start {
                    sheet.broken(
                        &INDIVIDUAL,
                        &[sent.frame, packet.seen.frame],
                        "it reflects in a session that no command has started",
                    );
                }
            }
            let plain = self.replies.in_ntp(&reply.message, packet);
            self.figures.add(&packet.seen, &plain, has_ttl, sent.as_ref());
            sent.iter()
                .for_each(|sent| self.journal.reply(&packet.seen, &plain, has_ttl, sent, findings));
        }
    }
}

impl Followed for TestSession {
    fn terms(&self) -> &Terms {
        &self.terms
    }

    fn is_long_over(&self, now: WallTime) -> bool {
        let end = self.stopped.map(|seen| seen.time).or(self.orphaned);
        end.is_some_and(|end| {
            now - end.max(self.last_packet)
                > self.terms.request.timeout.span().min(AFTERLIFE * 15) + AFTERLIFE
        })
    }

    fn train_octets(&self, packet: &Packet<'_>) -> Option<usize> {
        let (replies, padding) = (&self.replies.packets, self.terms.padding()?);
        let [probe, reply] =
            [replies.protection.min_len::<Probe>(), replies.protection.min_len::<Reply>()];
        let mut lengths = [
            reply.max(probe + padding),
            reply.max(probe + padding + self.probes.zeros),
            reply + padding,
        ]
        .into_iter();
        self.probes
            .train_octets(packet, &self.terms)
            .or_else(|| lengths.find(|&len| replies.is_train_of::<Reply>(packet, len)))
    }

    fn glance(&self, ledger: &mut Ledger) {
        if !self.is_mingled {
            ledger.show(&DIALECT, &self.probes.party, &self.probes.packets.sheet);
            ledger.show(&DIALECT, &self.replies.party, &self.replies.packets.sheet);
        }
    }

    fn finish(mut self: Box<Self>, cx: &mut Context<'_>) {
        self.journal.give_up(0, cx.findings);
        if self.is_mingled {
            self.report.notes.push("Another running session has the same ports and DSCP, so neither was measured or judged.".to_owned());
            return cx.findings.session(self.report);
        }
        self.probes.judge_numbering(Some(0), cx.memory);
        let vouches = [&self.replies.packets, &self.probes.packets]
            .map(|other| other.clock.agrees_with_capture());
        let clocks_are_sound = [
            self.probes.packets.finish(vouches[0]),
            self.replies.finish(vouches[1], &self.probes, cx.memory),
        ];
        let zero_addresses =
            self.terms.request.addresses().is_some_and(|(sender, receiver)| {
                sender.is_unspecified() || receiver.is_unspecified()
            });
        if let Some(frame) = self
            .replies
            .first_frame
            .filter(|_| zero_addresses && self.replies.foreign_source.is_none())
        {
            self.replies.packets.sheet.met(&server::ZERO_ADDRESSES, &[self.terms.frames[0], frame]);
        }
        // A session that was never started is no test session, unless packets were sent in it.
        if self.started.is_some() || self.first_probe.is_some() {
            let (probes, replies) = (&self.probes, &self.replies);
            let tallies = Tallies {
                first_time: probes.first_time,
                unreadable: probes.packets.unreadable() + replies.packets.unreadable(),
                is_followed: probes.is_numbered_well()
                    && probes.packets.cut + replies.packets.cut == 0,
                sent_at_least: probes.sent_at_least(),
                arrivals: &probes.arrivals,
                is_first_hop: probes.is_first_hop,
                has_own_numbers: replies.is_numbered_well(),
            };
            self.figures.fill(&mut self.report, &tallies, clocks_are_sound);
            cx.findings.session(self.report);
        }
        cx.findings.ledger.file(&DIALECT, self.probes.party, self.probes.packets.sheet);
        cx.findings.ledger.file(&DIALECT, self.replies.party, self.replies.packets.sheet);
    }
}
