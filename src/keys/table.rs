//! Our own key file: the key table of RFC 7210 §2, as TOML. docs/keys.md describes it.

use super::{Key, Lifetime};
use crate::text;
use crate::time::WallTime;
use toml::{Table, Value};

const VERSION: i64 = 1;
/// The only KDF and algorithm that a protocol here takes from a table (RFC 9946 §5.4.1).
const ALGORITHM: &str = "HMAC-SHA-256";
const FIELDS: [&str; 10] = [
    "AdminKeyName",
    "LocalKeyName",
    "KDF",
    "AlgID",
    "Key",
    "Direction",
    "SendLifetimeStart",
    "SendLifetimeEnd",
    "AcceptLifetimeStart",
    "AcceptLifetimeEnd",
];

pub fn is_table(text: &str) -> bool {
    text.lines().any(|line| line.trim_start().starts_with("[["))
}

/// No error repeats a value, since any of them may be a misplaced secret.
pub fn parse(source: &str) -> Result<Vec<Key>, String> {
    let file: Table = source.parse().map_err(|error: toml::de::Error| {
        let line = text::line_of(source, error.span().unwrap_or_default().start);
        format!("line {line} is not TOML")
    })?;
    let mut keys = Vec::new();
    for (name, value) in &file {
        match (name.to_lowercase().as_str(), value) {
            ("version", Value::Integer(VERSION)) => {}
            ("version", _) => {
                return Err(format!("this release reads only version {VERSION} of the key table"));
            }
            ("key", Value::Array(rows)) => {
                for (number, row) in (1..).zip(rows) {
                    let key =
                        row.as_table().ok_or("it is not a table".to_owned()).and_then(parse_row);
                    keys.push(key.map_err(|cause| format!("[[key]] number {number}: {cause}"))?);
                }
            }
            _ => return Err("a key table holds only `version` and [[key]] rows".to_owned()),
        }
    }
    Ok(keys)
}

fn parse_row(row: &Table) -> Result<Key, String> {
    if row.keys().any(|name| !FIELDS.iter().any(|field| field.eq_ignore_ascii_case(name))) {
        return Err(format!("it has a field other than {}", text::list(FIELDS)));
    }
    let get = |field: &str| {
        let (_, value) = row.iter().find(|(name, _)| name.eq_ignore_ascii_case(field))?;
        Some(value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned()))
    };
    for field in ["KDF", "AlgID"] {
        if get(field).is_some_and(|name| !name.eq_ignore_ascii_case(ALGORITHM)) {
            return Err(format!("{field} must be {ALGORITHM}"));
        }
    }
    let time = |field: &str, unbounded: i64| match get(field) {
        None => Ok(WallTime(unbounded)),
        Some(text) => {
            parse_time(&text).ok_or(format!("{field} is not a time such as 20260131235959Z"))
        }
    };
    let lifetime = |kind: &str| {
        let start = time(&format!("{kind}LifetimeStart"), i64::MIN)?;
        match time(&format!("{kind}LifetimeEnd"), i64::MAX)? {
            end if end < start => Err(format!("{kind}LifetimeEnd is before its start")),
            end => Ok(Lifetime { start, end }),
        }
    };
    let (send, accept) = (lifetime("Send")?, lifetime("Accept")?);
    let (send, accept) = match get("Direction").unwrap_or("both".to_owned()).to_lowercase().as_str()
    {
        "both" => (send, accept),
        "in" => (Lifetime::NEVER, accept),
        "out" => (send, Lifetime::NEVER),
        "disabled" => (Lifetime::NEVER, Lifetime::NEVER),
        _ => return Err("Direction must be in, out, both or disabled".to_owned()),
    };
    let id = get("LocalKeyName").ok_or("LocalKeyName is missing")?;
    let octets =
        hex::decode(get("Key").ok_or("Key is missing")?).map_err(|_| "Key is not hexadecimal")?;
    Ok(Key { send, accept, ..Key::binary(&id, octets).map_err(|error| error.to_string())? })
}

/// The form of RFC 7210 with erratum 4016, or that of RFC 3339.
fn parse_time(text: &str) -> Option<WallTime> {
    let compact = chrono::NaiveDateTime::parse_from_str(&text.to_uppercase(), "%Y%m%d%H%M%SZ");
    let seconds = compact.map(|time| time.and_utc().timestamp());
    let seconds = seconds
        .or_else(|_| chrono::DateTime::parse_from_rfc3339(text).map(|time| time.timestamp()));
    Some(WallTime(seconds.ok()?.saturating_mul(1_000_000_000)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::keys::Keyring;

    const VERSION_1: &str = r#"
        version = 1
        [[key]]
        AdminKeyName = "old"
        LocalKeyName = 1
        KDF = "HMAC-SHA-256"
        AlgID = "hmac-sha-256"
        Key = "0a0d"
        SendLifeTimeEnd = "20260630235959Z"
        AcceptLifeTimeEnd = 2026-07-31T23:59:59Z
        [[key]]
        localkeyname = "2"
        key = "42"
        SendLifetimeStart = "20260601000000Z"
    "#;

    #[test]
    fn keys_roll_over_with_their_lifetimes() {
        let keys = Keyring(parse(VERSION_1).unwrap());
        let at = |time| parse_time(time).unwrap();
        let chosen = |time| keys.choose(None, at(time)).unwrap().unwrap().number();
        assert_eq!((chosen("20260501000000Z"), chosen("20260615000000Z")), (Some(1), Some(2)));
        let old = &keys.all()[0];
        assert_eq!(old.secret(), b"\n\r");
        assert!(
            old.accept.holds(at("20260731235959Z")) && !old.accept.holds(at("20260801000000Z"))
        );
        let error = keys.choose(Some("1"), at("20260701000000Z")).unwrap_err();
        assert!(error.contains("send lifetime"), "{error}");
    }

    #[test]
    fn errors_name_the_cause_and_never_the_secret() {
        for (row, cause) in [
            ("LocalKeyName = 1\nKey = \"hunter2\"", "Key is not hexadecimal"),
            ("LocalKeyName = 1\nKey = hunter2", "line 3 is not TOML"),
            ("hunter2 = 1", "a field other than"),
            ("LocalKeyName = 1\nKey = \"42\"\nKDF = \"hunter2\"", "KDF must be"),
            ("LocalKeyName = 1\nKey = \"42\"\nSendLifetimeEnd = \"hunter2\"", "not a time"),
        ] {
            let error = parse(&format!("[[key]]\n{row}")).unwrap_err();
            assert!(error.contains(cause) && !error.contains("hunter2"), "{error}");
        }
    }
}
