//! Judges the commands of one OWAMP-Control connection, and their answers.

use super::fetch;
use super::session::{Stopped, TestSession};
use super::sessions::Sessions;
use super::tapped::{Tapped, Trail};
use crate::conformance::{Findings, Opening, Seen, Side, StreamEvent};
use crate::owamp::commands::{FetchReader, RequestReader, SessionRequest, Stop, StopReader};
use crate::owamp::dialect_of;
use crate::owamp::requirements::{client, server};
use crate::owamp::wire::{EXTENSION_BITS, FETCH_SESSION, FetchSession, REQUEST_SESSION, Slot};
use crate::text;
use crate::time::{NtpTime, Span};
use crate::wamp::Edition;
use crate::wamp::observer::{Context, Part, Terms, Watch};
use crate::wamp::requirements as shared;
use crate::wamp::wire::{AcceptSession, START_SESSIONS, STOP_SESSIONS, Sid, StartAck, or_control};
use std::collections::VecDeque;
use std::net::SocketAddr;

/// A command that awaits its answer.
enum Asked {
    Session(SessionRequest),
    Start,
    Stop,
    Fetch(Part<FetchSession>),
}

/// A session of this connection.
#[derive(Clone, Copy)]
struct Member {
    id: u64,
    sid: Sid,
    /// The side whose Stop-Sessions has to describe it.
    sender: Side,
}

/// How far one side is in reading a long message.
#[derive(Default)]
struct Reading {
    trail: Trail,
    stop: StopReader,
    /// Its Stop-Sessions for the running sessions.
    stopped: Option<Seen>,
}

pub struct Control {
    pub(super) watch: Watch,
    asked: VecDeque<Asked>,
    accepted: Vec<Member>,
    running: Vec<Member>,
    /// The Start-Ack, until both sides have stopped.
    started: Option<Seen>,
    start_asked: Option<Seen>,
    client: Reading,
    server: Reading,
    request: RequestReader,
    fetch: FetchReader,
}

impl Control {
    pub fn new(opening: &Opening, edition: Edition) -> Self {
        Self {
            watch: Watch::new(opening, dialect_of(edition), EXTENSION_BITS),
            asked: VecDeque::new(),
            accepted: Vec::new(),
            running: Vec::new(),
            started: None,
            start_asked: None,
            client: Reading::default(),
            server: Reading::default(),
            request: RequestReader::default(),
            fetch: FetchReader::default(),
        }
    }

    pub fn event(&mut self, event: &StreamEvent, sessions: &mut Sessions, cx: &mut Context<'_>) {
        if let Some(probe) = self
            .accepted
            .iter()
            .filter(|each| each.sender == Side::Client)
            .find_map(|each| sessions.roster.get(each.id)?.first_frame())
        {
            self.watch.client.proceeded(probe, "sent test packets");
        }
        if self.watch.event(event, cx) {
            while self.command(sessions, cx).is_some() {}
            while self.answer(sessions, cx).is_some() {}
        }
        let (is_readable, members) = (
            !self.watch.client.lost && !self.watch.server.lost,
            self.running.iter().chain(&self.accepted),
        );
        match *event {
            _ if !is_readable => {
                members.for_each(|each| sessions.roster.update(each.id, TestSession::lose_control))
            }
            StreamEvent::Closed { seen, .. } => members.for_each(|each| {
                sessions.roster.update(each.id, |session| session.note_close(seen, each.sender))
            }),
            _ => {}
        }
    }

    pub fn finish(self, findings: &mut Findings) {
        self.watch.finish(findings);
    }

    fn command(&mut self, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        let (number, since) = match (self.request.head.is_some(), self.client.stop.has_begun()) {
            (true, _) => (REQUEST_SESSION, self.client.trail.latest()?),
            (_, true) => (STOP_SESSIONS, self.client.trail.latest()?),
            _ => self.watch.next_octet(Side::Client)?,
        };
        let seen = match number {
            STOP_SESSIONS => return self.stop(Side::Client, sessions, cx),
            REQUEST_SESSION => self.request(cx)?,
            START_SESSIONS => {
                let has_sessions = !self.accepted.is_empty() || !self.asked.is_empty();
                let seen = self.watch.read_start(has_sessions, cx)?;
                self.asked.push_back(Asked::Start);
                *self.start_asked.insert(seen)
            }
            FETCH_SESSION => {
                let part = self.watch.read::<FetchSession>(Side::Client, cx)?;
                let seen = part.seen;
                self.watch.expect(
                    Side::Server,
                    &server::ANSWERS_FETCH,
                    "a Fetch-Ack and its data",
                    seen,
                );
                self.asked.push_back(Asked::Fetch(part));
                seen
            }
            _ => {
                self.watch.abandon_command(number, since);
                self.watch.stop_reading();
                return None;
            }
        };
        match (self.started.filter(|_| self.client.stopped.is_none()), self.server.stopped) {
            (Some(_), Some(stop)) => {
                let message = format!(
                    "after the server's Stop-Sessions it sent command {number}, and no Stop-Sessions of its own"
                );
                self.watch.client.sheet.broken(
                    &client::ANSWERS_STOP,
                    &[stop.frame, seen.frame],
                    message,
                );
                self.watch.stop_reading();
            }
            (running, _) => self.watch.judge_command(number, seen, running),
        }
        Some(())
    }

    fn request(&mut self, cx: &mut Context<'_>) -> Option<Seen> {
        let request = self.request.advance(&mut Tapped {
            watch: &mut self.watch,
            side: Side::Client,
            trail: &mut self.client.trail,
            cx,
        })?;
        let part = self.client.trail.finish(request.head.clone())?;
        self.watch.judge_request(&part);
        let (head, frames, sheet) = (&request.head, &part.frames, &mut self.watch.client.sheet);
        let (sends, receives) = (head.conf_sender, head.conf_receiver);
        let message = format_args!("Conf-Sender is {sends}, and Conf-Receiver is {receives}");
        sheet.check(&client::CONF, sends.max(receives) == 1, frames, message);
        let flaw = match request.slots.iter().find(|slot| slot.kind > Slot::FIXED) {
            Some(slot) => Some(format!("a slot has the type {}", slot.kind)),
            None => request.slots.is_empty().then(|| "the request has no slot".to_owned()),
        };
        sheet.check_none(&client::SCHEDULE, flaw, frames);
        if sends != 0
            && receives == 0
            && sheet.check(
                &client::SID,
                head.sid != Sid::ZERO,
                frames,
                "the server is to send, and the SID is zero",
            )
        {
            let is_near =
                |time: NtpTime| (head.sid.timestamp() - time).abs() < Span::secs(366 * 86_400);
            let message =
                format_args!("octets 4 to 11 of the SID {} are no recent timestamp", head.sid);
            sheet.check(
                &client::SID_FORM,
                is_near(part.seen.time.into()) || is_near(head.start_time),
                frames,
                message,
            );
        }
        if sends.max(receives) > 1 {
            self.watch.stimulate(&server::NONZERO_CONF);
        } else if sends == 0 && head.type_p.dscp().is_none() {
            self.watch.stimulate(&server::IGNORES_TYPE_P);
        } else if sends == 0
            && head.receiver_port != 0
            && part.seen.vantage.side == Some(Side::Client)
        {
            self.watch.stimulate(&server::OWN_PORT);
        }
        self.watch.expect(
            Side::Server,
            &shared::server::ANSWERS_REQUEST,
            "an Accept-Session",
            part.seen,
        );
        self.asked.push_back(Asked::Session(request));
        Some(part.seen)
    }

    fn stop(&mut self, side: Side, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        let reading = if side == Side::Client { &mut self.client } else { &mut self.server };
        let outcome = reading.stop.advance(&mut Tapped {
            watch: &mut self.watch,
            side,
            trail: &mut reading.trail,
            cx,
        })?;
        let Part { message: outcome, seen, frames } = reading.trail.finish(outcome)?;
        let stop = self.readable(outcome, "Stop-Sessions", seen, cx)?;
        self.watch.judge_accept(side, stop.accept, "Stop-Sessions", &frames);
        if self.started.is_none() {
            // What it should describe is not known before the Start-Ack, nor defined without one.
            self.watch.stop_reading();
            return None;
        }
        let (own, other) = if side == Side::Client {
            (&mut self.client, &self.server)
        } else {
            (&mut self.server, &self.client)
        };
        let is_first = other.stopped.is_none();
        own.stopped = Some(seen);
        match (side, is_first) {
            (Side::Client, true) => {
                self.watch.expect(
                    Side::Server,
                    &server::ANSWERS_STOP,
                    "its own Stop-Sessions",
                    seen,
                );
                self.asked.push_back(Asked::Stop);
            }
            (Side::Client, false) => self.watch.client.sheet.met(&client::ANSWERS_STOP, &frames),
            (Side::Server, false) => {
                self.watch.answered(Side::Server, seen);
                self.asked.pop_front();
            }
            (Side::Server, true) => {}
        }
        let is_valid = self.judge_account(side, &stop, seen);
        for member in &self.running {
            let description = stop.descriptions.iter().find(|each| each.sid == member.sid).cloned();
            let stopped =
                Stopped { seen, is_first, is_valid, is_failure: !stop.accept.is_ok(), description };
            sessions
                .roster
                .update(member.id, |session| session.stop(stopped, side == member.sender, side));
        }
        if !is_first {
            (self.started, self.client.stopped, self.server.stopped) = (None, None, None);
            self.running.clear();
        }
        Some(())
    }

    /// Returns whether the sessions' results stand.
    fn judge_account(&mut self, side: Side, stop: &Stop, seen: Seen) -> bool {
        let mut expected: Vec<Sid> =
            self.running.iter().filter(|each| each.sender == side).map(|each| each.sid).collect();
        let mut described: Vec<Sid> = stop.descriptions.iter().map(|each| each.sid).collect();
        expected.sort_unstable();
        described.sort_unstable();
        let flaw = (expected != described).then(|| match expected.len() == described.len() {
            true => format!(
                "Stop-Sessions describes {}, and the sessions are {}",
                text::list(&described),
                text::list(&expected)
            ),
            false => format!(
                "Stop-Sessions describes {}, and its side sends in {}",
                text::count(described.len(), "session"),
                expected.len()
            ),
        });
        let requirement =
            if side == Side::Client { &shared::client::STOP_COUNT } else { &server::STOP_ACCOUNTS };
        if let Some(flaw) = flaw.as_ref().filter(|_| {
            described.is_empty()
                && self.watch.edition == Edition::Draft
                && seen.vantage.side.is_none()
        }) {
            let message = format!(
                "{flaw}; that is right in draft-05, which a capture does not tell from draft-06"
            );
            self.watch.half(side).sheet.doubted(requirement, &[seen.frame], message);
            return true;
        }
        let is_valid = flaw.is_none();
        if side == Side::Client {
            self.watch.judge_stop(flaw, seen);
        } else if !self.watch.server.sheet.check_none(requirement, flaw, &[seen.frame]) {
            self.watch.oblige_to_close(
                Side::Client,
                &client::CLOSES_ON_BAD_STOP,
                "a Stop-Sessions that does not account for the sessions".to_owned(),
                seen,
            );
        }
        is_valid
    }

    fn readable<T>(
        &mut self,
        outcome: Result<T, impl std::fmt::Display>,
        name: &str,
        seen: Seen,
        cx: &mut Context<'_>,
    ) -> Option<T> {
        outcome
            .inspect_err(|error| {
                cx.findings.notice(format!(
                    "frame {}: {name} and what follows were not read, since {error}",
                    seen.frame
                ));
                self.watch.stop_reading();
            })
            .ok()
    }

    fn answer(&mut self, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        if self.fetch.has_begun() {
            return self.fetched(sessions, cx);
        } else if self.server.stop.has_begun() {
            return self.stop(Side::Server, sessions, cx);
        }
        let (octet, seen) = self.watch.next_octet(Side::Server)?;
        let is_stop_due = self.started.is_some() && self.server.stopped.is_none();
        match self.asked.front() {
            // To a command that came while sessions ran, a 3 may be Accept 3 or Stop-Sessions.
            Some(Asked::Session(_) | Asked::Fetch(_) | Asked::Start)
                if is_stop_due && octet == STOP_SESSIONS && self.client.stopped.is_none() =>
            {
                self.watch.stop_reading();
                return None;
            }
            _ if is_stop_due && octet == STOP_SESSIONS => self.stop(Side::Server, sessions, cx)?,
            // After an invalid Stop-Sessions, the server may pass over its own.
            Some(Asked::Stop) if self.watch.is_excused() && self.asked.len() > 1 => {
                self.watch.server.owes.pop_front();
                self.asked.pop_front();
            }
            Some(Asked::Fetch(_)) => self.fetched(sessions, cx)?,
            Some(Asked::Session(_)) => {
                let answer = self.watch.read::<AcceptSession>(Side::Server, cx)?;
                self.accept_session(&answer, sessions, cx);
            }
            Some(Asked::Start) => {
                let ack = self.watch.read::<StartAck>(Side::Server, cx)?;
                self.asked.pop_front();
                if self.watch.judge_start_ack(&ack) {
                    (self.started, self.running) =
                        (Some(ack.seen), std::mem::take(&mut self.accepted));
                    let asked = self.start_asked.unwrap_or(ack.seen);
                    self.running.iter().for_each(|each| {
                        sessions
                            .roster
                            .update(each.id, |session| session.start(each.sender, asked, ack.seen))
                    });
                }
            }
            Some(Asked::Stop) | None => {
                // A server may refuse a request before its slots have come.
                if self.request.head.is_some() {
                    return None;
                } else if !self.watch.is_excused() && self.watch.client.inbound.backlog() == 0 {
                    self.watch.server.sheet.broken(
                        &server::ONLY_ANSWERS,
                        &[seen.frame],
                        format!("it sent a message that nothing called for, starting with {octet}"),
                    );
                }
                self.watch.stop_reading();
                return None;
            }
        }
        self.watch.server.sheet.met(&server::ONLY_ANSWERS, &[seen.frame]);
        Some(())
    }

    fn fetched(&mut self, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        let outcome = self.fetch.advance(&mut Tapped {
            watch: &mut self.watch,
            side: Side::Server,
            trail: &mut self.server.trail,
            cx,
        });
        // A long answer is not silence while it keeps coming.
        if let Some((duty, latest)) =
            self.watch.server.owes.front_mut().zip(self.server.trail.latest())
        {
            (duty.since.time, duty.what) =
                (latest.time, "the rest of the data that its Fetch-Ack announced".to_owned());
        }
        let Part { message: outcome, seen, frames } = self.server.trail.finish(outcome?)?;
        let answer =
            Part { message: self.readable(outcome, "a Fetch-Ack", seen, cx)?, seen, frames };
        self.watch.answered(Side::Server, seen);
        if let Some(Asked::Fetch(asked)) = self.asked.pop_front() {
            fetch::judge(&mut self.watch, &asked, answer, sessions, cx);
        }
        Some(())
    }

    fn accept_session(
        &mut self,
        part: &Part<AcceptSession>,
        sessions: &mut Sessions,
        cx: &mut Context<'_>,
    ) {
        let Some(Asked::Session(request)) = self.asked.pop_front() else { return };
        let (AcceptSession { accept, port, sid, .. }, head) = (part.message.clone(), &request.head);
        let (sends, receives) = (head.conf_sender != 0, head.conf_receiver != 0);
        let frames = [
            self.watch.judge_accept_session(part, sends != receives, receives, cx),
            part.seen.frame,
        ];
        if sends && head.type_p.0 >> 30 > 1 && !accept.is_shortage() {
            let message =
                format_args!("it accepted a request to send with the Type-P {}", head.type_p);
            self.watch.server.sheet.check(
                &server::REJECTS_TYPE_P,
                !accept.is_ok(),
                &frames,
                message,
            );
        }
        if !accept.is_ok() {
            return;
        } else if sends == receives {
            cx.findings.notice(format!("frame {}: a session that has the server at both ends, or at neither, is not followed", frames[0]));
            return self.watch.stop_reading();
        }
        let (client, server) = (self.watch.client.address.ip(), self.watch.server.address.ip());
        let (sender_side, control) =
            if sends { (Side::Server, (server, client)) } else { (Side::Client, (client, server)) };
        let (sender, receiver) = or_control(head.addresses().unwrap_or(control), control);
        let (sid, ports) = if sends {
            (head.sid, (port, head.receiver_port))
        } else {
            (sid, (head.sender_port, port))
        };
        let terms = Terms {
            request: head.clone(),
            sid,
            sender: SocketAddr::new(sender, ports.0),
            receiver: SocketAddr::new(receiver, ports.1),
            frames,
        };
        let id = sessions.add(
            TestSession::new(&mut self.watch, sender_side, terms, request.slots, part.seen),
            control,
            part.seen.time,
            cx,
        );
        self.accepted.push(Member { id, sid, sender: sender_side });
    }
}
