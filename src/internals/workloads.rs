//! Pieces of work for benches/parts.rs, which cannot reach the modules themselves.

use crate::capture::{Dissector, Input};
use crate::crypto::{self, Aes, HmacSha1};
use crate::document::Document;
use crate::keys::{Key, Keyring};
use crate::registry::PROTOCOLS;
use crate::scenario::Scenario;
use crate::twamp::wire::Reply;
use crate::wamp::wire::Request;
use crate::wire::{Layout, Message};
use anyhow::Result;
use std::hint::black_box;
use std::path::Path;

/// A name, and what is to be timed.
pub type Workload = (String, Box<dyn FnMut()>);

fn codec<M: Message + 'static>(name: &str) -> [Workload; 2] {
    let (message, octets) = (M::default(), M::default().encode(Layout(0)));
    let encode = move || drop(black_box(black_box(&message).encode(Layout(0))));
    let decode = move || drop(black_box(M::decode(Layout(0), black_box(&octets))));
    [(format!("encode/{name}"), Box::new(encode)), (format!("decode/{name}"), Box::new(decode))]
}

/// A test packet and a control message.
pub fn codecs() -> Vec<Workload> {
    [codec::<Reply>("reply"), codec::<Request>("request")].into_iter().flatten().collect()
}

/// On the 96 octets of an encrypted reply, and the usual key derivation.
pub fn cryptography() -> Vec<Workload> {
    fn workload<T>(name: &str, work: impl Fn(&mut [u8; 96]) -> T + 'static) -> Workload {
        (name.to_owned(), Box::new(move || drop(black_box(work(black_box(&mut [7; 96]))))))
    }
    let (sealer, opener, hmac) = (Aes::new(&[1; 16]), Aes::new(&[1; 16]), HmacSha1::new(&[2; 32]));
    vec![
        workload("aes-cbc/encrypt", move |data| sealer.encrypt_cbc(&mut [0; 16], data)),
        workload("aes-cbc/decrypt", move |data| opener.decrypt_cbc(&mut [0; 16], data)),
        workload("hmac-sha1", move |data| hmac.digest(data)),
        workload("hmac-sha256", |data| crypto::hmac_sha256(&[2; 32], data)),
        workload("pbkdf2-2048", |data| crypto::pbkdf2_sha1(b"passphrase", &data[..16], 2_048, 16)),
    ]
}

/// Judges a capture, and gives the number of its sessions.
pub fn observe(capture: &Path, key_file: &Path) -> Result<usize> {
    let mut keys = Keyring::default();
    keys.load(key_file)?;
    let mut dissector = Dissector::new(PROTOCOLS, &keys);
    dissector.read(&mut Input::new(&[capture.to_owned()], false)?, &mut |_, _| true)?;
    Ok(dissector.finish().0.sessions.len())
}

/// Runs a scenario, and gives the number of its sessions.
pub fn simulate(scenario: &Path) -> Result<usize> {
    let document = Document::read(scenario)?;
    let scenario = Scenario::parse(&document, None).map_err(|mistake| document.locate(mistake))?;
    Ok(scenario.replay(0, &Key::simulated(), None)?.sessions.len())
}
