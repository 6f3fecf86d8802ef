//! Judges a client's connection: its requests, the server's reservations, the start and the stop.

use super::connection::Common;
use super::diary::{Diary, Grant, Slot};
use super::reader::Said;
use crate::bwctl::requirements::{client, server};
use crate::bwctl::wire::*;
use crate::conformance::{Findings, Seen, Side};
use crate::endpoint::FrameNumber;
use crate::metrics::ToolRun;
use crate::time::{NtpTime, Span};
use crate::wire::is_zero;
use std::collections::VecDeque;
use std::net::SocketAddr;

const ROUNDING: Span = Span::millis(1);
/// Two servers that are this close still overlap in their margins.
const SAME_SLOT: Span = Span::secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Booked,
    Started,
    Over,
}

struct Test {
    /// With the SID, the port and the time that were granted.
    request: TestRequest,
    stage: Stage,
    /// Of its first request, and of its latest answer.
    frames: [FrameNumber; 2],
    first_requested: NtpTime,
    run: ToolRun,
}

#[derive(Default)]
pub struct Control {
    requests: VecDeque<TestRequest>,
    test: Option<Test>,
    has_reported: bool,
    refusal: Option<Status>,
    server_error: Span,
}

impl Control {
    fn test_in(&mut self, stage: Stage) -> Option<&mut Test> {
        self.test.as_mut().filter(|test| test.stage == stage)
    }

    pub fn hear(
        &mut self,
        from: Side,
        said: Said,
        seen: Seen,
        common: &mut Common,
        diary: &mut Diary,
        findings: &mut Findings,
    ) {
        match said {
            Said::TimeRequest => {
                let is_busy = self.test.as_ref().is_some_and(|test| test.stage != Stage::Over);
                let rule = if is_busy { &server::TIME_AT_ANY_POINT } else { &server::ANSWERS_TIME };
                common.duties.ask(Some(rule), "a TimeResponse", seen);
            }
            Said::Time(response) => {
                common.duties.answered(seen);
                self.server_error = response.error.span();
            }
            Said::Request(request) => self.request(*request, seen, common, diary),
            Said::Accept(answer) => self.accept(&answer, seen, common, diary, findings),
            Said::Start(start) => self.start(start.peer_port, seen, common, diary),
            Said::Ack(ack) => self.ack(&ack, seen, common, diary),
            Said::Stop(stop, text) => self.stop(from, (stop.status, text), seen, common, diary),
            _ => {}
        }
    }

    fn request(&mut self, sent: TestRequest, seen: Seen, common: &mut Common, diary: &mut Diary) {
        diary.free(common.server, common.id);
        let (&Common { version, tools, client, .. }, frames) = (&*common, [seen.frame]);
        let (request, sheet) = (sent.clone().read_as(version), common.duties.sheet(Side::Client));
        let flaw = sent
            .clone()
            .strip_to(version)
            .map(|name| format!("it asks for {name}, which version {version} does not have"));
        sheet.check_none(&client::KNOWN_FIELDS, flaw, &frames);
        let flaw = match request.addresses() {
            None => Some(format!("the IPVN is {}", request.udp_and_ipvn & 0x0f)),
            Some(_) => {
                request.error.z_bit().then(|| "the Z bit of its error estimate is set".to_owned())
            }
        };
        let is_formed = sheet.check_none(&client::REQUEST_FIELDS, flaw, &frames);
        if request.tool.kind() == Some(Kind::Bandwidth) {
            let message = format_args!("the octet after nParallel is {:#04x}", request.unused.0[0]);
            sheet.check(&client::MBZ, is_zero(&request.unused.0), &frames, message);
        }
        let is_one = sheet.check(
            &client::ONE_TOOL,
            request.tool.0.is_power_of_two(),
            &frames,
            format_args!("it selects: {}", request.tool),
        );
        if is_one {
            sheet.check(
                &client::OFFERED_TOOL,
                tools.has(request.tool),
                &frames,
                format_args!("it selects {}, and the server offers: {tools}", request.tool),
            );
        }
        if let Some([_, b]) =
            request.addresses().filter(|_| !request.is_for_b() && request.no_endpoint == 0)
            && diary.customers.get(&(client.ip(), b)).is_some()
        {
            let message = format_args!(
                "the SID is {}, which server B did not give",
                hex::encode(request.sid)
            );
            sheet.check(
                &client::SAME_SID,
                diary.grants.get(&request.sid).is_some(),
                &frames,
                message,
            );
        }
        let is_valid = is_formed
            && is_one
            && (request.conf_a == 0) != (request.conf_b == 0)
            && self.test_in(Stage::Started).is_none();
        common.duties.ask(is_valid.then_some(&server::ANSWERS_REQUEST), "a TestAccept", seen);
        self.requests.push_back(request);
    }

    fn accept(
        &mut self,
        answer: &TestAccept,
        seen: Seen,
        common: &mut Common,
        diary: &mut Diary,
        findings: &mut Findings,
    ) {
        let frames = [common.duties.answered(seen).frame, seen.frame];
        let Some(request) = self.requests.pop_front() else { return };
        let earlier = self.test.take_if(|test| test.stage == Stage::Booked);
        self.report(common, findings);
        let (is_granted, tools) =
            (answer.status == Status::OK && request.requested != NtpTime::ZERO, common.tools);
        if !request.tool.0.is_power_of_two() || !tools.has(request.tool) {
            let message =
                format_args!("it granted a test with {}, and offers: {tools}", request.tool);
            common.duties.sheet(Side::Server).check(
                &server::OFFERED_TOOLS,
                !is_granted,
                &frames,
                message,
            );
        }
        let mut granted = request.clone();
        let run = match is_granted {
            true => {
                granted.requested = answer.reserved;
                if request.is_for_b() {
                    (granted.sid, granted.tool_port) = (answer.sid, answer.tool_port);
                    judge_b(&granted, earlier.as_ref(), frames, common, diary);
                }
                judge_slot(&request, &granted, earlier.is_some(), frames, common, diary);
                ToolRun {
                    reserved: Some(answer.reserved.to_wall().to_string()),
                    ..ToolRun::default()
                }
            }
            false if request.requested == NtpTime::ZERO => {
                ToolRun { status: Some("cancelled"), ..ToolRun::default() }
            }
            false => ToolRun { status: answer.status.name(), ..ToolRun::default() },
        };
        let (frame, first_requested) = earlier
            .map_or((frames[0], request.requested), |test| (test.frames[0], test.first_requested));
        let stage = if is_granted { Stage::Booked } else { Stage::Over };
        self.test = Some(Test {
            request: granted,
            stage,
            frames: [frame, seen.frame],
            first_requested,
            run,
        });
    }

    fn start(&mut self, peer_port: u16, seen: Seen, common: &mut Common, diary: &mut Diary) {
        let is_pipelined = !self.requests.is_empty();
        let test = self.test_in(Stage::Booked);
        common.duties.ask(test.is_some().then_some(&server::ANSWERS_START), "a StartAck", seen);
        let sheet = common.duties.sheet(Side::Client);
        if is_pipelined
            || !sheet.check(
                &client::COMMANDS,
                test.is_some(),
                &[seen.frame],
                "it starts a test that was not granted",
            )
        {
            return;
        }
        let Some(Test { request, frames: [_, granted], .. }) = test else { return };
        if request.is_for_b() {
            sheet.check(
                &client::PEER_PORT,
                peer_port == 0,
                &[seen.frame],
                format_args!("server B is given the Peer Port {peer_port}"),
            );
        } else if let Some(grant) =
            diary.grants.get(&request.sid).filter(|_| request.no_endpoint == 0)
        {
            let apart = (request.requested - grant.reserved).abs();
            sheet.check(
                &client::SAME_SLOT,
                apart <= SAME_SLOT,
                &[grant.frame, *granted, seen.frame],
                format_args!("the two reservations are {apart} apart"),
            );
            if let Some((named, frame)) = grant.peer_port {
                let message =
                    format_args!("server B named port {named}, and A is given {peer_port}");
                sheet.check(&client::PEER_PORT, peer_port == named, &[frame, seen.frame], message);
            }
        }
        // A may call before its StartAck is seen.
        self.appoint(false, peer_port, common, diary);
    }

    fn allowance(&self) -> Span {
        self.test.as_ref().map_or(Span::ZERO, |test| {
            test.request.length() + test.request.error.span() + self.server_error
        })
    }

    fn appoint(&self, is_b: bool, port: u16, common: &Common, diary: &mut Diary) {
        if let Some(Test { request, .. }) =
            self.test.as_ref().filter(|test| test.request.is_for_b() == is_b && port != 0)
            && let Some([_, b]) = request.addresses()
        {
            diary.appoint(SocketAddr::new(b, port), request, common.server, self.allowance());
        }
    }

    fn ack(&mut self, ack: &StartAck, seen: Seen, common: &mut Common, diary: &mut Diary) {
        common.duties.answered(seen);
        let Some(test) = self.test_in(Stage::Booked) else { return };
        if ack.status != Status::OK {
            (test.stage, test.run.status) = (Stage::Over, ack.status.name());
            return diary.free(common.server, common.id);
        }
        (test.stage, test.frames[1]) = (Stage::Started, seen.frame);
        let (is_b, port) = (test.request.is_for_b(), ack.peer_port);
        if let Some(grant) = diary.grants.get_mut(&test.request.sid).filter(|_| is_b) {
            grant.peer_port = Some((port, seen.frame));
        }
        if test.request.no_endpoint == 0 {
            let message = format_args!(
                "as server {}, it names the Peer Port {port}",
                if is_b { "B" } else { "A" }
            );
            common.duties.sheet(Side::Server).check(
                &server::PEER_PORT,
                is_b == (port != 0),
                &[seen.frame],
                message,
            );
        }
        self.appoint(true, port, common, diary);
    }

    fn stop(
        &mut self,
        from: Side,
        (status, text): (Status, Vec<u8>),
        seen: Seen,
        common: &mut Common,
        diary: &mut Diary,
    ) {
        let allowance = self.allowance();
        let test = self.test_in(Stage::Started);
        let rule = test.is_some().then_some(if from == Side::Client {
            &server::ANSWERS_STOP
        } else {
            &client::ANSWERS_STOP
        });
        // A client may wait for the other server first, and is judged only if it leaves.
        let is_answer = common.duties.stopped(
            from,
            seen,
            rule,
            if from == Side::Client { allowance } else { Span::secs(i64::from(u32::MAX)) },
        );
        let Some(test) = test else { return };
        diary.free(common.server, common.id);
        if from == Side::Server {
            (test.run.status, test.run.output) =
                (status.name(), Some(String::from_utf8_lossy(&text).into_owned()));
        }
        if is_answer {
            test.stage = Stage::Over;
        }
    }

    pub fn turned_away(&mut self, status: Status) {
        self.refusal = Some(status);
    }

    pub fn server_left(&self, seen: Seen, common: &mut Common) {
        if let Some(test) = self
            .test
            .as_ref()
            .filter(|test| test.stage == Stage::Started && test.run.output.is_none())
        {
            let message = "it closed the connection during the test, without a StopSession; it may have crashed or been stopped";
            common.duties.sheet(Side::Server).doubted(
                &server::REPORTS,
                &[test.frames[1], seen.frame],
                message,
            );
        }
    }

    fn report(&mut self, common: &Common, findings: &mut Findings) {
        if let Some(Test { request, frames, first_requested, run, .. }) = self.test.take() {
            let postponed_us = run
                .reserved
                .is_some()
                .then(|| (request.requested - first_requested).as_micros_f64());
            let role = Some(if request.is_for_b() { "b" } else { "a" });
            findings.session(common.session(
                Some(&request),
                frames[0],
                ToolRun { role, postponed_us, ..run },
            ));
            self.has_reported = true;
        }
    }

    pub fn finish(mut self, common: &Common, findings: &mut Findings) {
        self.report(common, findings);
        if !self.has_reported {
            findings.session(common.session(
                None,
                common.first_frame,
                ToolRun { status: self.refusal.and_then(Status::name), ..ToolRun::default() },
            ));
        }
    }
}

fn judge_b(
    granted: &TestRequest,
    earlier: Option<&Test>,
    frames: [FrameNumber; 2],
    common: &mut Common,
    diary: &mut Diary,
) {
    let known = diary.grants.insert(
        granted.sid,
        Grant { reserved: granted.requested, frame: frames[1], peer_port: None },
    );
    let flaw = match (earlier, known) {
        _ if is_zero(&granted.sid) => Some(("the SID is zero", 0)),
        (Some(earlier), _) => (earlier.request.sid != granted.sid)
            .then_some(("the SID changed when the reservation moved", earlier.frames[1])),
        (None, known) => known.map(|known| ("an earlier test had the same SID", known.frame)),
    };
    let sheet = common.duties.sheet(Side::Server);
    match flaw {
        Some((message, frame)) => sheet.broken(&server::SID, &[frame, frames[1]], message),
        None => sheet.met(&server::SID, &frames[1..]),
    }
    if granted.tool.kind() == Some(Kind::Bandwidth) && granted.no_endpoint == 0 {
        sheet.check(&server::TOOL_PORT, granted.tool_port != 0, &frames[1..], "the Tool Port is 0");
    }
    if let Some([_, b]) = granted.addresses() {
        diary.customers.insert((common.client.ip(), b), ());
    }
}

fn judge_slot(
    request: &TestRequest,
    granted: &TestRequest,
    is_move: bool,
    frames: [FrameNumber; 2],
    common: &mut Common,
    diary: &mut Diary,
) {
    let (start, is_held) = (granted.requested, !common.is_closed && !common.duties.is_asked());
    let (sheet, early, late) =
        (common.duties.sheet(Side::Server), request.requested - start, start - request.latest);
    let rule = if is_move { &server::MOVES } else { &server::NOT_BEFORE_REQUESTED };
    sheet.check(
        rule,
        early <= ROUNDING,
        &frames,
        format_args!("the reservation begins {early} before the time asked for"),
    );
    if request.latest != NtpTime::ZERO {
        sheet.check(
            &server::HONOURS_LATEST,
            late <= ROUNDING,
            &frames,
            format_args!("the reservation begins {late} after the Latest Time"),
        );
    }
    if request.tool.kind() != Some(Kind::Bandwidth) || !is_held {
        return;
    }
    let slot = Slot { start, length: request.length(), sid: granted.sid, frame: frames[1] };
    let clash =
        |slot: Slot| diary.slots_of(common.server).find(|other| other.overlaps(&slot)).copied();
    if let Some(other) = clash(slot) {
        let message = format!(
            "two bandwidth tests of {} and {} begin {} apart",
            other.length,
            slot.length,
            (start - other.start).abs()
        );
        sheet.broken(&server::NO_OVERLAP, &[other.frame, frames[1]], message);
    } else if let Some(other) = clash(Slot { start: request.requested, ..slot }) {
        sheet.met(&server::NO_OVERLAP, &[other.frame, frames[1]]);
    }
    diary.book(common.server, common.id, slot);
}
