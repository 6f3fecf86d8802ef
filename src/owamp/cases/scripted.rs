//! A session in which a case decides each packet that is sent to the server.

use super::soon;
use crate::conformance::{Halt, Plan, Trial};
use crate::endpoint::{FrameNumber, Lease, Port};
use crate::owamp::client::{ask_accepted, await_stop, fetch_accepted, send_stop, upward};
use crate::owamp::commands::{Description, Fetched, Stop, StopReader};
use crate::owamp::schedule::Timetable;
use crate::owamp::wire::{FetchSession, SkipRange};
use crate::time::{Instant, NtpTime, Span};
use crate::wamp::cases::server::connect;
use crate::wamp::client::{Connection, ControlError};
use crate::wamp::sender::{Emitter, Padding};
use crate::wamp::wire::{Accept, Probe, Sid};
use crate::wire::{Passing, Tamper};
use std::net::SocketAddr;

/// How much the server's clock may differ from ours before a case can conclude nothing.
const CLOCK_TOLERANCE: Span = Span::millis(400);

pub struct Scripted {
    pub control: Connection,
    pub sid: Sid,
    /// Of the first and the latest packet.
    pub frames: Vec<FrameNumber>,
    emitter: Emitter,
    timetable: Timetable,
    start_time: NtpTime,
    packets: u32,
    timeout: Span,
    _socket: Lease,
}

impl Scripted {
    pub async fn start(t: &mut Trial, plan: &Plan) -> Result<Self, Halt> {
        let mut control = connect(t).await?;
        let (socket, local) =
            t.io.bind(control.ends.local.ip(), Port::Any).await.map_err(Halt::Undecided)?;
        let request = upward(&control, plan, soon(&control, 1), local.port());
        let answer = ask_accepted(&mut control, &request).await?;
        control.start_sessions().await?;
        let emitter = Emitter {
            socket: socket.handle,
            destination: SocketAddr::new(control.ends.peer.ip(), answer.port),
            protection: control.protections(answer.sid).send,
            tamper: Tamper::default(),
            padding: Padding::new(false, &mut t.rng),
            padding_len: 0,
            ttl: 255,
            tos: 0,
        };
        let timetable = Timetable::new(answer.sid, &request.slots)
            .ok_or(Halt::Undecided("the case has no schedule".to_owned()))?;
        let (sid, start_time, packets, timeout) =
            (answer.sid, request.head.start_time, plan.packets, plan.timeout);
        Ok(Self {
            control,
            sid,
            frames: Vec::new(),
            emitter,
            timetable,
            start_time,
            packets,
            timeout,
            _socket: socket,
        })
    }

    pub fn due(&mut self, sequence: u32) -> NtpTime {
        self.start_time + self.timetable.time_of(sequence).unwrap_or_default()
    }

    fn instant(&mut self, sequence: u32, after: Span) -> Instant {
        self.control.io.now().instant_of(self.due(sequence) + after)
    }

    /// Waits until `after` past the time of a packet.
    pub async fn wait_for(&mut self, sequence: u32, after: Span) {
        let until = self.instant(sequence, after);
        self.control.io.next(until, |_| false).await;
    }

    /// Sends a packet now, as `change` makes it.
    pub async fn send_changed(
        &mut self,
        sequence: u32,
        change: impl FnMut(&mut Probe, &mut Passing) + 'static,
    ) {
        let mut tamper = Tamper::default();
        tamper.on(change);
        self.send_through(sequence, tamper).await;
    }

    pub async fn send_through(&mut self, sequence: u32, tamper: Tamper) {
        let io = self.control.io.clone();
        self.emitter.tamper = tamper;
        let now = io.now();
        io.with_outbox(|out| self.emitter.send(now, sequence, out));
        self.frames.truncate(1);
        self.frames.push(io.flush(self.emitter.socket, self.timeout).await);
    }

    /// Sends packets at their times.
    pub async fn send(&mut self, numbers: impl IntoIterator<Item = u32>) {
        for sequence in numbers {
            self.wait_for(sequence, Span::ZERO).await;
            self.send_changed(sequence, |_, _| {}).await;
        }
    }

    /// Waits for the session to complete, with time for the server's clock to get there too.
    pub async fn complete(&mut self) {
        self.wait_for(self.packets - 1, self.timeout + Span::millis(250)).await;
    }

    pub async fn stop(
        &mut self,
        accept: Accept,
        next: impl Into<Option<u32>>,
        skips: Vec<SkipRange>,
    ) -> Result<Stop, ControlError> {
        let stop = Stop {
            accept,
            descriptions: vec![Description { sid: self.sid, next: next.into(), skips }],
        };
        send_stop(&mut self.control, &stop).await;
        await_stop(&mut self.control, &mut StopReader::default()).await
    }

    /// Lets the session complete, stops it and fetches it.
    pub async fn results(&mut self, skips: Vec<SkipRange>) -> Result<Fetched, Halt> {
        self.complete().await;
        // The server's own Stop-Sessions shows that the session is complete by its clock too.
        self.control
            .wait_for(Span::secs(2), "Stop-Sessions", |channel| channel.next_command())
            .await
            .ok();
        self.stop(Accept::OK, self.packets, skips).await?;
        Ok(fetch_accepted(&mut self.control, self.sid, FetchSession::COMPLETE).await?)
    }
}

/// How many copies of a packet are recorded as received.
pub fn copies(fetched: &Fetched, sequence: u32) -> usize {
    fetched.records.iter().filter(|record| record.sequence == sequence && !record.is_lost()).count()
}

/// Goes on only if packets arrive soon enough, by the server's clock, for none to be discarded.
pub fn needs_near_clocks(fetched: &Fetched) -> Result<(), Halt> {
    let mut delays: Vec<Span> = fetched
        .records
        .iter()
        .filter(|record| !record.is_lost())
        .map(|record| record.received - record.sent)
        .collect();
    delays.sort_unstable();
    match delays.get(delays.len() / 2) {
        Some(delay) if delay.abs() <= CLOCK_TOLERANCE => Ok(()),
        Some(delay) => Err(Halt::Undecided(format!(
            "by the server's clock, packets take {delay}; bring the two clocks together"
        ))),
        None => Err(Halt::Undecided("no packet was recorded as received".to_owned())),
    }
}
