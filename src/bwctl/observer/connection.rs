//! Judges what every connection has, whether to a client or between two servers: the greetings,
//! the padding, the time and the form of results.

use super::control::Control;
use super::diary::Diary;
use super::duties::{Duties, Rule};
use super::link::Link;
use super::reader::{Heard, Reader, Said};
use crate::bwctl::dialect_of;
use crate::bwctl::handshake::open_token;
use crate::bwctl::requirements::{client, server};
use crate::bwctl::wire::*;
use crate::conformance::{
    ConnId, Findings, Listing, Mode, Opening, Party, Role, Seen, Sheet, Side, StreamEvent,
};
use crate::endpoint::FrameNumber;
use crate::keys::Key;
use crate::metrics::{Session, ToolRun};
use crate::time::{NtpTime, Span, WallTime};
use crate::wire::is_zero;
use crate::{limits, text};
use std::net::SocketAddr;

enum Purpose {
    Control(Box<Control>),
    Link(Box<Link>),
}

/// What the judges of one connection share.
pub struct Common {
    pub id: ConnId,
    pub client: SocketAddr,
    pub server: SocketAddr,
    pub version: u8,
    pub mode: Option<Mode>,
    pub tools: Tools,
    pub duties: Duties,
    pub first_frame: FrameNumber,
    pub is_closed: bool,
}

pub struct Connection {
    common: Common,
    purpose: Purpose,
    reader: Reader,
    greeting: ServerGreeting,
    /// The latest frame of each side.
    seen: [Option<Seen>; 2],
    /// Why the ClientGreeting should be refused.
    login_flaw: Option<String>,
    /// What to tell the user if a keyed connection is accepted that we have no key for.
    locked: Option<String>,
    refused: Option<FrameNumber>,
}

impl Common {
    pub fn session(
        &self,
        request: Option<&TestRequest>,
        frame: FrameNumber,
        run: ToolRun,
    ) -> Session {
        let ends = request.and_then(|request| {
            request.addresses().map(|[a, b]| if request.reverse == 0 { (a, b) } else { (b, a) })
        });
        let ((from, to), tool_port) =
            (ends.unzip(), request.map(|request| request.tool_port).filter(|&port| port != 0));
        let (tool, duration_us) = (
            request.map(|request| request.tool.to_string()),
            request.map(|request| request.length().as_micros_f64()),
        );
        Session {
            protocol: "bwctl",
            control: Some([self.client, self.server]),
            dialect: dialect_of(self.version).name,
            mode: self.mode.map_or("unknown".to_owned(), |mode| mode.to_string()),
            sid: request.map(|request| request.sid).filter(|sid| !is_zero(sid)).map(hex::encode),
            frame,

            dscp: request.map(|request| request.tos >> 2),
            valid: run.status.map(|status| status == "ok"),
            tool_run: Some(ToolRun {
                tool,
                from,
                to,
                tool_port,
                duration_us,
                server: Some(self.server),
                ..run
            }),
            ..Session::default()
        }
    }
}

impl Connection {
    pub fn new(id: ConnId, opening: &Opening, diary: &mut Diary) -> Self {
        let &Opening { client, server, .. } = opening;
        let purpose = match diary.take_appointment(server) {
            Some(appointment) => Purpose::Link(Box::new(Link::new(Some(appointment)))),
            None => Purpose::Control(Box::default()),
        };
        let common = Common {
            id,
            client,
            server,
            version: u8::MAX,
            mode: None,
            tools: Tools(0),
            duties: Duties::default(),
            first_frame: 0,
            is_closed: false,
        };
        Self {
            common,
            purpose,
            reader: Reader::new(),
            greeting: ServerGreeting::default(),
            seen: [None; 2],
            login_flaw: None,
            locked: None,
            refused: None,
        }
    }

    /// On the link, both ends are servers.
    fn rule(&self, side: Side, of_server: Rule, of_client: Rule) -> Rule {
        if side == Side::Client && matches!(self.purpose, Purpose::Control(_)) {
            of_client
        } else {
            of_server
        }
    }

    pub fn event(&mut self, event: StreamEvent, diary: &mut Diary, findings: &mut Findings) {
        match event {
            StreamEvent::Data { from, bytes, seen } => {
                if let Some(refusal) = self.refused.take_if(|_| from == Side::Client) {
                    self.common.duties.sheet(from).broken(
                        &client::STOPS_ON_REFUSAL,
                        &[refusal, seen.frame],
                        "it went on after a ServerOK that refused it",
                    );
                }
                self.seen[from as usize] = Some(seen);
                self.reader.push(from, &bytes);
                while let Some(heard) = self.reader.next() {
                    self.common.version = self.reader.version;
                    let seen = self.seen[heard.from as usize].unwrap_or(seen);
                    self.hear(heard, seen, diary, findings);
                }
            }
            StreamEvent::Closed { by, seen } => {
                if let Some(refusal) = self.refused.take_if(|_| by == Side::Client) {
                    self.common
                        .duties
                        .sheet(by)
                        .met(&client::STOPS_ON_REFUSAL, &[refusal, seen.frame]);
                }
                self.settle(seen.time, Some((by, seen)), diary);
            }
            StreamEvent::Gap { frame, cause } => {
                let sheet = &mut self.common.duties.sheets[Side::Server as usize];
                sheet.doubted(
                    &server::ZERO_PADDING,
                    &[frame],
                    format!("the connection was not read from frame {frame} on: {cause}"),
                );
                self.give_up(&format!("{cause}, at frame {frame}"), diary, findings);
            }
            StreamEvent::End { .. } => {}
        }
    }

    fn settle(&mut self, time: WallTime, closing: Option<(Side, Seen)>, diary: &mut Diary) {
        diary.free(self.common.server, self.common.id);
        if !std::mem::replace(&mut self.common.is_closed, true) && !self.reader.is_over() {
            let was_owing =
                self.common.duties.settle(time, closing, |side| self.reader.has_part(side));
            if let (Purpose::Control(control), Some((Side::Server, seen)), false) =
                (&self.purpose, closing, was_owing)
            {
                control.server_left(seen, &mut self.common);
            }
        }
    }

    fn stop_reading(&mut self, diary: &mut Diary) {
        diary.free(self.common.server, self.common.id);
        self.reader.stop();
        self.common.duties.excuse();
    }

    fn give_up(&mut self, why: &str, diary: &mut Diary, findings: &mut Findings) {
        if !self.reader.is_over() {
            let Common { client, server, .. } = self.common;
            findings.notice(format!(
                "the BWCTL connection of {client} to {server} was not read further: {why}"
            ));
            self.stop_reading(diary);
        }
    }

    fn hear(&mut self, heard: Heard, seen: Seen, diary: &mut Diary, findings: &mut Findings) {
        let (&Heard { from, name, intact, .. }, frames) = (&heard, [seen.frame]);
        let padding = self.rule(from, &server::ZERO_PADDING, &client::ZERO_PADDING);
        let hint = if self.common.mode.is_some_and(Mode::needs_key) {
            "; the key, the IV or the chaining is likely wrong"
        } else {
            ""
        };
        if !heard.plain.is_empty() {
            let Common { client, server, version, .. } = self.common;
            let (source, destination) =
                if from == Side::Client { (client, server) } else { (server, client) };
            findings.list(|| {
                heard.list(Listing::new(seen.frame, (source, destination), name), version)
            });
        }
        match heard.said {
            Said::Greeting(greeting) => self.greeting(greeting, seen, diary),
            Said::Login(login) => self.login(&login, seen, diary),
            Said::Unreadable(why) => self.give_up(&why, diary, findings),
            Said::Unknown(number, is_noise) => {
                let (rule, message) = match (hint.is_empty() || !is_noise) && from == Side::Client {
                    true => (
                        self.rule(from, padding, &client::COMMANDS),
                        format!("it sent the unknown command {number}"),
                    ),
                    false => (padding, format!("it sent something that is no message{hint}")),
                };
                self.common.duties.sheet(from).broken(rule, &frames, message);
                self.stop_reading(diary);
            }
            _ if !intact && self.locked.is_none() => {
                self.common.duties.sheet(from).broken(
                    padding,
                    &frames,
                    format!("the padding of its {name} is not zero{hint}"),
                );
                self.stop_reading(diary);
            }
            Said::Welcome(answer, is_encrypted) => {
                self.welcome(&answer, is_encrypted, seen, diary, findings)
            }
            mut said => {
                self.common.duties.sheet(from).met(padding, &frames);
                self.judge_form(from, &mut said, seen, diary);
                match &mut self.purpose {
                    Purpose::Control(control) => {
                        control.hear(from, said, seen, &mut self.common, diary, findings)
                    }
                    Purpose::Link(link) => link.hear(from, said, seen, &mut self.common),
                }
            }
        }
    }

    fn greeting(&mut self, greeting: ServerGreeting, seen: Seen, diary: &mut Diary) {
        let (sheet, modes) = (self.common.duties.sheet(Side::Server), greeting.modes);
        sheet.check(
            &server::GREETING_MODES,
            modes.0 < 8,
            &[seen.frame],
            format_args!("it offers the modes {:#08x}", modes.0),
        );
        if modes.has(Mode::Authenticated) || modes.has(Mode::Encrypted) {
            judge_nonce(
                sheet,
                &server::FRESH_CHALLENGE,
                "challenge",
                greeting.challenge,
                seen,
                diary,
            );
        }
        (self.greeting, self.common.first_frame) = (greeting, seen.frame);
    }

    fn login(&mut self, login: &ClientGreeting, seen: Seen, diary: &mut Diary) {
        let (offered, frames) = (self.greeting.modes, [self.common.first_frame, seen.frame]);
        self.common.mode = login.mode.single();
        let is_offered = self.common.mode.is_some_and(|mode| offered.has(mode));
        self.login_flaw =
            (!is_offered).then(|| format!("the mode {}, where {offered} was offered", login.mode));
        self.common.duties.ask(is_offered.then_some(&server::ANSWERS_GREETING), "a ServerOK", seen);
        let (user, sheet) = (
            text::printable(&String::from_utf8_lossy(login.user())),
            self.common.duties.sheet(Side::Client),
        );
        sheet.check_none(
            &client::ONE_MODE,
            self.login_flaw.as_ref().map(|flaw| format!("it selected {flaw}")),
            &frames,
        );
        if !self.common.mode.is_some_and(Mode::needs_key) {
            return;
        }
        let keys: Vec<[u8; 16]> = match &self.purpose {
            Purpose::Link(link) => link.sid().into_iter().collect(),
            Purpose::Control(_) => {
                let simulated = Some(Key::simulated()).filter(|key| key.id == user);
                diary.keys.named(login.user()).chain(&simulated).map(Key::md5).collect()
            }
        };
        match keys.iter().find_map(|key| open_token(key, &self.greeting.challenge, login.token)) {
            Some(key) => {
                self.reader.key = Some((key, login.iv));
                self.reader.may_be_clear = self.common.mode == Some(Mode::Authenticated);
                judge_nonce(sheet, &client::FRESH_KEY, "session key", key, seen, diary);
            }
            None if user == LINK_USER && keys.is_empty() => {
                self.purpose = Purpose::Link(Box::new(Link::new(None)));
                self.locked = Some(
                    "its key is the test's SID, which only a control connection shows".to_owned(),
                );
            }
            None if keys.is_empty() => {
                self.locked = Some(format!("give the key of `{user}` with --keys"))
            }
            None => self.locked = Some(format!("the key of `{user}` does not open its token")),
        }
    }

    fn welcome(
        &mut self,
        answer: &ServerOk,
        is_encrypted: bool,
        seen: Seen,
        diary: &mut Diary,
        findings: &mut Findings,
    ) {
        let frames = [self.common.duties.answered(seen).frame, seen.frame];
        let (sheet, is_accepted) =
            (self.common.duties.sheet(Side::Server), answer.status == Status::OK);
        judge_status(sheet, answer.status, seen);
        if let Some(flaw) = &self.login_flaw {
            sheet.check(
                &server::REJECTS_MODE,
                !is_accepted,
                &frames,
                format_args!("it accepted {flaw}"),
            );
        }
        self.common.tools = answer.offer(self.common.version);
        if !is_accepted {
            self.refused = Some(seen.frame);
            if let Purpose::Control(control) = &mut self.purpose {
                control.turned_away(answer.status);
            }
            return self.stop_reading(diary);
        } else if self.common.mode == Some(Mode::Encrypted) {
            let is_clear = !is_encrypted && answer.padding == [0; 8];
            sheet.check(
                &server::ENCRYPTS,
                !is_clear,
                &[seen.frame],
                "the Uptime and its padding are in clear",
            );
        }
        match self.locked.take().filter(|_| answer.padding != [0; 8]) {
            Some(why) => self.give_up(&why, diary, findings),
            None if self.common.mode.is_none() => self.stop_reading(diary),
            None => {}
        }
    }

    /// Leaves a StopSession with only its results after it.
    fn judge_form(&mut self, from: Side, said: &mut Said, seen: Seen, diary: &mut Diary) {
        let results_rule = self.rule(from, &server::RESULTS_FORMAT, &client::ZERO_PADDING);
        let (sheet, frames) = (self.common.duties.sheet(from), [seen.frame]);
        match said {
            Said::Accept(TestAccept { status, .. }) | Said::Ack(StartAck { status, .. }) => {
                judge_status(sheet, *status, seen)
            }
            Said::Time(TimeResponse { time, error, .. }) => {
                let is_unix = ((*time + NtpTime::UNIX_OFFSET) - NtpTime::from(seen.time)).abs()
                    < Span::secs(86_400);
                let flaw = [
                    (error.z_bit(), "the Z bit of its error estimate is set"),
                    (is_unix, "its timestamp counts from 1970"),
                ];
                sheet.check_none(
                    &server::TIME_FORMAT,
                    flaw.into_iter().find(|flaw| flaw.0).map(|flaw| flaw.1.to_owned()),
                    &frames,
                );
            }
            Said::Stop(stop, text) => {
                judge_status(sheet, stop.status, seen);
                let padding = text.split_off(text.len().min(stop.length as usize));
                if stop.length > 0 {
                    sheet.check(
                        results_rule,
                        is_zero(&padding),
                        &frames,
                        format_args!(
                            "{} octets of results are followed by {}",
                            stop.length,
                            hex::encode(&padding)
                        ),
                    );
                }
                diary.reported_octets += text.len();
                if diary.reported_octets > limits::REPORTED_RESULT_OCTETS && stop.length > 0 {
                    *text = b"(left out, since the report holds too many results)\n".to_vec();
                }
            }
            _ => {}
        }
    }

    /// Who is at either end of a link is known only when it is over.
    pub fn glance(&self, ledger: &mut crate::conformance::Ledger) {
        let Common { client, server, version, duties, .. } = &self.common;
        let ends = [(Side::Server, Role::Server, *server), (Side::Client, Role::Client, *client)];
        for ((side, role, address), sheet) in ends
            .into_iter()
            .zip(&duties.sheets)
            .filter(|_| matches!(self.purpose, Purpose::Control(_)))
        {
            let mut sheet = sheet.clone();
            sheet.keep(|requirement| requirement.role == role);
            ledger.show(dialect_of(*version), &Party::new(side, address), &sheet);
        }
    }

    pub fn finish(mut self, time: WallTime, diary: &mut Diary, findings: &mut Findings) {
        self.settle(time, None, diary);
        let (dialect, common) = (dialect_of(self.common.version), &self.common);
        let parties = match self.purpose {
            Purpose::Control(control) => {
                control.finish(common, findings);
                [
                    Some(Party::new(Side::Server, common.server)),
                    Some(Party::new(Side::Client, common.client)),
                ]
            }
            Purpose::Link(link) => link
                .finish(common, findings)
                .map(|server| server.map(|address| Party::new(Side::Server, address))),
        };
        for (party, mut sheet) in parties.into_iter().zip(self.common.duties.sheets) {
            if let Some(party) = party {
                let role = if party.side == Side::Server { Role::Server } else { Role::Client };
                sheet.keep(|requirement| requirement.role == role);
                findings.ledger.file(dialect, party, sheet);
            }
        }
    }
}

fn judge_status(sheet: &mut Sheet, status: Status, seen: Seen) {
    sheet.check(
        &server::STATUS_CODES,
        status.name().is_some(),
        &[seen.frame],
        format_args!("it sent the status {}", status.0),
    );
}

fn judge_nonce(
    sheet: &mut Sheet,
    rule: Rule,
    what: &str,
    value: [u8; 16],
    seen: Seen,
    diary: &mut Diary,
) {
    // A digest stands for it, since a session key must not be kept or shown.
    match diary.nonces.insert(crate::crypto::md5(&value), seen.frame) {
        Some(earlier) => sheet.broken(
            rule,
            &[earlier, seen.frame],
            format!("two connections have the same {what}"),
        ),
        None => sheet.met(rule, &[seen.frame]),
    }
}
