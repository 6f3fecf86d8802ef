//! Shared cases for a Server.

use super::Flavour;
use crate::conformance::{Case, CaseResult, Halt, Requirement, Trial, case};
use crate::endpoint::FrameNumber;
use crate::time::Span;
use crate::wamp::Policy;
use crate::wamp::client::{Connection, ControlError, Dial};
use crate::wamp::requirements::server::*;
use crate::wamp::wire::{Accept, AcceptSession, Modes, Request, SetUpResponse, StopSessions};
use crate::wire::Tamper;
use std::net::IpAddr;

/// Long enough for a server to have freed the session of the attempt before.
pub const SETTLE: Span = Span::secs(1);

/// From Start-Ack to Stop-Sessions. A server that forks its sessions may trip over an earlier stop,
/// and that would be taken for its reaction to the case.
pub const SHORTEST_RUN: Span = Span::millis(100);

pub fn cases<F: Flavour>() -> Vec<Case> {
    vec![
        case!(Server "two-connections", Gentle, Once, two_connections::<F>, [START_TIME_CONSTANT],
            "Holds two control connections at once."),
        case!(Server "dirty-mbz", Gentle, Once, dirty_mbz::<F>, [IGNORES_MBZ],
            "Fills the MBZ fields of every command."),
        case!(Server "stale-address-octets", Gentle, Once, stale_address_octets::<F>, [IGNORES_ADDRESS_TAIL],
            "Fills the octets after the IPv4 addresses of a request."),
        case!(Server "unknown-mode-bit", Gentle, Once, unknown_mode_bit::<F>, [IGNORES_MODE_BITS],
            "Sets an unassigned bit beside the chosen mode."),
        case!(Server "split-messages", Gentle, Once, split_messages::<F>, [READS_STREAM],
            "Sends every message in two segments."),
        case!(Server "joined-messages", Gentle, Once, joined_messages::<F>, [READS_STREAM],
            "Sends two requests in one segment."),
        case!(Server "mode-zero", Gentle, Once, mode_zero, [CLOSES_ON_MODE_ZERO],
            "Chooses no mode."),
        case!(Server "wrong-token", Gentle, OnceKeyed, wrong_token, [CHECKS_TOKEN, REFUSAL_START_TIME],
            "Logs in once as a client with the wrong passphrase would."),
        case!(Server "wrong-stop-count", Gentle, Once, wrong_stop_count::<F>, [CLOSES_ON_BAD_STOP],
            "Stops one session fewer than is running, then asks for another."),
        case!(Server "bad-command-integrity", Malformed, OnceKeyed, bad_integrity::<F>, [CHECKS_INTEGRITY],
            "Spoils the integrity check of a request."),
        case!(Server "incomplete-command", Slow, Once, incomplete_command::<F>, [DROPS_PARTIAL],
            "Sends the first block of a request, and no more."),
    ]
}

/// How a case ordinarily connects.
pub fn dial(t: &Trial) -> Dial {
    Dial {
        dialect: t.dialect,
        server: t.server,
        modes: t.modes.clone(),
        key: t.keys.all().first().cloned(),
        max_count: t.max_count,
        patience: t.patience,
        tos: 0,
        receiver_port: t.receiver_port,
        split: false,
        waits_out_shortage: true,
        session_keys: None,
        policy: Policy::default(),
    }
}

pub fn dial_tampered(t: &Trial, hooks: impl FnOnce(&mut Tamper)) -> Dial {
    let mut dial = dial(t);
    hooks(&mut dial.policy.tamper);
    dial
}

pub async fn connect(t: &mut Trial) -> Result<Connection, ControlError> {
    Connection::open(&t.io.clone(), dial(t), &mut t.rng).await
}

pub async fn connect_tampered(
    t: &mut Trial,
    hooks: impl FnOnce(&mut Tamper),
) -> Result<Connection, ControlError> {
    Connection::open(&t.io.clone(), dial_tampered(t, hooks), &mut t.rng).await
}

/// An address that is nobody's (RFC 5737, RFC 3849), of the same version as `like`.
pub fn stranger(like: IpAddr) -> IpAddr {
    match like {
        IpAddr::V4(_) => [203, 0, 113, 77].into(),
        IpAddr::V6(_) => [0x2001, 0xdb8, 0xffff, 0, 0, 0, 0, 0x77].into(),
    }
}

/// Expects `exchange` to work over an `unusual` connection. If it does not, the server is blamed
/// only if the same goes well over an ordinary connection, and badly again over an unusual one.
pub async fn tolerates(
    t: &mut Trial,
    requirement: &'static Requirement,
    (what, unusual): (&str, Dial),
    exchange: impl AsyncFn(&mut Connection, bool) -> Result<(), ControlError>,
) -> CaseResult {
    let io = t.io.clone();
    let mut attempt = async |dial: Dial, is_unusual: bool| {
        let mut control = Connection::connect(&t.io, dial, &mut t.rng).await?;
        let outcome = async {
            control.set_up().await?;
            exchange(&mut control, is_unusual).await
        }
        .await;
        Ok::<_, ControlError>((outcome, control.frames.clone()))
    };
    let ordinary = Dial { split: false, policy: Policy::default(), ..unusual.clone() };
    let (mut outcome, mut frames) = attempt(unusual.clone(), true).await?;
    if let Err(error) = &outcome {
        // Silence has had its full patience. A refusal may have been a passing shortage.
        let is_final = matches!(error, ControlError::Silent(..));
        io.sleep(SETTLE).await;
        attempt(ordinary, false).await?.0?;
        if !is_final {
            io.sleep(SETTLE).await;
            (outcome, frames) = attempt(unusual, true).await?;
        }
    }
    if let Err(error @ (ControlError::Refused(_, accept) | ControlError::ConnectionRefused(accept))) =
        &outcome
        && accept.is_shortage()
    {
        return Err(Halt::Refused(error.to_string()));
    }
    let flaw = outcome
        .err()
        .map(|error| format!("with {what}: {error}. Without, the same exchange works"));
    t.sheet().check_none(requirement, flaw, &frames);
    Ok(())
}

/// Expects the server to refuse the unusual form of a request, which is `what`. A refusal counts
/// only if the ordinary form is then accepted.
pub async fn declines(
    t: &mut Trial,
    requirement: &'static Requirement,
    what: &str,
    request: impl AsyncFn(&mut Connection, bool) -> Result<AcceptSession, ControlError>,
) -> CaseResult {
    let mut control = connect(t).await?;
    let is_accepted = request(&mut control, true).await?.accept.is_ok();
    let frames = { control }.frames.clone();
    if !is_accepted
        && let accept @ Accept(1..) = request(&mut connect(t).await?, false).await?.accept
    {
        return Err(ControlError::Refused("an ordinary session too", accept).into());
    }
    t.sheet().check(requirement, !is_accepted, &frames, format_args!("it accepted {what}"));
    Ok(())
}

async fn two_connections<F: Flavour>(t: &mut Trial) -> CaseResult {
    let mut first = connect(t).await?;
    let second = connect(t).await;
    let _second =
        second.map_err(|error| Halt::Skip(format!("it takes no second connection: {error}")))?;
    F::request(&mut first).await?;
    Ok(())
}

async fn dirty_mbz<F: Flavour>(t: &mut Trial) -> CaseResult {
    let dial = dial_tampered(t, |tamper| {
        tamper.any(|passing| {
            if passing.outgoing {
                passing.fill_mbz(0xa5)
            }
        });
        tamper.edit(|request: &mut Request| request.ipvn |= 0xa0);
    });
    tolerates(t, &IGNORES_MBZ, ("MBZ fields that are not zero", dial), async |control, _| {
        F::exchange(control).await
    })
    .await
}

async fn stale_address_octets<F: Flavour>(t: &mut Trial) -> CaseResult {
    if t.server.is_ipv6() {
        return Err(Halt::Skip("the server was reached over IPv6".to_owned()));
    }
    let dial = dial_tampered(t, |tamper| {
        tamper.edit(|request: &mut Request| {
            request.sender_address.0[4..].fill(0xa5);
            request.receiver_address.0[4..].fill(0x5a);
        });
    });
    tolerates(
        t,
        &IGNORES_ADDRESS_TAIL,
        ("octets after the IPv4 addresses", dial),
        async |control, _| F::exchange(control).await,
    )
    .await
}

async fn unknown_mode_bit<F: Flavour>(t: &mut Trial) -> CaseResult {
    let dial = dial_tampered(t, |tamper| {
        tamper.edit(|response: &mut SetUpResponse| response.mode.0 |= Modes::UNASSIGNED)
    });
    tolerates(t, &IGNORES_MODE_BITS, ("bit 30 of Mode set", dial), async |control, _| {
        F::exchange(control).await
    })
    .await
}

async fn split_messages<F: Flavour>(t: &mut Trial) -> CaseResult {
    let dial = Dial { split: true, ..dial(t) };
    tolerates(
        t,
        &READS_STREAM,
        ("each message split over two segments", dial),
        async |control, _| F::exchange(control).await,
    )
    .await
}

async fn joined_messages<F: Flavour>(t: &mut Trial) -> CaseResult {
    tolerates(
        t,
        &READS_STREAM,
        ("two requests in one segment", dial(t)),
        async |control, joined| {
            F::put_request(control);
            if !joined {
                control.flush().await;
                control.expect::<AcceptSession>().await?;
            }
            F::request(control).await?;
            if joined {
                control.expect::<AcceptSession>().await?;
            }
            Ok(())
        },
    )
    .await
}

async fn mode_zero(t: &mut Trial) -> CaseResult {
    let mut control = Connection::connect(&t.io.clone(), dial(t), &mut t.rng).await?;
    control.greeting().await?;
    control.send(&SetUpResponse::default()).await;
    control.closes_within(t.patience).await;
    Ok(())
}

/// Whether the server accepts a login that it should not, and the frames that show it.
pub async fn accepts_login(t: &mut Trial, dial: Dial) -> Result<(bool, Vec<FrameNumber>), Halt> {
    let mut control = Connection::connect(&t.io, dial, &mut t.rng).await?;
    // Under the wrong key, the end of a draft's Server-Start that accepts does not verify.
    let is_accepted = match control.set_up().await {
        Ok(()) | Err(ControlError::Integrity(_)) => true,
        Err(
            ControlError::KeyRefused(..)
            | ControlError::ConnectionRefused(_)
            | ControlError::Closed(_),
        ) => false,
        Err(error) => return Err(error.into()),
    };
    Ok((is_accepted, control.frames.clone()))
}

async fn wrong_token(t: &mut Trial) -> CaseResult {
    let dial = dial_tampered(t, |tamper| {
        tamper.edit(|response: &mut SetUpResponse| response.token[0] ^= 1)
    });
    let (is_accepted, frames) = accepts_login(t, dial).await?;
    let message = "it accepted a Token that does not hold its Challenge";
    t.sheet().check(&CHECKS_TOKEN, !is_accepted, &frames, message);
    Ok(())
}

async fn wrong_stop_count<F: Flavour>(t: &mut Trial) -> CaseResult {
    let mut control = connect(t).await?;
    F::request(&mut control).await?;
    control.start_sessions().await?;
    t.io.sleep(SHORTEST_RUN).await;
    control.send(&StopSessions::new(Accept::OK, 0)).await;
    if !control.closes_within(Span::secs(1)).await
        && F::request(&mut control).await.is_ok_and(|answer| !answer.accept.is_ok())
    {
        control.closes_within(t.patience).await;
    }
    Ok(())
}

async fn bad_integrity<F: Flavour>(t: &mut Trial) -> CaseResult {
    let mut control =
        connect_tampered(t, |tamper| tamper.on(|_: &mut Request, passing| passing.intact = false))
            .await?;
    if F::request(&mut control).await.is_ok_and(|answer| !answer.accept.is_ok()) {
        control.closes_within(t.patience).await;
    }
    Ok(())
}

async fn incomplete_command<F: Flavour>(t: &mut Trial) -> CaseResult {
    const WAIT: Span = Span::secs(31 * 60);
    let mut control = connect(t).await?;
    F::put_request(&mut control);
    let mut request = control.channel.outbound.take();
    request.truncate(16);
    control.frames.clear();
    control.send_octets(request).await;
    let is_dropped = control.closes_within(WAIT).await;
    t.sheet().check(
        &DROPS_PARTIAL,
        is_dropped,
        &control.frames,
        format!("it kept the connection for {WAIT} after 16 octets of a request"),
    );
    Ok(())
}
