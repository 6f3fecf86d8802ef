//! Session keys, the token that carries them, and the protection of test packets
//! (RFC 4656 §3.1 and §4.1.2; the draft's §5.1 and §6.1).

use super::Edition;
use super::wire::{Greeting, OPEN, Sid};
use crate::conformance::Mode;
use crate::crypto::{self, Aes, BLOCK, Block, HmacSha1};
use crate::endpoint::{Datagram, Rng};
use crate::keys::Key;
use crate::wire::{Fate, Field, Layout, Message, MessageSpec, Passing, Tamper};
use std::borrow::Cow;
use std::net::SocketAddr;
use zeroize::{Zeroize, Zeroizing};

const ZERO_IV: Block = [0; BLOCK];

#[derive(Clone)]
pub struct SessionKeys {
    pub aes: Block,
    /// The draft has none, and leaves this zero.
    pub hmac: [u8; 32],
}

impl Drop for SessionKeys {
    fn drop(&mut self) {
        self.aes.zeroize();
        self.hmac.zeroize();
    }
}

fn token_key(edition: Edition, key: &Key, greeting: &Greeting) -> Aes {
    Aes::new(&Zeroizing::new(match edition {
        Edition::Rfc => {
            Block::read(&crypto::pbkdf2_sha1(key.secret(), &greeting.salt, greeting.count, BLOCK))
        }
        Edition::Draft => key.md5(),
    }))
}

impl SessionKeys {
    pub fn generate(rng: &mut Rng) -> Self {
        Self { aes: rng.secret(), hmac: rng.secret() }
    }

    /// The draft sends only the first 32 octets.
    pub fn token(&self, edition: Edition, key: &Key, greeting: &Greeting) -> [u8; 64] {
        let mut token = [0; 64];
        token[..16].copy_from_slice(&greeting.challenge);
        token[16..32].copy_from_slice(&self.aes);
        token[32..].copy_from_slice(&self.hmac);
        token_key(edition, key, greeting).encrypt_cbc(&mut ZERO_IV.clone(), &mut token);
        token
    }

    /// The keys in a token, and whether it holds the challenge, which shows that `key` is right.
    pub fn from_token(
        edition: Edition,
        key: &Key,
        greeting: &Greeting,
        token: &[u8; 64],
    ) -> (Self, bool) {
        Self::open_token(edition, &token_key(edition, key, greeting), greeting, token)
    }

    /// The same, with the key that has been derived from the passphrase.
    pub(super) fn open_token(
        edition: Edition,
        derived: &Aes,
        greeting: &Greeting,
        token: &[u8; 64],
    ) -> (Self, bool) {
        let mut plain = Zeroizing::new(*token);
        derived.decrypt_cbc(&mut ZERO_IV.clone(), &mut *plain);
        let hmac = Field::read(if edition == Edition::Rfc { &plain[32..] } else { &[] });
        (
            Self { aes: Field::read(&plain[16..32]), hmac },
            crypto::equal(&plain[..16], &greeting.challenge),
        )
    }

    /// A test session's keys are the control keys encrypted under its SID.
    pub fn for_test(&self, edition: Edition, sid: Sid) -> Self {
        let mut keys = self.clone();
        if edition == Edition::Rfc {
            let sid_key = Aes::new(&sid.0);
            sid_key.encrypt_cbc(&mut ZERO_IV.clone(), &mut keys.aes);
            sid_key.encrypt_cbc(&mut ZERO_IV.clone(), &mut keys.hmac);
        }
        keys
    }
}

#[derive(Clone)]
struct Cipher {
    aes: Aes,
    /// The draft relies on zero padding instead.
    hmac: Option<HmacSha1>,
    /// Otherwise only the first block is encrypted and authenticated.
    whole_header: bool,
}

impl Cipher {
    fn covered(&self, header_len: usize) -> usize {
        if self.whole_header { header_len } else { BLOCK }
    }
}

/// How the packets of one test session are protected, if at all.
#[derive(Clone)]
pub struct Protection(Option<Box<Cipher>>);

/// A test packet's header in plaintext.
pub struct Opened<'a> {
    spec: &'static MessageSpec,
    layout: Layout,
    plain: Cow<'a, [u8]>,
    /// Its MBZ fields are zero.
    is_clean: bool,
    pub intact: bool,
    pub padding: &'a [u8],
}

impl<'a> Opened<'a> {
    #[inline(always)]
    fn new<M: Message>(layout: Layout, plain: Cow<'a, [u8]>, padding: &'a [u8]) -> Self {
        let is_clean = M::is_clean(layout, &plain);
        Self { spec: M::SPEC, layout, plain, is_clean, intact: true, padding }
    }

    pub fn header(&self) -> &[u8] {
        &self.plain
    }

    /// With a constant for the layout, the compiler works out where each field is.
    #[inline]
    pub fn decode<M: Message>(&self) -> M {
        let whole =
            |layout: Layout| self.layout == layout && self.plain.len() == M::SPEC.len(layout);
        if whole(OPEN) {
            M::decode(OPEN, &self.plain)
        } else if whole(Layout::FULL) {
            M::decode(Layout::FULL, &self.plain)
        } else {
            M::decode(self.layout, &self.plain)
        }
    }

    /// The octet at `spared` has been given a use.
    #[inline]
    pub fn dirty_mbz(&self, spared: Option<usize>) -> Option<String> {
        if self.is_clean {
            return None;
        }
        let mut plain = self.plain.to_vec();
        spared.and_then(|index| plain.get_mut(index)).into_iter().for_each(|octet| *octet = 0);
        self.spec.dirty_mbz(self.layout, &plain)
    }
}

impl Protection {
    /// `keys` are the test session's own. In mixed mode they go unused (RFC 5618 §4).
    pub fn new(edition: Edition, mode: Mode, keys: Option<SessionKeys>) -> Self {
        let keys = keys.filter(|_| matches!(mode, Mode::Authenticated | Mode::Encrypted));
        Self(keys.map(|keys| {
            let hmac = (edition == Edition::Rfc).then(|| HmacSha1::new(&keys.hmac));
            Box::new(Cipher {
                aes: Aes::new(&keys.aes),
                hmac,
                whole_header: mode == Mode::Encrypted,
            })
        }))
    }

    pub fn for_session(
        edition: Edition,
        mode: Mode,
        control: Option<&SessionKeys>,
        sid: Sid,
    ) -> Self {
        Self::new(edition, mode, control.map(|keys| keys.for_test(edition, sid)))
    }

    pub fn is_protected(&self) -> bool {
        self.0.is_some()
    }

    pub fn layout(&self) -> Layout {
        if self.is_protected() { Layout::FULL } else { OPEN }
    }

    /// The length of a packet without padding.
    pub fn min_len<M: Message>(&self) -> usize {
        M::SPEC.len(self.layout())
            + self.0.as_ref().and_then(|cipher| cipher.hmac.as_ref()).map_or(0, |_| BLOCK)
    }

    /// `None` if the payload is too short for the header.
    #[inline]
    pub fn open<'a, M: Message>(&self, payload: &'a [u8]) -> Option<Opened<'a>> {
        let Some(cipher) = &self.0 else {
            let (header, padding) = payload.split_at_checked(M::SPEC.len(OPEN))?;
            return Some(Opened::new::<M>(OPEN, header.into(), padding));
        };
        let (header, rest) = payload.split_at_checked(M::SPEC.len(Layout::FULL))?;
        let mut plain = header.to_vec();
        let covered = &mut plain[..cipher.covered(header.len())];
        cipher.aes.decrypt_cbc(&mut ZERO_IV.clone(), covered);
        let digest = cipher.hmac.as_ref().map(|hmac| hmac.digest(covered));
        let mut opened = Opened::new::<M>(Layout::FULL, plain.into(), rest);
        opened.intact = match digest {
            Some(digest) => crypto::equal(&digest[..BLOCK], opened.padding.split_off(..BLOCK)?),
            None => opened.is_clean,
        };
        Some(opened)
    }

    /// Opens a datagram as an endpoint does: through its tamper, and only if it is intact.
    pub fn receive<M: Message>(&self, datagram: &Datagram, tamper: &Tamper) -> Option<Passing> {
        let opened = self.open::<M>(&datagram.payload)?;
        let mut passing =
            Passing::incoming(M::SPEC, opened.layout, opened.header().to_vec(), opened.intact);
        (passing.padding, passing.ttl, passing.tos) =
            (opened.padding.to_vec(), datagram.ttl, datagram.tos);
        tamper.apply(&mut passing);
        (passing.intact && passing.fate == Fate::Pass).then_some(passing)
    }

    /// Makes the datagram of a packet, unless the tamper drops it.
    pub fn send(
        &self,
        mut passing: Passing,
        peer: SocketAddr,
        tamper: &Tamper,
    ) -> Option<Datagram> {
        tamper.apply(&mut passing);
        let Passing { bytes: mut payload, padding, intact, fate, ttl, tos, .. } = passing;
        if let Some(cipher) = self.0.as_ref().filter(|_| payload.len() >= BLOCK) {
            let covered = cipher.covered(payload.len());
            let mut tag = cipher
                .hmac
                .as_ref()
                .map_or(Vec::new(), |hmac| hmac.digest(&payload[..covered])[..BLOCK].to_vec());
            if !intact {
                // The draft's check is the zeros that fill the first block.
                *tag.first_mut().unwrap_or(&mut payload[BLOCK - 1]) ^= 1;
            }
            cipher.aes.encrypt_cbc(&mut ZERO_IV.clone(), &mut payload[..covered]);
            payload.extend(tag);
        }
        payload.extend(padding);
        (fate == Fate::Pass).then_some(Datagram { peer, payload, ttl, tos })
    }
}
