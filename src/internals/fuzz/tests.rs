//! Each target on a few hundred seeded inputs.

use arbitrary::{Arbitrary, Unstructured};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn feed<T: for<'a> Arbitrary<'a>>(target: fn(T), octets: &[u8]) {
    target(T::arbitrary_take_rest(Unstructured::new(octets)).unwrap());
}

fn octets() -> impl Strategy<Value = Vec<u8>> {
    // An odd octet lets a list go on.
    prop::collection::vec(prop_oneof![any::<u8>(), (0..8_u8).prop_map(|n| 2 * n + 1)], 0..120)
}

/// A Status commanded a rate so high that a share of it overflowed.
#[test]
fn an_absurd_commanded_rate_is_judged() {
    let input = "2626ff7065a48dd28f002129f56f32742121f101018401726571756573242d6d627a2d7a65ffffff0141ff018c0101d38c0101d3";
    feed(super::client, &hex::decode(input).unwrap());
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn decoders(input in octets()) { feed(super::decoders, &input) }

    #[test]
    fn server(input in octets()) { feed(super::server, &input) }

    #[test]
    fn client(input in octets()) { feed(super::client, &input) }

    #[test]
    fn reassembly(input in octets()) { feed(super::reassembly, &input) }

    #[test]
    fn scenario(input in octets()) { feed(super::scenario, &input) }

    #[test]
    fn keys(input in "[a-f0-9 ,#=\\[\\]\"\n\t]{0,60}") { super::keys(input.as_bytes()) }

    #[test]
    fn capture(start in prop::sample::select(vec![&b"\xd4\xc3\xb2\xa1"[..], b"\n\r\r\n", b"\x1f\x8b", b""]), rest in octets()) {
        super::capture(&[start, &rest].concat())
    }
}
