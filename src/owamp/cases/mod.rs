//! OWAMP's suites: the shared cases, and its own.

mod client;
mod control;
mod fetch;
mod receiver;
mod scripted;
mod sender;
#[cfg(test)]
mod tests;

use super::client::{ask_accepted, await_stop, send_stop, upward};
use super::commands::{Description, Stop, StopReader};
use super::policy;
use super::server::Server;
use crate::conformance::{Case, Gap, Halt, Plan, ServerSetup, Trial};
use crate::endpoint::Endpoint;
use crate::time::{NtpTime, Span};
use crate::wamp::Policy;
use crate::wamp::cases::survival::{Delivery, STREAM_PACKETS};
use crate::wamp::cases::{self as shared, Flavour, UNUSED_PORT};
use crate::wamp::client::{Connection, ControlError};
use crate::wamp::wire::Accept;
use crate::wire::Tamper;
use scripted::Scripted;

const PACE: Span = Span::millis(30);
const TIMEOUT: Span = Span::secs(1);

pub fn all() -> Vec<Case> {
    [
        sender::cases(),
        receiver::cases(),
        fetch::cases(),
        control::cases(),
        shared::server::cases::<Owamp>(),
        // Last, since they may be the end of the server.
        shared::robustness::cases::<Owamp>(),
        vec![shared::client::baseline::<Owamp>()],
        client::cases(),
        shared::client::cases::<Owamp>(),
    ]
    .concat()
}

/// If `IMPATIENT`, its server stops the sessions soon after they start.
struct Owamp<const IMPATIENT: bool = false>;

impl<const IMPATIENT: bool> Flavour for Owamp<IMPATIENT> {
    fn server(setup: ServerSetup, policy: Policy) -> Box<dyn Endpoint> {
        Server::endpoint(
            setup,
            policy::Policy { stop_after: IMPATIENT.then_some(Span::millis(300)), ..policy.into() },
        )
    }

    fn put_request(control: &mut Connection) {
        upward(control, &plan(), far_start(control), UNUSED_PORT).put(&mut control.channel);
    }

    async fn exchange(control: &mut Connection) -> Result<(), ControlError> {
        let sid = ask_accepted(control, &upward(control, &plan(), far_start(control), UNUSED_PORT))
            .await?
            .sid;
        control.start_sessions().await?;
        control.io.sleep(shared::server::SHORTEST_RUN).await;
        send_stop(
            control,
            &Stop {
                accept: Accept::OK,
                descriptions: vec![Description { sid, next: Some(0), skips: Vec::new() }],
            },
        )
        .await;
        await_stop(control, &mut StopReader::default()).await.map(drop)
    }

    async fn stream(t: &mut Trial, numbers: &[u32], tamper: Tamper) -> Result<Delivery, Halt> {
        let mut session = Scripted::start(t, &Plan { packets: STREAM_PACKETS, ..plan() }).await?;
        for &sequence in numbers {
            session.wait_for(sequence, Span::ZERO).await;
            session.send_through(sequence, tamper.clone()).await;
        }
        // A session whose results are withheld has delivered nothing.
        let records = session.results(Vec::new()).await.unwrap_or_default().records;
        let numbers = records.iter().filter(|it| !it.is_lost()).map(|it| it.sequence).collect();
        Ok(Delivery { numbers, frames: [&session.frames[..], &session.control.frames].concat() })
    }
}

/// Ten packets, evenly spaced.
fn plan() -> Plan {
    Plan { packets: 10, schedule: vec![Gap::Fixed(PACE)], timeout: TIMEOUT, ..Plan::default() }
}

/// A Start Time that leaves room for `requests` and Start-Sessions.
fn soon(control: &Connection, requests: i64) -> NtpTime {
    control.io.now().ntp() + Span::millis(200) + control.set_up_time * requests
}

/// A Start Time that a case does not reach.
fn far_start(control: &Connection) -> NtpTime {
    control.io.now().ntp() + Span::secs(60)
}
