//! The computations that the vectors of this family name.

use super::stream::{Inbound, Outbound};
use super::wire::{Greeting, Probe, Sid};
use super::{Edition, Protection, Seal, SessionKeys};
use crate::conformance::{Mode, Vector, VectorKind};
use crate::crypto::{self, HmacSha1};
use crate::keys::Key;
use crate::wire::Field;

pub static KINDS: &[VectorKind] = &[
    VectorKind { name: "hmac-sha1", compute: hmac_sha1 },
    VectorKind { name: "pbkdf2-sha1", compute: pbkdf2_sha1 },
    VectorKind { name: "wamp-token", compute: token },
    VectorKind { name: "wamp-control-stream", compute: control_stream },
    VectorKind { name: "wamp-test-packet", compute: test_packet },
];

fn session_keys(given: &Vector) -> Result<SessionKeys, String> {
    Ok(SessionKeys { aes: given.array("aes_key")?, hmac: given.array("hmac_key")? })
}

fn hmac_sha1(given: &Vector) -> Result<Vector, String> {
    Ok(Vector::of([("digest", &HmacSha1::new(given.bytes("key")?).digest(given.bytes("data")?))]))
}

fn pbkdf2_sha1(given: &Vector) -> Result<Vector, String> {
    let (count, len) = (given.number("count", 1 << 24)?, given.number("length", 1_024)?);
    Ok(Vector::of([(
        "key",
        &crypto::pbkdf2_sha1(given.bytes("passphrase")?, given.bytes("salt")?, count, len as usize),
    )]))
}

/// Opens a token, and makes it again from what was in it.
fn token(given: &Vector) -> Result<Vector, String> {
    let key = Key::new("vector", given.bytes("passphrase")?.to_vec())
        .map_err(|error| error.to_string())?;
    let (challenge, salt, count) =
        (given.array("challenge")?, given.array("salt")?, given.number("count", 1 << 24)?);
    let greeting = Greeting { challenge, salt, count, ..Greeting::default() };
    match SessionKeys::from_token(Edition::Rfc, &key, &greeting, &given.array("token")?) {
        (keys, true) => Ok(Vector::of([
            ("aes_key", &keys.aes),
            ("hmac_key", &keys.hmac),
            ("token", &keys.token(Edition::Rfc, &key, &greeting)),
        ])),
        (_, false) => Err("the token does not hold the challenge".to_owned()),
    }
}

/// Decrypts and verifies a stream up to its first HMAC, and makes it again.
fn control_stream(given: &Vector) -> Result<Vector, String> {
    let (keys, iv, stream) = (session_keys(given)?, given.array("iv")?, given.bytes("stream")?);
    let (mut inbound, mut outbound) = (Inbound::new(Edition::Rfc), Outbound::default());
    inbound.protect(&keys, iv);
    outbound.protect(Edition::Rfc, &keys, iv);
    inbound.push(stream);
    let taken = inbound
        .take(stream.len().saturating_sub(crypto::BLOCK), Seal::Block)
        .filter(|taken| taken.intact);
    let plain = taken.ok_or("the HMAC does not verify")?.plain;
    outbound.put(&plain, Seal::Block, true);
    Ok(Vector::of([("plaintext", &plain), ("stream", &outbound.take())]))
}

fn test_packet(given: &Vector) -> Result<Vector, String> {
    let mode: Mode = String::from_utf8_lossy(given.bytes("mode")?).parse()?;
    let keys = session_keys(given)?.for_test(Edition::Rfc, Sid::read(&given.array::<16>("sid")?));
    let opened = Protection::new(Edition::Rfc, mode, Some(keys.clone()))
        .open::<Probe>(given.bytes("packet")?);
    let opened = opened.filter(|opened| opened.intact).ok_or("the HMAC does not verify")?;
    Ok(Vector::of([
        ("test_aes_key", &keys.aes),
        ("test_hmac_key", &keys.hmac),
        ("plaintext", opened.header()),
    ]))
}
