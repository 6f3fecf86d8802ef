//! Judges the commands of Individual Session Control, and their acknowledgements (RFC 5938).

use super::control::Control;
use super::sessions::Sessions;
use crate::conformance::{Requirement, Seen, Side};
use crate::crypto::BLOCK;
use crate::endpoint::FrameNumber;
use crate::twamp::extensions::{Batch, MOST_SIDS, START_N, STOP_N};
use crate::twamp::requirements::extensions::{client, server};
use crate::wamp::Seal;
use crate::wamp::observer::{Context, Part};
use crate::wamp::wire::Sid;

/// A Start-N-Sessions or Stop-N-Sessions, and those of its SIDs that await an answer.
pub(super) struct Unacknowledged {
    command: u8,
    sids: Vec<Sid>,
    since: Seen,
    is_partly_answered: bool,
}

/// The rule that demands an answer to a command, and that answer's name.
fn answer_to(command: u8) -> (&'static Requirement, &'static str) {
    match command {
        START_N => (&server::ANSWERS_START_N, "Start-N-Ack"),
        _ => (&server::ANSWERS_STOP_N, "Stop-N-Ack"),
    }
}

impl Control {
    /// A server may put an acknowledgement off (§3.3), so answers need not come in order. Makes
    /// the first debt that `is_paid` picks, by its rule and frame, the next to be settled.
    fn bring_forward(&mut self, is_paid: impl Fn(&Requirement, FrameNumber) -> bool) {
        let owes = &mut self.watch.server.owes;
        let index = owes.iter().position(|duty| is_paid(duty.requirement, duty.since.frame));
        if let Some(duty) = index.and_then(|index| owes.remove(index)) {
            owes.push_front(duty);
        }
    }

    /// The next answer is no acknowledgement.
    pub(super) fn overtake_batches(&mut self) {
        self.bring_forward(|rule, _| [START_N, STOP_N].iter().all(|&it| answer_to(it).0 != rule));
    }

    fn read_batch(&mut self, side: Side, cx: &mut Context<'_>) -> Option<(Part<Batch>, Vec<Sid>)> {
        let sids = Batch::peek_sids(self.watch.half(side).inbound.peek())?;
        if sids.len() == MOST_SIDS {
            self.watch.stop_reading();
            return None;
        }
        Some((self.watch.read_len(side, BLOCK * (sids.len() + 1), Seal::Block, cx)?, sids))
    }

    /// RFC 5938 §3.1 forbids the commands of RFC 5357.
    pub(super) fn old_command(&mut self, number: u8, seen: Seen) {
        let message = format!("it chose Individual Session Control, and sent command {number}");
        self.watch.client.sheet.broken(&client::N_COMMANDS, &[seen.frame], message);
        self.watch.stop_reading();
    }

    pub(super) fn batch(&mut self, sessions: &mut Sessions, cx: &mut Context<'_>) -> Option<()> {
        let (Part { message, seen, frames }, sids) = self.read_batch(Side::Client, cx)?;
        let is_start = message.command == START_N;
        if !self.watch.client.sheet.check(
            &client::N_COMMANDS,
            !sids.is_empty(),
            &frames,
            "the command names no session",
        ) {
            self.watch.stop_reading();
            return None;
        }
        let (rule, name) = answer_to(message.command);
        self.watch.expect(Side::Server, rule, &format!("a {name}"), seen);
        let is_named =
            |id: &u64| sessions.roster.get(*id).is_some_and(|each| sids.contains(&each.terms.sid));
        let named: Vec<u64> = match is_start {
            true => self.accepted.iter().copied().filter(is_named).collect(),
            false => self.running.extract_if(.., |id| is_named(id)).collect(),
        };
        self.stopping.extend(named.iter().filter(|_| !is_start));
        for id in named {
            sessions.roster.update(id, |session| {
                if is_start { session.awaits_own_start = false } else { session.stop(seen, true) }
            });
        }
        let command = message.command;
        self.batches.push(Unacknowledged { command, sids, since: seen, is_partly_answered: false });
        Some(())
    }

    pub(super) fn is_batch_ack(&self, octet: u8) -> bool {
        !self.batches.is_empty() && [START_N + 1, STOP_N + 1].contains(&octet)
    }

    pub(super) fn batch_ack(
        &mut self,
        sessions: &mut Sessions,
        cx: &mut Context<'_>,
    ) -> Option<()> {
        let (Part { message: ack, seen, frames }, sids) = self.read_batch(Side::Server, cx)?;
        self.watch.judge_accept(Side::Server, ack.accept, "the acknowledgement", &frames);
        let mut flaw = sids.is_empty().then(|| "an acknowledgement names no session".to_owned());
        for sid in sids {
            let awaited = self
                .batches
                .iter_mut()
                .find(|each| each.command + 1 == ack.command && each.sids.contains(&sid));
            let Some(awaited) = awaited else {
                flaw = Some(format!("it acknowledges the SID {sid}, which no such command named"));
                continue;
            };
            awaited.sids.retain(|each| *each != sid);
            if !std::mem::replace(&mut awaited.is_partly_answered, true) {
                let (_, name) = answer_to(awaited.command);
                self.watch.judge_promptness(
                    &server::ACKNOWLEDGES_PROMPTLY,
                    name,
                    awaited.since,
                    seen,
                );
            }
            let has_sid =
                |id: &u64| sessions.roster.get(*id).is_some_and(|each| each.terms.sid == sid);
            if ack.command == STOP_N + 1 {
                let stopping: Vec<u64> = self.stopping.extract_if(.., |id| has_sid(id)).collect();
                // A server that refuses to stop a session may go on with it (§3.5).
                for id in stopping.into_iter().filter(|_| !ack.accept.is_ok()) {
                    sessions.roster.update(id, |session| session.resume());
                    self.running.push(id);
                }
            } else if ack.accept.is_ok() {
                match self
                    .accepted
                    .iter()
                    .position(has_sid)
                    .map(|index| self.accepted.remove(index))
                {
                    Some(id) => {
                        sessions.roster.update(id, |session| session.start(seen));
                        self.running.push(id);
                    }
                    None if !self.sids.contains(&sid) => {
                        flaw = Some(format!("it starts the SID {sid}, which it never gave"))
                    }
                    None => {}
                }
            }
        }
        if !self.watch.server.sheet.check_none(&server::ACKNOWLEDGES_SIDS, flaw, &frames) {
            self.watch.stop_reading();
            return None;
        }
        for done in self.batches.extract_if(.., |each| each.sids.is_empty()).collect::<Vec<_>>() {
            let (own, _) = answer_to(done.command);
            self.bring_forward(|rule, frame| rule == own && frame == done.since.frame);
            self.watch.answered(Side::Server, seen);
        }
        Some(())
    }
}
