//! Each packet's record as CSV. No field comes from a peer as text, so none needs quoting.

use crate::metrics::PacketRecord;
use crate::time::WallTime;

pub const HEADER: &str =
    "sid,sequence,status,sent,received,delay_us,send_error_us,receive_error_us,synchronised,ttl\n";

/// Seconds since 1970, to the nanosecond.
fn seconds(time: WallTime) -> String {
    let (sign, nanos) = (if time.0 < 0 { "-" } else { "" }, time.0.unsigned_abs());
    format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000)
}

pub fn line(record: &PacketRecord) -> String {
    let PacketRecord { sid, sequence, sent, received, is_duplicate, errors, ttl } = record;
    let Some(received) = received else {
        return format!("{sid},{sequence},lost,{},,,,,,\n", seconds(*sent));
    };
    let status = if *is_duplicate { "duplicate" } else { "received" };
    let [send_error, receive_error] = errors.map(|error| {
        if error.multiplier() == 0 {
            String::new()
        } else {
            error.span().as_micros_f64().to_string()
        }
    });
    let (delay, synchronised) =
        ((*received - *sent).as_micros_f64(), errors.iter().all(|error| error.synchronised()));
    let ttl = ttl.map_or(String::new(), |ttl| ttl.to_string());
    format!(
        "{sid},{sequence},{status},{},{},{delay},{send_error},{receive_error},{synchronised},{ttl}\n",
        seconds(*sent),
        seconds(*received)
    )
}
