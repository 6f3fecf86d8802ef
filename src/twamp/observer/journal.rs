//! The record of each packet of a two-way session, for a user who has asked for them.

use super::replies::Sent;
use crate::conformance::{Findings, Seen};
use crate::limits;
use crate::metrics::PacketRecord;
use crate::time::NtpTime;
use crate::twamp::wire::Reply;
use std::collections::BTreeMap;

#[derive(Default)]
pub struct Journal {
    /// What all its records have in common.
    pub blank: PacketRecord,
    unanswered: BTreeMap<u32, Sent>,
}

impl Journal {
    pub fn new(blank: PacketRecord) -> Self {
        Self { blank, unanswered: BTreeMap::new() }
    }

    #[inline]
    pub fn probe(&mut self, sent: &Sent, findings: &mut Findings) {
        if findings.records.is_some() {
            self.unanswered.insert(sent.sequence, *sent);
            self.give_up(limits::PACKET_WINDOW, findings);
        }
    }

    /// `reply` has its timestamps in NTP's terms.
    #[inline]
    pub fn reply(
        &mut self,
        seen: &Seen,
        reply: &Reply,
        has_ttl: bool,
        sent: &Sent,
        findings: &mut Findings,
    ) {
        findings.record(|| PacketRecord {
            frame: Some(seen.frame),
            sequence: sent.sequence,
            sent: sent.time,
            received: Some(seen.time),
            delay: Some(seen.time - sent.time - (reply.timestamp - reply.receive_timestamp)),
            legs: Some([
                reply.receive_timestamp - reply.sender_timestamp,
                NtpTime::from(seen.time) - reply.timestamp,
            ]),
            is_duplicate: self.unanswered.remove(&sent.sequence).is_none(),
            errors: Some([reply.sender_error, reply.error]),
            ttl: has_ttl.then_some(reply.sender_ttl),
            ..self.blank.clone()
        });
    }

    /// Records the oldest as lost, until only `kept` are waited for.
    pub fn give_up(&mut self, kept: usize, findings: &mut Findings) {
        while self.unanswered.len() > kept
            && let Some((sequence, sent)) = self.unanswered.pop_first()
        {
            findings.record(|| PacketRecord {
                frame: Some(sent.frame),
                sequence,
                sent: sent.time,
                ..self.blank.clone()
            });
        }
    }
}
