//! The Server's side of control connections: greeting, authentication and idleness
//! (RFC 4656 §3.1). A protocol's server owns a `Gate` and reads the commands.

use super::channel::{Breakdown, Channel};
use super::login::{Login, Progress};
use super::wire::{
    Accept, AcceptSession, Control, Greeting, Modes, ServerStart, SetUpResponse, Sid, or_control,
};
use super::{Edition, Policy, Protections, SessionKeys};
use crate::conformance::{Mode, ServerSetup};
use crate::endpoint::{Action, Ends, Event, Handle, Outbox, Timers, earliest};
use crate::limits;
use crate::time::{Instant, Now, NtpTime, Span};
use crate::wire::Dscp;
use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};

/// At a full server, a connection that is older and not yet set up gives way to a new one.
const SET_UP_GRACE: Span = Span::secs(5);

/// One client's control connection.
pub struct Link {
    pub ends: Ends,
    pub channel: Channel,
    pub mode: Mode,
    /// The extensions that the client chose.
    pub features: u32,
    keys: Option<SessionKeys>,
    /// Kept until the client has answered it.
    greeting: Option<Greeting>,
}

/// What an event means for the protocol's server.
pub enum Turn {
    /// A connection that is set up has new octets.
    Readable(Handle),
    /// A test socket has been bound to this address, or has failed for this cause.
    Bound(Handle, Result<SocketAddr, String>),
    /// It is not about a control connection's set-up or data.
    Other(Event),
    Handled,
}

pub struct Gate {
    pub setup: ServerSetup,
    pub policy: Policy,
    pub edition: Edition,
    links: BTreeMap<Handle, Link>,
    /// The links that are not yet set up, with when each came.
    newcomers: BTreeMap<Handle, Instant>,
    /// Those whose token is being checked, with the mode asked for and since when.
    logins: BTreeMap<Handle, (Login, Mode, Instant)>,
    idle: Timers<Handle>,
    gone: Vec<Handle>,
    start_time: Option<NtpTime>,
}

impl Gate {
    pub fn new(setup: ServerSetup, policy: Policy) -> Self {
        let (edition, links) = (Edition::of(setup.dialect), BTreeMap::new());
        Self {
            setup,
            policy,
            edition,
            links,
            newcomers: BTreeMap::new(),
            logins: BTreeMap::new(),
            idle: Timers::default(),
            gone: Vec::new(),
            start_time: None,
        }
    }

    pub fn handle(&mut self, now: Now, event: Event, out: &mut Outbox) -> Turn {
        self.start_time.get_or_insert(now.ntp());
        while let Some(conn) = self.idle.pop_due(now.instant) {
            self.close(conn, "idle for too long", out);
        }
        match event {
            Event::Accepted { conn, ends, tos } => self.greet(now, conn, ends, tos, out),
            Event::Data { conn, bytes, .. } => return self.take_in(now, conn, &bytes, out),
            Event::Closed { conn, .. } => self.close(conn, "closed by the client", out),
            Event::Bound { socket, local } => return Turn::Bound(socket, Ok(local)),
            Event::Failed { handle, cause } => return Turn::Bound(handle, Err(cause)),
            Event::Wake if !self.logins.is_empty() => return self.check_login(now, out),
            other => return Turn::Other(other),
        }
        Turn::Handled
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.idle.deadline(), self.logins.values().next().map(|&(.., since)| since)])
    }

    pub fn link(&mut self, conn: Handle) -> Option<&mut Link> {
        self.links.get_mut(&conn)
    }

    /// Sends what was put on a link's channel, and closes the link if its channel broke down.
    pub fn flush(&mut self, conn: Handle, out: &mut Outbox) {
        let Some(link) = self.links.get_mut(&conn) else { return };
        let bytes = link.channel.outbound.take();
        if !bytes.is_empty() {
            out.push(Action::Send { conn, bytes });
        }
        match link.channel.breakdown {
            Some(Breakdown::Integrity(name)) => {
                self.close(conn, &format!("its {name} failed the integrity check"), out)
            }
            Some(Breakdown::Told) => self.close(conn, "closed by a fault", out),
            None => {}
        }
    }

    pub fn close(&mut self, conn: Handle, why: &str, out: &mut Outbox) {
        if let Some(mut link) = self.links.remove(&conn) {
            let bytes = link.channel.outbound.take();
            if !bytes.is_empty() {
                out.push(Action::Send { conn, bytes });
            }
            out.close(conn);
            out.log(format!("{}: connection ended: {why}", link.ends.peer));
            self.idle.set(conn, None);
            self.newcomers.remove(&conn);
            self.logins.remove(&conn);
            self.gone.push(conn);
        }
    }

    /// A connection that has ended, for whatever reason. Each is given once.
    pub fn pop_gone(&mut self) -> Option<Handle> {
        self.gone.pop()
    }

    /// Starts a connection's idle time anew or, unless `watch`, suspends it.
    pub fn watch_idleness(&mut self, conn: Handle, now: Now, watch: bool) {
        let limit = (self.policy.idle_limit)(self.setup.limits.servwait)
            .filter(|_| watch && self.links.contains_key(&conn));
        self.idle.set(conn, limit.map(|limit| now.instant + limit));
    }

    /// Takes the hosts that a request names for the far end of a session and for ours, where zero
    /// means the control connection's. The far one has to be the client (RFC 4656 §6.2); that ours
    /// is this host's shows when it is bound.
    pub fn vet_addresses(
        &self,
        conn: Handle,
        asked: Option<(IpAddr, IpAddr)>,
    ) -> Result<(IpAddr, IpAddr), (Accept, &'static str)> {
        let link =
            self.links.get(&conn).ok_or((Accept::INTERNAL_ERROR, "the connection is gone"))?;
        let (client, server) = (link.ends.peer.ip(), link.ends.local.ip());
        let (far, near) = or_control(
            asked.ok_or((Accept::NOT_SUPPORTED, "IPVN is neither 4 nor 6"))?,
            (client, server),
        );
        let is_group = |ip: IpAddr| ip.is_multicast() || ip == Ipv4Addr::BROADCAST;
        if far.is_ipv4() != near.is_ipv4() || is_group(far) || is_group(near) {
            Err((Accept::NOT_SUPPORTED, "the addresses are not two hosts of one IP version"))
        } else if far != client && !(self.setup.limits.third_party && link.mode.needs_key()) {
            Err((Accept::FAILURE, "it names a host other than the client"))
        } else {
            Ok((far, near))
        }
    }

    pub fn put<M: Control>(&mut self, conn: Handle, message: &M) {
        if let Some(link) = self.links.get_mut(&conn) {
            link.channel.put(message);
        }
    }

    /// Answers a session request with a refusal.
    pub fn refuse(&mut self, conn: Handle, accept: Accept, why: &str, out: &mut Outbox) {
        if let Some(link) = self.links.get_mut(&conn) {
            link.channel.put(&AcceptSession::refusal(accept.in_edition(self.edition)));
            out.log(format!("{}: session refused with Accept {accept}: {why}", link.ends.peer));
        }
    }

    /// Refuses a session whose socket could not be bound to the address `asked` for.
    pub fn refuse_unbound(
        &mut self,
        conn: Handle,
        asked: Option<IpAddr>,
        cause: &str,
        out: &mut Outbox,
    ) {
        let own = self.links.get(&conn).map(|link| link.ends.local.ip());
        let is_foreign = asked.is_some_and(|ip| !ip.is_unspecified() && Some(ip) != own);
        self.refuse(
            conn,
            if is_foreign { Accept::FAILURE } else { Accept::TEMPORARY_LIMIT },
            cause,
            out,
        );
    }

    pub fn new_sid(&mut self, host: IpAddr, now: Now) -> Sid {
        (self.policy.sid)(Sid::generate(host, now, &mut self.setup.rng))
    }

    pub fn protections(&self, conn: Handle, sid: Sid) -> Protections {
        let (mode, keys) = self
            .links
            .get(&conn)
            .map_or((Mode::Open, None), |link| (link.mode, link.keys.as_ref()));
        self.policy.protections(self.edition, mode, keys, sid)
    }

    fn greet(&mut self, now: Now, conn: Handle, ends: Ends, tos: u8, out: &mut Outbox) {
        // RFC 5357 §3.1: answer in the DSCP of the client's SYN.
        out.push(Action::SetTos { conn, tos: Dscp::from_tos(tos).tos() });
        if self.links.len() >= self.setup.limits.connections
            && let Some((&oldest, &since)) = self.newcomers.first_key_value()
            && now.instant - since >= SET_UP_GRACE
        {
            self.close(oldest, "its set-up was slow, and its place is needed", out);
        }
        let is_full = self.links.len() >= self.setup.limits.connections;
        self.newcomers.insert(conn, now.instant);
        let greeting = Greeting {
            modes: Modes(if is_full {
                0
            } else {
                Modes::of(&self.setup.modes).0 | self.policy.features
            }),
            challenge: self.setup.rng.secret(),
            salt: self.setup.rng.secret(),
            count: self.setup.limits.count,
            ..Greeting::default()
        };
        let mut channel = Channel::new(self.edition, self.policy.tamper.clone());
        // What is sent counts, in case the tamper changes the salt or the challenge.
        let sent = channel.release(&greeting);
        channel.outbound.put(
            sent.as_ref().map_or(&[], |sent| &sent.bytes),
            super::Seal::None,
            true,
        );
        let greeting = Some(sent.map_or(greeting, |sent| sent.decode()));
        self.links.insert(
            conn,
            Link { ends, channel, mode: Mode::Open, features: 0, keys: None, greeting },
        );
        self.watch_idleness(conn, now, true);
        self.flush(conn, out);
        if is_full {
            self.close(conn, "too many connections", out);
        }
    }

    fn take_in(&mut self, now: Now, conn: Handle, bytes: &[u8], out: &mut Outbox) -> Turn {
        let Some(link) = self.links.get_mut(&conn) else { return Turn::Handled };
        link.channel.inbound.push(bytes);
        if link.channel.inbound.backlog() > limits::STREAM_BACKLOG_OCTETS {
            self.close(conn, "too many commands at once", out);
            return Turn::Handled;
        }
        if !self.policy.expires_partial_messages {
            self.idle.set(conn, None);
        }
        if link.greeting.is_some() {
            if let Some(response) = link.channel.take::<SetUpResponse>() {
                self.consider(now, conn, response, out);
            }
            self.flush(conn, out);
        }
        self.turn_of(conn)
    }

    fn turn_of(&self, conn: Handle) -> Turn {
        match self.links.contains_key(&conn) && !self.newcomers.contains_key(&conn) {
            true => Turn::Readable(conn),
            false => Turn::Handled,
        }
    }

    fn consider(&mut self, now: Now, conn: Handle, response: SetUpResponse, out: &mut Outbox) {
        let Some(greeting) = self.links.get_mut(&conn).and_then(|link| link.greeting.take()) else {
            return;
        };
        // The other bits of Mode are ignored.
        match response.mode.among(self.setup.dialect.modes)[..] {
            [] => self.close(conn, "the client chose no mode", out),
            [Mode::Open] if self.setup.modes.contains(&Mode::Open) => {
                self.admit(now, conn, &response, (Mode::Open, None), out);
            }
            [mode] if self.setup.modes.contains(&mode) => {
                let login = Login::new(self.edition, &self.setup.keys, greeting, response);
                self.logins.insert(conn, (login, mode, now.instant));
            }
            _ => {
                let why = format!("Mode {} was not offered", response.mode);
                self.turn_away(conn, Accept::NOT_SUPPORTED, &why, out);
            }
        }
    }

    /// Does one slice of the work on the oldest connection's token.
    fn check_login(&mut self, now: Now, out: &mut Outbox) -> Turn {
        let Some(mut first) = self.logins.first_entry() else { return Turn::Handled };
        let keys = match first.get_mut().0.advance(self.policy.checks_challenge) {
            Progress::Working => return Turn::Other(Event::Wake),
            Progress::Admitted(keys) => Some(keys),
            Progress::Refused => None,
        };
        let (conn, (Login { response, .. }, mode, _)) = first.remove_entry();
        if keys.is_some() {
            self.admit(now, conn, &response, (mode, keys), out);
        } else {
            let why = format!("unknown key id {} or wrong passphrase", response.key_id);
            self.turn_away(conn, Accept::FAILURE, &why, out);
        }
        self.flush(conn, out);
        self.turn_of(conn)
    }

    fn admit(
        &mut self,
        now: Now,
        conn: Handle,
        response: &SetUpResponse,
        (mode, keys): (Mode, Option<SessionKeys>),
        out: &mut Outbox,
    ) {
        let Some(link) = self.links.get_mut(&conn) else { return };
        let server_iv = if keys.is_some() { self.setup.rng.secret() } else { [0; 16] };
        let start_time = self.start_time.unwrap_or(now.ntp());
        let start = ServerStart { server_iv, start_time, ..ServerStart::default() };
        link.channel.put_server_start(&start, keys.as_ref());
        if let Some(keys) = &keys {
            link.channel.inbound.protect(keys, response.client_iv);
        }
        (link.mode, link.keys, link.features) =
            (mode, keys, response.mode.0 & self.policy.features);
        out.log(format!("{}: connected in {mode} mode", link.ends.peer));
        self.newcomers.remove(&conn);
        self.watch_idleness(conn, now, true);
    }

    fn turn_away(&mut self, conn: Handle, accept: Accept, why: &str, out: &mut Outbox) {
        if let Some(link) = self.links.get_mut(&conn) {
            let accept = accept.in_edition(self.edition);
            link.channel.put_server_start(&ServerStart { accept, ..ServerStart::default() }, None);
        }
        self.close(conn, why, out);
    }
}
