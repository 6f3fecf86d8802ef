//! `check` ends, whatever the peer does.

use crate::common::*;
use crate::eventually;
use std::io::{self, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::process::Stdio;
use std::time::Duration;

type Manner = fn(TcpStream, &[u8]) -> io::Result<()>;

/// Each is given a sound greeting, and goes on until the connection breaks.
const MANNERS: [(&str, Manner); 4] = [
    ("greets and falls silent", |mut stream, greeting| {
        stream.write_all(greeting)?;
        io::copy(&mut stream, &mut io::sink()).map(drop)
    }),
    ("drips", |mut stream, greeting| {
        greeting.iter().chain(std::iter::repeat(&0)).try_for_each(|&octet| {
            std::thread::sleep(Duration::from_millis(100));
            stream.write_all(&[octet])
        })
    }),
    ("floods with zeros", |stream, greeting| flood(stream, greeting, 0)),
    ("floods with ones", |stream, greeting| flood(stream, greeting, 0xff)),
];

fn flood(mut stream: TcpStream, greeting: &[u8], octet: u8) -> io::Result<()> {
    stream.write_all(greeting)?;
    loop {
        stream.write_all(&[octet; 4_096])?;
    }
}

#[track_caller]
fn assert_check_ends(protocol: &str, address: &str, options: &[&str], peer: &str) {
    let mut check = command(&["check", protocol, address, "--patience", "300ms", "--quiet"]);
    let child = check.args(options).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    let mut check = Server { child, address: String::new() };
    eventually(&format!("check {protocol} ended with a peer that {peer}"), || {
        check.child.try_wait().unwrap().is_some()
    });
    let status = check.child.wait().unwrap();
    assert!(matches!(status.code(), Some(1 | 2)), "{protocol}, a peer that {peer}: {status}");
}

#[test]
fn a_control_server_that_stalls_or_floods_cannot_hang_it() {
    for (protocol, octets, version) in [("twamp", 64, 0), ("owamp", 64, 0), ("bwctl", 32, 6)] {
        let mut greeting = vec![0; octets];
        (greeting[12], greeting[15]) = (version, 1);
        for (name, manner) in MANNERS {
            let (listener, greeting) =
                (TcpListener::bind("127.0.0.1:0").unwrap(), greeting.clone());
            let address = listener.local_addr().unwrap().to_string();
            std::thread::spawn(move || {
                for stream in listener.incoming().flatten() {
                    let greeting = greeting.clone();
                    std::thread::spawn(move || manner(stream, &greeting));
                }
            });
            assert_check_ends(protocol, &address, &[], name);
        }
    }
}

#[test]
fn a_datagram_peer_that_is_dead_or_babbles_cannot_hang_it() {
    for (protocol, options) in
        [("stamp", &[][..]), ("twamp-light", &[]), ("udpst", &["--keys", UDPST_KEYS])]
    {
        for (name, answers) in [("is dead", 0), ("babbles", 500)] {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            let address = socket.local_addr().unwrap().to_string();
            std::thread::spawn(move || {
                while let Ok((_, from)) = socket.recv_from(&mut [0; 64]) {
                    (0..answers).for_each(|len| drop(socket.send_to(&vec![len as u8; len], from)));
                }
            });
            assert_check_ends(protocol, &address, options, name);
        }
    }
}
