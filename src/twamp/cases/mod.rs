//! TWAMP's suites: the shared cases, and its own.

mod client;
mod control;
mod extensions;
mod reflector;
mod robustness;
#[cfg(test)]
mod tests;
mod timers;

use super::client::{request, request_session, stop_sessions};
use super::sender::{self, Sender};
use super::server::Server;
use crate::conformance::{Case, Halt, Plan, ServerSetup, Trial};
use crate::endpoint::{Endpoint, FrameNumber};
use crate::time::{NtpTime, Span};
use crate::wamp::Policy;
use crate::wamp::cases::survival::{Delivery, STREAM_PACKETS};
use crate::wamp::cases::{self as shared, Flavour, UNUSED_PORT};
use crate::wamp::client::{Connection, ControlError};
use crate::wamp::wire::Request;
use crate::wire::Tamper;

/// Ten packets at this pace span enough time to judge a clock, and burden no router.
const PACE: Span = Span::millis(30);
/// How long a reply is waited for.
const REPLY_WAIT: Span = Span::secs(1);

pub fn all() -> Vec<Case> {
    [
        reflector::cases(),
        control::cases(),
        shared::server::cases::<Twamp>(),
        extensions::server_cases(),
        timers::cases(),
        // Last, since they may be the end of the server.
        shared::robustness::cases::<Twamp>(),
        robustness::cases(),
        vec![shared::client::baseline::<Twamp>()],
        client::cases(),
        extensions::client_cases(),
        shared::client::cases::<Twamp>(),
    ]
    .concat()
}

struct Twamp;

impl Flavour for Twamp {
    fn server(setup: ServerSetup, mut policy: Policy) -> Box<dyn Endpoint> {
        // A client's clock may be anywhere, and that is not what is being tested.
        policy.tamper.edit(|request: &mut Request| request.start_time = NtpTime::ZERO);
        Server::endpoint(setup, policy.into())
    }

    fn put_request(control: &mut Connection) {
        let request = request(
            control,
            &Plan { receiver_port: control.dial.receiver_port, ..brief_plan() },
            UNUSED_PORT + control.spare_ports,
        );
        control.spare_ports += 2;
        control.channel.put(&request);
    }

    async fn exchange(control: &mut Connection) -> Result<(), ControlError> {
        let sender = request_session(
            control,
            &Plan { receiver_port: control.dial.receiver_port, ..brief_plan() },
        )
        .await?;
        control.start_sessions().await?;
        stop_sessions(control, &[sender.sid]).await
    }

    async fn stream(t: &mut Trial, numbers: &[u32], tamper: Tamper) -> Result<Delivery, Halt> {
        let mut run = Run::start(t, &plan(t)).await?;
        run.sender.emitter.tamper = tamper;
        run.probe(numbers.iter().copied()).await?;
        run.stop().await;
        let numbers = (0..STREAM_PACKETS).filter(|&each| run.sender.answered.has(each)).collect();
        Ok(Delivery { numbers, frames: run.frames })
    }
}

/// A short Timeout frees the session soon, for devices that allow only a few.
fn brief_plan() -> Plan {
    Plan { timeout: Span::millis(200), ..Plan::default() }
}

fn plan(t: &Trial) -> Plan {
    Plan { receiver_port: t.receiver_port, ..brief_plan() }
}

/// One started session on a connection of its own.
struct Run {
    control: Connection,
    sender: Sender,
    /// The first and the latest probe.
    frames: Vec<FrameNumber>,
    pace: Span,
}

impl Run {
    async fn start(t: &mut Trial, plan: &Plan) -> Result<Self, Halt> {
        let mut control = shared::server::connect(t).await?;
        // A reply that takes longer than the Timeout would count as lost.
        let plan = Plan { timeout: plan.timeout.max(control.set_up_time), ..plan.clone() };
        let sender = request_session(&mut control, &plan).await?;
        control.start_sessions().await?;
        Ok(Self { control, sender, frames: Vec::new(), pace: PACE })
    }

    /// Sends packets with these numbers, and waits for their replies. Gives how many datagrams came.
    async fn probe(&mut self, numbers: impl IntoIterator<Item = u32>) -> Result<u64, Halt> {
        let (io, before, mut count) = (self.control.io.clone(), self.sender.heard, 0);
        self.sender.fresh_from = Some(io.now().ntp());
        for number in numbers {
            self.sender.send(&io, number);
            self.frames.truncate(1);
            self.frames.push(io.flush(self.sender.socket.handle, REPLY_WAIT).await);
            count += 1;
            sender::listen(
                &io,
                std::slice::from_mut(&mut self.sender),
                io.after(self.pace),
                |_| false,
            )
            .await?;
        }
        let has_all = |sender: &Sender| sender.heard >= before + count;
        sender::listen(&io, std::slice::from_mut(&mut self.sender), io.after(REPLY_WAIT), has_all)
            .await?;
        Ok(self.sender.heard - before)
    }

    async fn stop(&mut self) {
        // Only Individual Session Control has an answer that could be missed.
        let _ = stop_sessions(&mut self.control, &[self.sender.sid]).await;
    }
}
