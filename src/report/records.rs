//! Each packet's record, as CSV or as JSON Lines. No field comes from a peer as text, so none needs
//! quoting, or can be taken for a formula.

use crate::metrics::PacketRecord;
use crate::time::{Span, WallTime};
use serde_json::{Value, json};

pub const COLUMNS: [&str; 15] = [
    "sid",
    "sequence",
    "status",
    "sent",
    "received",
    "delay_us",
    "send_error_us",
    "receive_error_us",
    "synchronised",
    "ttl",
    "protocol",
    "session",
    "frame",
    "forward_us",
    "reverse_us",
];
/// `measure --csv` has only the first so many.
pub const MEASURE_COLUMNS: usize = 10;

/// Seconds since 1970, to the nanosecond, which a JSON number would not keep.
fn seconds(time: WallTime) -> String {
    let (sign, nanos) = (if time.0 < 0 { "-" } else { "" }, time.0.unsigned_abs());
    format!("{sign}{}.{:09}", nanos / 1_000_000_000, nanos % 1_000_000_000)
}

fn values(record: &PacketRecord) -> [Value; COLUMNS.len()] {
    let status = match record.received {
        None => "lost",
        Some(_) if record.is_duplicate => "duplicate",
        Some(_) => "received",
    };
    let (errors, micros) =
        (record.errors.filter(|_| record.received.is_some()), |span: Option<Span>| {
            json!(span.map(Span::as_micros_f64))
        });
    let error = |index: usize| {
        micros(
            errors
                .map(|both| both[index])
                .filter(|error| error.multiplier() != 0)
                .map(|error| error.span()),
        )
    };
    [
        json!(record.sid),
        json!(record.sequence),
        json!(status),
        json!(seconds(record.sent)),
        json!(record.received.map(seconds)),
        micros(record.delay),
        error(0),
        error(1),
        json!(errors.map(|both| both.iter().all(|error| error.synchronised()))),
        json!(record.ttl),
        json!(record.protocol),
        json!(record.session),
        json!(record.frame),
        micros(record.legs.map(|legs| legs[0])),
        micros(record.legs.map(|legs| legs[1])),
    ]
}

pub fn csv_line(record: &PacketRecord, columns: usize) -> String {
    let cell = |value: &Value| match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Number(number)
            if let Some(fraction) = number.as_f64().filter(|_| number.is_f64()) =>
        {
            fraction.to_string()
        }
        other => other.to_string(),
    };
    values(record)[..columns].iter().map(cell).collect::<Vec<_>>().join(",") + "\n"
}

pub fn json_line(record: &PacketRecord) -> String {
    Value::Object(COLUMNS.into_iter().map(str::to_owned).zip(values(record)).collect()).to_string()
        + "\n"
}
