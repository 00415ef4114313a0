//! A CSV file of sessions, as people and spreadsheets save it.

use std::collections::BTreeMap;

use csv::{ReaderBuilder, StringRecord};
use jiff::Timestamp;
use jiff::civil::DateTime;
use jiff::tz::Offset;
use rota_core::document;

pub const MAX_SHEET_BYTES: usize = 256 << 20;

const COLUMNS: [&str; 3] = ["node", "up", "down"];
const DELIMITERS: [u8; 4] = *b",;\t|";
/// What a spreadsheet calls a row that is no session.
const SUMMARIES: [&str; 6] = ["total", "totals", "subtotal", "grand total", "sum", "average"];
/// A title and notes may come before it.
const HEADER_WITHIN_ROWS: usize = 100;
/// Seconds since 1970 are in this range, and milliseconds are past it.
const UNIX_TIMES: std::ops::Range<f64> = 1e8..1e11;

/// Completes the sentence "FILE …".
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSheet {
    #[error("is larger than the limit of {} MiB", MAX_SHEET_BYTES >> 20)]
    TooLarge,
    #[error("is not UTF-8 or UTF-16 text; save it as CSV in UTF-8")]
    NotText,
    #[error(
        "has no header with the columns node, up and down, once each, in its first \
         {HEADER_WITHIN_ROWS} rows"
    )]
    NoHeader,
    #[error(
        "has no node that was up for a second or more; give each session a row, with its \
         node, up and down"
    )]
    NeverUp,
    #[error("cannot be read at line {line}: {cause}")]
    Row { line: u64, cause: String },
}

/// For each node, when it came up, and when it went down if it has.
type Sessions = BTreeMap<String, Vec<(f64, Option<f64>)>>;

pub(crate) fn read(bytes: &[u8]) -> Result<Sessions, BadSheet> {
    if bytes.len() > MAX_SHEET_BYTES {
        return Err(BadSheet::TooLarge);
    }
    let text = document::plain_text(bytes).ok_or(BadSheet::NotText)?;
    let after_header = |delimiter| {
        let reader = ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(text.as_bytes());
        let mut rows = reader.into_records().flatten();
        let columns = rows.by_ref().take(HEADER_WITHIN_ROWS).find_map(|row| columns(&row))?;
        Some((columns, rows))
    };
    let (places, rows) = DELIMITERS.into_iter().find_map(after_header).ok_or(BadSheet::NoHeader)?;
    let (mut sessions, mut has_dates) = (Sessions::new(), None);
    let (mut still_up, has_lone_quote) = (BTreeMap::new(), text.matches('"').count() % 2 == 1);
    for row in rows.filter(|row| is_session(row, places)) {
        let bad = |cause: &str| BadSheet::Row {
            line: row.position().map_or(0, csv::Position::line),
            cause: cause.into(),
        };
        let [node, up, down] = places.map(|place| row.get(place).map_or("", clean));
        let mut time = |cell| {
            let (seconds, is_date) = parse_time(cell).map_err(|cause| bad(&cause))?;
            let is_alike = *has_dates.get_or_insert(is_date) == is_date;
            is_alike
                .then_some(seconds)
                .ok_or_else(|| bad("dates and numbers are mixed; write all times one way"))
        };
        if has_lone_quote && row.iter().any(|cell| cell.contains('\n')) {
            return Err(bad("a quote is never closed; close it, or take it out"));
        }
        if node.starts_with('#') {
            return Err(bad("it may be a comment or a session; remove the row, or the #"));
        }
        if node.is_empty() || up.is_empty() {
            return Err(bad(
                "a session needs its node and its up time; fill them in, or remove the row",
            ));
        }
        if node.contains(char::is_control) {
            return Err(bad(
                "the node's name has a control character or a line break in it; take that out",
            ));
        }
        let (up, down) =
            (time(up)?, Some(down).filter(|down| !down.is_empty()).map(time).transpose()?);
        if down.is_some_and(|down| down < up) {
            return Err(bad("down is before up; a row is one session, from up until down"));
        }
        still_up.extend(
            down.is_none().then(|| {
                (row.position().map_or(0, csv::Position::line), (node.to_lowercase(), up))
            }),
        );
        sessions.entry(node.to_lowercase()).or_default().push((up, down));
    }
    let last_up =
        |sessions: &Vec<(f64, _)>| sessions.iter().map(|&(up, _)| up).fold(f64::MIN, f64::max);
    let latest: BTreeMap<_, _> = sessions.iter().map(|(node, all)| (node, last_up(all))).collect();
    if let Some((&line, _)) = still_up.iter().find(|(_, (node, up))| latest[node] > *up) {
        return Err(BadSheet::Row {
            line,
            cause: "down is empty, though the node came up again later; fill it in".into(),
        });
    }
    Ok(sessions)
}

/// And not a blank, a comment, a summary or the header again.
fn is_session(row: &StringRecord, places: [usize; 3]) -> bool {
    let is_summary = |cell: &str| SUMMARIES.contains(&&*cell.trim_end_matches(':').to_lowercase());
    let has_time = row.get(places[1]).is_some_and(|up| parse_time(clean(up)).is_ok());
    let cells = || row.iter().map(clean);
    cells().any(|cell| !cell.is_empty())
        && (has_time || !clean(&row[0]).starts_with(['#', '`']))
        && !cells().any(is_summary)
        && columns(row) != Some(places)
}

/// A quote that follows a space is no quote to the CSV reader.
fn clean(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || "\"'\0\u{feff}\u{200b}\u{1a}".contains(c))
}

fn columns(row: &StringRecord) -> Option<[usize; 3]> {
    let place = |name: &str| {
        let mut places = (0..row.len()).filter(|&at| clean(&row[at]).eq_ignore_ascii_case(name));
        places.next().filter(|_| places.next().is_none())
    };
    Some([place(COLUMNS[0])?, place(COLUMNS[1])?, place(COLUMNS[2])?])
}

/// In seconds, and whether it was a date.
fn parse_time(cell: &str) -> Result<(f64, bool), String> {
    let shown: String = cell.chars().take(40).collect();
    if cell.contains(['e', 'E']) && cell.parse::<f64>().is_ok() {
        return Err(format!(
            "{shown:?} has an exponent, behind which a spreadsheet drops digits; \
             save the column as whole numbers"
        ));
    }
    let (whole, fraction) = cell.split_once(['.', ',']).unwrap_or((cell, ""));
    let is_number = !whole.is_empty()
        && whole.bytes().chain(fraction.bytes()).all(|byte| byte.is_ascii_digit());
    let Some(seconds) =
        is_number.then(|| format!("{whole}.{fraction}").parse::<f64>().ok()).flatten()
    else {
        let why = || {
            format!(
                "{shown:?} is no time; write seconds, or a date with its year first, such \
                 as 2026-03-01 14:30:00; leave down empty for a node that is still up"
            )
        };
        return parse_date(cell)
            .map(|date| (date.as_duration().as_secs_f64(), true))
            .ok_or_else(why);
    };
    // 36.000 may be 36,000, and 46082.5 a spreadsheet's count of days.
    let is_whole = seconds.fract() == 0.0 && fraction.len() != 3;
    match seconds {
        _ if seconds >= UNIX_TIMES.end => {
            Err(format!("{shown:?} looks like milliseconds; write seconds"))
        }
        _ if is_whole || UNIX_TIMES.contains(&seconds) => Ok((seconds, false)),
        _ => Err(format!(
            "{shown:?} is ambiguous; write whole seconds with no separators, or a date \
             such as 2026-03-01 14:30:00"
        )),
    }
}

/// One without an offset is in UTC.
fn parse_date(cell: &str) -> Option<Timestamp> {
    let iso = cell.trim_end_matches("UTC").trim_end().replace('/', "-");
    iso.parse().ok().or_else(|| Offset::UTC.to_timestamp(iso.parse::<DateTime>().ok()?).ok())
}
