//! The options that say which part of a capture `dissect` is to read, and how.

use super::address;
use crate::capture::{Dissector, Focus, Input, Scope};
use crate::keys::Keyring;
use crate::metrics::Session;
use crate::registry::{self, PROTOCOLS};
use crate::text;
use crate::time::Span;
use anyhow::{Result, bail};
use ipnet::IpNet;

#[derive(clap::Args)]
#[command(next_help_heading = "What to read")]
pub struct ScopeOptions {
    /// Only packets to or from this address or network; may be repeated
    #[arg(long, value_name = "IP[/BITS]", value_parser = address::network)]
    host: Vec<IpNet>,
    /// Only the sessions that have this control or test port, with their control connections; may be repeated
    #[arg(long, value_name = "PORT")]
    port: Vec<u16>,
    /// Only this test session: its place in the report, from 1, its SID, or ssid:N; may be repeated
    #[arg(long, value_name = "N|SID")]
    session: Vec<String>,
    /// Take what has this server port for this protocol, such as 4000=stamp; may be repeated
    #[arg(long = "decode-as", value_name = "PORT=PROTO", value_parser = forced)]
    forced: Vec<(u16, &'static str)>,
    /// How long silence lasts before it counts as no answer
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = Span::positive)]
    patience: Span,
}

fn forced(text: &str) -> Result<(u16, &'static str), String> {
    let (one, other) =
        text.split_once(['=', ':']).ok_or("expected a port and a protocol, such as 4000=stamp")?;
    let (port, name) = if one.trim().parse::<u16>().is_ok() { (one, other) } else { (other, one) };
    Ok((
        port.trim().parse().map_err(|_| format!("`{port}` is not a port"))?,
        registry::find(name)?.name,
    ))
}

fn is_named(name: &str, index: usize, session: &Session) -> bool {
    let name = name.trim().to_lowercase();
    match name.strip_prefix("ssid:") {
        Some(ssid) => session.ssid.is_some_and(|own| ssid.parse() == Ok(own)),
        None => {
            name.parse() == Ok(index + 1)
                || session.sid.as_deref() == Some(name.trim_start_matches("0x"))
        }
    }
}

impl ScopeOptions {
    /// Sessions have to be found before they can be picked.
    pub fn takes_a_first_reading(&self) -> bool {
        !self.port.is_empty() || !self.session.is_empty()
    }

    pub fn scope(&self, input: &mut Input, keys: &Keyring) -> Result<Scope> {
        let scope = Scope {
            patience: self.patience,
            hosts: self.host.clone(),
            forced: self.forced.clone(),
            focus: None,
        };
        if !self.takes_a_first_reading() {
            return Ok(scope);
        }
        let mut dissector = Dissector::new(PROTOCOLS, keys);
        dissector.scope = scope.clone();
        dissector.read(input, &mut |_, _| true)?;
        let sessions = dissector.finish().0.sessions;
        let is_chosen = |index: usize, session: &Session| {
            let mut ends =
                session.control.into_iter().flatten().chain(session.sender).chain(session.receiver);
            (self.port.is_empty() || ends.any(|end| self.port.contains(&end.port())))
                && (self.session.is_empty()
                    || self.session.iter().any(|name| is_named(name, index, session)))
        };
        let focus = Focus::new(&sessions, is_chosen, self.port.clone());
        if focus.is_empty() && !self.session.is_empty() {
            bail!(
                "--session picks none of the capture's {}",
                text::count(sessions.len(), "session")
            );
        }
        Ok(Scope { focus: Some(focus), ..scope })
    }
}
