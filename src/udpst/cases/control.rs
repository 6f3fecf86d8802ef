//! What a server makes of unusual Setup and Activation Requests.

use super::call::{Answer, Call, REPEAT, lenient};
use crate::conformance::{Case, CaseResult, Direction, Halt, Mode, Requirement, Trial, case};
use crate::endpoint::FrameNumber;
use crate::rate::Rate;
use crate::time::Span;
use crate::udpst::Edition;
use crate::udpst::policy::Policy;
use crate::udpst::requirements::server::*;
use crate::udpst::seal::{Proof, Sealing};
use crate::udpst::wire::*;
use std::rc::Rc;

type Rule = &'static Requirement;

/// How often a request goes unanswered, beside ordinary ones that are answered, before that counts.
const ROUNDS: usize = 6;
const UNASSIGNED_MODE: u8 = 59;

pub fn cases() -> Vec<Case> {
    vec![
        case!(Server "null-request", Gentle, Once, null_request, [NULL_REQUEST], "Listens on the client's port after a Setup Request is accepted."),
        case!(Server "unknown-version", Gentle, EachMode, unknown_version, [REJECTS_VERSION], "Asks for a protocol version that does not exist."),
        case!(Server "size-options", Gentle, EachMode, size_options, [REJECTS_SIZES], "Inverts the jumbo bit, and then the 1,500-octet bit."),
        case!(Server "unknown-mode", Gentle, OnceKeyed, unknown_mode, [REJECTS_MODE], "Asks for an unassigned authentication mode, and for none."),
        case!(Server "keyless-beside-keyed", Gentle, OnceKeyed, keyless_beside_keyed, [MODES_EXCLUSIVE], "Asks a server that has a key for mode 0."),
        case!(Server "keyless-refusal", Gentle, Once, keyless_refusal, [SILENT_WITHOUT_KEY], "Sends requests in mode 0 that have to be rejected."),
        case!(Server "wrong-digest", Gentle, OnceKeyed, wrong_digest, [VERIFIES_DIGEST, SILENT_ON_DIGEST], "Sends each kind of request with a wrong digest."),
        case!(Server "time-window", Gentle, OnceKeyed, time_window, [TIME_WINDOW], "Stamps requests just inside and just outside the 5 s window."),
        case!(Server "stale-activation", Gentle, OnceKeyed, stale_activation, [TIME_WINDOW], "Stamps the Activation Request a minute early."),
        case!(Server "reserved-fields", Gentle, Once, reserved_fields, [IGNORES_RESERVED], "Fills the reserved fields of both requests."),
        case!(Server "no-direction", Gentle, OnceKeyed, no_direction, [REJECTS_ACTIVATION], "Asks to activate a test that goes neither up nor down."),
        case!(Server "late-activation", Gentle, Once, late_activation, [SETUP_TIMEOUT], "Sends the Activation Request after the watchdog has expired."),
        case!(Server "malformed-requests", Malformed, Once, malformed, [SILENT_ON_MALFORMED], "Sends requests that are too long, or have another PDU id."),
        case!(Server "wrong-checksum", Malformed, Once, wrong_checksum, [VERIFIES_CHECKSUM], "Sends a Setup Request with a wrong checksum."),
    ]
}

pub async fn dial(trial: &mut Trial) -> Result<(Call, Answer), Halt> {
    Call::dial(trial, Direction::Up, Rate::mbit(1), &lenient()).await
}

fn resealed(kind: Kind, change: impl Fn(&mut Sealing) + 'static) -> Policy {
    let mut policy = lenient();
    policy.reseal(kind, change);
    policy
}

/// Makes it a PDU of mode 0.
fn unsign(sealing: &mut Sealing) {
    *sealing = Sealing {
        mode: 0,
        key_id: 0,
        time: 0,
        iv: [0; 16],
        digest: Proof::Absent,
        ..sealing.clone()
    }
}

/// Sends a request that should get no answer, or not a good one. Gives its frame and any answer.
async fn provoke(
    trial: &mut Trial,
    setup: &Setup,
    policy: Policy,
    shift_s: i32,
) -> Result<(FrameNumber, Option<Answer>), Halt> {
    let call = Call::place(trial, setup, policy, shift_s).await?;
    let frame = call.frame(trial).await;
    call.repeat(trial);
    // An ordinary request after it shows that the server has had time to answer.
    dial(trial).await?;
    Ok((frame, call.answer(trial, Span::millis(100)).await))
}

/// Sends a request that must be answered. Silence breaks `rule` if the path cannot explain it.
async fn demand(
    trial: &mut Trial,
    rule: Rule,
    what: &str,
    (ordinary, odd): (&Setup, &Setup),
    policy: Policy,
    shift_s: i32,
) -> Result<Option<Answer>, Halt> {
    let (mut frames, mut is_clean, mut mode) = (Vec::new(), true, 0);
    for round in 0..ROUNDS {
        let call = Call::place(trial, odd, policy.clone(), shift_s).await?;
        frames.push(call.frame(trial).await);
        mode = call.link.mode;
        if let Some(answer) = call.answer(trial, REPEAT * if round == 0 { 2 } else { 1 }).await {
            return Ok(Some(answer));
        }
        is_clean &=
            Call::place(trial, ordinary, lenient(), 0).await?.answer(trial, REPEAT).await.is_some();
    }
    let message = format!("{what} got no answer in {ROUNDS} tries");
    match is_clean {
        _ if mode == 0 && rule != &IGNORES_RESERVED => {
            trial.sheet().skipped(rule, "without a key, a server may refuse in silence")
        }
        true if rule == &REJECTS_VERSION => trial.sheet().suspect(rule, &frames, message),
        true => trial.sheet().broken(
            rule,
            &frames,
            format!("{message}, while an ordinary one got an answer each time"),
        ),
        false => trial.sheet().undecided(
            rule,
            &frames,
            format!("{message}, but ordinary ones were lost too"),
        ),
    }
    Ok(None)
}

pub fn is_accepted(answer: &Option<Answer>) -> bool {
    answer.as_ref().is_some_and(|answer| answer.response.code == Code::OK)
}

/// Judges an answer that must have one code. A shortage says nothing either way.
fn expect_code(trial: &Trial, rule: Rule, what: &str, answer: Option<Answer>, code: Code) {
    let Some(Answer { response, frame, .. }) = answer else { return };
    let message = format!("{what} got code {}, not {code}", response.code);
    match response.code {
        Code::CAPACITY | Code::ALLOCATION => trial.sheet().undecided(rule, &[frame], message),
        found => drop(trial.sheet().check(rule, found == code, &[frame], message)),
    }
}

async fn null_request(trial: &mut Trial) -> CaseResult {
    let (mut frames, mut is_near) = (Vec::new(), true);
    for _ in 0..8 {
        let (call, answer) = dial(trial).await?;
        if call
            .next(trial, trial.io.after(Span::millis(200)), |datagram| {
                datagram.peer == call.link.peer
            })
            .await
            .is_some()
        {
            return Ok(());
        }
        frames.push(answer.frame);
        is_near &= matches!(answer.ttl, 64 | 128 | 255);
    }
    let message = "eight Setup Requests were accepted, and no Null Request came";
    match is_near {
        true => trial.sheet().broken(&NULL_REQUEST, &frames, message),
        false => trial.sheet().doubted(
            &NULL_REQUEST,
            &frames,
            format!("{message}; a firewall on the path may drop them, so capture at the server"),
        ),
    }
    Ok(())
}

async fn unknown_version(trial: &mut Trial) -> CaseResult {
    let (ordinary, what) = (dial(trial).await?.0.setup, "a request for an unknown version");
    let odd = Setup {
        version: if Edition::of(trial.dialect) == Edition::V11 { 1 } else { 99 },
        ..ordinary.clone()
    };
    let answer = demand(trial, &REJECTS_VERSION, what, (&ordinary, &odd), lenient(), 0).await?;
    if let Some(Answer { response, frame, .. }) =
        answer.as_ref().filter(|answer| answer.response.code == Code::VERSION)
    {
        trial.sheet().check(
            &REJECTS_VERSION,
            response.version != odd.version,
            &[*frame],
            "the refusal repeats the unknown version, in place of the one that the server expects",
        );
    }
    expect_code(trial, &REJECTS_VERSION, what, answer, Code::VERSION);
    Ok(())
}

async fn size_options(trial: &mut Trial) -> CaseResult {
    let ordinary = dial(trial).await?.0.setup;
    for (bit, code, what) in [
        (JUMBO, Code::JUMBO, "a request with the other jumbo setting"),
        (TRADITIONAL_MTU, Code::MTU, "a request with the other 1,500-octet setting"),
    ] {
        let odd = Setup { modifiers: ordinary.modifiers ^ bit, ..ordinary.clone() };
        let answer = demand(trial, &REJECTS_SIZES, what, (&ordinary, &odd), lenient(), 0).await?;
        expect_code(trial, &REJECTS_SIZES, what, answer, code);
    }
    Ok(())
}

async fn unknown_mode(trial: &mut Trial) -> CaseResult {
    let setup = dial(trial).await?.0.setup;
    let modes: &[u8] = if Edition::of(trial.dialect) == Edition::Rfc {
        &[UNASSIGNED_MODE, 0]
    } else {
        &[UNASSIGNED_MODE]
    };
    for &mode in modes {
        let policy = resealed(Kind::Setup, move |sealing| match mode {
            0 => unsign(sealing),
            _ => sealing.mode = mode,
        });
        let (frame, answer) = provoke(trial, &setup, policy, 0).await?;
        trial.sheet().check(
            &REJECTS_MODE,
            !is_accepted(&answer),
            &[frame],
            format!("a request with authMode {mode} was accepted by a server that has a key"),
        );
    }
    Ok(())
}

async fn keyless_beside_keyed(trial: &mut Trial) -> CaseResult {
    let (call, keyed) = dial(trial).await?;
    let (frame, answer) = provoke(trial, &call.setup, resealed(Kind::Setup, unsign), 0).await?;
    trial.sheet().check(
        &MODES_EXCLUSIVE,
        !is_accepted(&answer),
        &[keyed.frame, frame],
        "the server accepted a request with a key, and then one in mode 0",
    );
    Ok(())
}

async fn keyless_refusal(trial: &mut Trial) -> CaseResult {
    if trial.modes != [Mode::Auth0] {
        return Err(Halt::Skip(
            "it takes mode 0, which the peer does not have or was not tested in".to_owned(),
        ));
    }
    let (mut call, _) = dial(trial).await?;
    call.send(trial, &Activation { direction: 0, ..call.modest_request() });
    let activation = call.frame(trial).await;
    let (frame, answer) =
        provoke(trial, &Setup { version: 99, ..call.setup.clone() }, lenient(), 0).await?;
    let codes = [
        answer.map(|answer| answer.response.code.0),
        call.terms(trial, Span::ZERO).await.map(|terms| terms.code),
    ];
    for ((code, frame), name) in
        codes.into_iter().zip([frame, activation]).zip(["a Setup", "an Activation"])
    {
        let message = |code| format!("{name} Request in mode 0 was refused with code {code}");
        match code {
            Some(code) if code == Code::OK.0 => {}
            _ => drop(trial.sheet().check_none(&SILENT_WITHOUT_KEY, code.map(message), &[frame])),
        }
    }
    Ok(())
}

async fn wrong_digest(trial: &mut Trial) -> CaseResult {
    let (mut call, _) = dial(trial).await?;
    if call.link.edition != Edition::V11 {
        call.link.policy =
            Rc::new(resealed(Kind::Activation, |sealing| sealing.digest = Proof::Wrong));
        (0..2).for_each(|_| call.send(trial, &call.modest_request()));
        let (frame, terms) = (call.frame(trial).await, call.terms(trial, REPEAT).await);
        let is_accepted = terms.as_ref().is_some_and(|terms| terms.code == Code::OK.0);
        trial.sheet().check(
            &VERIFIES_DIGEST,
            !is_accepted,
            &[frame],
            "an Activation Request with a wrong digest was accepted",
        );
        trial.sheet().check(
            &SILENT_ON_DIGEST,
            terms.is_none(),
            &[frame],
            "an Activation Request with a wrong digest was answered",
        );
    }
    let (frame, answer) = provoke(
        trial,
        &call.setup,
        resealed(Kind::Setup, |sealing| sealing.digest = Proof::Wrong),
        0,
    )
    .await?;
    trial.sheet().check(
        &VERIFIES_DIGEST,
        !is_accepted(&answer),
        &[frame],
        "a Setup Request with a wrong digest was accepted",
    );
    let flaw = answer.map(|answer| {
        format!(
            "a Setup Request with a wrong digest was answered with code {}",
            answer.response.code
        )
    });
    trial.sheet().check_none(&SILENT_ON_DIGEST, flaw, &[frame]);
    Ok(())
}

async fn time_window(trial: &mut Trial) -> CaseResult {
    let (call, answer) = dial(trial).await?;
    let offset_s =
        answer.server_time.wrapping_sub(trial.io.now().wall.unix_seconds()).cast_signed();
    if offset_s.unsigned_abs() > 6 {
        return Err(Halt::Undecided("the server's responses do not show its time".to_owned()));
    }
    for side in [-1, 1] {
        let what = format!("a request stamped {} s from the server's clock", side * 3);
        let answer = demand(
            trial,
            &TIME_WINDOW,
            &what,
            (&call.setup, &call.setup),
            lenient(),
            offset_s + side * 3,
        )
        .await?;
        expect_code(trial, &TIME_WINDOW, &what, answer, Code::OK);
        let (frame, answer) = provoke(trial, &call.setup, lenient(), offset_s + side * 9).await?;
        trial.sheet().check(
            &TIME_WINDOW,
            !is_accepted(&answer),
            &[frame],
            format!("a request stamped {} s from the server's clock was accepted", side * 9),
        );
    }
    Ok(())
}

async fn stale_activation(trial: &mut Trial) -> CaseResult {
    let (mut call, _) = dial(trial).await?;
    call.link.policy =
        Rc::new(resealed(Kind::Activation, |sealing| sealing.time = sealing.time.wrapping_sub(60)));
    (0..2).for_each(|_| call.send(trial, &call.modest_request()));
    let frame = call.frame(trial).await;
    dial(trial).await?;
    let terms = call.terms(trial, Span::millis(100)).await;
    trial.sheet().check(
        &TIME_WINDOW,
        terms.is_none_or(|terms| terms.code != Code::OK.0),
        &[frame],
        "an Activation Request that was stamped a minute early was accepted",
    );
    Ok(())
}

async fn reserved_fields(trial: &mut Trial) -> CaseResult {
    let mut policy = lenient();
    policy.sealing = Rc::new(|sealing| sealing.reserved = 1);
    policy.tamper.any(|passing| {
        if passing.outgoing {
            passing.fill_mbz(1)
        }
    });
    let (mut call, what) =
        (dial(trial).await?.0, "a Setup Request with its reserved fields filled");
    call.link.policy = Rc::new(policy.clone());
    match call.activate(trial, &call.modest_request()).await {
        Some(terms) => {
            let (frame, message) = (call.frame(trial).await, format!("an Activation Request with its reserved fields filled got code {}", terms.code));
            trial.sheet().check(&IGNORES_RESERVED, terms.code == Code::OK.0, &[frame], message);
        }
        None => trial.sheet().doubted(&IGNORES_RESERVED, &[], "an Activation Request with its reserved fields filled got no answer; it may have been lost, so repeat the case"),
    }
    let answer =
        demand(trial, &IGNORES_RESERVED, what, (&call.setup, &call.setup), policy, 0).await?;
    expect_code(trial, &IGNORES_RESERVED, what, answer, Code::OK);
    Ok(())
}

async fn no_direction(trial: &mut Trial) -> CaseResult {
    let (mut call, _) = dial(trial).await?;
    (0..3).for_each(|_| call.send(trial, &Activation { direction: 0, ..call.modest_request() }));
    dial(trial).await?;
    let (code, frame) = (
        call.terms(trial, Span::millis(100)).await.map(|terms| terms.code),
        call.frame(trial).await,
    );
    let flaw = code
        .filter(|&code| code != BAD_PARAMETERS)
        .map(|code| format!("an Activation Request with cmdRequest 0 got code {code}"));
    trial.sheet().check_none(&REJECTS_ACTIVATION, flaw, &[frame]);
    Ok(())
}

async fn late_activation(trial: &mut Trial) -> CaseResult {
    let (mut call, answer) = dial(trial).await?;
    trial.io.sleep(Span::millis(4_500)).await;
    (0..3).for_each(|_| call.send(trial, &call.modest_request()));
    dial(trial).await?;
    let (terms, frame) = (call.terms(trial, Span::millis(100)).await, call.frame(trial).await);
    trial.sheet().check(
        &SETUP_TIMEOUT,
        terms.is_none(),
        &[answer.frame, frame],
        "an Activation Request was still answered 4.5 s after the Setup Response",
    );
    Ok(())
}

async fn malformed(trial: &mut Trial) -> CaseResult {
    let (mut long, mut renamed) = (lenient(), lenient());
    long.tamper.any(|passing| passing.padding = vec![0; 4]);
    renamed.tamper.any(|passing| {
        if passing.outgoing {
            passing.bytes[1] = 0xef
        }
    });
    for (policy, what) in [(long, "four octets too many"), (renamed, "the PDU id 0xacef")] {
        let (mut call, _) = dial(trial).await?;
        call.link.policy = Rc::new(policy.clone());
        (0..2).for_each(|_| call.send(trial, &call.modest_request()));
        let activation = call.frame(trial).await;
        let (frame, answer) = provoke(trial, &call.setup, policy, 0).await?;
        trial.sheet().check(
            &SILENT_ON_MALFORMED,
            answer.is_none(),
            &[frame],
            format!("a Setup Request with {what} was answered"),
        );
        let terms = call.terms(trial, Span::ZERO).await;
        trial.sheet().check(
            &SILENT_ON_MALFORMED,
            terms.is_none(),
            &[activation],
            format!("an Activation Request with {what} was answered"),
        );
    }
    Ok(())
}

async fn wrong_checksum(trial: &mut Trial) -> CaseResult {
    let setup = dial(trial).await?.0.setup;
    let (frame, answer) =
        provoke(trial, &setup, resealed(Kind::Setup, |sealing| sealing.checksum = Proof::Wrong), 0)
            .await?;
    trial.sheet().check(
        &VERIFIES_CHECKSUM,
        !is_accepted(&answer),
        &[frame],
        "a Setup Request with a wrong checkSum was accepted",
    );
    Ok(())
}
