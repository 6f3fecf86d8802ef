//! Every bound on what a peer or a file can make us hold or compute. docs/limits.md explains them.

/// The largest UDP payload over IPv4.
pub const UDP_PAYLOAD_OCTETS: usize = 65_507;
/// Key, scenario and vector files.
pub const TEXT_FILE_OCTETS: u64 = 4 << 20;
/// The default ceiling on a server's PBKDF2 Count (RFC 5357 §6).
pub const PBKDF2_COUNT: u32 = 32_768;
/// The largest Count that the observer derives a key for.
pub const OBSERVED_PBKDF2_COUNT: u32 = 1 << 20;

/// Control connections that one server holds.
pub const SERVER_CONNECTIONS: usize = 1_024;
/// Test sessions that one server holds.
pub const SERVER_SESSIONS: usize = 16_384;
/// Control octets that wait for their turn to be read.
pub const STREAM_BACKLOG_OCTETS: usize = 1 << 20;
/// Events that wait for a script to ask for them.
pub const SCRIPT_BACKLOG_EVENTS: usize = 4_096;

/// How long a case may last, besides so many times the user's patience.
pub const CASE_TIME: crate::time::Span = crate::time::Span::secs(600);
pub const SLOW_CASE_TIME: crate::time::Span = crate::time::Span::secs(3 * 3_600);
pub const CASE_WAITS: i64 = 40;

/// One record or block of a capture file.
pub const CAPTURE_RECORD_OCTETS: usize = 16 << 20;
/// A compressed capture may grow to this, and to so many times its size besides.
pub const FREELY_INFLATED_OCTETS: u64 = 64 << 20;
pub const INFLATION: u64 = 500;
/// Fragments of one IP packet, and the octets of all packets that are not yet whole.
pub const FRAGMENTS: usize = 128;
pub const FRAGMENT_OCTETS: usize = 16 << 20;
/// Recent frames that a mirrored copy is matched with.
pub const MIRRORED_FRAMES: usize = 8_192;
/// Frames of several interfaces that wait to be put in order.
pub const SORTED_OCTETS: usize = 32 << 20;
/// Comments in an annotated capture, and on one of its packets.
pub const PACKET_COMMENTS: usize = 2_000_000;
pub const COMMENTS_PER_PACKET: usize = 64;
/// TCP connections that are followed at once.
pub const TRACKED_CONNECTIONS: usize = 65_536;
/// Out-of-order TCP data held for one direction of a connection.
pub const REASSEMBLY_OCTETS: usize = 1 << 20;
/// Out-of-order TCP data held for all connections together.
pub const REASSEMBLY_TOTAL_OCTETS: usize = 64 << 20;
/// Octets after which a connection that no protocol has claimed is dropped.
pub const OPENING_OCTETS: usize = 2_048;
/// Test sessions that one observer follows at once.
pub const TRACKED_SESSIONS: usize = 65_536;
/// Test sessions in one report.
pub const REPORTED_SESSIONS: usize = 100_000;
/// Parties in one report, and random values remembered to notice their reuse.
pub const REMEMBERED_VALUES: usize = 65_536;
/// Recent packets of a session that a reply or duplicate can be matched with.
pub const PACKET_WINDOW: usize = 65_536;
/// Samples up to which percentiles are exact.
pub const EXACT_SAMPLES: usize = 131_072;
/// Frame numbers given as evidence for one result.
pub const EVIDENCE_FRAMES: usize = 10;
/// Notices in one report.
pub const NOTICES: usize = 50;

/// Slots of one OWAMP schedule that are kept.
pub const SCHEDULE_SLOTS: usize = 65_536;
/// Skip ranges in one message.
pub const SKIP_RANGES: usize = 65_536;
/// Packets or records of one OWAMP session that a client or the observer holds.
pub const SESSION_RECORDS: usize = 4_000_000;
/// The same, for all sessions of an observer together.
pub const OBSERVED_RECORDS: usize = 16_000_000;
/// Slots of schedules that an observer works out for nothing, and for each packet or record.
pub const UNEARNED_SLOTS: usize = 8_000_000;
pub const SLOTS_PER_PACKET: usize = 256;
/// Records that a server sends before it waits for the client to read them.
pub const FETCH_PIECE_RECORDS: usize = 4_096;
/// From now to the end of an OWAMP session that a server grants.
pub const SESSION_LIFETIME: crate::time::Span = crate::time::Span::secs(7 * 86_400);

/// Octets of a load datagram that are recorded. Every UDPSTP header is shorter.
pub const LOAD_SNAP_OCTETS: usize = 256;
/// Load datagrams that the observer holds, over all tests, until a report accounts for them.
pub const UNREPORTED_DATAGRAMS: usize = 1 << 20;
/// Sub-intervals that are listed for one capacity test: an hour of 100 ms each.
pub const SUB_INTERVALS: usize = 36_000;
/// Local addresses that a UDP listener answers from at once.
pub const LISTENER_ADDRESSES: usize = 1_024;

/// What one tool may print.
pub const TOOL_OUTPUT_OCTETS: usize = 1 << 20;
/// The results in one BWCTL StopSession that are read.
pub const RESULT_OCTETS: usize = 4 << 20;
/// Results that one observer keeps for its report.
pub const REPORTED_RESULT_OCTETS: usize = 256 << 20;
/// Reservations that one BWCTL server holds, and how far ahead they may lie.
pub const RESERVATIONS: usize = 64;
pub const RESERVATION_HORIZON: crate::time::Span = crate::time::Span::secs(86_400);

/// Test packets in one scenario.
pub const SCENARIO_PACKETS: u64 = 10_000_000;
/// Servers in one scenario.
pub const SCENARIO_SERVERS: u8 = 32;
/// Hosts in one scenario, and its events or steps.
pub const SCENARIO_HOSTS: usize = 256;
pub const SCENARIO_ENTRIES: usize = 1_024;
/// Milliseconds of a simulated load whose arrival is recorded: an hour.
pub const TRUTH_LOAD_STEPS: usize = 3_600_000;
/// Threads, or cases, at once.
pub const JOBS: usize = 256;
/// Sessions, or set-ups, in one step of `load`.
pub const LOAD_SESSIONS: u64 = 50_000;
/// Packets of such a step that wait to be judged until it is over.
pub const POSTPONED_OCTETS: usize = 256 << 20;
/// Seeds in one sweep.
pub const SWEEP_SEEDS: u64 = 1_000_000;
/// Octets that an impaired path holds on real sockets. Further datagrams are lost.
pub const IMPAIRED_OCTETS: usize = 64 << 20;
/// A JSON report that is read back.
pub const REPORT_FILE_OCTETS: u64 = 512 << 20;
/// Test sessions in one measurement.
pub const PLAN_SESSIONS: u16 = 256;
/// Messages in the JSON form of `dissect --messages`.
pub const LISTED_MESSAGES: usize = 200_000;
