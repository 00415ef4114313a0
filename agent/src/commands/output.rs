//! Results go to standard output, and all else to standard error.

use std::fmt::Display;
use std::io::{self, Write};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::failure::{Failure, Result};

pub fn print_line(line: impl Display) -> Result {
    writeln!(io::stdout(), "{line}").map_err(Failure::writing_output)
}

/// Byte for byte, with nothing added.
pub fn print_bytes(bytes: &[u8]) -> Result {
    io::stdout()
        .write_all(bytes)
        .and_then(|()| io::stdout().flush())
        .map_err(Failure::writing_output)
}

pub fn note(line: impl Display) {
    // A note that nobody can read is no reason to fail.
    let _ = writeln!(io::stderr(), "{line}");
}

/// Escapes backslashes, what would break a line or steer a terminal, and bytes that are not text.
pub fn one_line(bytes: &[u8]) -> String {
    let mut line = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || character == '\\' {
                line.extend(character.to_string().as_bytes().escape_ascii().map(char::from));
            } else {
                line.push(character);
            }
        }
        line.extend(chunk.invalid().escape_ascii().map(char::from));
    }
    line
}

/// Shown only on a terminal, and not for what is over in one chunk.
pub fn progress(size: Option<u64>) -> ProgressBar {
    let (bar, template) = match size {
        Some(size) if size <= rota_client::MAX_OBJECT_BYTES as u64 => return ProgressBar::hidden(),
        Some(size) => (
            ProgressBar::new(size),
            "{wide_bar} {bytes}/{total_bytes}  {bytes_per_sec}  {eta} left",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes}  {bytes_per_sec}"),
    };
    let style = ProgressStyle::with_template(template).expect("the templates are well-formed");
    bar.with_style(style).with_finish(ProgressFinish::AndClear)
}

#[cfg(test)]
mod tests {
    #[test]
    fn different_keys_never_print_alike_and_never_break_the_line() {
        let keys: [&[u8]; 5] =
            [b"a\nb", br"a\nb", b"\xff\x1b[2J", br"\xff", "größe \u{85}".as_bytes()];
        assert_eq!(
            keys.map(super::one_line),
            [r"a\nb", r"a\\nb", r"\xff\x1b[2J", r"\\xff", r"größe \xc2\x85"]
        );
    }
}
