//! An open-mode TWAMP client (RFC 5357 §3 and §4) that shares no code with ours.

use anyhow::{Result, ensure};
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::time::{Duration, SystemTime};

const NTP_TO_UNIX_SECONDS: u64 = 2_208_988_800;

pub fn ntp_now() -> u64 {
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let fraction = (u64::from(now.subsec_nanos()) << 32) / 1_000_000_000;
    ((now.as_secs() + NTP_TO_UNIX_SECONDS) << 32) | fraction
}

pub struct Control {
    stream: TcpStream,
    server: SocketAddr,
}

impl Control {
    pub fn open(server: SocketAddr) -> Result<Self> {
        let (mut control, mut setup) =
            (Self { stream: TcpStream::connect(server)?, server }, [0; 164]);
        control.stream.set_read_timeout(Some(Duration::from_secs(5)))?;
        setup[3] = 1;
        control.exchange(&[], 64)?;
        control.exchange(&setup, 48)?;
        Ok(control)
    }

    fn exchange(&mut self, message: &[u8], answer_len: usize) -> Result<Vec<u8>> {
        let mut answer = vec![0; answer_len];
        self.stream.write_all(message)?;
        self.stream.read_exact(&mut answer)?;
        Ok(answer)
    }

    /// Gives the address of the session's reflector.
    pub fn request(&mut self, sender: &UdpSocket) -> Result<SocketAddr> {
        let mut request = [0; 112];
        (request[0], request[1], request[67], request[79]) = (5, 4, 27, 1);
        request[12..14].copy_from_slice(&sender.local_addr()?.port().to_be_bytes());
        request[16..20].copy_from_slice(&[127, 0, 0, 1]);
        request[32..36].copy_from_slice(&[127, 0, 0, 1]);
        request[68..76].copy_from_slice(&ntp_now().to_be_bytes());
        let accept = self.exchange(&request, 48)?;
        ensure!(accept[0] == 0, "{} refused a session", self.server);
        Ok(SocketAddr::new(self.server.ip(), u16::from_be_bytes([accept[2], accept[3]])))
    }

    pub fn start(&mut self) -> Result<()> {
        let mut start = [0; 32];
        start[0] = 2;
        ensure!(self.exchange(&start, 32)?[0] == 0, "{} refused to start", self.server);
        Ok(())
    }
}

pub fn probe(sequence: u32) -> [u8; 41] {
    let mut probe = [0; 41];
    probe[..4].copy_from_slice(&sequence.to_be_bytes());
    probe[4..12].copy_from_slice(&ntp_now().to_be_bytes());
    probe[13] = 1;
    probe
}

/// When the probe was sent, when it was received, and when it was reflected.
pub fn times_in(reply: &[u8; 64]) -> [u64; 3] {
    [28, 16, 4].map(|at| u64::from_be_bytes(std::array::from_fn(|index| reply[at + index])))
}
