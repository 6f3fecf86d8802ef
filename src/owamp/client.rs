//! The Control-Client and Fetch-Client (RFC 4656 §3), and the measurements that they make.

use super::batch::Batch;
use super::commands::{Description, FetchReader, Fetched, SessionRequest, Stop, StopReader};
use super::policy::Policy;
use super::receiver::Receiver;
use super::schedule::mean_duration;
use super::sender::Sender;
use super::wire::{FetchSession, REQUEST_SESSION};
use crate::conformance::{ClientSetup, Direction, Gap, Plan};
use crate::endpoint::{Event, Io, Lease, Port, earliest};
use crate::limits;
use crate::time::{Instant, NtpTime, Span};
use crate::wamp::client::{Connection, ControlError, Dial};
use crate::wamp::sender::{Emitter, Padding};
use crate::wamp::wire::{Accept, AcceptSession, Address, Request, STOP_SESSIONS, Sid};
use std::net::SocketAddr;
use std::ops::RangeInclusive;

/// The least time from the first request to the Start Time.
const LEAD: Span = Span::millis(200);

pub fn vet(plan: &Plan) -> Result<(), String> {
    if plan.receiver_port.is_some() {
        Err("an OWAMP receiver chooses its own port".to_owned())
    } else if plan.packets as usize > limits::SESSION_RECORDS {
        Err(format!("an OWAMP session may have at most {} packets", limits::SESSION_RECORDS))
    } else if plan.second_server.is_some() && (plan.direction.is_some() || plan.zero_addresses) {
        Err("a test between two servers goes from the first to the second, and needs their addresses".to_owned())
    } else {
        Ok(())
    }
}

pub async fn measure(io: Io, mut setup: ClientSetup, policy: Policy) -> Result<(), ControlError> {
    let mut control =
        Connection::open(&io, Dial::new(&setup, policy.base.clone()), &mut setup.rng).await?;
    let (plan, set_up) = (setup.plan, control.set_up_time);
    if let Some((sid, range)) = plan.fetch.clone() {
        return fetch_accepted(&mut control, Sid(sid), range).await.map(drop);
    }
    // Set-up took over two round trips, and each request takes one.
    let start_time =
        io.now().ntp() + plan.start_delay.max(LEAD + set_up * (i64::from(plan.sessions) + 2));
    if let Some(receiver) = plan.second_server {
        return between(control, receiver, &plan, start_time).await;
    }
    let mut test = Test::new(control, policy);
    for _ in 0..plan.sessions {
        test.request(&plan, start_time).await?;
    }
    test.run(plan.stop_after).await?;
    for sid in test.batch.senders.iter().map(|sender| sender.sid) {
        fetch_accepted(&mut test.control, sid, FetchSession::COMPLETE).await?;
    }
    Ok(())
}

/// A request for one of the plan's sessions. Its Conf fields, ports and SID are still to be set.
pub fn request_of(
    plan: &Plan,
    start_time: NtpTime,
    sender: SocketAddr,
    receiver: SocketAddr,
) -> SessionRequest {
    let mut head = Request {
        command: REQUEST_SESSION,
        packets: plan.packets,
        sender_port: sender.port(),
        receiver_port: receiver.port(),
        padding: plan.padding.unwrap_or(0).into(),
        start_time,
        timeout: plan.timeout.into(),
        type_p: plan.dscp.into(),
        ..Request::default().between(sender.ip(), receiver.ip())
    };
    if plan.zero_addresses {
        (head.sender_address, head.receiver_address) = (Address([0; 16]), Address([0; 16]));
    }
    let gaps = if plan.schedule.is_empty() {
        &[Gap::Exponential(plan.interval)][..]
    } else {
        &plan.schedule
    };
    SessionRequest { head, slots: gaps.iter().map(|&gap| gap.into()).collect() }
}

/// A request that the server receive from `port` of this host.
pub fn upward(control: &Connection, plan: &Plan, start_time: NtpTime, port: u16) -> SessionRequest {
    let mut request = request_of(
        plan,
        start_time,
        SocketAddr::new(control.ends.local.ip(), port),
        SocketAddr::new(control.ends.peer.ip(), 0),
    );
    request.head.conf_receiver = 1;
    request
}

/// A request that the server send to `port` of this host.
pub fn downward(
    control: &mut Connection,
    plan: &Plan,
    start_time: NtpTime,
    port: u16,
) -> SessionRequest {
    let mut request = request_of(
        plan,
        start_time,
        SocketAddr::new(control.ends.peer.ip(), 0),
        SocketAddr::new(control.ends.local.ip(), port),
    );
    request.head.conf_sender = 1;
    request.head.sid = (control.dial.policy.sid)(Sid::generate(
        control.ends.local.ip(),
        control.io.now(),
        &mut control.rng,
    ));
    request
}

pub async fn ask(
    control: &mut Connection,
    request: &SessionRequest,
) -> Result<AcceptSession, ControlError> {
    // Only a `Test` knows how far its senders have come. Without that, the results must not count.
    control.farewell = |control| {
        Stop { accept: Accept::FAILURE, descriptions: Vec::new() }.put(&mut control.channel)
    };
    control.ask(|control| request.put(&mut control.channel)).await
}

pub async fn ask_accepted(
    control: &mut Connection,
    request: &SessionRequest,
) -> Result<AcceptSession, ControlError> {
    let answer = ask(control, request).await?;
    match answer.accept {
        Accept::OK if answer.port == 0 && request.head.conf_sender == 0 => {
            Err(ControlError::Other("the server accepted the session with Port 0".to_owned()))
        }
        Accept::OK => Ok(answer),
        accept => Err(ControlError::Refused("the session", accept)),
    }
}

pub async fn fetch(
    control: &mut Connection,
    sid: Sid,
    range: RangeInclusive<u32>,
) -> Result<Fetched, ControlError> {
    control.send(&FetchSession::new(sid, range)).await;
    let mut reader = FetchReader::default();
    loop {
        let before = reader.records_read();
        match control.wait("the results", |channel| reader.advance(channel)).await {
            // A long answer may take longer than the patience, as long as it keeps coming.
            Err(ControlError::Silent(..)) if reader.records_read() > before => {}
            outcome => {
                return outcome?.map_err(|error| {
                    ControlError::Other(format!("cannot take the results: {error}"))
                });
            }
        }
    }
}

pub async fn fetch_accepted(
    control: &mut Connection,
    sid: Sid,
    range: RangeInclusive<u32>,
) -> Result<Fetched, ControlError> {
    let fetched = fetch(control, sid, range).await?;
    match fetched.ack.accept {
        Accept::OK => Ok(fetched),
        accept => Err(ControlError::Refused("to give the results", accept)),
    }
}

/// Reads the server's Stop-Sessions as far as it has come.
fn read_stop(
    reader: &mut StopReader,
    channel: &mut crate::wamp::Channel,
) -> Option<Result<Stop, ControlError>> {
    let invalid =
        |why: String| ControlError::Other(format!("the server's Stop-Sessions is invalid: {why}"));
    match channel.next_command() {
        Some(number) if number != STOP_SESSIONS && !reader.has_begun() => {
            Some(Err(invalid(format!("it starts with {number}"))))
        }
        _ => reader.advance(channel).map(|stop| stop.map_err(|error| invalid(error.to_string()))),
    }
}

pub async fn await_stop(
    control: &mut Connection,
    reader: &mut StopReader,
) -> Result<Stop, ControlError> {
    control.wait("Stop-Sessions", |channel| read_stop(reader, channel)).await?
}

pub async fn send_stop(control: &mut Connection, stop: &Stop) {
    control.running.clear();
    stop.put(&mut control.channel);
    control.flush().await;
}

/// Sessions between this host and one server.
pub struct Test {
    pub control: Connection,
    pub batch: Batch,
    policy: Policy,
    sockets: Vec<Lease>,
}

impl Drop for Test {
    /// The connection sends it as it is dropped in turn.
    fn drop(&mut self) {
        if self.control.io.is_interrupted() && !self.control.running.is_empty() {
            self.batch.stop().put(&mut self.control.channel);
            self.control.farewell = |_| {};
        }
    }
}

impl Test {
    pub fn new(control: Connection, policy: Policy) -> Self {
        Self { control, batch: Batch::default(), policy, sockets: Vec::new() }
    }

    async fn bind(&mut self) -> Result<(crate::endpoint::Handle, u16), ControlError> {
        let bound = self.control.io.bind(self.control.ends.local.ip(), Port::Any).await;
        let (lease, local) = bound
            .map_err(|cause| ControlError::Other(format!("cannot open a test port: {cause}")))?;
        let socket = lease.handle;
        self.sockets.push(lease);
        Ok((socket, local.port()))
    }

    /// Requests one session in each of the plan's directions.
    pub async fn request(&mut self, plan: &Plan, start_time: NtpTime) -> Result<(), ControlError> {
        let (direction, server) =
            (plan.direction.unwrap_or(Direction::Both), self.control.ends.peer.ip());
        if direction != Direction::Down {
            let (socket, port) = self.bind().await?;
            if plan.is_load {
                self.control
                    .io
                    .with_outbox(|out| out.push(crate::endpoint::Action::Tune { socket }));
            }
            let request = upward(&self.control, plan, start_time, port);
            let AcceptSession { port, sid, .. } = ask_accepted(&mut self.control, &request).await?;
            let emitter = Emitter {
                socket,
                destination: SocketAddr::new(server, port),
                protection: self.control.protections(sid).send,
                tamper: self.policy.base.tamper.clone(),
                padding: Padding::new(plan.zero_padding, &mut self.control.rng),
                padding_len: request.head.padding as usize,
                ttl: plan.ttl,
                tos: plan.dscp.tos(),
            };
            let sender = Sender::new(
                sid,
                &request,
                emitter,
                self.control.channel.edition,
                self.policy.sender,
            );
            self.batch.senders.extend(sender.map(|sender| sender.in_bursts(plan.is_load)));
        }
        if direction != Direction::Up {
            let (socket, port) = self.bind().await?;
            let request = downward(&mut self.control, plan, start_time, port);
            ask_accepted(&mut self.control, &request).await?;
            let protection = self.control.protections(request.head.sid).receive;
            self.batch.receivers.extend(Receiver::new(
                socket,
                request,
                server,
                protection,
                self.policy.receiver,
            ));
        }
        Ok(())
    }

    /// Starts the sessions, runs them until either side stops, and exchanges Stop-Sessions.
    pub async fn run(&mut self, stop_after: Option<Span>) -> Result<(), ControlError> {
        self.control.start_sessions().await?;
        self.batch.start(self.control.io.now(), stop_after.or(self.policy.stop_after));
        let mut reader = StopReader::default();
        let early = self.work(&mut reader).await?;
        let is_trusted = |batch: &Batch, stop: &Stop| {
            batch.is_accounted_for(stop) || !self.policy.base.checks_stop
        };
        let unaccounted = || {
            ControlError::Other(
                "the server's Stop-Sessions does not account for its sessions".to_owned(),
            )
        };
        if early.as_ref().is_some_and(|stop| !is_trusted(&self.batch, stop)) {
            return Err(unaccounted());
        }
        send_stop(&mut self.control, &self.batch.stop()).await;
        let stop = match early {
            Some(stop) => stop,
            None => await_stop(&mut self.control, &mut reader).await?,
        };
        self.batch.finish(self.control.io.now(), Some(&stop));
        match stop.accept {
            _ if !is_trusted(&self.batch, &stop) => Err(unaccounted()),
            Accept::OK => Ok(()),
            accept => Err(ControlError::Other(format!(
                "the server stopped the sessions with Accept {accept}"
            ))),
        }
    }

    /// Sends and receives until the sessions end. Gives the server's Stop-Sessions if that ended them.
    async fn work(&mut self, reader: &mut StopReader) -> Result<Option<Stop>, ControlError> {
        let (io, conn) = (self.control.io.clone(), self.control.lease.handle);
        loop {
            if let Some(stop) = read_stop(reader, &mut self.control.channel) {
                return stop.map(Some);
            }
            self.control.check_alive("Stop-Sessions")?;
            if self.batch.end().is_some_and(|end| end <= io.now().instant) {
                return Ok(None);
            }
            let until =
                earliest([self.batch.next_send(), self.batch.next_loss(), self.batch.end()])
                    .unwrap_or(Instant(i64::MAX));
            let is_ours = |event: &Event| {
                event.handle().is_some_and(|handle| {
                    handle == conn || self.batch.sockets().any(|own| own == handle)
                })
            };
            match io.next(until, is_ours).await {
                Some(Event::Received { socket, datagram, arrived }) => self.batch.receive(
                    io.now(),
                    socket,
                    &datagram,
                    arrived,
                    &self.policy.base.tamper,
                ),
                Some(Event::Failed { cause, .. }) => {
                    return Err(ControlError::Other(format!("cannot send test packets: {cause}")));
                }
                Some(event) => drop(self.control.absorb(event)),
                None => {
                    let now = io.now();
                    io.with_outbox(|out| self.batch.send(now, out));
                    self.batch.declare_losses(now);
                    io.tick().await;
                }
            }
        }
    }
}

/// Has the server of `first` send to the one at `second`, and fetches the results from that.
async fn between(
    mut first: Connection,
    second: SocketAddr,
    plan: &Plan,
    start_time: NtpTime,
) -> Result<(), ControlError> {
    // Test keys derive from the control keys, so the two servers need the same ones.
    let dial = Dial {
        server: second,
        modes: vec![first.mode],
        session_keys: first.keys.clone(),
        ..first.dial.clone()
    };
    let mut second = Connection::open(&first.io, dial, &mut first.rng).await?;
    let start_time = start_time + second.set_up_time * (i64::from(plan.sessions) + 2);
    let [from, to] = [&first, &second].map(|control| SocketAddr::new(control.ends.peer.ip(), 0));
    if from.is_ipv4() != to.is_ipv4() {
        return Err(ControlError::Other(
            "the two servers were reached over different IP versions".to_owned(),
        ));
    }
    let (request, mut sids) = (request_of(plan, start_time, from, to), Vec::new());
    for _ in 0..plan.sessions {
        let receive = SessionRequest {
            head: Request { conf_receiver: 1, ..request.head.clone() },
            ..request.clone()
        };
        let AcceptSession { port: receiver_port, sid, .. } =
            ask_accepted(&mut second, &receive).await?;
        let send = SessionRequest {
            head: Request { conf_sender: 1, receiver_port, sid, ..request.head.clone() },
            ..request.clone()
        };
        ask_accepted(&mut first, &send).await?;
        sids.push(sid);
    }
    second.start_sessions().await?;
    first.start_sessions().await?;
    // The sender stops by itself. An exponential schedule may take several times its mean.
    let longest = (start_time - first.io.now().ntp())
        + mean_duration(&request.slots, plan.packets) * 30
        + plan.timeout
        + first.dial.patience;
    let mut reader = StopReader::default();
    let own = first
        .wait_for(plan.stop_after.unwrap_or(longest), "Stop-Sessions", |channel| {
            read_stop(&mut reader, channel)
        })
        .await;
    send_stop(&mut first, &Stop { accept: Accept::OK, descriptions: Vec::new() }).await;
    let sent = match own {
        Err(ControlError::Silent(..)) => await_stop(&mut first, &mut reader).await?,
        own => own??,
    };
    let describe =
        |&sid: &Sid| sent.descriptions.iter().find(|each: &&Description| each.sid == sid).cloned();
    let descriptions = sids.iter().map(describe).collect::<Option<Vec<Description>>>();
    let descriptions = descriptions.ok_or(ControlError::Other(
        "the sender's Stop-Sessions does not account for its sessions".to_owned(),
    ))?;
    send_stop(&mut second, &Stop { accept: sent.accept, descriptions }).await;
    await_stop(&mut second, &mut StopReader::default()).await?;
    for sid in sids {
        fetch_accepted(&mut second, sid, FetchSession::COMPLETE).await?;
    }
    Ok(())
}
