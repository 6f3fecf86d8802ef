//! Input beyond a limit of docs/limits.md, under a cap on memory and processor time.

use crate::common::*;
use crate::confined;
use std::io::Write;

const CAP: &str = "ulimit -d 262144; ulimit -t 60";

/// Makes the packet of each number.
type Flood = fn(u32) -> Vec<u8>;

fn capped(line: &str) -> Run {
    Run::of(&mut confined(CAP, line))
}

/// A pcap file of raw IP packets, 10 µs apart.
fn pcap(packets: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<u8>>();
    let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101]);
    for (index, packet) in (0..).zip(packets) {
        let len = packet.len() as u32;
        file.extend(words(&[1_700_000_000 + index / 100_000, index % 100_000 * 10, len, len]));
        file.extend(packet);
    }
    file
}

fn ipv4(source: u32, protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
    let (len, fragment) = ((20 + payload.len() as u16).to_be_bytes(), fragment.to_be_bytes());
    let head = [0x45, 0, len[0], len[1], 0, 1, fragment[0], fragment[1], 64, protocol, 0, 0];
    [&head[..], &(0x0a00_0000 + source).to_be_bytes(), &[192, 0, 2, 1], payload].concat()
}

fn tcp(source: u32, sequence: u32, flags: u8, octets: usize) -> Vec<u8> {
    let tail = [0, 0, 0, 0, 0x50, flags, 0xff, 0xff, 0, 0, 0, 0];
    ipv4(
        source,
        6,
        0,
        &[&[0x9c, 0x40, 3, 0x5e][..], &sequence.to_be_bytes(), &tail, &vec![0; octets]].concat(),
    )
}

#[test]
fn text_that_is_endless_or_asks_for_too_much_is_refused() {
    for line in
        ["run /dev/zero", "vectors /dev/zero", "dissect pcaps/twamp-open.pcap --keys /dev/zero"]
    {
        capped(line).assert_refused("4 MiB");
    }
    let scratch = Scratch::new();
    for (rest, cause) in [
        ("test = { packets = 4000000000, interval = '1us' }".to_owned(), "10000000"),
        ("test.sessions = 60000".to_owned(), "256"),
        (format!("name = {}", "[".repeat(1_000_000)), "recurs"),
    ] {
        let file = scratch.file("big.toml", format!("protocol = 'twamp'\n{rest}"));
        capped(&format!("run {file}")).assert_refused(cause);
    }
}

#[test]
fn a_count_of_billions_is_refused_before_any_round() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let peer = std::thread::spawn(move || {
        let (mut greeting, (mut stream, _)) = ([0; 64], listener.accept().unwrap());
        (greeting[15], greeting[48]) = (7, 0x80);
        stream.write_all(&greeting).map(|()| stream)
    });
    capped(&format!("check twamp {address} --keys {KEYS}"))
        .assert_refused("2147483648 PBKDF2 rounds");
    peer.join().unwrap().unwrap();
}

#[test]
fn a_capture_with_a_huge_record_or_a_huge_inside_is_refused() {
    let scratch = Scratch::new();
    let huge_record = [vec![0; 8], vec![0x7f; 8]].concat();
    for (first, cause) in
        [(huge_record, "more than 16 MiB"), (Vec::new(), "expands more than 500 times")]
    {
        let mut bomb = zstd::Encoder::new(Vec::new(), 1).unwrap();
        bomb.write_all(&[pcap(std::iter::empty()), first].concat()).unwrap();
        (0..512).for_each(|_| bomb.write_all(&[0; 1 << 20]).unwrap());
        capped(&format!("dissect {}", scratch.file("bomb", bomb.finish().unwrap())))
            .assert_refused(cause);
    }
}

/// Held whole, each of these would be over the cap.
#[test]
fn floods_of_connections_flows_gaps_and_fragments_fit_in_the_cap() {
    let gap = |index: u32| match index % 16 {
        0 => tcp(index / 16, 0, 0x02, 0),
        nth => tcp(index / 16, nth * 61_000, 0x10, 60_000),
    };
    let datagram = |index: u32| {
        ipv4(index, 17, 0, &[&[0x9c, 0x40, 3, 0x5e, 0, 52, 0, 0][..], &[1; 44]].concat())
    };
    let floods: [(u32, Flood); 4] = [
        (600_000, |index| tcp(index, 0, 0x02, 0)),
        (600_000, datagram),
        (5_000, gap),
        (5_000, |index| ipv4(index, 17, 0x2001, &[0; 60_000])),
    ];
    for (count, packet) in floods {
        let scratch = Scratch::new();
        let run = capped(&format!(
            "dissect {}",
            scratch.file("flood.pcap", pcap((0..count).map(packet)))
        ));
        assert!(run.status == 2 && run.stderr.starts_with("ippmspec: "), "{count}: {}", run.stderr);
    }
}
