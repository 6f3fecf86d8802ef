//! A PDU's trailer, digest, checksum and encryption (RFC 9946 §5.3 to §5.6; draft-19 §4).

use super::Edition;
use super::wire::Kind;
use crate::conformance::Side;
use crate::crypto::{self, Aes, Block, internet_checksum};
use crate::wire::{Layout, Mbz, Message, message};
use zeroize::Zeroizing;

/// How far authUnixTime may be from the receiver's clock, in seconds.
pub const TIME_WINDOW_S: u32 = 5;
const DIGEST_OCTETS: usize = 32;
const ENCRYPTED_MODE: u8 = 3;

message! {
    /// The fields after a PDU's body. The two key ids are one field, which the draft has earlier.
    Trailer = "the authentication fields" {
        mode: u8 = "authMode",
        draft_key_id: u8 = "keyId" [0, 1, 0],
        reserved: Mbz<2> = "reserved" [0, 2, 0],
        time: u32 = "authUnixTime",
        iv: [u8; 16] = "initVector" [0, 16, 0],
        digest: [u8; 32] = "authDigest",
        rfc_key_id: u8 = "keyId" [1, 0, 1],
        reserved_auth: Mbz<1> = "reservedAuth1" [1, 0, 1],
        checksum: u16 = "checkSum" [2, 0, 2],
    }
}

impl Trailer {
    /// Of a PDU with the right size. Where the edition has none, it is all zero.
    pub fn of(edition: Edition, kind: Kind, pdu: &[u8]) -> Self {
        Self::decode(edition.layout(), pdu.get(edition.body_len(kind)..).unwrap_or_default())
    }

    pub fn key_id(&self) -> u8 {
        self.rfc_key_id | self.draft_key_id
    }

    pub fn is_blank(&self) -> bool {
        (self.key_id(), self.time, self.iv, self.digest) == Default::default()
    }
}

/// The keys of one test connection.
#[derive(Clone)]
pub struct Keys {
    edition: Edition,
    material: Zeroizing<Vec<u8>>,
}

impl Keys {
    /// `time` is the authUnixTime of the Setup Request. Version 11 uses the shared key itself.
    pub fn derive(edition: Edition, shared: &[u8], time: u32) -> Self {
        let material = match edition {
            Edition::Rfc => kdf(shared, time, 64),
            Edition::Draft => kdf(shared, time, 96),
            Edition::V11 => Zeroizing::new(shared.to_vec()),
        };
        Self { edition, material }
    }

    fn digest(&self, from: Side, covered: &[u8]) -> [u8; DIGEST_OCTETS] {
        let key = match (self.edition, from) {
            (Edition::V11, _) => &self.material[..],
            (_, Side::Client) => &self.material[..32],
            (_, Side::Server) => &self.material[32..64],
        };
        crypto::hmac_sha256(key, covered)
    }

    fn cipher(&self, from: Side) -> Option<Aes> {
        let start = if from == Side::Client { 64 } else { 80 };
        let key = self.material.get(start..).filter(|_| self.edition == Edition::Draft)?;
        key.first_chunk().map(Aes::new)
    }
}

/// RFC 9946 §5.4.1.
pub fn kdf(shared: &[u8], time: u32, len: usize) -> Zeroizing<Vec<u8>> {
    crypto::counter_kdf(shared, b"UDPSTP", time.to_string().as_bytes(), len)
}

/// The state of a checksum or a digest: as found, or as it is to be made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Proof {
    Absent,
    Right,
    Wrong,
}

impl Proof {
    pub fn wanted(is_wanted: bool) -> Self {
        if is_wanted { Self::Right } else { Self::Absent }
    }

    fn found(is_right: bool) -> Self {
        if is_right { Self::Right } else { Self::Wrong }
    }

    /// Of the checksum at `offset` in `covered`.
    pub fn of_checksum(covered: &[u8], offset: usize) -> Self {
        match covered.get(offset..offset + 2) {
            None | Some([0, 0]) => Self::Absent,
            Some(_) => Self::found(internet_checksum(covered) == 0),
        }
    }

    /// Fills the checksum at `offset`, which is zero. A sum of zero goes as its other form, since
    /// zero means none.
    pub fn put_checksum(self, covered: &mut [u8], offset: usize) {
        let sum = match (self, internet_checksum(covered)) {
            (Self::Absent, _) => return,
            (Self::Right, 0) => u16::MAX,
            (Self::Right, sum) => sum,
            (Self::Wrong, sum) => sum % 0x7fff + 0x100,
        };
        if let Some(field) = covered.get_mut(offset..offset + 2) {
            field.copy_from_slice(&sum.to_be_bytes());
        }
    }
}

/// Whether a PDU carries a digest in a mode.
pub fn is_authenticated(edition: Edition, kind: Kind, from: Side, mode: u8) -> bool {
    match (edition, kind) {
        (Edition::V11, _) => mode != 0 && kind == Kind::Setup && from == Side::Client,
        (_, Kind::Status) => mode >= 2,
        _ => mode != 0,
    }
}

/// How one PDU is to be sealed.
#[derive(Debug, Clone)]
pub struct Sealing {
    pub kind: Kind,
    pub mode: u8,
    pub key_id: u8,
    pub time: u32,
    pub iv: Block,
    /// Fills the trailer's reserved fields.
    pub reserved: u8,
    pub digest: Proof,
    pub checksum: Proof,
}

/// Where the body has its checksum, unless the trailer has it.
fn body_checksum(edition: Edition, kind: Kind) -> Option<usize> {
    let mut fields = kind.spec().ranges(edition.layout());
    fields.find(|(field, _)| field.label == "checkSum").map(|(_, range)| range.start)
}

fn joined(layout: Layout, body: &[u8], trailer: &Trailer) -> Vec<u8> {
    [body, &trailer.encode(layout)].concat()
}

/// Makes a PDU of a body.
pub fn seal(
    edition: Edition,
    mut body: Vec<u8>,
    sealing: &Sealing,
    keys: Option<&Keys>,
    from: Side,
) -> Vec<u8> {
    let Sealing { kind, mode, key_id, time, mut iv, reserved, .. } = *sealing;
    if let Some(offset) = body_checksum(edition, kind) {
        body.get_mut(offset..offset + 2).unwrap_or_default().fill(0);
        sealing.checksum.put_checksum(&mut body, offset);
    }
    if edition.trailer_len(kind) == 0 {
        return body;
    }
    let mut trailer = Trailer {
        mode,
        draft_key_id: key_id,
        reserved: Mbz([reserved; 2]),
        time,
        iv,
        rfc_key_id: key_id,
        reserved_auth: Mbz([reserved]),
        ..Trailer::default()
    };
    if let Some(cipher) = keys.filter(|_| mode == ENCRYPTED_MODE).and_then(|keys| keys.cipher(from))
    {
        cipher.encrypt_cbc(&mut iv, &mut body);
    }
    if let Some(keys) = keys.filter(|_| sealing.digest != Proof::Absent) {
        trailer.digest = keys.digest(from, &joined(edition.layout(), &body, &trailer));
        trailer.digest[DIGEST_OCTETS - 1] ^= u8::from(sealing.digest == Proof::Wrong);
    }
    let mut pdu = joined(edition.layout(), &body, &trailer);
    if edition != Edition::Draft {
        let offset = pdu.len() - 2;
        sealing.checksum.put_checksum(&mut pdu, offset);
    }
    pdu
}

/// A PDU, taken apart.
pub struct Opened {
    /// In plaintext, unless `is_opaque`.
    pub body: Vec<u8>,
    pub is_opaque: bool,
    pub trailer: Trailer,
    /// Absent if the PDU has none in its mode, or there are no keys to check it with.
    pub digest: Proof,
    pub checksum: Proof,
}

/// Octets that `pdu` lacks read as zero, and further ones are left out.
pub fn open(edition: Edition, kind: Kind, pdu: &[u8], keys: Option<&Keys>, from: Side) -> Opened {
    let mut whole = pdu.to_vec();
    whole.resize(edition.size(kind), 0);
    let (trailer, layout) = (Trailer::of(edition, kind, &whole), edition.layout());
    let mut body = whole[..edition.body_len(kind)].to_vec();
    let is_right = |keys: &Keys| {
        let blank = Trailer { digest: [0; DIGEST_OCTETS], checksum: 0, ..trailer.clone() };
        let matches = |covered: &Trailer| {
            crypto::equal(&keys.digest(from, &joined(layout, &body, covered)), &trailer.digest)
        };
        // The draft can be read as leaving the IV out of the digest (§4.2.2), or not (§4.2.4).
        matches(&blank) || (trailer.iv != [0; 16] && matches(&Trailer { iv: [0; 16], ..blank }))
    };
    let checked = keys.filter(|_| is_authenticated(edition, kind, from, trailer.mode));
    let digest = checked.map_or(Proof::Absent, |keys| Proof::found(is_right(keys)));
    let mut is_opaque = edition == Edition::Draft && trailer.mode == ENCRYPTED_MODE;
    if let Some(cipher) = keys.filter(|_| is_opaque).and_then(|keys| keys.cipher(from)) {
        cipher.decrypt_cbc(&mut trailer.iv.clone(), &mut body);
        is_opaque = digest != Proof::Right && super::wire::id_of(&body) != Some(kind.id());
    }
    let checksum = match body_checksum(edition, kind) {
        _ if is_opaque => Proof::Absent,
        Some(offset) => Proof::of_checksum(&body, offset),
        None => Proof::of_checksum(&whole, whole.len() - 2),
    };
    Opened { body, is_opaque, trailer, digest, checksum }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    fn sealing(mode: u8, checksum: Proof) -> Sealing {
        let iv = [if mode == 3 { 7 } else { 0 }; 16];
        Sealing {
            kind: Kind::Setup,
            mode,
            key_id: 7,
            time: 1_750_000_000,
            iv,
            reserved: 0,
            digest: Proof::Right,
            checksum,
        }
    }

    #[test]
    fn a_sealed_pdu_opens_and_a_change_of_any_bit_shows() {
        for (edition, mode) in
            [(Edition::Rfc, 1), (Edition::Draft, 2), (Edition::Draft, 3), (Edition::V11, 1)]
        {
            let keys = Keys::derive(edition, b"key", 1_750_000_000);
            let mut body = vec![0; edition.body_len(Kind::Setup)];
            body[..3].copy_from_slice(&[0xac, 0xe1, 9]);
            let pdu = seal(
                edition,
                body.clone(),
                &sealing(mode, Proof::Right),
                Some(&keys),
                Side::Client,
            );
            let opened = open(edition, Kind::Setup, &pdu, Some(&keys), Side::Client);
            assert_eq!(
                (opened.digest, opened.checksum, opened.trailer.key_id()),
                (Proof::Right, Proof::Right, 7)
            );
            assert_eq!((opened.body[..3] == body[..3], pdu[..3] == body[..3]), (true, mode != 3));
            // Where nothing is encrypted, the digest leaves out the IV (draft-19 §4.2.2).
            let is_covered = |bit: &usize| {
                (edition, mode) != (Edition::Draft, 2) || !(40..56).contains(&(bit / 8))
            };
            for bit in (0..pdu.len() * 8).filter(is_covered) {
                let mut changed = pdu.clone();
                changed[bit / 8] ^= 1 << (bit % 8);
                let opened = open(edition, Kind::Setup, &changed, Some(&keys), Side::Client);
                assert!(
                    opened.digest != Proof::Right || opened.checksum != Proof::Right,
                    "{edition:?} {mode}, bit {bit}"
                );
            }
        }
    }

    proptest! {
        #[test]
        fn a_checksum_is_found_as_it_was_made(mut header in any::<[u8; 32]>()) {
            for proof in [Proof::Absent, Proof::Right, Proof::Wrong] {
                header[30..].fill(0);
                proof.put_checksum(&mut header, 30);
                prop_assert_eq!(Proof::of_checksum(&header, 30), proof);
            }
        }
    }
}
