//! The greetings, at either end of a control connection or of the link between two servers.

use super::line::{Line, Trouble, session_keys};
use super::policy::{Duty, Policy};
use super::wire::*;
use crate::conformance::Mode;
use crate::crypto::{self, Aes, BLOCK, Block};
use crate::endpoint::Rng;
use crate::text;
use crate::time::{NtpTime, Span};
use crate::wamp::{Edition, Inbound, Seal};
use crate::wire::{Field, Layout, Message};

/// The session key, if `key` made this token of the challenge.
pub fn open_token(key: &Block, challenge: &Block, mut token: [u8; 32]) -> Option<Block> {
    Aes::new(key).decrypt_cbc(&mut [0; BLOCK], &mut token);
    crypto::equal(&token[..BLOCK], challenge).then(|| Field::read(&token[BLOCK..]))
}

/// Takes a whole ServerOK. Unless its last block is plainly in clear, the stream is decrypted from
/// there on. Also tells whether it is.
pub fn take_server_ok(inbound: &mut Inbound, key: Option<Block>) -> Option<(ServerOk, bool)> {
    let len = ServerOk::SPEC.len(Layout::FULL);
    let raw = ServerOk::decode(Layout::FULL, inbound.peek().get(..len)?);
    let head = inbound.take(ServerOk::CLEAR_OCTETS, Seal::None)?.plain;
    let key = key.filter(|_| raw.status == Status::OK && raw.padding != [0; 8]);
    key.into_iter().for_each(|key| inbound.protect(&session_keys(key), raw.iv));
    let tail = inbound.take(len - ServerOk::CLEAR_OCTETS, Seal::None)?.plain;
    Some((ServerOk::decode(Layout::FULL, &[head, tail].concat()), key.is_some()))
}

pub struct Login<'a> {
    /// In order of preference.
    pub modes: &'a [Mode],
    pub user: Option<(&'a str, Block)>,
    pub patience: Span,
}

/// Gives the tools that the server offers.
pub async fn open(
    line: &mut Line,
    login: Login<'_>,
    policy: &Policy,
    rng: &mut Rng,
) -> Result<Tools, Trouble> {
    let greeting: ServerGreeting = line.read(login.patience).await?;
    let is_usable =
        |mode: &Mode| greeting.modes.has(*mode) && (login.user.is_some() || !mode.needs_key());
    line.mode = match login.modes.iter().copied().find(is_usable) {
        Some(mode) => mode,
        None if greeting.modes.0 == 0 => {
            return Err(Trouble::Unreachable("it turned us away with no modes".to_owned()));
        }
        None => {
            return Err(Trouble::Lacking(format!(
                "it offers the modes {}, and not {}",
                greeting.modes,
                text::list(login.modes)
            )));
        }
    };
    line.version = line.version.min(greeting.version);
    let mut ours = ClientGreeting {
        version: line.version,
        mode: Modes::of(&[line.mode]),
        ..ClientGreeting::default()
    };
    let mut session_key = None;
    if let Some((user, key)) = login.user.filter(|_| line.mode.needs_key()) {
        if user.len() > ours.user.len() {
            return Err(Trouble::Other(format!(
                "a BWCTL user name has at most 16 octets, and `{user}` has more"
            )));
        }
        let secret: &Block =
            session_key.insert(if policy.keeps(Duty::DrawKey) { rng.secret() } else { [1; BLOCK] });
        (ours.user, ours.iv) = (Field::read(user.as_bytes()), rng.secret());
        ours.token = Field::read(&[greeting.challenge, *secret].concat());
        Aes::new(&key).encrypt_cbc(&mut [0; BLOCK], &mut ours.token);
    }
    if let Some(passing) = line.release(&ours, Vec::new()) {
        ours = passing.decode();
        line.outbound.put(&passing.bytes, Seal::None, true);
        line.flush();
    }
    line.fill(ServerOk::SPEC.len(Layout::FULL), line.io.after(login.patience), ServerOk::SPEC.name)
        .await?;
    let (answer, is_encrypted) =
        take_server_ok(&mut line.inbound, session_key).ok_or(Trouble::Closed)?;
    let answer: ServerOk = line.admit(answer.encode(layout(line.version)), true)?.unwrap_or(answer);
    if answer.status != Status::OK && policy.keeps(Duty::HeedRefusal) {
        let what = if line.mode.needs_key() { "the user name and key" } else { "the connection" };
        return Err(Trouble::Refused(what, answer.status));
    } else if answer.padding != [0; 8] {
        return Err(Trouble::Damaged(ServerOk::SPEC.name));
    }
    // The page leaves authenticated mode in clear, and BWCTL 1.6.7 encrypts it. The server decides.
    match session_key {
        Some(_) if line.mode == Mode::Authenticated && !policy.keeps(Duty::Encrypt) => {
            line.inbound = Inbound::new(Edition::Draft)
        }
        Some(key) if is_encrypted => {
            line.outbound.protect(Edition::Draft, &session_keys(key), ours.iv)
        }
        _ if line.mode == Mode::Encrypted => {
            return Err(Trouble::Other("it does not encrypt in encrypted mode".to_owned()));
        }
        _ => {}
    }
    Ok(answer.offer(line.version))
}

pub struct Welcome<'a> {
    pub modes: &'a [Mode],
    /// Those of a user name.
    pub keys: &'a dyn Fn(&[u8]) -> Vec<Block>,
    pub tools: Tools,
    pub uptime: NtpTime,
    pub patience: Span,
}

pub async fn accept(
    line: &mut Line,
    welcome: Welcome<'_>,
    policy: &Policy,
    rng: &mut Rng,
) -> Result<(), Trouble> {
    let (modes, challenge) = (Modes::of(welcome.modes), rng.secret());
    let greeting =
        ServerGreeting { version: line.version, modes, challenge, ..ServerGreeting::default() };
    let challenge = match line.release(&greeting, Vec::new()) {
        Some(passing) => {
            line.outbound.put(&passing.bytes, Seal::None, true);
            line.flush();
            passing.decode::<ServerGreeting>().challenge
        }
        None => challenge,
    };
    if welcome.modes.is_empty() {
        return Err(Trouble::Other("turned away, since there are too many connections".to_owned()));
    }
    let theirs: ClientGreeting = line.read(welcome.patience).await?;
    if policy.keeps(Duty::SpeakOldVersions) {
        line.version = line.version.min(theirs.version);
    }
    let mode = theirs.mode.single().filter(|&mode| modes.has(mode));
    let mode = mode.or((!policy.keeps(Duty::VetMode)).then_some(Mode::Open));
    let session_key = mode.filter(|mode| mode.needs_key()).and_then(|_| {
        let opened = (welcome.keys)(theirs.user())
            .iter()
            .find_map(|key| open_token(key, &challenge, theirs.token));
        opened.or((!policy.keeps(Duty::VerifyToken)).then_some([0; BLOCK]))
    });
    let refusal = match mode {
        None => Some(format!("refused the mode {}", theirs.mode)),
        Some(mode) if mode.needs_key() && session_key.is_none() => Some(format!(
            "refused the token of `{}`",
            text::printable(&String::from_utf8_lossy(theirs.user()))
        )),
        Some(_) => None,
    };
    line.mode = mode.unwrap_or(Mode::Open);
    let answer = match refusal {
        Some(_) => ServerOk { status: Status::REJECTED, ..ServerOk::default() },
        None => ServerOk {
            tools: if line.version == 0 { Tools(0) } else { welcome.tools },
            iv: session_key.map_or([0; BLOCK], |_| rng.secret()),
            uptime: welcome.uptime,
            ..ServerOk::default()
        },
    };
    if let Some(passing) = line.release(&answer, Vec::new()) {
        let (sent, (clear, rest)): (ServerOk, _) = (
            passing.decode(),
            passing.bytes.split_at(ServerOk::CLEAR_OCTETS.min(passing.bytes.len())),
        );
        line.outbound.put(clear, Seal::None, true);
        if let Some(key) =
            session_key.filter(|_| sent.status == Status::OK && policy.keeps(Duty::Encrypt))
        {
            line.outbound.protect(Edition::Draft, &session_keys(key), sent.iv);
            match line.mode {
                Mode::Authenticated => line.undecided = Some((key, theirs.iv)),
                _ => line.inbound.protect(&session_keys(key), theirs.iv),
            }
        }
        line.outbound.put(rest, Seal::Tail(8), passing.intact);
        line.flush();
    }
    refusal.map_or(Ok(()), |why| Err(Trouble::Other(why)))
}
