//! The TLVs of RFC 8972. The observer judges each reply.

use super::{expect_effect, session};
use crate::conformance::{Case, CaseResult, Plan, TlvChoice, Trial, case};
use crate::stamp::requirements::stamp::reflector as rules;
use crate::stamp::sender::Sender;
use crate::stamp::tlv::*;
use crate::stamp::wire::Probe;
use crate::wire::Dscp;

const ECT_0: u8 = 0b10;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "tlvs", Gentle, EachMode, every_tlv, [rules::LOCATION, rules::TIMESTAMP_INFO, rules::COS, rules::DIRECT, rules::ACCESS, rules::FOLLOW_UP], "Sends every TLV of RFC 8972."),
        case!(Server "unknown-tlv", Gentle, Once, unknown, [rules::U_FLAG], "Sends a TLV of an experimental type before a known one."),
        case!(Server "malformed-tlv", Gentle, Once, malformed, [rules::M_FLAG, rules::BLANKS_FOLLOW_UP], "Sends TLVs that are too short and too long for their types, and one that is longer than the packet."),
        case!(Server "reserved-tlv-flags", Gentle, Once, reserved_flags, [rules::IGNORES_FLAGS], "Sends a TLV with its reserved flags set."),
        case!(Server "wrong-hmac-tlv", Gentle, OnceKeyed, wrong_hmac, [rules::I_FLAG], "Sends an HMAC TLV that is wrong, and one that is not the last."),
    ]
}

fn request(choice: TlvChoice) -> Tlv {
    Tlv::request(choice, Dscp::DEFAULT, 1)
}

/// In authenticated mode an HMAC TLV is added, before a last TLV that is cut.
fn with(mut tlvs: Vec<Tlv>) -> impl FnOnce(&mut Sender) {
    move |sender| {
        if sender.is_authenticated && tlvs.iter().all(|tlv| tlv.kind != HMAC) {
            tlvs.insert(
                tlvs.iter().take_while(|tlv| !tlv.is_cut()).count(),
                request(TlvChoice::Hmac),
            );
        }
        sender.tlvs = Some(Tlvs::of(tlvs));
    }
}

async fn every_tlv(t: &mut Trial) -> CaseResult {
    let mut plan = Plan { dscp: Dscp::from_tos(0x28), padding: Some(24), ..Plan::default() };
    plan.two_way.tlvs = TlvChoice::UNKEYED.to_vec();
    session(t, &plan, |_| {}).await?;
    // DSCP1, DSCP2 and ECN all differ here, so that copying one into another shows.
    let marked = |sender: &mut Sender| {
        with(vec![Tlv::request(TlvChoice::Cos, Dscp::from_tos(0x48), 1)])(sender);
        sender.policy.tamper.on(|_: &mut Probe, passing| passing.tos |= ECT_0);
    };
    session(t, &plan, marked).await.map(drop)
}

async fn unknown(t: &mut Trial) -> CaseResult {
    let tlvs = vec![Tlv::new(EXPERIMENTAL, vec![1, 2, 3, 4]), request(TlvChoice::TimestampInfo)];
    session(t, &Plan::default(), with(tlvs)).await.map(drop)
}

async fn malformed(t: &mut Trial) -> CaseResult {
    let short = vec![
        request(TlvChoice::TimestampInfo),
        Tlv::new(DIRECT, vec![0; 8]),
        request(TlvChoice::FollowUp),
    ];
    session(t, &Plan::default(), with(short)).await?;
    session(t, &Plan::default(), with(vec![Tlv::new(FOLLOW_UP, vec![0x55; 20])])).await?;
    let long = vec![
        request(TlvChoice::TimestampInfo),
        Tlv { length: 100, ..Tlv::new(PADDING, vec![0; 8]) },
    ];
    session(t, &Plan::default(), with(long)).await.map(drop)
}

async fn reserved_flags(t: &mut Trial) -> CaseResult {
    let plain = Tlv::new(PADDING, vec![0; 4]);
    let flagged = Tlv { flags: UNRECOGNISED | RESERVED_FLAGS, ..plain.clone() };
    let flaw =
        "had Extra Padding with its reserved flags set, which it processes only without them";
    let both = (with(vec![flagged]), with(vec![plain]));
    expect_effect(t, &rules::IGNORES_FLAGS, flaw, both, |sender| sender.is_understood).await
}

async fn wrong_hmac(t: &mut Trial) -> CaseResult {
    session(
        t,
        &Plan::default(),
        with(vec![request(TlvChoice::Hmac), request(TlvChoice::TimestampInfo)]),
    )
    .await?;
    let wrongly_signed = |sender: &mut Sender| {
        with(vec![request(TlvChoice::TimestampInfo)])(sender);
        sender.policy.signs_tlvs = false;
    };
    session(t, &Plan::default(), wrongly_signed).await.map(drop)
}
