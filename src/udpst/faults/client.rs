//! Faults of the client.

use super::{receiving, sending};
use crate::conformance::{Fault, fault};
use crate::endpoint::Action;
use crate::time::Span;
use crate::udpst::link::Flaw;
use crate::udpst::policy::Policy;
use crate::udpst::requirements::client::*;
use crate::udpst::seal::Proof;
use crate::udpst::wire::*;

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "client-long-request",
        &PDU_FORMAT,
        "Its Activation Request has four octets too many.",
        |p| sending(p, |_: &mut Activation, out| out.padding = vec![0; 4]),
    ),
    fault(
        "client-dirty-reserved",
        &RESERVED,
        "Leaves stale octets in the reserved fields of its Activation Request.",
        |p| sending(p, |_: &mut Activation, out| out.fill_mbz(0xa5)),
    ),
    fault("client-wrong-digest", &DIGEST, "Its Activation Request has a wrong digest.", |p| {
        sending(p, |_: &mut Activation, out| out.intact = false)
    }),
    fault(
        "client-local-time",
        &AUTH_TIME,
        "Stamps its Activation Request an hour ahead, as with local time.",
        |p| {
            p.reseal(Kind::Activation, |sealing| {
                sealing.time += if sealing.time == 0 { 0 } else { 3_600 }
            })
        },
    ),
    fault(
        "client-wrong-checksum",
        &CHECKSUM,
        "Its Activation Request has a wrong checksum.",
        |p| p.reseal(Kind::Activation, |sealing| sealing.checksum = Proof::Wrong),
    ),
    fault("client-zero-iv", &FRESH_IV, "Encrypts its Setup Request with an IV of zero.", |p| {
        p.reseal(Kind::Setup, |sealing| sealing.iv = [0; 16])
    }),
    fault("client-mode-3", &AUTH_MODE, "Asks for mode 3, which only the drafts have.", |p| {
        p.reseal(Kind::Setup, |sealing| sealing.mode = 3)
    }),
    fault("client-names-port", &SETUP_FIELDS, "Puts a port in its Setup Request.", |p| {
        sending(p, |setup: &mut Setup, _| setup.test_port = 5_000)
    }),
    fault("client-counts-from-one", &CONNECTION_FIELDS, "Numbers its connections from 1.", |p| {
        sending(p, |setup: &mut Setup, _| setup.index = setup.index.wrapping_add(1))
    }),
    fault("client-no-direction-bit", &DIRECTION_BIT, "Never sets the upstream bit.", |p| {
        sending(p, |setup: &mut Setup, _| setup.max_bandwidth &= !UPSTREAM_BIT)
    }),
    fault(
        "client-stays-on-control-port",
        &USES_TEST_PORT,
        "Sends its Activation Request to the control port.",
        |p| {
            let mut control = None;
            p.interposer.actions(move |mut action, _| {
                if let Action::Signal { datagram, .. } = &mut action {
                    datagram.peer = *control.get_or_insert(datagram.peer);
                }
                vec![(Span::ZERO, action)]
            });
        },
    ),
    fault(
        "client-names-rate",
        &ACTIVATION_FIELDS,
        "Fills in the sending rate of its Activation Request.",
        |p| sending(p, |request: &mut Activation, _| request.rate.burst1 = 1),
    ),
    fault("client-asks-for-ect", &NOT_ECT, "Asks for ECT(0).", |p| {
        sending(p, |request: &mut Activation, _| request.tos |= 2)
    }),
    fault(
        "client-ignores-digest",
        &VERIFIES_DIGEST,
        "Does not verify the digests of responses.",
        |p| p.overlooks = |kind, flaw| flaw == Flaw::Digest && kind != Some(Kind::Status),
    ),
    fault("client-ignores-time", &VERIFIES_TIME, "Accepts a response of any age.", |p| {
        p.overlooks = |kind, flaw| flaw == Flaw::Time && kind != Some(Kind::Status)
    }),
    fault("client-ignores-size", &VERIFIES_FORM, "Accepts a Setup Response of any size.", |p| {
        p.overlooks = |kind, flaw| (kind, flaw) == (Some(Kind::Setup), Flaw::Size)
    }),
    fault("client-ignores-command", &VERIFIES_FORM, "Takes any Setup PDU for a response.", |p| {
        receiving(p, |response: &mut Setup, _| response.command = RESPONSE)
    }),
    fault(
        "client-ignores-setup-code",
        &STOPS_ON_REJECTION,
        "Takes any Setup Response for an acceptance.",
        |p| receiving(p, |response: &mut Setup, _| response.code = Code::OK),
    ),
    fault(
        "client-ignores-activation-code",
        &STOPS_ON_REJECTION,
        "Takes any Activation Response for an acceptance.",
        |p| receiving(p, |terms: &mut Activation, _| terms.code = Code::OK.0),
    ),
    fault("client-ignores-stop", &CONFIRMS_STOP, "Takes no notice of the stop indication.", |p| {
        receiving(p, |load: &mut Load, _| load.action = TESTING);
        receiving(p, |status: &mut Status, _| status.action = TESTING);
    }),
    fault(
        "client-runs-on",
        &ENDS_ANYWAY,
        "Goes on for a minute unless the server stops the test.",
        |p| p.overrun = Span::secs(60),
    ),
];
