//! What is judged alike in the packets of either end: the clock, the Error Estimate, the TTL and the HMAC.

use crate::conformance::Findings;
use crate::conformance::{Packet, Party, Requirement, Sheet, Side};
use crate::endpoint::FrameNumber;
use crate::stamp::Flavour;
use crate::stamp::requirements::{light, shared, stamp};
use crate::time::{ErrorEstimate, NtpTime};
use crate::wamp::observer::{ClockAudit, LOWEST_PLAUSIBLE_TTL};
use std::net::SocketAddr;

pub type Rule = &'static Requirement;

struct Rules {
    format: Rule,
    z_bit: Rule,
    departure: Rule,
    multiplier: Rule,
    ttl: Rule,
    hmac: Rule,
}

macro_rules! rules {
    ($role:ident) => {
        Rules {
            format: &shared::$role::TIMESTAMP_FORMAT,
            z_bit: &shared::$role::Z_BIT,
            departure: &shared::$role::TIMESTAMP_REAL,
            multiplier: &shared::$role::MULTIPLIER,
            ttl: &light::$role::TTL,
            hmac: &stamp::$role::HMAC,
        }
    };
}

pub struct End {
    pub sheet: Sheet,
    pub clock: ClockAudit,
    /// None while its packets could be either's.
    pub flavour: Option<Flavour>,
    /// The packets whose HMAC is right, and those whose is wrong, with the first frame of each.
    pub hmacs: [(u64, FrameNumber); 2],
    side: Side,
    rules: Rules,
}

impl End {
    pub fn new(side: Side, flavour: Option<Flavour>) -> Self {
        let rules = if side == Side::Client { rules!(sender) } else { rules!(reflector) };
        Self {
            sheet: Sheet::default(),
            clock: ClockAudit::default(),
            flavour,
            hmacs: [(0, 0); 2],
            side,
            rules,
        }
    }

    pub fn note_hmac(&mut self, is_right: bool, frame: FrameNumber) {
        let (count, first) = &mut self.hmacs[usize::from(!is_right)];
        (*count, *first) = (*count + 1, if *count == 0 { frame } else { *first });
    }

    /// `z_cause` explains a Z bit that is set wrongly, if it can.
    pub fn judge(
        &mut self,
        packet: &Packet<'_>,
        stamp: NtpTime,
        error: ErrorEstimate,
        z_cause: &str,
    ) {
        let (seen, frames) = (&packet.seen, [packet.seen.frame]);
        self.clock.add(stamp.read_with(error, seen.time), error, seen);
        self.sheet.check(
            self.rules.ttl,
            seen.ttl >= LOWEST_PLAUSIBLE_TTL,
            &frames,
            format_args!("the TTL is {}, so it did not leave with 255", seen.ttl),
        );
        let message = format_args!(
            "the Error Estimate is {error}. A strict peer discards such packets, and reports total loss"
        );
        if self.sheet.check(self.rules.multiplier, error.multiplier() != 0, &frames, message) {
            let flaw = stamp.ptp_flaw(seen.time).filter(|_| error.z_bit());
            self.sheet.check_none(
                self.rules.z_bit,
                flaw.map(|flaw| {
                    format!("the Z bit is set, and the Timestamp is not PTP's: {flaw}{z_cause}")
                }),
                &frames,
            );
        }
    }

    /// `vouched` says that the other end's clock agrees with the capture's. Returns whether the timestamps can be taken at face value.
    pub fn conclude(&mut self, vouched: bool) -> bool {
        let ([(right, first_right), (wrong, first_wrong)], sheet) = (self.hmacs, &mut self.sheet);
        let message = format!(
            "{wrong} of {} packets have a wrong HMAC, with a key that verifies another of the session",
            right + wrong
        );
        match (right, wrong) {
            (0, 0) => {}
            (_, 0) => sheet.met(self.rules.hmac, &[first_right]),
            _ if wrong > right.max(1) => sheet.broken(self.rules.hmac, &[first_wrong], message),
            _ => sheet.doubted(
                self.rules.hmac,
                &[first_wrong],
                message + "; they may have been damaged on the way",
            ),
        }
        self.clock.judge_running(self.rules.departure, "Timestamp", sheet)
            && self.clock.judge_format(self.rules.format, "Timestamp", vouched, sheet)
    }

    /// An end that could be either is held to what both demand, under the name of `otherwise`.
    fn own_sheet(&self) -> Sheet {
        let is_shared = |requirement: &Requirement| {
            [Flavour::Light, Flavour::Stamp]
                .iter()
                .all(|each| each.dialect().cite(requirement).is_some())
        };
        let mut sheet = self.sheet.clone();
        sheet.keep(|requirement| self.flavour.is_some() || is_shared(requirement));
        sheet
    }

    pub fn show(
        &self,
        address: SocketAddr,
        otherwise: Flavour,
        ledger: &mut crate::conformance::Ledger,
    ) {
        ledger.show(
            self.flavour.unwrap_or(otherwise).dialect(),
            &Party::new(self.side, address),
            &self.own_sheet(),
        );
    }

    pub fn file(self, address: SocketAddr, otherwise: Flavour, findings: &mut Findings) {
        findings.ledger.file(
            self.flavour.unwrap_or(otherwise).dialect(),
            Party::new(self.side, address),
            self.own_sheet(),
        );
    }
}
