//! Judges the parts of the commands and their answers that OWAMP and TWAMP share.

use super::half::Part;
use super::watch::{Context, Watch};
use crate::conformance::{Requirement, Seen, Side};
use crate::endpoint::FrameNumber;
use crate::limits;
use crate::time::{NtpTime, Span};
use crate::wamp::requirements::{client, server};
use crate::wamp::wire::{Accept, AcceptSession, Request, Sid, StartAck, StartSessions};
use crate::wire::Message;

const PROMPT_START: Span = Span::secs(5);
/// No server has been running for longer.
const LONGEST_UPTIME: Span = Span::secs(10 * 365 * 86_400);

impl Watch {
    pub fn judge_accept(&mut self, side: Side, accept: Accept, name: &str, frames: &[FrameNumber]) {
        let requirement =
            if side == Side::Client { &client::ACCEPT_VALUES } else { &server::ACCEPT_VALUES };
        let is_defined = !accept.is_reserved(self.edition);
        self.half(side).sheet.check(
            requirement,
            is_defined,
            frames,
            format_args!("{name} has Accept {accept}"),
        );
    }

    /// Judges a known command other than Stop-Sessions. `running` is the Start-Ack of sessions that run.
    pub fn judge_command(&mut self, number: u8, seen: Seen, running: Option<Seen>) {
        self.client.proceeded(seen.frame, "sent another command");
        let frames = [running.map_or(0, |started| started.frame), seen.frame];
        let message = format_args!("it sent command {number} while sessions were running");
        if !self.client.sheet.check(&client::COMMANDS, running.is_none(), &frames, message) {
            self.excuse();
        }
    }

    /// Reads Start-Sessions. §3.7 provides for it, and so demands an answer, only if there are
    /// sessions to start.
    pub fn read_start(&mut self, has_sessions: bool, cx: &mut Context<'_>) -> Option<Seen> {
        let seen = self.read::<StartSessions>(Side::Client, cx)?.seen;
        self.expect(Side::Server, &server::ANSWERS_START, "a Start-Ack", seen);
        if !has_sessions {
            self.excuse();
        }
        Some(seen)
    }

    /// An unknown command still has the zeros that every first block has; noise does not.
    pub fn is_noise_next(&self) -> bool {
        let zeros = self.client.inbound.peek().iter().take(16).filter(|&&octet| octet == 0);
        self.mode.needs_key() && zeros.count() < 4
    }

    /// Gives up on a client whose next command has an unknown number, and so an unknown length.
    /// Returns whether it is known to be a command, and not a failure to encrypt.
    pub fn abandon_command(&mut self, number: u8, seen: Seen) -> bool {
        let is_proven = !self.mode.needs_key()
            || seen.vantage.side == Some(Side::Client)
            || self.client.sheet.is_decided(&client::INTEGRITY);
        let is_command = is_proven || !self.is_noise_next();
        if is_command {
            self.client.sheet.broken(
                &client::COMMANDS,
                &[seen.frame],
                format!("it sent the Command Number {number}"),
            );
        } else {
            let message =
                "its first command decrypts to noise; the IV or the CBC chaining is likely wrong";
            self.client.sheet.broken(&client::INTEGRITY, &[seen.frame], message);
        }
        self.client.lost = true;
        is_command
    }

    /// Judges what the client's Stop-Sessions accounts for. If it has a `flaw`, the server should close.
    pub fn judge_stop(&mut self, flaw: Option<String>, seen: Seen) {
        if let Some(flaw) = &flaw {
            self.oblige_to_close(
                Side::Server,
                &server::CLOSES_ON_BAD_STOP,
                format!("an invalid command ({flaw})"),
                seen,
            );
        }
        self.client.sheet.check_none(&client::STOP_COUNT, flaw, &[seen.frame]);
    }

    pub fn judge_request(&mut self, part: &Part<Request>) {
        let (request, frames, sheet) = (&part.message, &part.frames, &mut self.client.sheet);
        let version = request.ip_version();
        let hint = if matches!(request.ipvn >> 4, 4 | 6) {
            "; the version stands in the upper four bits"
        } else {
            ""
        };
        if sheet.check(
            &client::IPVN,
            matches!(version, 4 | 6),
            frames,
            format_args!("IPVN is {version}{hint}"),
        ) && request.ipvn != version
        {
            sheet.broken(
                &client::MBZ,
                frames,
                format!("the four MBZ bits before IPVN are {:#x}", request.ipvn >> 4),
            );
        }
        let is_stale = request.has_stale_address_octets();
        if version == 4 {
            let (sender, receiver) =
                (hex::encode(request.sender_address.0), hex::encode(request.receiver_address.0));
            let message = format_args!(
                "stale octets follow an IPv4 address: the two fields are {sender} and {receiver}"
            );
            sheet.check(&client::ADDRESS_TAIL, !is_stale, frames, message);
        }
        let fits = |padding: u32| padding as usize <= limits::UDP_PAYLOAD_OCTETS;
        let (padding, swapped) = (request.padding, request.padding.swap_bytes());
        let message = format_args!(
            "Padding Length is {padding}, which looks like {swapped} in host byte order"
        );
        sheet.check(&client::BYTE_ORDER, fits(padding) || !fits(swapped), frames, message);

        let type_p = request.type_p.0;
        let flaw = match type_p >> 30 {
            0 if type_p != 0 && type_p < 1 << 24 => Some(format!(
                "Type-P is {type_p:#010x}; the DSCP belongs in the first octet, not in the low bits"
            )),
            0 | 1 => None,
            _ => Some(format!(
                "Type-P is {type_p:#010x}, whose first two bits mean nothing; it looks like a TOS octet"
            )),
        };
        sheet.check_none(&client::TYPE_P, flaw, frames);
        if is_stale {
            self.stimulate(&server::IGNORES_ADDRESS_TAIL);
        }
    }

    /// Judges an answer to a request. `gives_port` and `gives_sid` say whether those fields are in
    /// use. Returns the frame of the request.
    pub fn judge_accept_session(
        &mut self,
        part: &Part<AcceptSession>,
        gives_port: bool,
        gives_sid: bool,
        cx: &mut Context<'_>,
    ) -> FrameNumber {
        let (AcceptSession { accept, port, sid, .. }, seen) = (part.message.clone(), part.seen);
        let frames = [self.answered(Side::Server, seen).map_or(0, |since| since.frame), seen.frame];
        self.judge_accept(Side::Server, accept, AcceptSession::SPEC.name, &part.frames);
        self.compare_start_times(seen, cx);
        if !accept.is_ok() {
            let (client, server) = (self.client.address, self.server.address);
            cx.findings.notice(format!(
                "frame {}: {server} refused a session of {client} with Accept {accept}",
                seen.frame
            ));
            self.refusal = Some(seen);
            return frames[0];
        }
        self.server.proceeded(seen.frame, "accepted another session");
        if gives_port {
            self.server.sheet.check(
                &server::PORT_GIVEN,
                port != 0,
                &frames,
                "Accept-Session has Accept 0 and Port 0",
            );
        }
        if gives_sid {
            self.judge_sid(sid, seen, cx);
        }
        frames[0]
    }

    fn judge_sid(&mut self, sid: Sid, seen: Seen, cx: &mut Context<'_>) {
        let sheet = &mut self.server.sheet;
        if sid == Sid::ZERO {
            return sheet.broken(
                &server::SID_UNIQUE,
                &[seen.frame],
                "the SID is zero; the server has to generate one",
            );
        }
        let earlier =
            cx.memory.used_before(&self.server.party, "SID", sid.0, seen.frame, self.origin);
        let frames = [earlier.unwrap_or(0), seen.frame];
        if sheet.check(
            &server::SID_UNIQUE,
            earlier.is_none(),
            &frames,
            format_args!("two sessions have the SID {sid}"),
        ) {
            let day = Span::secs(86_400);
            let is_now = (sid.timestamp() - NtpTime::from(seen.time)).abs() < day;
            let is_uptime = self.start_time.is_some_and(|(start, _)| {
                (-day..LONGEST_UPTIME).contains(&(sid.timestamp() - start))
            });
            let message = format_args!("octets 4 to 11 of the SID {sid} are no recent timestamp");
            sheet.check(&server::SID_FORM, is_now || is_uptime, &frames, message);
        }
    }

    /// The server has answered here, so it is still the one that any later connection reached.
    fn compare_start_times(&mut self, seen: Seen, cx: &mut Context<'_>) {
        let latest = cx.memory.start_times.get(&self.server.address).copied();
        if let Some(((own, own_frame), (other, other_frame))) = self.start_time.zip(latest)
            && (own_frame + 1..seen.frame).contains(&other_frame)
        {
            let message =
                format_args!("two open connections were told the Start-Times {own} and {other}");
            self.server.sheet.check(
                &server::START_TIME_CONSTANT,
                own == other,
                &[own_frame, other_frame],
                message,
            );
        }
    }

    /// Judges how long the acknowledgement `name` took.
    pub fn judge_promptness(
        &mut self,
        rule: &'static Requirement,
        name: &str,
        since: Seen,
        seen: Seen,
    ) {
        let (took, frames) = (seen.time - since.time, [since.frame, seen.frame]);
        let message = format_args!("the {name} took {took}");
        self.server.sheet.check(rule, took <= PROMPT_START, &frames, message);
    }

    /// Returns whether the sessions are started.
    pub fn judge_start_ack(&mut self, part: &Part<StartAck>) -> bool {
        let (accept, seen) = (part.message.accept, part.seen);
        self.judge_accept(Side::Server, accept, StartAck::SPEC.name, &part.frames);
        if let Some(since) = self.answered(Side::Server, seen) {
            self.judge_promptness(&server::STARTS_PROMPTLY, StartAck::SPEC.name, since, seen);
        }
        if !accept.is_ok() {
            self.oblige_to_close(
                Side::Client,
                &client::CLOSES_ON_START_REFUSAL,
                format!("a Start-Ack with Accept {accept}"),
                seen,
            );
        }
        accept.is_ok()
    }
}
