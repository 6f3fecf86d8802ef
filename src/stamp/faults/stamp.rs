//! Faults that only STAMP has rules for.

use super::sending;
use crate::conformance::{Fault, fault};
use crate::stamp::policy::Policy;
use crate::stamp::requirements::shared;
use crate::stamp::requirements::stamp::{reflector, sender};
use crate::stamp::tlv::*;
use crate::stamp::wire::*;
use crate::wamp::wire::OPEN;
use crate::wire::Fate;

/// Changes each TLV of one type that has been processed.
fn each(tlvs: &mut Tlvs, kind: u8, change: fn(&mut Tlv)) {
    tlvs.all.iter_mut().filter(|tlv| tlv.kind == kind && tlv.flags == 0).for_each(change);
}

fn first(tlvs: &mut Tlvs, kind: u8, change: fn(&mut Tlv)) {
    tlvs.all.iter_mut().find(|tlv| tlv.kind == kind).into_iter().for_each(change);
}

pub static FAULTS: &[Fault<Policy>] = &[
    fault(
        "reflector-base-only",
        &reflector::SYMMETRIC,
        "Always sends just the base packet.",
        |p| sending(p, |_: &mut Reply, out| out.padding.clear()),
    ),
    fault(
        "reflector-dirty-tail",
        &reflector::BASE_MBZ,
        "Sets the octet after the Sender TTL.",
        |p| sending(p, |reply: &mut Reply, _| reply.mbz6.0[0] = 1),
    ),
    fault(
        "reflector-wants-mbz-zero",
        &reflector::IGNORES_MBZ,
        "Discards a base packet whose MBZ fields are not zero.",
        |p| {
            p.tamper.any(|passing| {
                if !passing.outgoing
                    && passing.bytes.len() >= BASE_OCTETS
                    && passing.has_dirty_mbz()
                {
                    passing.fate = Fate::Drop;
                }
            })
        },
    ),
    fault(
        "reflector-wants-44-octets",
        &reflector::SERVES_LIGHT,
        "Discards a packet that is shorter than the base packet.",
        |p| {
            p.tamper.any(|passing| {
                if passing.bytes.len() < BASE_OCTETS {
                    passing.fate = Fate::Drop;
                }
            })
        },
    ),
    fault("reflector-wrong-hmac", &reflector::HMAC, "Its HMAC is wrong.", |p| {
        sending(p, |_: &mut Reply, out| out.intact = false)
    }),
    fault("reflector-ignores-hmac", &reflector::VERIFIES_HMAC, "Does not verify the HMAC.", |p| {
        p.tamper.any(|passing| passing.intact = true)
    }),
    fault(
        "reflector-no-ssid",
        &reflector::COPIES_SSID,
        "Processes TLVs, and returns no SSID.",
        |p| sending(p, |reply: &mut Reply, _| reply.ssid = 0),
    ),
    fault(
        "reflector-one-count-for-all-ssids",
        &shared::reflector::SEQUENCE,
        "Counts sessions that differ only in their SSID as one.",
        |p| p.heeds_ssid = false,
    ),
    fault(
        "reflector-always-says-255",
        &shared::reflector::SENDER_TTL,
        "Its Sender TTL is always 255.",
        |p| sending(p, |reply: &mut Reply, _| reply.sender_ttl = 255),
    ),
    fault(
        "reflector-blanks-unknown-tlv",
        &reflector::RETURNS_TLVS,
        "Zeroes the value of a TLV that it does not know.",
        |p| p.tlvs = |tlvs| first(tlvs, EXPERIMENTAL, |tlv| tlv.value.fill(0)),
    ),
    fault(
        "reflector-keeps-u-flag",
        &reflector::U_FLAG,
        "Fills in Timestamp Information, and leaves its U flag set.",
        |p| p.tlvs = |tlvs| each(tlvs, TIMESTAMP_INFO, |tlv| tlv.flags = UNRECOGNISED),
    ),
    fault("reflector-no-m-flag", &reflector::M_FLAG, "Never sets the M flag.", |p| {
        p.tlvs = |tlvs| tlvs.all.iter_mut().for_each(|tlv| tlv.flags &= !MALFORMED)
    }),
    fault("reflector-ignores-hmac-tlv", &reflector::I_FLAG, "Does not verify the HMAC TLV.", |p| {
        p.verifies_tlvs = false
    }),
    fault(
        "reflector-reserved-flag",
        &reflector::RESERVED_FLAGS,
        "Sets a reserved flag of Extra Padding.",
        |p| p.tlvs = |tlvs| each(tlvs, PADDING, |tlv| tlv.flags = 1),
    ),
    fault(
        "reflector-wants-flags-zero",
        &reflector::IGNORES_FLAGS,
        "Discards a packet whose first TLV has a reserved flag.",
        |p| {
            p.tamper.any(|passing| {
                if !passing.outgoing
                    && passing.padding.first().is_some_and(|flags| flags & RESERVED_FLAGS != 0)
                {
                    passing.fate = Fate::Drop;
                }
            })
        },
    ),
    fault(
        "reflector-dirty-reserve",
        &reflector::RESERVED_FIELDS,
        "Sets a reserved octet of Follow-Up Telemetry.",
        |p| p.tlvs = |tlvs| each(tlvs, FOLLOW_UP, |tlv| tlv.value[15] = 1),
    ),
    fault(
        "reflector-fills-malformed-follow-up",
        &reflector::BLANKS_FOLLOW_UP,
        "Leaves octets set in Follow-Up Telemetry of a wrong length.",
        |p| {
            p.tlvs = |tlvs| {
                first(tlvs, FOLLOW_UP, |tlv| {
                    if tlv.is_malformed() {
                        tlv.value.fill(1)
                    }
                })
            }
        },
    ),
    fault(
        "reflector-swapped-ports",
        &reflector::LOCATION,
        "Swaps the two ports of Location.",
        |p| p.tlvs = |tlvs| each(tlvs, LOCATION, |tlv| tlv.value[..4].rotate_left(2)),
    ),
    fault(
        "reflector-blank-timestamp-info",
        &reflector::TIMESTAMP_INFO,
        "Leaves Timestamp Information zero.",
        |p| p.tlvs = |tlvs| each(tlvs, TIMESTAMP_INFO, |tlv| tlv.value.fill(0)),
    ),
    fault("reflector-no-dscp2", &reflector::COS, "Leaves DSCP2 zero.", |p| {
        p.tlvs = |tlvs| each(tlvs, COS, |tlv| tlv.value = vec![tlv.value[0] & 0xfc, 0, 0, 0])
    }),
    fault("reflector-clears-sender-count", &reflector::DIRECT, "Zeroes S_TxC.", |p| {
        p.tlvs = |tlvs| each(tlvs, DIRECT, |tlv| tlv.value[..4].fill(0))
    }),
    fault("reflector-clears-return-code", &reflector::ACCESS, "Zeroes the Return Code.", |p| {
        p.tlvs = |tlvs| each(tlvs, ACCESS, |tlv| tlv.value[1] = 0)
    }),
    fault(
        "reflector-follows-up-on-itself",
        &reflector::FOLLOW_UP,
        "Its Follow-Up number is one too high.",
        |p| {
            p.tlvs = |tlvs| each(tlvs, FOLLOW_UP, |tlv| tlv.value[3] = tlv.value[3].wrapping_add(1))
        },
    ),
    fault(
        "reflector-wrong-hmac-tlv",
        &reflector::TLV_HMAC,
        "Its HMAC TLV covers another number than the reply's.",
        |p| p.signs_tlvs = false,
    ),
    fault("sender-41-octets", &sender::BASE_SIZE, "Its open packets have 41 octets.", |p| {
        sending(p, |_: &mut Probe, out| {
            if out.layout == OPEN {
                out.bytes.truncate(LIGHT_REPLY_OCTETS);
                out.padding.clear();
            }
        })
    }),
    fault("sender-dirty-mbz", &sender::MBZ, "Sets an octet of its MBZ field.", |p| {
        sending(p, |probe: &mut Probe, _| probe.mbz2.0[27] = 1)
    }),
    fault("sender-wrong-hmac", &sender::HMAC, "Only its first few HMACs are right.", |p| {
        sending(p, |probe: &mut Probe, out| out.intact = probe.sequence < 5)
    }),
    fault(
        "sender-drops-ssid",
        &sender::KEEPS_SSID,
        "Leaves the SSID out of its later packets.",
        |p| {
            sending(p, |probe: &mut Probe, _| {
                if probe.sequence >= 20 {
                    probe.ssid = 0
                }
            })
        },
    ),
    fault("sender-no-u-flag", &sender::TLV_FLAGS, "Sends its TLVs with the U flag clear.", |p| {
        p.tlvs = |tlvs| tlvs.all.iter_mut().for_each(|tlv| tlv.flags = 0)
    }),
    fault(
        "sender-short-tlv",
        &sender::TLV_FORMAT,
        "Its Direct Measurement TLV has 8 octets.",
        |p| p.tlvs = |tlvs| first(tlvs, DIRECT, |tlv| *tlv = Tlv::new(DIRECT, vec![0; 8])),
    ),
    fault(
        "sender-fills-timestamp-info",
        &sender::TLV_FIELDS,
        "Fills in Timestamp Information itself.",
        |p| p.tlvs = |tlvs| first(tlvs, TIMESTAMP_INFO, |tlv| tlv.value.fill(1)),
    ),
    fault(
        "sender-fills-sub-tlv",
        &sender::SUB_TLVS,
        "Sets an octet of the address that it asks for in Location.",
        |p| {
            p.tlvs = |tlvs| {
                first(tlvs, LOCATION, |tlv| {
                    tlv.value.last_mut().into_iter().for_each(|octet| *octet = 1)
                })
            }
        },
    ),
    fault(
        "sender-wrong-hmac-tlv",
        &sender::TLV_HMAC,
        "Its HMAC TLV covers another number than the packet's.",
        |p| p.signs_tlvs = false,
    ),
];
