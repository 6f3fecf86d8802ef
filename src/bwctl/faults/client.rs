//! Faults of a client.

use super::wants_whole_messages;
use crate::bwctl::policy::{Duty, Policy};
use crate::bwctl::requirements::client::*;
use crate::bwctl::wire::*;
use crate::conformance::{Fault, fault};
use crate::time::ErrorEstimate;
use crate::wire::Fate;

pub static FAULTS: &[Fault<Policy>] = &[
    fault("client-two-modes", &ONE_MODE, "Selects open mode together with the others.", |p| {
        p.tamper.edit(|login: &mut ClientGreeting| login.mode.0 |= 1)
    }),
    fault("client-fixed-key", &FRESH_KEY, "Always uses the same session key.", |p| {
        p.neglect(Duty::DrawKey)
    }),
    fault(
        "client-dirty-padding",
        &ZERO_PADDING,
        "The padding of its StartSession is not zero.",
        |p| p.tamper.sending(|_: &mut StartSession, out| out.intact = false),
    ),
    fault(
        "client-wants-whole-messages",
        &READS_STREAM,
        "Closes when a message comes in pieces.",
        wants_whole_messages,
    ),
    fault(
        "client-ignores-refusal",
        &STOPS_ON_REFUSAL,
        "Goes on after a ServerOK that refuses it.",
        |p| p.neglect(Duty::HeedRefusal),
    ),
    fault("client-unknown-command", &COMMANDS, "Numbers its StartSession 9.", |p| {
        p.tamper.edit(|start: &mut StartSession| start.command = 9)
    }),
    fault("client-z-bit", &REQUEST_FIELDS, "Sets the Z bit of its error estimate.", |p| {
        p.tamper.edit(|request: &mut TestRequest| request.error.0 |= ErrorEstimate::Z_BIT)
    }),
    fault("client-dirty-mbz", &MBZ, "Sets the MBZ octet of its TestRequest.", |p| {
        p.tamper.edit(|request: &mut TestRequest| request.unused.0 = [1])
    }),
    fault("client-two-tools", &ONE_TOOL, "Selects ping too.", |p| {
        p.tamper.edit(|request: &mut TestRequest| request.tool.0 |= Tools::PING.0)
    }),
    fault("client-unoffered-tool", &OFFERED_TOOL, "Always selects thrulay.", |p| {
        p.tamper.edit(|request: &mut TestRequest| request.tool = Tools::THRULAY)
    }),
    fault("client-always-tos", &KNOWN_FIELDS, "Sets TOS bits whatever the version.", |p| {
        p.tamper.edit(|request: &mut TestRequest| request.tos = 0x20)
    }),
    fault("client-own-sid", &SAME_SID, "Gives server A another SID than B's.", |p| {
        p.tamper.edit(|request: &mut TestRequest| request.sid[0] ^= request.conf_a)
    }),
    fault(
        "client-asks-once",
        &SAME_SLOT,
        "Does not go back to B with the time that A has granted.",
        |p| p.neglect(Duty::AgreeOnSlot),
    ),
    fault("client-no-peer-port", &PEER_PORT, "Gives server A port 0.", |p| {
        p.tamper.edit(|start: &mut StartSession| start.peer_port = 0)
    }),
    fault("client-no-stop", &ANSWERS_STOP, "Sends no StopSession.", |p| {
        p.tamper.sending(|_: &mut StopSession, out| out.fate = Fate::Drop)
    }),
];
