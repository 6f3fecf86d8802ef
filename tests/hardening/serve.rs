//! `serve`, with clients that are slow, costly or many.

use crate::common::*;
use crate::{FOR_EVER, eventually};
use std::io::{ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

const GREETING: usize = 64;
const ANSWER: usize = 48;

fn greeted(server: &Server, octets: usize) -> (TcpStream, Vec<u8>) {
    let mut stream = TcpStream::connect(&server.address).unwrap();
    stream.set_read_timeout(Some(FOR_EVER)).unwrap();
    stream.set_nodelay(true).unwrap();
    let greeting = exchange(&mut stream, &[], octets);
    (stream, greeting)
}

fn exchange(stream: &mut TcpStream, message: &[u8], octets: usize) -> Vec<u8> {
    let mut answer = vec![0; octets];
    stream.write_all(message).and_then(|()| stream.read_exact(&mut answer)).unwrap();
    answer
}

fn set_up_response(mode: u8) -> Vec<u8> {
    [&[0, 0, 0, mode][..], &[0; 160]].concat()
}

/// TWAMP's Request-TW-Session, or OWAMP's Request-Session for one packet to the server.
fn request(protocol: &str, sender: [u8; 4], port: u16) -> Vec<u8> {
    let mut request = vec![0; if protocol == "twamp" { 112 } else { 144 }];
    (request[0], request[1]) = (5, 4);
    request[12..14].copy_from_slice(&port.to_be_bytes());
    request[16..20].copy_from_slice(&sender);
    request[32..36].copy_from_slice(&[127, 0, 0, 1]);
    if protocol == "owamp" {
        let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 2_208_988_800;
        request[68..72].copy_from_slice(&(now as u32).to_be_bytes());
        (request[0], request[3], request[7], request[11], request[112], request[123]) =
            (1, 1, 1, 1, 1, 1);
    }
    request
}

fn start_sessions() -> Vec<u8> {
    [&[2][..], &[0; 31]].concat()
}

#[test]
fn it_listens_on_loopback_unless_told_otherwise() {
    let server = Server::spawn(&mut command(&["serve", "bwctl"]));
    assert!(server.address.parse::<SocketAddr>().unwrap().ip().is_loopback());
}

#[test]
fn a_client_without_a_key_cannot_name_a_third_party() {
    let server = Server::start("twamp", &["--keys", KEYS, "--allow-third-party"]);
    let (mut stream, _) = greeted(&server, GREETING);
    exchange(&mut stream, &set_up_response(1), ANSWER);
    let accepts = [[127, 0, 0, 7], [127, 0, 0, 1]]
        .map(|ip| exchange(&mut stream, &request("twamp", ip, 9), ANSWER)[0]);
    assert_eq!(accepts, [1, 0]);
}

#[test]
fn deriving_keys_holds_up_no_test_of_another_client() {
    let server = Server::start("twamp", &["--keys", KEYS, "--pbkdf2-count", "1048576"]);
    let mut costly: Vec<TcpStream> = (0..200).map(|_| greeted(&server, GREETING).0).collect();
    costly.iter_mut().for_each(|stream| stream.write_all(&set_up_response(2)).unwrap());
    let measured = report(&["measure", "twamp", &server.address, "-c", "10", "-i", "1ms"], 0);
    assert_eq!(measured["sessions"][0]["lost"], 0);
    assert_eq!(exchange(&mut costly[0], &[], ANSWER)[15], 1, "the first is refused in its turn");
    costly[199].set_nonblocking(true).unwrap();
    assert_eq!(
        costly[199].read(&mut [0]).map_err(|error| error.kind()),
        Err(ErrorKind::WouldBlock)
    );
}

#[test]
fn a_client_that_drips_its_message_is_dropped_like_a_silent_one() {
    for (protocol, octets) in [("twamp", GREETING), ("owamp", GREETING), ("bwctl", 32)] {
        let server = Server::start(protocol, &["--servwait", "300ms"]);
        let (mut stream, _) = greeted(&server, octets);
        let written = set_up_response(1).into_iter().take(60).take_while(|&octet| {
            std::thread::sleep(Duration::from_millis(200));
            stream.write_all(&[octet]).is_ok()
        });
        assert!(written.count() < 60, "{protocol}");
    }
}

#[test]
fn a_silent_client_gives_way_at_a_full_server() {
    let server = Server::start("twamp", &["--max-connections", "1"]);
    let (mut silent, _) = greeted(&server, GREETING);
    eventually("a mode was offered", || greeted(&server, GREETING).1[15] & 1 == 1);
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
}

/// Descriptors, and resident KiB.
fn footprint(server: &Server) -> (usize, usize) {
    let folder = format!("/proc/{}", server.child.id());
    let status = std::fs::read_to_string(format!("{folder}/status")).unwrap();
    let resident = status.split_whitespace().skip_while(|word| *word != "VmRSS:").nth(1);
    (std::fs::read_dir(format!("{folder}/fd")).unwrap().count(), resident.unwrap().parse().unwrap())
}

/// Every other client is abandoned at one of the steps: reset, or left open and silent.
fn visit(server: &Server, protocol: &str, number: usize, left_open: &mut [Option<TcpStream>]) {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let stop = [&[3, 0, 0, 0, 0, 0, 0, 1][..], &[0; 24]].concat();
    let steps = match protocol {
        "bwctl" => vec![([&[6, 0, 0, 1][..], &[0; 64]].concat(), ANSWER), (vec![4; 7], 0)],
        _ => vec![
            (set_up_response(1), ANSWER),
            (request(protocol, [127, 0, 0, 1], socket.local_addr().unwrap().port()), ANSWER),
            (start_sessions(), 32),
            (if protocol == "twamp" { stop } else { Vec::new() }, 0),
        ],
    };
    let (mut stream, _) = greeted(server, if protocol == "bwctl" { 32 } else { GREETING });
    let done = if number.is_multiple_of(2) { steps.len() } else { number / 4 % steps.len() };
    for (message, octets) in &steps[..done] {
        let answer = exchange(&mut stream, message, *octets);
        assert!(
            answer
                .iter()
                .take(1)
                .chain(answer.get(15).filter(|_| message[0] == 0))
                .all(|&accept| accept == 0),
            "{protocol}: {answer:?}"
        );
    }
    if let Some((message, _)) = steps.get(done) {
        stream.write_all(&message[..message.len() / 2]).unwrap();
        socket2::SockRef::from(&stream).set_linger(Some(Duration::ZERO)).unwrap();
        if number % 4 == 1 {
            left_open[number / 4 % left_open.len()] = Some(stream);
        }
    }
}

/// `IPPMSPEC_CONNECTIONS=100000` makes it the run of docs/limits.md.
#[test]
fn memory_and_descriptors_stay_flat_over_many_connections() {
    let count: usize =
        std::env::var("IPPMSPEC_CONNECTIONS").map_or(4_000, |text| text.parse().unwrap());
    for protocol in ["twamp", "owamp", "bwctl"] {
        let server = Server::start(protocol, &["--retain", "1ms"]);

        let (mut left_open, mut numbers): (Vec<_>, _) = ((0..50).map(|_| None).collect(), 0..);
        let mut after = |visits: usize| {
            numbers
                .by_ref()
                .take(visits)
                .for_each(|number| visit(&server, protocol, number, &mut left_open));
            left_open.fill_with(|| None);
            eventually("the descriptors were given back", || footprint(&server).0 < 16);
            footprint(&server)
        };
        let (early, late) = (after(1_000), after(count - 1_000));
        println!(
            "{protocol}: descriptors and KiB after 1000 connections {early:?}, after {count} {late:?}"
        );
        assert!(late.1 < early.1 + 1_024, "{protocol}: from {early:?} to {late:?}");
    }
}
