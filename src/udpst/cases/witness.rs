//! Shows that a server served before a stimulus, and finds out whether it still does.

use super::call::{Call, REPEAT, SETUP_TRIES, lenient};
use super::control::dial;
use crate::conformance::{CaseResult, Halt, Trial};
use crate::endpoint::FrameNumber;
use crate::udpst::requirements::server::KEEPS_SERVING;
use crate::udpst::wire::{Code, Setup};

/// The requests in a row that have to be answered at once for the path to count as clean.
const SOUNDINGS: usize = 3;
/// Each is a new request, since an old one would leave the server's time window.
const PROBES: i64 = 2;

pub struct Witness {
    setup: Setup,
    frame: FrameNumber,
    is_path_clean: bool,
}

impl Witness {
    pub async fn before(trial: &mut Trial) -> Result<Self, Halt> {
        let (call, answer) = dial(trial).await?;
        let mut witness = Self { setup: call.setup, frame: answer.frame, is_path_clean: true };
        for _ in 0..SOUNDINGS {
            let call = Call::place(trial, &witness.setup, lenient(), 0).await?;
            witness.is_path_clean &= call.answer(trial, REPEAT).await.is_some();
        }
        Ok(witness)
    }

    /// Sends a valid request. If it is answered, the server has had time to answer `what` too.
    pub async fn after(&self, trial: &mut Trial, what: &str) -> CaseResult {
        let mut frames = vec![self.frame];
        for _ in 0..PROBES {
            let call = Call::place(trial, &self.setup, lenient(), 0).await?;
            frames.push(call.frame(trial).await);
            let Ok(answer) = call.insist(trial).await else { continue };
            match answer.response.code {
                Code::OK => trial.sheet().met(&KEEPS_SERVING, &[self.frame, answer.frame]),
                code => trial.sheet().undecided(
                    &KEEPS_SERVING,
                    &[answer.frame],
                    format!("after {what}, a valid request got code {code}; run the case alone, on an idle server"),
                ),
            }
            return Ok(());
        }
        let message =
            format!("after {what}, valid requests got no answer in {} tries", PROBES * SETUP_TRIES);
        match self.is_path_clean {
            true => trial.sheet().broken(
                &KEEPS_SERVING,
                &frames,
                format!("{message}, while {SOUNDINGS} before were each answered at once"),
            ),
            false => trial.sheet().doubted(
                &KEEPS_SERVING,
                &frames,
                format!("{message}, but some were lost before too; repeat it over a clean path"),
            ),
        }
        Err(Halt::Shut(message))
    }
}
