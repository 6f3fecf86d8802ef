//! The two suites. Each case is one or a few short sessions, each from a port of its own.

mod robustness;
mod tlvs;

use super::policy::Policy;
use super::requirements::{shared::reflector as shared, stamp::reflector as stamp};
use super::sender::{Sender, listen};
use super::wire::Probe;
use super::{Flavour, reflector};
use crate::conformance::{Case, CaseResult, Halt, Plan, Requirement, ServerLimits, Trial, case};
use crate::endpoint::{Event, FrameNumber};
use crate::time::Span;
use std::cell::Cell;
use std::rc::Rc;

/// Ten packets at this pace span enough time to judge a clock, and burden no router.
const PACE: Span = Span::millis(30);
const REPLY_WAIT: Span = Span::secs(1);
/// So many that a lossy path does not take them all.
const CONVINCING: u32 = 40;
/// A sender that has been silent for this long is done, and none is heard for longer than the other.
const SENDER_SILENCE: Span = Span::secs(2);
const LONGEST_SESSION: Span = Span::secs(30);

pub fn all(flavour: Flavour) -> Vec<Case> {
    let both = vec![
        case!(Server "measurement", Baseline, EachMode, measurement, [], "An ordinary measurement, repeated if packets go unanswered."),
        case!(Server "numbering", Gentle, Once, numbering, [shared::SEQUENCE], "Two sessions at once, the second after the first has counted for a while."),
        case!(Server "low-ttl", Gentle, Once, low_ttl, [shared::SENDER_TTL], "Sends with a TTL of 200."),
        case!(Server "ptp", Gentle, Once, ptp, [shared::Z_BIT], "Stamps its packets in PTP's format."),
        case!(Server "padding", Gentle, EachMode, padding, [], "Sends packets with 200 octets of padding."),
        case!(Client "measurement", Baseline, EachMode, reflect, [], "Reflects the sender's packets."),
    ];
    let own = vec![
        case!(Server "dirty-mbz", Gentle, EachMode, dirty_mbz, [stamp::IGNORES_MBZ], "Fills the MBZ fields of its packets."),
        case!(Server "twamp-light", Gentle, Once, twamp_light, [stamp::SERVES_LIGHT], "Sends packets of TWAMP Light, of 41 and of 100 octets."),
        case!(Server "wrong-hmac", Gentle, OnceKeyed, wrong_hmac, [stamp::VERIFIES_HMAC], "Sends five packets with a wrong HMAC among good ones."),
    ];
    let own = if flavour == Flavour::Stamp { [own, tlvs::cases()].concat() } else { Vec::new() };
    // Last, since a reflector may not survive them.
    [both, own, robustness::cases()].concat()
}

async fn open(t: &mut Trial, plan: &Plan) -> Result<Sender, Halt> {
    let mut sender = Sender::open(&t.io, t.server, Flavour::of(t.dialect), plan, &mut t.rng)
        .await
        .map_err(Halt::Shut)?;
    (sender.key, sender.is_authenticated) =
        (t.keys.all().first().cloned(), t.modes.iter().any(|mode| mode.needs_key()));
    Ok(sender)
}

/// Takes in replies for a while.
async fn pause(sender: &mut Sender, span: Span) -> CaseResult {
    let io = sender.io.clone();
    listen(&io, std::slice::from_mut(sender), io.after(span), |_| false).await.map_err(Halt::Shut)
}

/// Sends packets with these numbers, and waits for their replies. Gives how many datagrams came.
async fn probe(sender: &mut Sender, numbers: std::ops::Range<u32>) -> Result<u64, Halt> {
    let (io, before, count, one) =
        (sender.io.clone(), sender.heard, numbers.len() as u64, std::slice::from_mut(sender));
    for number in numbers {
        one[0].send(number);
        pause(&mut one[0], PACE).await?;
    }
    listen(&io, one, io.after(REPLY_WAIT), |sender| sender.heard >= before + count)
        .await
        .map_err(Halt::Shut)?;
    Ok(one[0].heard - before)
}

async fn last_frame(sender: &Sender) -> FrameNumber {
    sender.io.flush(sender.socket.handle, REPLY_WAIT).await
}

/// A session of ten packets, some of which have to be answered.
async fn session(
    t: &mut Trial,
    plan: &Plan,
    change: impl FnOnce(&mut Sender),
) -> Result<Sender, Halt> {
    let mut sender = open(t, plan).await?;
    change(&mut sender);
    match probe(&mut sender, 0..10).await? {
        0 => Err(Halt::Undecided("no reply came".to_owned())),
        _ => Ok(sender),
    }
}

async fn measurement(t: &mut Trial) -> CaseResult {
    let mut patterns = Vec::new();
    while patterns.len() < 4 {
        let sender = match session(t, &Plan::default(), |_| {}).await {
            Err(Halt::Undecided(_)) if patterns.is_empty() => {
                return Err(Halt::Skip(format!(
                    "no reply came from {} in {} mode",
                    t.server,
                    crate::text::list(&t.modes)
                )));
            }
            outcome => outcome?,
        };
        let missing: Vec<u32> =
            (0..sender.sent).filter(|&number| !sender.answered.has(number)).collect();
        if sender.heard_in_open_mode > 0 {
            return Err(Halt::Skip("the reflector is in open mode".to_owned()));
        } else if sender.heard >= sender.sent.into()
            || patterns.first().is_some_and(|(first, _)| *first != missing)
        {
            return Ok(());
        }
        patterns.push((missing, last_frame(&sender).await));
    }
    let frames: Vec<FrameNumber> = patterns.iter().map(|pattern| pattern.1).collect();
    t.sheet().broken(
        &shared::REFLECTS,
        &frames,
        format!(
            "in four sessions, just the packets {} got no reply",
            crate::text::list(&patterns[0].0)
        ),
    );
    Ok(())
}

/// STAMP's second session differs only in its SSID, if the reflector returns that.
async fn numbering(t: &mut Trial) -> CaseResult {
    let mut first = session(t, &Plan::default(), |_| {}).await?;
    session(t, &Plan::default(), |_| {}).await?;
    probe(&mut first, 10..15).await?;
    if first.returns_ssid {
        let ssid = first.ssid;
        first.ssid = (ssid ^ 1).max(2);
        probe(&mut first, 0..10).await?;
        first.ssid = ssid;
        probe(&mut first, 15..20).await?;
    }
    Ok(())
}

async fn low_ttl(t: &mut Trial) -> CaseResult {
    session(t, &Plan { ttl: 200, ..Plan::default() }, |_| {}).await.map(drop)
}

async fn ptp(t: &mut Trial) -> CaseResult {
    session(t, &Plan::default(), |sender| sender.plan.two_way.ptp = true).await.map(drop)
}

async fn padding(t: &mut Trial) -> CaseResult {
    session(t, &Plan { padding: Some(200), ..Plan::default() }, |_| {}).await.map(drop)
}

/// Sends until the packets have the `effect`. Its absence is blamed only if the `ordinary` ones of
/// another session have it in between, so that one outage cannot be the cause.
async fn expect_effect(
    t: &mut Trial,
    rule: &'static Requirement,
    flaw: &str,
    (odd, ordinary): (impl FnOnce(&mut Sender), impl FnOnce(&mut Sender)),
    effect: fn(&Sender) -> bool,
) -> CaseResult {
    let mut sender = open(t, &Plan::default()).await?;
    odd(&mut sender);
    probe(&mut sender, 0..10).await?;
    if !effect(&sender) {
        if !effect(&session(t, &Plan::default(), ordinary).await?) {
            return Err(Halt::Skip(
                "it does not process such packets, even ordinary ones".to_owned(),
            ));
        }
        probe(&mut sender, 10..CONVINCING).await?;
    }
    let frame = last_frame(&sender).await;
    let message = format!("{CONVINCING} packets {flaw}");
    t.sheet().check(rule, effect(&sender), &[frame], message);
    Ok(())
}

async fn expect_replies(
    t: &mut Trial,
    rule: &'static Requirement,
    what: &str,
    change: impl FnOnce(&mut Sender),
) -> CaseResult {
    let flaw = format!("{what} got no reply, and ordinary ones do");
    expect_effect(t, rule, &flaw, (change, |_: &mut Sender| {}), |sender| sender.heard > 0).await
}

async fn dirty_mbz(t: &mut Trial) -> CaseResult {
    let fill = |sender: &mut Sender| {
        sender.policy.tamper.on(|_: &mut Probe, passing| passing.fill_mbz(0x55))
    };
    expect_replies(t, &stamp::IGNORES_MBZ, "with their MBZ fields filled", fill).await
}

async fn twamp_light(t: &mut Trial) -> CaseResult {
    if t.modes.iter().any(|mode| mode.needs_key()) {
        return Err(Halt::Skip("only open mode works with TWAMP Light".to_owned()));
    }
    let light = |sender: &mut Sender| sender.flavour = Flavour::Light;
    expect_replies(t, &stamp::SERVES_LIGHT, "of 41 octets", light).await?;
    session(t, &Plan { padding: Some(86), zero_padding: true, ..Plan::default() }, light)
        .await
        .map(drop)
}

async fn wrong_hmac(t: &mut Trial) -> CaseResult {
    let mut sender = session(t, &Plan::default(), |_| {}).await?;
    // The true packets of these numbers follow, so that the numbering has no gap.
    for number in 10..15 {
        sender.policy.tamper.on(|_: &mut Probe, passing| passing.intact = false);
        sender.send(number);
        pause(&mut sender, PACE * 4).await?;
        sender.policy = Policy::default();
    }
    t.io.sleep(REPLY_WAIT).await;
    probe(&mut sender, 10..20).await.map(drop)
}

async fn reflect(t: &mut Trial) -> CaseResult {
    let (counts, mut policy, io) =
        (Rc::new(Cell::new([0_u64; 2])), Policy::default(), t.io.clone());
    let (came, went) = (Rc::clone(&counts), Rc::clone(&counts));
    policy.interposer.events(move |event| {
        came.update(|[came, went]| {
            [came + u64::from(matches!(event, Event::Offered { .. })), went]
        });
        Some(event)
    });
    policy
        .tamper
        .any(move |passing| went.update(|[came, went]| [came, went + u64::from(passing.outgoing)]));
    let mut endpoint = reflector::with_policy(t.server_setup(ServerLimits::default()), policy);
    if !io.drive(&mut endpoint, io.after(t.wait), || counts.get()[0] > 0).await {
        return Err(Halt::Shut(format!("no test packet came in {}", t.wait)));
    }
    let (end, mut so_far) = (io.after(LONGEST_SESSION), 0);
    while std::mem::replace(&mut so_far, counts.get()[0]) < so_far && io.now().instant < end {
        io.drive(&mut endpoint, io.after(SENDER_SILENCE), || false).await;
    }
    match counts.get() {
        [_, 0] => Err(Halt::Skip(
            "none of the sender's packets was valid in this mode, with our keys".to_owned(),
        )),
        _ => Ok(()),
    }
}
