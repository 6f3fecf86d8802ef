//! Tells a control connection by its opening, on any port and without a key.

use crate::conformance::{Opening, Side};
use crate::wamp::Edition;
use crate::wamp::wire::{Greeting, Modes, ServerStart, SetUpResponse};
use crate::wire::{Message, is_zero};

const OWAMP_PORT: u16 = 861;
const TWAMP_PORT: u16 = 862;
/// Request-TW-Session with its HMAC. No OWAMP command has this length.
const TWAMP_REQUEST_OCTETS: usize = 112;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kin {
    Twamp,
    Owamp(Edition),
    Neither,
    TooEarly,
}

pub fn recognise(opening: &Opening) -> Kin {
    let flight = |index: usize| opening.flights.get(index).map_or(&[][..], |(_, bytes)| bytes);
    let turns = opening.flights.len();
    let edition = [Edition::Rfc, Edition::Draft].into_iter().find(|edition| {
        opening.flights.first().is_some_and(|(side, greeting)| {
            *side == Side::Server && greeting.len() == Greeting::SPEC.len(edition.layout())
        })
    });
    if turns < 2 && !opening.last_chance {
        return Kin::TooEarly;
    }
    match (opening.declared, edition) {
        (Some(_), _) if turns == 0 => return Kin::Neither,
        (Some("twamp"), _) => return Kin::Twamp,
        (Some(_), edition) => return Kin::Owamp(edition.unwrap_or(Edition::Rfc)),
        (None, None) => return Kin::Neither,
        (None, Some(_)) => {}
    }
    let (edition, port) = (edition.unwrap_or(Edition::Rfc), opening.server.port());
    let greeting = Greeting::decode(edition.layout(), flight(0));
    let response_len = SetUpResponse::SPEC.len(edition.layout());
    let mode = SetUpResponse::decode(edition.layout(), flight(1)).mode;
    // A faulty peer must still be recognised, so the lengths and any one other sign will do.
    let is_tidy = is_zero(&greeting.unused) && greeting.modes.0 < 1 << 16;
    let is_answered =
        flight(1).len() == response_len && flight(2).len() >= ServerStart::CLEAR_OCTETS;
    // In mid-stream, any message may happen to be as long as a greeting.
    let is_whole_set_up = is_tidy && greeting.modes.0 != 0 && flight(1).len() == response_len;
    if !opening.has_start && !is_whole_set_up {
        return Kin::Neither;
    }
    let is_known_port = matches!(port, OWAMP_PORT | TWAMP_PORT);
    let is_ours = match flight(1).len() {
        0 => {
            is_known_port
                || (is_tidy && greeting.count.is_power_of_two() && !is_zero(&greeting.challenge))
        }
        len if len < response_len => is_known_port && opening.last_chance,
        len => {
            is_known_port
                || (is_tidy && len == response_len)
                || (is_answered && mode.0.count_ones() == 1 && mode.0 < 16)
        }
    };
    if !is_ours {
        return if turns < 4 && !opening.last_chance { Kin::TooEarly } else { Kin::Neither };
    }
    if edition == Edition::Draft {
        return Kin::Owamp(edition);
    }
    let command =
        flight(1).get(response_len..).filter(|rest| !rest.is_empty()).unwrap_or(flight(3));
    let is_open = mode.0 & 0x0f == 1;
    match command.first() {
        Some(5) if is_open => Kin::Twamp,
        _ if turns < 5 && !opening.last_chance => Kin::TooEarly,
        // An OWAMP request may be sent in parts, the first of which has TWAMP's length.
        _ if port == TWAMP_PORT
            || (command.len() == TWAMP_REQUEST_OCTETS && port != OWAMP_PORT && !opening.is_cut) =>
        {
            Kin::Twamp
        }
        Some(1 | 4) if is_open => Kin::Owamp(edition),
        // Only TWAMP has the mixed mode.
        _ if port != OWAMP_PORT
            && greeting.modes.0 & Modes::of(&[crate::conformance::Mode::Mixed]).0 != 0 =>
        {
            Kin::Twamp
        }
        Some(_) if command.len() == TWAMP_REQUEST_OCTETS && port != OWAMP_PORT => Kin::Neither,
        Some(_) => Kin::Owamp(edition),
        None if port == OWAMP_PORT => Kin::Owamp(edition),
        None => Kin::Twamp,
    }
}
