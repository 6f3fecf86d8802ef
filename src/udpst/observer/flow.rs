//! The data phase of one connection: hands each Load and Status to the judges that need it.

use super::counters::Counters;
use super::ending::Ending;
use super::epochs::{Epochs, Invalid};
use super::figures::Figures;
use super::loads::{self, Loads};
use super::order::{Order, Place};
use super::pace::Pace;
use super::search::SearchJudge;
use super::statuses::Statuses;
use super::verdicts::Verdicts;
use crate::conformance::{Findings, Packet, Seen};
use crate::endpoint::FrameNumber;
use crate::metrics::Session;
use crate::udpst::Edition;
use crate::udpst::edition::MODES;
use crate::udpst::rates::Table;
use crate::udpst::search::ALGORITHM_C;
use crate::udpst::wire::{Activation, Setup, Stamp, Status};
use crate::wire::Dscp;
use std::cell::Cell;
use std::net::SocketAddr;
use std::rc::Rc;

/// What the two sides have agreed.
pub struct Test {
    pub edition: Edition,
    pub mode: u8,
    pub setup: Setup,
    pub terms: Activation,
    pub table: Table,
    /// That of the Setup Request.
    pub frame: FrameNumber,
    pub client: SocketAddr,
    pub server: SocketAddr,
    /// The Activation Response.
    pub accepted: Seen,
}

pub struct Flow {
    test: Test,
    order: Order,
    loads: Loads,
    epochs: Epochs,
    pace: Pace,
    search: SearchJudge,
    statuses: Statuses,
    counters: Counters,
    ending: Ending,
    figures: Figures,
}

impl Flow {
    pub fn new(test: Test, held: &Rc<Cell<usize>>, verdicts: &mut Verdicts) -> Self {
        let mut pace = Pace::default();
        pace.command(&test.terms.rate, test.accepted.frame, &test, verdicts);
        Self {
            order: Order::default(),
            loads: Loads::default(),
            epochs: Epochs::default(),
            pace,
            search: SearchJudge::default(),
            statuses: Statuses::default(),
            counters: Counters::new(held),
            ending: Ending::default(),
            figures: Figures::new(test.table.overhead, Some(test.terms.sub_interval())),
            test,
        }
    }

    /// The load up to this number overtook the Activation Response. It is not lost, and the client
    /// may or may not count it.
    pub fn join_after(&mut self, sequence: u32) {
        self.order.highest = sequence;
        self.counters.join_after(sequence);
    }

    pub fn load(&mut self, packet: &Packet<'_>, verdicts: &mut Verdicts, findings: &mut Findings) {
        let (test, seen) = (&self.test, &packet.seen);
        for (octets, len) in loads::parts(packet) {
            if octets.len() < len.min(crate::udpst::wire::LOAD_HEADER_OCTETS) {
                self.counters.lose_step("the capture's snap length hides the headers of Load PDUs");
                continue;
            }
            let load = match self.loads.read(octets, len, seen, verdicts) {
                Ok(load) => load,
                Err(duty) => {
                    self.counters.invalid_load(duty);
                    continue;
                }
            };
            if usize::from(load.length) != len {
                self.counters.lose_step(
                    "udpPayload is not the size of its Load, and a receiver may count either",
                );
            }
            let place = self.order.place(load.sequence);
            loads::list(packet, &load, (test.frame, place), findings);
            self.loads.judge(&load, (octets, len), packet, test, verdicts);
            self.figures.load(seen.time, len, place);
            self.counters.load(&load, place, seen, self.epochs.seen_at(load.status_time));
            self.statuses.load(seen);
            if let Place::Ahead(_) = place {
                if let Some(period) = self.epochs.load(&load, len, seen, test, verdicts) {
                    self.pace.period(&period, test);
                    self.search.period(&period, test, verdicts);
                }
                self.pace.load(len, seen, self.epochs.command(test), test, verdicts);
                self.ending.pdu(verdicts.sender, load.action, load.time, seen, test, verdicts);
            }
        }
    }

    /// A Status that lacks octets is judged no further, but the sender must not echo it.
    pub fn short_status(&mut self, status: &Status, seen: &Seen) {
        if status.time != Stamp::ZERO {
            self.epochs.status(status, seen, Some(0), Some(Invalid::Size), &self.test);
        }
    }

    pub fn status(
        &mut self,
        packet: &Packet<'_>,
        status: &Status,
        invalid: Option<Invalid>,
        verdicts: &mut Verdicts,
    ) {
        let (test, seen) = (&self.test, &packet.seen);
        let missed = self.statuses.judge(status, seen, test, verdicts);
        self.epochs.status(status, seen, missed, invalid, test);
        let Some(missed) = missed else { return };
        self.figures.status(status);
        self.pace.command(&status.rate, seen.frame, test, verdicts);
        self.search.status(status, seen, test, verdicts);
        self.counters.status(status, seen, missed, verdicts);
        // The sender need not answer a stop that it has to ignore.
        if invalid.is_none() {
            self.ending.pdu(
                verdicts.sender.other(),
                status.action,
                status.time,
                seen,
                test,
                verdicts,
            );
        }
    }

    pub fn finish(mut self, verdicts: &mut Verdicts) -> Session {
        let test = &self.test;
        if let Some(period) = self.epochs.finish(test, verdicts) {
            self.search.period(&period, test, verdicts);
        }
        self.loads.finish(verdicts);
        self.pace.finish(verdicts);
        self.search.finish(test, verdicts);
        self.counters.finish(verdicts);
        self.ending.finish(verdicts);
        let (Test { setup, terms, client, server, .. }, mut session) =
            (test, self.figures.session());
        if let Some(capacity) = &mut session.capacity {
            (capacity.test_id, capacity.connection, capacity.connections) =
                (Some(setup.test_id), Some(setup.index), Some(setup.count));
            capacity.algorithm = match terms.algorithm {
                _ if terms.is_fixed_rate() => Some("fixed"),
                0 => Some("B"),
                ALGORITHM_C => Some("C"),
                _ => None,
            };
        }
        let (direction, sender, receiver) =
            if terms.is_upstream() { ("up", client, server) } else { ("down", server, client) };
        Session {
            dialect: test.edition.dialect().name,
            mode: MODES
                .get(usize::from(test.mode))
                .map_or(format!("auth{}", test.mode), ToString::to_string),
            direction: Some(direction),
            frame: test.frame,
            sender: Some(*sender),
            receiver: Some(*receiver),
            dscp: Some(Dscp::from_tos(terms.tos).value()),
            valid: self.ending.is_graceful(),
            ..session
        }
    }
}
