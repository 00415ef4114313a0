//! TOML files that state their `kind` and `format`, so that a file given in the wrong place gets a
//! clear error. They are read as people save them: in UTF-8 or UTF-16, with any line ending, and
//! with keys in any case. Those that people send each other are also read out of a mail's text.

use serde::Serialize;
use serde::de::DeserializeOwned;
use toml::{Table, Value};

use super::mail;

/// Room for a genesis with the most founders and the longest addresses.
pub const MAX_DOCUMENT_BYTES: usize = 8 << 20;

/// The limit on characters that can begin a line, a value or a table, each of which may take a
/// kilobyte to parse. A founder has about twenty.
const MAX_PARTS: usize = 250_000;

/// A value that is kept in a file of its own.
pub trait Document: Serialize + DeserializeOwned {
    /// The value of the file's `kind`.
    const KIND: &'static str;

    /// The highest `format` of this kind that is read.
    const NEWEST_FORMAT: i64 = 1;

    /// Whether people send such files to each other, so that what mail does to one is undone. A
    /// signature or a checksum must then cover all that a wrong repair could change unnoticed.
    const IS_MAILED: bool = false;

    /// The lowest format that can hold this value, so that earlier releases read every file that
    /// they could act on.
    fn format(&self) -> i64 {
        1
    }

    /// Whether this release can act on all that the file holds.
    fn is_understood(&self) -> bool {
        true
    }

    /// Finds damage that leaves the file well-formed.
    fn check(&self) -> Result<(), String> {
        Ok(())
    }
}

/// Why a file cannot be read. Each text completes the sentence "FILE …", and never quotes a line,
/// which may hold a secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DocumentError {
    #[error("is larger than the limit of {} MiB", MAX_DOCUMENT_BYTES >> 20)]
    TooLarge,
    #[error("has more than {MAX_PARTS} lines, values and tables, which no file of Rota's has")]
    TooManyParts,
    #[error("is not UTF-8 or UTF-16 text; save it as UTF-8")]
    NotText,
    #[error(
        "is not valid TOML at line {line} ({cause}); copy it again, or have it sent as an attachment"
    )]
    NotToml { line: usize, cause: String },
    #[error("is not a {expected} file: it has no `kind` line")]
    NoKind { expected: &'static str },
    #[error("is a {found:?} file, where a {expected:?} file is needed")]
    WrongKind { found: String, expected: &'static str },
    #[error(
        "does not give its format as a number without quotes, in a line that begins `format =`"
    )]
    UnknownFormat,
    #[error(
        "was written by a newer Rota, in a format that this one does not read; use that release"
    )]
    Newer,
    #[error("is damaged: {0}; copy it again")]
    Damaged(String),
}

pub fn render<T: Document>(document: &T) -> String {
    let body = toml::to_string(document).expect("documents hold only what TOML can");
    format!("kind = \"{}\"\nformat = {}\n{body}", T::KIND, document.format())
}

pub fn parse<T: Document>(bytes: &[u8]) -> Result<T, DocumentError> {
    let mut table = table(bytes, T::IS_MAILED)?;
    let found = match table.remove("kind") {
        Some(Value::String(kind)) => kind.trim().to_ascii_lowercase(),
        _ => return Err(DocumentError::NoKind { expected: T::KIND }),
    };
    if found != T::KIND {
        return Err(DocumentError::WrongKind { found, expected: T::KIND });
    }
    match table.remove("format") {
        Some(Value::Integer(format)) if format > T::NEWEST_FORMAT => {
            return Err(DocumentError::Newer);
        }
        Some(Value::Integer(1..)) => {}
        _ => return Err(DocumentError::UnknownFormat),
    }
    let one_line = |error: toml::de::Error| error.to_string().trim().replace('\n', " ");
    let document: T = table.try_into().map_err(one_line).map_err(DocumentError::Damaged)?;
    document.check().map_err(DocumentError::Damaged)?;
    document.is_understood().then_some(document).ok_or(DocumentError::Newer)
}

fn has_too_many_parts(text: &str) -> bool {
    text.matches(['=', ',', '[', '{', '.', '\n']).count() > MAX_PARTS
}

fn table(bytes: &[u8], is_mailed: bool) -> Result<Table, DocumentError> {
    let text = text(bytes)?;
    if has_too_many_parts(&text) {
        return Err(DocumentError::TooManyParts);
    }
    let table = text.parse::<Table>().or_else(|error| unpasted(&text).parse().map_err(|_| error));
    let table = table.map_err(|error| Flaw::of(&text, &error));
    let table = table.or_else(|flaw| if is_mailed { from_mail(&text, flaw) } else { Err(flaw) });
    let table = table.map_err(|Flaw { line, cause }| DocumentError::NotToml { line, cause })?;
    Ok(lower_case_keys(table))
}

/// Where a text stops being TOML, and why.
struct Flaw {
    line: usize,
    cause: String,
}

impl Flaw {
    fn of(text: &str, error: &toml::de::Error) -> Self {
        let before = text.bytes().take(error.span().map_or(0, |span| span.start));
        let line = 1 + before.filter(|&byte| byte == b'\n').count();
        Self { line, cause: error.message().replace('\n', " ") }
    }
}

/// The file within a mail's text. If it cannot be put together again, the damage is where the repair
/// that got furthest stopped.
fn from_mail(text: &str, mut furthest: Flaw) -> Result<Table, Flaw> {
    for repair in mail::repairs(text).take_while(|text| !has_too_many_parts(text)) {
        match repair.parse::<Table>().map_err(|error| Flaw::of(&repair, &error)) {
            Ok(table) if !table.is_empty() => return Ok(table),
            Err(flaw) if flaw.line > furthest.line => furthest = flaw,
            _ => {}
        }
    }
    Err(furthest)
}

/// The text without the code fences and no-break spaces that come with a copy from a chat or a web
/// page.
fn unpasted(text: &str) -> String {
    let lines = text.lines().filter(|line| !line.trim_start().starts_with("```"));
    lines.collect::<Vec<_>>().join("\n").replace('\u{a0}', " ")
}

/// Any small text file, without its byte order mark and with plain line endings.
pub fn text(bytes: &[u8]) -> Result<String, DocumentError> {
    if bytes.len() > MAX_DOCUMENT_BYTES {
        return Err(DocumentError::TooLarge);
    }
    plain_text(bytes).ok_or(DocumentError::NotText)
}

/// As [`text`], of any size.
pub fn plain_text(bytes: &[u8]) -> Option<String> {
    Some(decode(bytes)?.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn decode(bytes: &[u8]) -> Option<String> {
    // UTF-16 shows by its byte order mark, or by the zero half of a first character in ASCII.
    let unit = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return String::from_utf8(bytes.to_vec()).ok(),
    };
    let (pairs, []) = bytes.as_chunks::<2>() else { return None };
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>()).ok()?;
    (!text.contains('\0')).then_some(text)
}

fn lower_case_keys(table: Table) -> Table {
    fn within(value: Value) -> Value {
        match value {
            Value::Table(table) => Value::Table(lower_case_keys(table)),
            Value::Array(values) => Value::Array(values.into_iter().map(within).collect()),
            other => other,
        }
    }
    table.into_iter().map(|(key, value)| (key.to_ascii_lowercase(), within(value))).collect()
}
