//! Judges the padding of TWAMP Light (RFC 5357 §4.2.1).

use super::party::Rule;
use crate::conformance::{Packet, Sheet};
use crate::endpoint::FrameNumber;
use crate::stamp::requirements::light::reflector::{PADDING_RANDOM, TRUNCATES};
use crate::stamp::wire::{BASE_OCTETS, LIGHT_REPLY_OCTETS};
use crate::wire::is_zero;

/// The first and the last octets of some padding. Fewer could be regular by chance.
pub type Fringes = [[u8; 8]; 2];

/// Of what follows the header, in a packet that the capture has whole.
pub fn fringes(packet: &Packet<'_>, header: usize) -> Option<Fringes> {
    let padding = packet.payload.get(header..).filter(|_| packet.payload.len() == packet.len)?;
    Some([*padding.first_chunk()?, *padding.last_chunk()?])
}

fn is_regular(octets: &[u8; 8]) -> bool {
    let step = octets[1].wrapping_sub(octets[0]);
    octets.windows(2).all(|pair| pair[1].wrapping_sub(pair[0]) == step)
}

pub fn judge_random(rule: Rule, [head, tail]: Fringes, frame: FrameNumber, sheet: &mut Sheet) {
    if is_zero(&head) {
        return sheet.skipped(
            rule,
            "the padding is zeros, which is an option that every implementation has",
        );
    }
    let is_random = !is_regular(&head) || !is_regular(&tail);
    sheet.check(rule, is_random, &[frame], || format!("the padding starts {}", hex::encode(head)));
}

pub fn judge_reply(
    [head, tail]: Fringes,
    reply: &Packet<'_>,
    frames: [FrameNumber; 2],
    sheet: &mut Sheet,
) {
    let Some(own @ [own_head, own_tail]) = fringes(reply, LIGHT_REPLY_OCTETS) else { return };
    // Such a reflector leaves the rest of the packet where it is (RFC 8762 §4.6).
    let may_be_stamp = is_zero(&own_head[..BASE_OCTETS - LIGHT_REPLY_OCTETS]);
    if own_head != head && own_tail != tail {
        sheet.skipped(&TRUNCATES, "it does not re-use the sender's padding");
        judge_random(&PADDING_RANDOM, own, frames[1], sheet);
    } else if !is_regular(&head) && !is_regular(&tail) && !may_be_stamp {
        let message = "its padding is the end of the sender's, so the first octets were dropped";
        sheet.check(&TRUNCATES, own_head == head, &frames, message);
        sheet.met(&PADDING_RANDOM, &frames);
    }
}
