//! Judges connection set-up (RFC 4656 §3.1), and recovers the session keys.

use super::half::Part;
use super::watch::{Context, Watch};
use crate::conformance::{Extension, Mode, Requirement, Side};
use crate::crypto::Block;
use crate::endpoint::FrameNumber;
use crate::keys::Key;
use crate::limits;
use crate::time::NtpTime;
use crate::wamp::channel::take_server_start;
use crate::wamp::requirements::{client, server};
use crate::wamp::wire::{Control, Greeting, Modes, ServerStart, SetUpResponse};
use crate::wamp::{Edition, RFC5357, Seal, SessionKeys};
use crate::wire::{Field, Message, is_zero};

pub enum Phase {
    Greeting,
    Response(Box<Greeting>),
    /// Holds the Client-IV, and why the connection will not be readable if it will not.
    ServerStart(Block, Option<String>),
    Commands,
    /// One side has declined, so anything more is going on regardless.
    Refused,
    /// A message failed its integrity check.
    Spoilt,
    Over,
}

fn is_one_repeated_octet(value: &[u8]) -> bool {
    value.windows(2).all(|pair| pair[0] == pair[1])
}

impl Watch {
    pub(super) fn advance_setup(&mut self, cx: &mut Context<'_>) {
        if matches!(self.phase, Phase::Greeting)
            && let Some(greeting) = self.read::<Greeting>(Side::Server, cx)
        {
            self.judge_greeting(&greeting, cx);
            self.phase = Phase::Response(Box::new(greeting.message));
        }
        if let Phase::Response(greeting) = &self.phase {
            let greeting = Greeting::clone(greeting);
            if let Some(response) = self.read::<SetUpResponse>(Side::Client, cx) {
                self.phase = self.judge_response(&greeting, &response, cx);
            }
        }
        if let Phase::ServerStart(client_iv, unreadable) = &self.phase
            && let Some(mut taken) =
                take_server_start(&mut self.server.inbound, self.edition, self.keys.as_ref())
        {
            let (client_iv, unreadable) = (*client_iv, unreadable.clone());
            let is_accepted =
                ServerStart::decode(self.edition.layout(), &taken.plain).accept.is_ok();
            let mut seal = ServerStart::seal(self.edition);
            if unreadable.is_some() && is_accepted {
                taken.plain[ServerStart::CLEAR_OCTETS..].fill(0);
                (taken.intact, seal) = (true, Seal::None);
            }
            if let Some(start) = self.inspect::<ServerStart>(Side::Server, taken, seal, cx) {
                self.phase = self.judge_server_start(&start, unreadable, cx);
                if let Some(keys) = &self.keys {
                    self.client.inbound.protect(keys, client_iv);
                }
            }
        }
    }

    fn judge_greeting(&mut self, greeting: &Part<Greeting>, cx: &mut Context<'_>) {
        let (Greeting { modes, challenge, salt, count, .. }, frames) =
            (greeting.message.clone(), &greeting.frames);
        if modes.0 == 0 {
            let occasion = "a greeting with Modes 0".to_owned();
            return self.oblige_to_close(
                Side::Client,
                &client::CLOSES_ON_MODES_ZERO,
                occasion,
                greeting.seen,
            );
        }
        self.expect(Side::Client, &client::ANSWERS_GREETING, "a Set-Up-Response", greeting.seen);
        let unassigned = modes.0 & !(Modes::of(self.dialect.modes).0 | self.extension_bits);
        let message = format_args!("Modes is {modes}, and no feature has the bits {unassigned:#x}");
        if !self.server.sheet.check(&server::MODES_RESERVED, unassigned == 0, frames, message) {
            self.stimulate(&client::IGNORES_MODES_BITS);
        }
        let is_keyed = modes.among(self.dialect.modes).into_iter().any(Mode::needs_key);
        if is_keyed {
            self.judge_random(
                Side::Server,
                &server::CHALLENGE,
                "Challenge",
                challenge,
                greeting.seen.frame,
                cx,
            );
        }
        if self.edition == Edition::Draft {
            return;
        }
        let is_valid = |count: u32| count.is_power_of_two() && count >= 1024;
        let hint = if is_valid(count.swap_bytes()) && count.swap_bytes() < 1 << 20 {
            "; it looks like host byte order"
        } else {
            ""
        };
        let message =
            format_args!("Count is {count}, which is not a power of two from 1024 up{hint}");
        self.server.sheet.check(&server::COUNT, is_valid(count), frames, message);

        let earlier = cx.memory.used_before(
            &self.server.party,
            "Salt",
            salt,
            greeting.seen.frame,
            self.origin,
        );
        let (sheet, shown) = (&mut self.server.sheet, hex::encode(salt));
        match (is_one_repeated_octet(&salt), earlier) {
            (true, _) if is_keyed => {
                sheet.broken(&server::SALT, frames, format!("the Salt is {shown}"))
            }
            (true, _) => sheet.suspect(
                &server::SALT,
                frames,
                format!("the Salt is {shown}, though open mode does not use it"),
            ),
            _ if salt == challenge => {
                sheet.broken(&server::SALT, frames, "the Salt is a copy of the Challenge")
            }
            (_, Some(earlier)) => sheet.suspect(
                &server::SALT,
                &[earlier, greeting.seen.frame],
                format!("two greetings have the Salt {shown}"),
            ),
            _ => sheet.met(&server::SALT, frames),
        }
    }

    /// The value is left out of the message, since it may be a key.
    fn judge_random(
        &mut self,
        side: Side,
        requirement: &'static Requirement,
        name: &str,
        value: Block,
        frame: FrameNumber,
        cx: &mut Context<'_>,
    ) {
        // A test between two servers needs the same keys at both.
        let purpose = format!("{name} at {}", self.server.address);
        let (origin, half) = (self.origin, self.half(side));
        match cx.memory.used_before(&half.party, &purpose, value, frame, origin) {
            _ if is_one_repeated_octet(&value) => half.sheet.broken(
                requirement,
                &[frame],
                format!("the {name} is one octet repeated"),
            ),
            Some(earlier) => half.sheet.broken(
                requirement,
                &[earlier, frame],
                format!("two connections have the same {name}"),
            ),
            None => half.sheet.met(requirement, &[frame]),
        }
    }

    fn judge_response(
        &mut self,
        greeting: &Greeting,
        response: &Part<SetUpResponse>,
        cx: &mut Context<'_>,
    ) -> Phase {
        let (mode, seen) = (response.message.mode, response.seen);
        self.answered(Side::Client, seen);
        let chosen = mode.among(self.dialect.modes);
        if mode.0 == 0 {
            self.oblige_to_close(
                Side::Client,
                &client::CLOSES_ON_MODE_ZERO,
                "choosing Mode 0".to_owned(),
                seen,
            );
            if greeting.modes.0 != 0 {
                self.oblige_to_close(
                    Side::Server,
                    &server::CLOSES_ON_MODE_ZERO,
                    "a Set-Up-Response with Mode 0".to_owned(),
                    seen,
                );
            }
            return Phase::Refused;
        }
        if greeting.modes.0 == 0 {
            self.client.proceeded(seen.frame, &format!("chose Mode {mode}"));
            return Phase::Over;
        }
        let unoffered = mode.0 & !greeting.modes.0;
        let hint = if mode.0.swap_bytes() & !greeting.modes.0 == 0 {
            "; it looks like host byte order"
        } else {
            ""
        };
        let message =
            format_args!("it chose Mode {mode} when offered Modes {}{hint}", greeting.modes);
        self.client.sheet.check(
            &client::MODE,
            unoffered == 0 && chosen.len() <= 1,
            &response.frames,
            message,
        );
        let [chosen] = chosen[..] else {
            self.excuse();
            return Phase::Over;
        };
        if unoffered & Modes::of(&[chosen]).0 != 0 {
            self.excuse();
        } else if unoffered != 0 {
            self.stimulate(&server::IGNORES_MODE_BITS);
        }
        self.mode = chosen;
        self.expect(Side::Server, &server::ANSWERS_SET_UP, "a Server-Start", seen);
        self.features = mode.0 & greeting.modes.0 & self.extension_bits;
        // OWAMP's own extensions change its keys or its timestamps, and are not followed.
        let is_twamp = self.dialect.specs.contains(&RFC5357);
        let known = if is_twamp { Extension::bits(&Extension::ALL) } else { 0 };
        let unreadable = match self.features & !known {
            0 if chosen.needs_key() => self.recover_keys(greeting, response, cx).err(),
            0 => None,
            bits => Some(format!(
                "it uses extensions that this release does not know (Modes bits {bits:#x})"
            )),
        };
        Phase::ServerStart(response.message.client_iv, unreadable)
    }

    fn recover_keys(
        &mut self,
        greeting: &Greeting,
        response: &Part<SetUpResponse>,
        cx: &mut Context<'_>,
    ) -> Result<(), String> {
        let (SetUpResponse { key_id, token, client_iv, .. }, frame) =
            (&response.message, response.seen.frame);
        let name = key_id.name();
        if self.edition == Edition::Rfc {
            let flaw = match (str::from_utf8(name), is_zero(&key_id.0[name.len()..])) {
                (Err(_), _) => Some(format!("the KeyID {key_id} is not UTF-8")),
                (_, false) => {
                    Some(format!("the KeyID {key_id} is followed by octets other than zero"))
                }
                _ => None,
            };
            self.client.sheet.check_none(&client::KEY_ID, flaw, &[frame]);
        }
        // At another server, the same KeyID may stand for another secret.
        let earlier = cx.memory.used_before(
            &self.client.party,
            &format!("Client-IV of {key_id} at {}", self.server.address),
            *client_iv,
            frame,
            self.origin,
        );
        let message = format_args!(
            "two connections with the KeyID {key_id} have the Client-IV {}",
            hex::encode(client_iv)
        );
        self.client.sheet.check(
            &client::IV,
            earlier.is_none(),
            &[earlier.unwrap_or(0), frame],
            message,
        );

        if greeting.count > limits::OBSERVED_PBKDF2_COUNT {
            return Err(format!(
                "its Count of {} is more than the {} that keys are derived for",
                greeting.count,
                limits::OBSERVED_PBKDF2_COUNT
            ));
        }
        let simulated = Some(Key::simulated()).filter(|key| key.id.as_bytes() == name);
        let mut candidates = cx.keys.named(name).chain(&simulated).peekable();
        if candidates.peek().is_none() {
            return Err(format!(
                "no key was given for the key id {key_id}; name a key file with --keys"
            ));
        }
        let opened = candidates
            .map(|key| SessionKeys::from_token(self.edition, key, greeting, token))
            .find(|(_, proven)| *proven);
        let (keys, _) = opened.ok_or_else(|| {
            format!("the client's passphrase for the key id {key_id} is not the one given here")
        })?;
        self.judge_random(
            Side::Client,
            &client::KEYS_RANDOM,
            "AES Session-key",
            keys.aes,
            frame,
            cx,
        );
        if self.edition == Edition::Rfc {
            self.judge_random(
                Side::Client,
                &client::KEYS_RANDOM,
                "HMAC Session-key",
                Field::read(&keys.hmac),
                frame,
                cx,
            );
            let is_copied = !is_one_repeated_octet(&keys.aes)
                && keys.hmac.windows(16).any(|run| run == keys.aes);
            self.client.sheet.check(
                &client::KEYS_INDEPENDENT,
                !is_copied,
                &[frame],
                "the HMAC Session-key contains the AES Session-key",
            );
        }
        self.keys = Some(keys);
        Ok(())
    }

    fn judge_server_start(
        &mut self,
        start: &Part<ServerStart>,
        unreadable: Option<String>,
        cx: &mut Context<'_>,
    ) -> Phase {
        let (ServerStart { accept, server_iv, start_time, .. }, seen) =
            (start.message.clone(), start.seen);
        let asked = self.answered(Side::Server, seen).map_or(0, |since| since.frame);
        self.judge_accept(Side::Server, accept, ServerStart::SPEC.name, &start.frames);
        let (client, server, mode) = (self.client.address, self.server.address, self.mode);
        if !accept.is_ok() {
            let message =
                format_args!("a Server-Start with Accept {accept} has the Start-Time {start_time}");
            self.server.sheet.check(
                &server::REFUSAL_START_TIME,
                start_time == NtpTime::ZERO,
                &start.frames,
                message,
            );
            let why = match (&self.keys, unreadable) {
                (Some(_), _) => ", although the client used the passphrase given here".to_owned(),
                (None, why) => why.map_or(String::new(), |why| format!("; {why}")),
            };
            cx.findings.notice(format!(
                "frame {}: {server} refused {client} in {mode} mode with Accept {accept}{why}",
                seen.frame
            ));
            self.excuse();
            if !accept.is_reserved(self.edition) {
                self.oblige_to_close(
                    Side::Client,
                    &client::CLOSES_ON_REFUSAL,
                    format!("a Server-Start with Accept {accept}"),
                    seen,
                );
            }
            return Phase::Refused;
        }
        if mode.needs_key() {
            self.judge_random(Side::Server, &server::IV, "Server-IV", server_iv, seen.frame, cx);
        }
        if let Some(why) = unreadable {
            if mode.needs_key() {
                self.client.sheet.skipped(&client::INTEGRITY, why.as_str());
                self.server.sheet.skipped(&server::INTEGRITY, why.as_str());
            }
            let mut session = self.blank_session(asked);
            session
                .notes
                .push(format!("The connection from {client} to {server} cannot be read: {why}."));
            cx.findings.session(session);
            self.stop_reading();
            return Phase::Over;
        }
        self.start_time = Some((start_time, seen.frame));
        cx.memory.start_times.insert(server, (start_time, seen.frame));
        Phase::Commands
    }
}
