//! A test session's figures as text.

use super::text::{BOLD, WIDTH, paragraph};
use crate::metrics::{ArrivalFigures, Hops, Leg, Session, Summary, ToolRun};
use crate::text;
use crate::time::Span;

fn known(count: Option<u64>) -> String {
    count.map_or("unknown".to_owned(), |count| count.to_string())
}

fn span(micros: f64) -> Span {
    Span::from_micros_f64(micros)
}

pub(super) fn line(name: &str, value: &str) -> String {
    paragraph(&format!("    {name:<13}"), value)
}

pub fn render(session: &Session) -> String {
    let ends = session
        .sender
        .zip(session.receiver)
        .map_or(String::new(), |(from, to)| format!(", {from} > {to}"));
    let mut block = format!("{BOLD}{} session{BOLD:#}{ends}\n", session.protocol.to_uppercase());
    let about = [
        Some(format!("{} mode", session.mode)),
        Some(session.dialect.to_owned()),
        session.source.map(|source| {
            format!(
                "figures from {}",
                match source {
                    "records" => "the receiver's records",
                    "status" => "the receiver's status reports",
                    _ => "the packets",
                }
            )
        }),
        session.dscp.map(|dscp| format!("DSCP {dscp}")),
        Some(format!("from frame {}", session.frame)),
        session.started.as_ref().map(|started| format!("began {started}")),
    ];
    block += &paragraph("    ", &text::list(about.into_iter().flatten()));
    block += &session.sid.as_ref().map_or(String::new(), |sid| line("SID", sid));
    block += &session.ssid.map_or(String::new(), |ssid| line("SSID", &ssid.to_string()));
    if !session.extensions.is_empty() {
        block += &line("with", &text::list(&session.extensions));
    }
    if session.sent.is_some() {
        block += &counts(session);
        block += &delay_table(session);
        block += &session.capacity.as_ref().map_or(String::new(), super::capacity::test);
    }
    block += &session.tool_run.as_ref().map_or(String::new(), tool_run);
    if let Some(clocks) = session.clocks {
        let error = span(clocks.error_us).max(Span::nanos(1));
        block += &match clocks.synchronised {
            true => line("clocks", &format!("synchronised; one-way delays are good to {error}")),
            false => line(
                "clocks",
                &format!(
                    "NOT synchronised (stated error {error}): one-way delays include their unknown offset"
                ),
            ),
        };
    }
    block + &session.notes.iter().map(|note| line("note", note)).collect::<String>()
}

fn tool_run(run: &ToolRun) -> String {
    let server = run.server.map(|server| match run.role {
        Some("link") => format!("{server}, for the link between the two"),
        Some(role) => format!("{server}, as {}", role.to_uppercase()),
        None => server.to_string(),
    });
    let slot = run
        .reserved
        .as_ref()
        .zip(run.duration_us)
        .map(|(start, length)| format!("{} from {start}", span(length)));
    let way = run.from.zip(run.to).map_or(String::new(), |(from, to)| format!(", {from} > {to}"));
    let facts = [
        ("server", server),
        ("tool", run.tool.as_ref().map(|tool| format!("{tool}{way}"))),
        ("slot", slot),
        ("status", run.status.map(str::to_owned)),
    ];
    let output = run.output.iter().flat_map(|output| output.lines());
    let output = output.flat_map(|each| {
        let shown: Vec<char> =
            text::printable(each.replace('\t', " ").trim_end()).chars().collect();
        let pieces = shown
            .chunks(WIDTH - 6)
            .map(String::from_iter)
            .chain(shown.is_empty().then(String::new));
        pieces
            .map(|piece| format!("    | {piece}").trim_end().to_owned() + "\n")
            .collect::<Vec<String>>()
    });
    facts.into_iter().filter_map(|(name, value)| Some(line(name, &value?))).chain(output).collect()
}

fn counts(session: &Session) -> String {
    let by_direction = |forward: Option<String>, reverse: Option<String>| {
        let parts = [
            forward.map(|count| format!("{count} forward")),
            reverse.map(|count| format!("{count} reverse")),
        ];
        text::list(parts.into_iter().flatten())
    };
    let split = |whole: Option<u64>, forward: Option<u64>, reverse: Option<u64>| {
        let parts = by_direction(
            forward.map(|count| count.to_string()),
            reverse.map(|count| count.to_string()),
        );
        if whole == Some(0) || parts.is_empty() { String::new() } else { format!(" ({parts})") }
    };
    let arrivals = |pick: fn(&ArrivalFigures) -> Option<u64>| {
        let of = |leg: &Option<Leg>| leg.as_ref().and_then(|leg| pick(&leg.arrivals));
        let whole = pick(&session.path.arrivals);
        known(whole) + &split(whole, of(&session.forward), of(&session.reverse))
    };
    let share = session.lost.zip(session.sent).filter(|&(lost, _)| lost > 0);
    let share = share.map_or(String::new(), |(lost, sent)| {
        format!(", {:.3}%", 100.0 * lost as f64 / sent as f64)
    });
    let extent = session
        .path
        .arrivals
        .max_reordering_extent
        .map_or(String::new(), |extent| format!(", by up to {extent}"));
    let hops = |hops: Option<Hops>| {
        hops.map(
            |Hops { min, max }| {
                if min == max { min.to_string() } else { format!("{min} to {max}") }
            },
        )
    };
    let [forward, reverse] =
        [&session.forward, &session.reverse].map(|leg| hops(leg.as_ref()?.hops));
    let hops = hops(session.path.hops).unwrap_or_else(|| by_direction(forward, reverse));
    [
        line(
            "sent",
            &(known(session.sent)
                + &session
                    .skipped
                    .filter(|&count| count > 0)
                    .map_or(String::new(), |count| format!(", and {count} skipped as too late"))),
        ),
        line(
            "lost",
            &(known(session.lost)
                + &share
                + &split(session.lost, session.lost_forward, session.lost_reverse)),
        ),
        line("duplicates", &arrivals(|figures| figures.duplicates)),
        line("reordered", &(arrivals(|figures| figures.reordered) + &extent)),
        if hops.is_empty() { hops } else { line("hops", &hops) },
    ]
    .concat()
}

fn delay_table(session: &Session) -> String {
    let is_two_way = session.forward.is_some() || session.capacity.is_some();
    let delay = |leg: &Option<Leg>| leg.as_ref().and_then(|leg| leg.delays.delay_us);
    let rows = [
        (if is_two_way { "round trip" } else { "one way" }, session.path.delays.delay_us),
        ("forward", delay(&session.forward)),
        ("reverse", delay(&session.reverse)),
        ("in reflector", session.reflector_time_us),
        ("IPDV", session.path.delays.ipdv_us),
        ("PDV", session.path.delays.pdv_us),
    ];
    let row = |name: &str, cells: [String; 5]| {
        format!("    {name:<13}{}\n", cells.map(|cell| format!(" {cell:>15}")).concat())
    };
    let figures = |(name, summary): (&str, Option<Summary>)| {
        let Summary { min, median, p95, p99, max, .. } = summary?;
        Some(row(name, [min, median, p95, p99, max].map(|micros| span(micros).to_string())))
    };
    let body: String = rows.into_iter().filter_map(figures).collect();
    let jitter = session.path.delays.delay_us.filter(|_| !is_two_way).map(|delay| {
        line("jitter", &format!("{} (95% less median)", span(delay.p95 - delay.median)))
    });
    let body = body + &jitter.unwrap_or_default();
    if body.is_empty() {
        body
    } else {
        row("", ["min", "median", "95%", "99%", "max"].map(str::to_owned)) + &body
    }
}
