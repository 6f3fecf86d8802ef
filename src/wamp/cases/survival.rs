//! Tells whether a server, and a session, still work after something that no client should send.

use super::Flavour;
use super::server::{SETTLE, connect};
use crate::conformance::{CaseResult, Halt, Trial};
use crate::endpoint::FrameNumber;
use crate::wamp::client::ControlError;
use crate::wamp::requirements::server::{SESSION_SURVIVES, SURVIVES};
use crate::wire::Tamper;
use std::ops::Range;

pub type Frames = Vec<FrameNumber>;

/// Ordinary exchanges that have to fail in a row, and those in which a server may come back.
const OUTAGE_TRIES: usize = 3;
const RECOVERY_TRIES: usize = 10;
/// Sessions that have to fall silent before the path is ruled out.
const ATTEMPTS: usize = 3;
/// Every stream has this many packets. The first ten may be disturbed.
pub const STREAM_PACKETS: u32 = 40;
/// They last long enough for a policer to forget what came before.
const SEQUEL: Range<u32> = 10..STREAM_PACKETS;

/// The numbers of the packets that a session reflected or recorded.
pub struct Delivery {
    pub numbers: Vec<u32>,
    pub frames: Frames,
}

impl Delivery {
    fn of_sequel(&self) -> usize {
        SEQUEL.filter(|number| self.numbers.contains(number)).count()
    }
}

/// Makes ordinary exchanges, each on a new connection, until one works. Gives the last one's frames.
async fn serves<F: Flavour>(t: &mut Trial, tries: usize) -> (Result<(), ControlError>, Frames) {
    let mut last = (Ok(()), Vec::new());
    for attempt in 0..tries {
        if attempt > 0 {
            t.io.sleep(SETTLE).await;
        }
        last = match connect(t).await {
            Ok(mut control) => (F::exchange(&mut control).await, control.frames.clone()),
            Err(error) => (Err(error), Vec::new()),
        };
        if last.0.is_ok() {
            break;
        }
    }
    last
}

/// Why an exchange's failure need not be what a message did to the server.
fn other_cause(error: &ControlError) -> Option<&'static str> {
    match error {
        ControlError::Unreachable(_, cause) if !cause.contains("refused") => {
            Some("the path may have failed")
        }
        ControlError::Refused(_, accept) | ControlError::ConnectionRefused(accept)
            if accept.is_shortage() =>
        {
            Some("it may only be busy")
        }
        _ => None,
    }
}

/// Expects the server to serve others after `provoke` has sent it `what`. It is blamed only if it
/// served just before, and either stays away or is put out a second time.
pub async fn survives<F: Flavour>(
    t: &mut Trial,
    what: &str,
    provoke: impl AsyncFn(&mut Trial) -> Result<Frames, Halt>,
) -> CaseResult {
    serves::<F>(t, OUTAGE_TRIES).await.0?;
    let sent = provoke(t).await;
    let (outcome, probe) = serves::<F>(t, OUTAGE_TRIES).await;
    let mut frames = [sent.as_deref().unwrap_or_default(), &probe].concat();
    let Err(error) = outcome else {
        return sent.map(|_| t.sheet().met(&SURVIVES, &frames));
    };
    let (error, course) = match serves::<F>(t, RECOVERY_TRIES).await.0 {
        Err(error) => (error, "It did not come back"),
        Ok(()) => {
            frames.extend(provoke(t).await.unwrap_or_default());
            let Err(again) = serves::<F>(t, OUTAGE_TRIES).await.0 else {
                let message = format!("after {what}: {error}. A second time, nothing happened");
                t.sheet().doubted(&SURVIVES, &frames, message);
                return Ok(());
            };
            // The next case should not meet this one's outage.
            let _ = serves::<F>(t, RECOVERY_TRIES).await;
            (again, "It came back, and the same happened again")
        }
    };
    let message = format!("after {what}, ordinary exchanges stopped working: {error}. {course}");
    match other_cause(&error) {
        Some(cause) => t.sheet().doubted(&SURVIVES, &frames, format!("{message}; {cause}")),
        None => t.sheet().broken(&SURVIVES, &frames, message),
    }
    Ok(())
}

/// Expects a session to carry good packets after it began with those of `opening`, as `disturb`
/// makes them. Silence is blamed on it only if that recurs, while ordinary sessions in between work.
pub async fn session_survives<F: Flavour>(
    t: &mut Trial,
    what: &str,
    opening: &[u32],
    disturb: impl Fn(&mut Tamper),
) -> CaseResult {
    let numbers: Vec<u32> = opening.iter().copied().chain(SEQUEL).collect();
    survives::<F>(t, what, async |t| {
        let mut frames = Vec::new();
        for _ in 0..ATTEMPTS {
            let mut tamper = Tamper::default();
            disturb(&mut tamper);
            let delivery = F::stream(t, &numbers, tamper).await?;
            if delivery.of_sequel() > 0 {
                t.sheet().met(&SESSION_SURVIVES, &delivery.frames);
                return Ok(delivery.frames);
            }
            frames.extend(delivery.frames);
            let ordinary = F::stream(t, &Vec::from_iter(0..STREAM_PACKETS), Tamper::default()).await;
            if !ordinary.is_ok_and(|ordinary| ordinary.of_sequel() * 2 > SEQUEL.len()) {
                let message = format!("no packet got through after {what}, but ordinary sessions do badly too");
                t.sheet().doubted(&SESSION_SURVIVES, &frames, message);
                return Ok(frames);
            }
        }
        let message = format!(
            "in {ATTEMPTS} sessions, none of {} good packets got through after {what}; ordinary sessions between them worked",
            SEQUEL.len()
        );
        t.sheet().broken(&SESSION_SURVIVES, &frames, message);
        Ok(frames)
    })
    .await
}
