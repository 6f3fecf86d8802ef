//! Faults of the server.

use super::{receiving, sending};
use crate::conformance::{Fault, Sizes, fault};
use crate::endpoint::Event;
use crate::time::Span;
use crate::udpst::link::Flaw;
use crate::udpst::policy::Policy;
use crate::udpst::rates::RANDOM_SIZE;
use crate::udpst::rates::{SendingRate, Table};
use crate::udpst::requirements::server::*;
use crate::udpst::seal::Proof;
use crate::udpst::wire::*;
use crate::wire::Fate;

fn row(row: u16) -> SendingRate {
    Table { sizes: Sizes::default(), overhead: 28 }.row(row)
}

fn accepting(codes: &[Code], code: Code) -> Option<Code> {
    Some(if codes.contains(&code) { Code::OK } else { code })
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "server-long-response",
        &PDU_FORMAT,
        "Its Activation Response has four octets too many.",
        |p| sending(p, |_: &mut Activation, out| out.padding = vec![0; 4]),
    ),
    fault(
        "server-dirty-reserved",
        &RESERVED,
        "Leaves stale octets in the reserved fields of its Null Request.",
        |p| p.reseal(Kind::Null, |sealing| sealing.reserved = 0xa5),
    ),
    fault("server-wrong-digest", &DIGEST, "Its Activation Response has a wrong digest.", |p| {
        sending(p, |terms: &mut Activation, out| out.intact = terms.code != Code::OK.0)
    }),
    fault(
        "server-local-time",
        &AUTH_TIME,
        "Stamps its Null Request an hour ahead, as with local time.",
        |p| {
            p.reseal(Kind::Null, |sealing| {
                sealing.time += if sealing.time == 0 { 0 } else { 3_600 }
            })
        },
    ),
    fault("server-wrong-checksum", &CHECKSUM, "Its Null Request has a wrong checksum.", |p| {
        p.reseal(Kind::Null, |sealing| sealing.checksum = Proof::Wrong)
    }),
    fault(
        "server-zero-iv",
        &FRESH_IV,
        "Encrypts its Activation Response with an IV of zero.",
        |p| p.reseal(Kind::Activation, |sealing| sealing.iv = [0; 16]),
    ),
    fault("server-port-zero", &SETUP_CODE, "Accepts a Setup Request with test port 0.", |p| {
        sending(p, |setup: &mut Setup, _| setup.test_port = 0)
    }),
    fault(
        "server-forgets-ident",
        &SETUP_RETAINS,
        "Leaves mcIdent zero in its Setup Response.",
        |p| sending(p, |setup: &mut Setup, _| setup.test_id = 0),
    ),
    fault("server-no-null-request", &NULL_REQUEST, "Sends no Null Request.", |p| {
        sending(p, |_: &mut Null, out| out.fate = Fate::Drop)
    }),
    fault("server-any-version", &REJECTS_VERSION, "Accepts any protocol version.", |p| {
        p.answer = |code| accepting(&[Code::VERSION], code)
    }),
    fault("server-any-sizes", &REJECTS_SIZES, "Ignores the jumbo and 1,500-octet bits.", |p| {
        p.answer = |code| accepting(&[Code::JUMBO, Code::MTU], code)
    }),
    fault("server-any-mode", &REJECTS_MODE, "Accepts any authentication mode.", |p| {
        p.answer = |code| accepting(&[Code::MODE], code)
    }),
    fault("server-key-optional", &MODES_EXCLUSIVE, "Serves mode 0 though it has a key.", |p| {
        p.answer = |code| accepting(&[Code::KEY_NEEDED], code)
    }),
    fault(
        "server-explains-version",
        &SILENT_WITHOUT_KEY,
        "Answers an unknown version in mode 0 with code 2.",
        |p| p.explains = &[Code::VERSION],
    ),
    fault(
        "server-ignores-digest",
        &VERIFIES_DIGEST,
        "Does not verify the digests of requests.",
        |p| p.overlooks = |kind, flaw| flaw == Flaw::Digest && kind != Some(Kind::Status),
    ),
    fault(
        "server-explains-digest",
        &SILENT_ON_DIGEST,
        "Answers a wrong digest with code 7.",
        |p| p.explains = &[Code::DIGEST],
    ),
    fault("server-ignores-time", &TIME_WINDOW, "Accepts a request of any age.", |p| {
        p.overlooks = |kind, flaw| flaw == Flaw::Time && kind != Some(Kind::Status)
    }),
    fault(
        "server-ignores-size",
        &SILENT_ON_MALFORMED,
        "Answers requests of the wrong size.",
        |p| {
            p.overlooks =
                |kind, flaw| flaw == Flaw::Size && kind.is_some_and(|kind| kind != Kind::Status)
        },
    ),
    fault(
        "server-ignores-checksum",
        &VERIFIES_CHECKSUM,
        "Does not verify the checksums of requests.",
        |p| p.overlooks = |kind, flaw| flaw == Flaw::Checksum && kind.is_some(),
    ),
    fault(
        "server-checks-reserved",
        &IGNORES_RESERVED,
        "Refuses an Activation Request whose reserved fields are not zero.",
        |p| {
            let mut was_dirty = false;
            p.tamper.on(move |terms: &mut Activation, passing| match passing.outgoing {
                false => was_dirty = passing.has_dirty_mbz(),
                true if was_dirty => terms.code = BAD_PARAMETERS,
                true => {}
            });
        },
    ),
    fault(
        "server-waits-for-ever",
        &SETUP_TIMEOUT,
        "Waits a minute for the Activation Request.",
        |p| p.handshake = Span::secs(60),
    ),
    fault(
        "server-turns-test-round",
        &ACTIVATION_RESPONSE,
        "Answers every Activation Request as downstream.",
        |p| {
            receiving(p, |request: &mut Activation, _| {
                if request.is_upstream() {
                    request.direction = DOWNSTREAM
                }
            })
        },
    ),
    fault(
        "server-rate-downstream",
        &ACTIVATION_RATE,
        "Fills in the sending rate for a downstream test too.",
        |p| {
            sending(p, |terms: &mut Activation, _| {
                if !terms.is_upstream() {
                    terms.rate = row(0)
                }
            })
        },
    ),
    fault(
        "server-any-direction",
        &REJECTS_ACTIVATION,
        "Accepts an Activation Request that names no direction.",
        |p| {
            sending(p, |terms: &mut Activation, _| {
                if terms.direction == 0 {
                    terms.code = Code::OK.0
                }
            });
        },
    ),
    fault("server-starts-high", &RATE_TABLE, "Starts an upstream search at 5 Mbit/s.", |p| {
        sending(p, |terms: &mut Activation, _| {
            if terms.is_upstream() && terms.row == DEFAULT_ROW {
                terms.rate = row(5)
            }
        })
    }),
    fault("server-doubles-rows", &RATE_TABLE, "Sends 2 Mbit/s for the row of 1 Mbit/s.", |p| {
        p.rate = |rate| {
            if rate.addon == 97 {
                rate.addon = 222
            }
        }
    }),
    fault(
        "server-commands-oversize",
        &COMMANDED_SIZE,
        "Starts an upstream search with payloads of up to 1,600 octets.",
        |p| {
            sending(p, |terms: &mut Activation, _| {
                if terms.is_upstream() && terms.row == DEFAULT_ROW {
                    terms.rate.addon = RANDOM_SIZE | 1_600
                }
            })
        },
    ),
    fault(
        "server-slow-to-infer",
        &CONGESTION_TIME,
        "States that twenty bad reports confirm congestion.",
        |p| sending(p, |terms: &mut Activation, _| terms.congestion_reports = 20),
    ),
    fault("server-always-searches", &FIXED_RATE, "Takes a fixed rate for a starting rate.", |p| {
        p.heeds.fixed_rate = false
    }),
    fault("server-never-rises", &RISES, "Its search never raises the rate.", |p| {
        p.heeds.clean = false
    }),
    fault(
        "server-ignores-loss",
        &BACKS_OFF_ON_LOSS,
        "Its search takes no notice of sequence errors.",
        |p| p.heeds.errors = false,
    ),
    fault(
        "server-ignores-delay",
        &BACKS_OFF_ON_DELAY,
        "Its search takes no notice of delay.",
        |p| p.heeds.delay = false,
    ),
    fault(
        "server-ignores-silence",
        &BACKS_OFF_ON_SILENCE,
        "Keeps its rate when reports are overdue.",
        |p| p.heeds.silence = false,
    ),
    fault("server-never-stops", &STOPS_ON_TIME, "Never indicates the stop.", |p| p.stops = false),
    fault(
        "server-ignores-confirmation",
        &CLOSES_AFTER_STOP,
        "Takes no notice of the stop in a Status.",
        |p| receiving(p, |status: &mut Status, _| status.action = TESTING),
    ),
    fault(
        "server-runs-on",
        &ENDS_ANYWAY,
        "Goes on for a minute unless the stop is confirmed.",
        |p| p.overrun = Span::secs(60),
    ),
    fault(
        "server-hangs-on-short-request",
        &KEEPS_SERVING,
        "Answers nothing more once a request of one octet has come.",
        |p| {
            let mut hangs = false;
            p.interposer.events(move |event| {
            hangs |= matches!(&event, Event::Offered { datagram, .. } if datagram.payload.len() == 1);
            Some(event).filter(|_| !hangs)
        })
        },
    ),
];
