//! Packets that no orderly sender sends, each followed by valid ones that show whether the reflector
//! still serves. What it makes of the odd packets themselves is left to the observer.

use super::{PACE, REPLY_WAIT, last_frame, open, pause, probe, session};
use crate::conformance::{Case, CaseResult, Halt, Plan, Requirement, TlvChoice, Trial, case};
use crate::endpoint::FrameNumber;
use crate::stamp::Flavour;
use crate::stamp::requirements::shared::reflector::*;
use crate::stamp::sender::Sender;
use crate::stamp::wire::{LIGHT_PROBE_OCTETS, base_len};

/// More than an Ethernet frame holds, and more than a jumbo frame.
const OVERSIZED_PADDING: [u16; 2] = [2_000, 9_000];
/// The packets of one round of asking a silent reflector again.
const INSISTENT: u32 = 100;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "truncated-packets", Malformed, EachMode, truncated, [SURVIVES_TRUNCATED], "Sends packets that end too early, down to an empty one, and then valid ones."),
        case!(Server "oversized-packets", Malformed, EachMode, oversized, [SURVIVES_OVERSIZED], "Sends packets with 2,000 and 9,000 octets of padding, and then ordinary ones."),
        case!(Server "replayed-packets", Malformed, EachMode, replayed, [SURVIVES_REPLAYED], "Sends one packet six times, and then new ones."),
        case!(Server "out-of-order-packets", Malformed, EachMode, out_of_order, [SURVIVES_OUT_OF_ORDER], "Sends ten packets with falling numbers, and then goes on in order."),
    ]
}

/// A session that worked before the odd packets, and is taken up again after them.
struct Witness {
    sender: Sender,
    was_lossless: bool,
}

impl Witness {
    async fn new(t: &mut Trial, plan: &Plan) -> Result<Self, Halt> {
        let sender = session(t, plan, |_| {}).await?;
        Ok(Self { was_lossless: sender.is_all_answered(), sender })
    }

    async fn is_answered(&mut self, packets: u32) -> Result<bool, Halt> {
        let next = self.sender.sent;
        Ok(probe(&mut self.sender, next..next + packets).await? > 0)
    }

    /// Only silence that lasts, on a path that had lost nothing, is put down to the reflector.
    async fn judge(
        mut self,
        t: &Trial,
        rule: &'static Requirement,
        odd: FrameNumber,
        what: &str,
    ) -> CaseResult {
        // Replies to the odd packets must not pass for those to the valid ones.
        pause(&mut self.sender, REPLY_WAIT).await?;
        let (first, until) = (self.sender.sent, t.io.after(t.patience));
        let is_prompt = self.is_answered(10).await?;
        let mut is_back = is_prompt || self.is_answered(INSISTENT).await?;
        while !is_back && t.io.now().instant < until {
            is_back = self.is_answered(INSISTENT).await?;
        }
        let (frames, count) = ([odd, last_frame(&self.sender).await], self.sender.sent - first);
        let silence = format!("after {what}, {count} valid packets in a row got no reply");
        match (is_prompt, is_back, self.was_lossless) {
            (true, ..) => t.sheet().met(rule, &frames),
            (_, true, _) => t.sheet().doubted(rule, &frames, format!("after {what}, replies paused; it may have restarted, or the path may have lost them")),
            (.., false) => t.sheet().doubted(rule, &frames, silence + "; the path had lost packets before, so try a better one"),
            (.., true) => t.sheet().broken(rule, &frames, silence + ", and none was lost before. Unless the path failed just then, it has stopped serving"),
        }
        Ok(())
    }
}

/// From a port of their own, since a reflector may count them.
async fn truncated(t: &mut Trial) -> CaseResult {
    let witness = Witness::new(t, &Plan::default()).await?;
    let mut sender = open(t, &Plan::default()).await?;
    let base = base_len(sender.is_authenticated);
    // Within a TLV's header, and within the base packet.
    let of_stamp =
        [base + 2, base - 1].into_iter().filter(|_| Flavour::of(t.dialect) == Flavour::Stamp);
    for (number, len) in (0..).zip(of_stamp.chain([LIGHT_PROBE_OCTETS - 1, 4, 1, 0])) {
        if let Some(mut datagram) = sender.compose(number) {
            datagram.payload.resize(len, 0x80);
            sender.emit(datagram);
        }
        pause(&mut sender, PACE).await?;
    }
    let odd = last_frame(&sender).await;
    witness.judge(t, &SURVIVES_TRUNCATED, odd, "truncated packets").await
}

async fn oversized(t: &mut Trial) -> CaseResult {
    let mut witness = Witness::new(t, &Plan::default()).await?;
    let sender = &mut witness.sender;
    for padding in OVERSIZED_PADDING {
        sender.plan.padding = Some(padding);
        sender.send(sender.sent);
        if let Err(Halt::Shut(why)) = pause(sender, PACE).await {
            return Err(Halt::Skip(format!("with {padding} octets of padding, we {why}")));
        }
    }
    sender.plan.padding = None;
    let odd = last_frame(sender).await;
    witness.judge(t, &SURVIVES_OVERSIZED, odd, "oversized packets").await
}

/// Not the first packet, which a reflector may take for the start of a new session.
async fn replayed(t: &mut Trial) -> CaseResult {
    let mut witness = Witness::new(t, &Plan::default()).await?;
    let sender = &mut witness.sender;
    for datagram in std::iter::repeat_n(sender.compose(sender.sent), 6).flatten() {
        sender.emit(datagram);
        pause(sender, PACE).await?;
    }
    let odd = last_frame(sender).await;
    witness.judge(t, &SURVIVES_REPLAYED, odd, "copies of one packet").await
}

/// Only in this order does Follow-Up Telemetry show whether a stateless reflector leaves it zero.
async fn out_of_order(t: &mut Trial) -> CaseResult {
    let mut plan = Plan::default();
    plan.two_way.tlvs = vec![TlvChoice::FollowUp];
    let mut witness = Witness::new(t, &plan).await?;
    let sender = &mut witness.sender;
    for number in (sender.sent..sender.sent + 10).rev() {
        sender.send(number);
        pause(sender, PACE).await?;
    }
    let odd = last_frame(sender).await;
    witness.judge(t, &SURVIVES_OUT_OF_ORDER, odd, "packets with falling numbers").await
}
