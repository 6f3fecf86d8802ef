//! Judges the commands of one TWAMP-Control connection, and their answers.

use super::individual::Unacknowledged;
use super::session::TestSession;
use super::sessions::Sessions;
use crate::conformance::Extension;
use crate::conformance::{Findings, Opening, Requirement, Seen, Side, StreamEvent};
use crate::time::{Span, WallTime};
use crate::twamp::DIALECT;
use crate::twamp::extensions::{self, START_N, STOP_N, Shape};
use crate::twamp::requirements::extensions as extended;
use crate::twamp::requirements::{client, server};
use crate::twamp::wire::{EXTENSION_BITS, FORBIDDEN_COMMAND, REQUEST_TW_SESSION};
use crate::wamp::observer::{Context, Part, Terms, Watch};
use crate::wamp::requirements as shared;
use crate::wamp::wire::{
    Accept, AcceptSession, Request, START_SESSIONS, STOP_SESSIONS, Sid, StartAck, StopSessions,
    or_control,
};
use crate::wire::Dscp;
use std::collections::VecDeque;
use std::net::SocketAddr;

/// After this long, a short REFWAIT may have ended the sessions without a Stop-Sessions.
const SURELY_RUNNING: Span = Span::secs(30);

/// A command that awaits its answer.
enum Asked {
    Session(Request),
    /// One that has to be refused with Accept 3, under this requirement, for this reason.
    Improper(&'static Requirement, String),
    Start,
}

pub struct Control {
    pub(super) watch: Watch,
    asked: VecDeque<Asked>,
    pub(super) accepted: Vec<u64>,
    pub(super) running: Vec<u64>,
    /// Named by a Stop-N-Sessions that is not yet acknowledged.
    pub(super) stopping: Vec<u64>,
    started: Option<Seen>,
    /// Sessions whose start was refused.
    unstarted: Vec<u64>,
    /// With Individual Session Control: the SIDs that were given, and those that each command still awaits an answer for.
    pub(super) sids: std::collections::BTreeSet<Sid>,
    pub(super) batches: Vec<Unacknowledged>,
}

impl Control {
    pub fn new(opening: &Opening) -> Self {
        let watch = Watch::new(opening, &DIALECT, EXTENSION_BITS);
        Self {
            watch,
            asked: VecDeque::new(),
            accepted: Vec::new(),
            running: Vec::new(),
            stopping: Vec::new(),
            started: None,
            unstarted: Vec::new(),
            sids: Default::default(),
            batches: Vec::new(),
        }
    }

    pub fn event(&mut self, event: &StreamEvent, sessions: &mut Sessions, cx: &mut Context<'_>) {
        if let StreamEvent::Data { from: Side::Server, seen, .. } = event {
            self.judge_dscp(seen);
        }
        if let Some(frame) = self
            .unstarted
            .iter()
            .find_map(|&id| sessions.roster.get(id)?.first_probe)
            .map(|seen| seen.frame)
        {
            self.watch.client.proceeded(frame, "sent test packets");
        }
        if self.watch.event(event, cx) {
            while self.command(sessions, cx).is_some() {}
            while self.answer(sessions, cx).is_some() {}
        }
        // What becomes of its sessions is no longer known.
        if self.watch.client.lost || self.watch.server.lost {
            for id in self.accepted.drain(..).chain(self.running.drain(..)) {
                sessions.roster.update(id, TestSession::lose_control);
            }
        }
    }

    pub fn finish(self, time: WallTime, sessions: &mut Sessions, findings: &mut Findings) {
        for id in [self.accepted, self.running, self.unstarted].concat() {
            sessions.roster.update(id, |session| session.orphaned = Some(time));
        }
        self.watch.finish(findings);
    }

    fn judge_dscp(&mut self, seen: &Seen) {
        let Some(syn) = self.watch.syn() else { return };
        let (asked, used, sheet) =
            (Dscp::from_tos(syn.tos), Dscp::from_tos(seen.tos), &mut self.watch.server.sheet);
        let (frames, message) = (
            [syn.frame, seen.frame],
            format_args!("the client's SYN has DSCP {asked}, and the server's packets {used}"),
        );
        if !seen.vantage.stream_headers {
            sheet.skipped(&server::CONTROL_DSCP, "a socket does not show the DSCP of TCP packets; dissect a packet capture of this run");
        } else if asked != used && seen.is_first_hop(Side::Server) {
            sheet.broken(&server::CONTROL_DSCP, &frames, message);
        } else if asked != used {
            sheet.doubted(&server::CONTROL_DSCP, &frames, format_args!("{message}; the path may have remarked either, which a capture at the server would show"));
        } else if asked != Dscp::DEFAULT {
            sheet.met(&server::CONTROL_DSCP, &frames);
        }
    }

    fn command(&mut self, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        let (number, seen) = self.watch.next_octet(Side::Client)?;
        let is_individual = Extension::IndividualControl.is_in(self.watch.features);
        let since = match number {
            START_N | STOP_N if is_individual => return self.batch(sessions, cx),
            START_SESSIONS | STOP_SESSIONS if is_individual => {
                self.old_command(number, seen);
                return None;
            }
            STOP_SESSIONS => return self.stop(sessions, cx),
            REQUEST_TW_SESSION => {
                let request = self.watch.read::<Request>(Side::Client, cx)?;
                self.request(&request);
                request.seen
            }
            START_SESSIONS => {
                let has_sessions = !self.accepted.is_empty() || !self.asked.is_empty();
                let since = self.watch.read_start(has_sessions, cx)?;
                self.asked.push_back(Asked::Start);
                since
            }
            _ => {
                // What decrypts to noise may be dropped for its HMAC, whatever its first octet.
                let is_forbidden = number == FORBIDDEN_COMMAND && !self.watch.is_noise_next();
                if self.watch.abandon_command(number, seen) && is_forbidden {
                    self.expect_refusal(
                        &server::REJECTS_COMMAND,
                        format!("Command Number {number}"),
                        seen,
                    );
                } else {
                    self.watch.stop_reading();
                }
                return None;
            }
        };
        let running = self.started.filter(|started| {
            !self.running.is_empty() && since.time - started.time < SURELY_RUNNING
        });
        self.watch.judge_command(number, since, running);
        Some(())
    }

    fn expect_refusal(&mut self, requirement: &'static Requirement, reason: String, since: Seen) {
        self.watch.expect(
            Side::Server,
            requirement,
            &format!("Accept-Session with Accept 3 for {reason}"),
            since,
        );
        self.asked.push_back(Asked::Improper(requirement, reason));
    }

    fn request(&mut self, part: &Part<Request>) {
        self.watch.judge_request(part);
        let (Request { conf_sender, conf_receiver, slots, packets, sid, .. }, sheet) =
            (part.message.clone(), &mut self.watch.client.sheet);
        let message =
            format_args!("Number of Schedule Slots is {slots}, and Number of Packets is {packets}");
        sheet.check(&client::NO_SCHEDULE, slots == 0 && packets == 0, &part.frames, message);
        sheet.check(
            &client::SID_ZERO,
            sid == Sid::ZERO,
            &part.frames,
            format_args!("the request has the SID {sid}"),
        );
        if Extension::ReflectOctets.is_in(self.watch.features) {
            let (padding, [_, length]) = (part.message.padding, extensions::asked(&part.message));
            let message = format_args!(
                "Padding Length is {padding}, and {length} octets are to be reflected"
            );
            sheet.check(
                &extended::client::REFLECT_LENGTH,
                padding > length.into() || length == 0,
                &part.frames,
                message,
            );
            let shape =
                Shape::new(self.watch.features, self.watch.mode.protects_test(), &part.message);
            let least = shape.growth() + shape.monitor_octets().min(1);
            let message = format_args!("Padding Length is {padding}, and truncation takes {least}");
            sheet.check(
                &extended::client::TRUNCATION_ROOM,
                padding as usize >= least,
                &part.frames,
                message,
            );
        }
        let conf = format!("Conf-Sender {conf_sender} and Conf-Receiver {conf_receiver}");
        if sheet.check(
            &client::CONF_ZERO,
            conf_sender == 0 && conf_receiver == 0,
            &part.frames,
            format_args!("the request has {conf}"),
        ) {
            self.watch.expect(
                Side::Server,
                &shared::server::ANSWERS_REQUEST,
                "an Accept-Session",
                part.seen,
            );
            self.asked.push_back(Asked::Session(part.message.clone()));
            // A server that counts on the announced slots has no whole request to answer.
            if slots != 0 {
                self.watch.excuse();
            }
        } else {
            self.expect_refusal(&server::REJECTS_CONF, conf, part.seen);
        }
    }

    fn stop(&mut self, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        let after_header = Sid(*self.watch.client.inbound.peek().get(16..)?.first_chunk()?);
        let seen = self.watch.client.next_seen()?;
        let is_record = after_header != Sid::ZERO
            && self.running.iter().any(|&id| {
                sessions.roster.get(id).is_some_and(|each| each.terms.sid == after_header)
            });
        let message = "a session description follows the header of Stop-Sessions, as in OWAMP";
        if !self.watch.client.sheet.check(&client::STOP_BARE, !is_record, &[seen.frame], message) {
            self.watch.stop_reading();
            return None;
        }
        let Part { message: stop, seen, frames } =
            self.watch.read::<StopSessions>(Side::Client, cx)?;
        self.watch.judge_accept(Side::Client, stop.accept, "Stop-Sessions", &frames);
        let (running, counted) = (std::mem::take(&mut self.running), stop.sessions as usize);
        // §3.8 counts the sessions started in one sentence, and those accepted in the next.
        let is_exact = [0, self.accepted.len() + self.unstarted.len()]
            .map(|more| running.len() + more)
            .contains(&counted);
        // With nothing to stop, a server may call the command unexpected and say so (§3.5).
        if running.is_empty() && self.asked.is_empty() {
            self.watch.excuse();
        }
        // With answers still outstanding, the number that it should count is not known.
        if self.asked.is_empty() && !self.watch.server.lost {
            let hint = if stop.sessions.swap_bytes() as usize == running.len() {
                "; it looks like host byte order"
            } else {
                ""
            };
            let flaw = format!(
                "Stop-Sessions counts {counted} while {} running{hint}",
                crate::text::count(running.len(), "session")
                    + if running.len() == 1 { " is" } else { " are" }
            );
            self.watch.judge_stop((!is_exact).then_some(flaw), seen);
        }
        for id in running {
            sessions
                .roster
                .update(id, |session| session.stop(seen, is_exact && stop.accept.is_ok()));
        }
        Some(())
    }

    fn answer(&mut self, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        let (octet, seen) = self.watch.next_octet(Side::Server)?;
        match self.asked.front() {
            _ if self.is_batch_ack(octet) => return self.batch_ack(sessions, cx),
            Some(Asked::Start) => {
                let ack = self.watch.read::<StartAck>(Side::Server, cx)?;
                let mut accepted = std::mem::take(&mut self.accepted);
                if self.watch.judge_start_ack(&ack) {
                    accepted.iter().for_each(|&id| {
                        sessions.roster.update(id, |session| session.start(ack.seen))
                    });
                    self.running.append(&mut accepted);
                    self.started = Some(ack.seen);
                }
                self.unstarted.append(&mut accepted);
            }
            Some(_) => {
                let answer = self.watch.read::<AcceptSession>(Side::Server, cx)?;
                self.accept_session(&answer, sessions, cx);
            }
            None => {
                if !self.watch.is_excused() && self.watch.client.inbound.backlog() == 0 {
                    let what = if octet == STOP_SESSIONS { "a Stop-Sessions" } else { "a message" };
                    self.watch.server.sheet.broken(
                        &server::ONLY_ANSWERS,
                        &[seen.frame],
                        format!("it sent {what} that no command asked for"),
                    );
                }
                self.watch.excuse();
                self.watch.server.lost = true;
                return None;
            }
        }
        self.watch.server.sheet.met(&server::ONLY_ANSWERS, &[seen.frame]);
        self.asked.pop_front().map(drop)
    }

    fn accept_session(
        &mut self,
        part: &Part<AcceptSession>,
        sessions: &mut Sessions,
        cx: &mut Context<'_>,
    ) {
        let AcceptSession { accept, port, sid, .. } = part.message;
        self.overtake_batches();
        let frames = [self.watch.judge_accept_session(part, true, true, cx), part.seen.frame];
        if !accept.is_ok() {
            let message = format_args!("a refusal with Accept {accept} names Port {port}");
            self.watch.server.sheet.check(&server::REFUSAL_PORT, port == 0, &frames, message);
        }
        match self.asked.front() {
            Some(Asked::Improper(requirement, reason)) => {
                let message =
                    format_args!("expected Accept 3 for {reason}; it answered Accept {accept}");
                self.watch.server.sheet.check(
                    requirement,
                    accept == Accept::NOT_SUPPORTED,
                    &frames,
                    message,
                );
                // What such a session would be is not defined, and neither is the rest of an unknown command.
                if accept.is_ok() || self.watch.client.lost {
                    self.watch.stop_reading();
                }
            }
            Some(Asked::Session(request)) if accept.is_ok() => {
                let control = (self.watch.client.address.ip(), self.watch.server.address.ip());
                let (sender, receiver) =
                    or_control(request.addresses().unwrap_or(control), control);
                let port = if port == 0 { request.receiver_port } else { port };
                let (sender, receiver) =
                    (SocketAddr::new(sender, request.sender_port), SocketAddr::new(receiver, port));
                let mut server_octets = 0;
                if Extension::ReflectOctets.is_in(self.watch.features) {
                    let ([wanted, _], [reflected, own]) =
                        (extensions::asked(request), extensions::granted(&part.message));
                    let message =
                        format_args!("it reflects {reflected:#06x}, and was sent {wanted:#06x}");
                    self.watch.server.sheet.check(
                        &extended::server::REFLECTS_OCTETS,
                        reflected == wanted,
                        &frames,
                        message,
                    );
                    server_octets = own;
                }
                if Extension::IndividualControl.is_in(self.watch.features)
                    && self.sids.len() < crate::limits::TRACKED_SESSIONS
                {
                    self.sids.insert(sid);
                }
                let terms = Terms { request: request.clone(), sid, sender, receiver, frames };
                self.accepted.push(sessions.roster.add(
                    TestSession::new(&mut self.watch, terms, server_octets, part.seen.time),
                    control,
                    part.seen.time,
                    cx,
                ));
            }
            _ => {}
        }
    }
}
