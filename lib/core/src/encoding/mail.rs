//! Undoes what mail programs and word processors do to a file that is pasted into a message.
//!
//! These repairs are guesses. They are tried only on a file that does not parse as it is, and only
//! on kinds whose contents a signature or a checksum covers, so a wrong guess is an error too.

/// The text after each further repair, the least intrusive first. A client's name may itself hold
/// curly quotes, so those are straightened only if nothing less will do. Each entry stays on
/// its line, unless quoted-printable has broken an earlier one, so that an error can name it.
pub(super) fn repairs(text: &str) -> impl Iterator<Item = String> {
    let steps: [fn(&str) -> String; 3] = [unwrapped_from_message, plain_typography, rejoined];
    steps.into_iter().scan(text.to_owned(), |text, step| {
        *text = step(text);
        Some(text.clone())
    })
}

/// Without the transfer encoding, the `>` of replies, and the prose before and after the file.
fn unwrapped_from_message(text: &str) -> String {
    let mut text = without_margin(text);
    if text.contains("=3D") {
        text = without_margin(&decode_quoted_printable(&text));
    }
    let is_first = |line: &str| entry_name(line).is_some_and(|it| it.eq_ignore_ascii_case("kind"));
    let before = text.lines().take_while(|line| !is_first(line)).count();
    // What follows `--` is the mail's signature, however much it looks like an entry.
    let lines: Vec<_> = text.lines().skip(before).take_while(|line| line.trim() != "--").collect();
    let last = lines.iter().rposition(|line| entry_name(line).is_some()).unwrap_or(0);
    // The last entry may go on for some lines, up to a blank one.
    let is_end = |line: &&str| line.trim().is_empty() || line.starts_with("```");
    let length = lines[last..].iter().position(is_end).unwrap_or(lines.len() - last);
    "\n".repeat(before) + &lines[..last + length].join("\n")
}

fn without_margin(text: &str) -> String {
    let is_margin = |c: char| c == '>' || c.is_whitespace() || is_invisible(c);
    text.lines().map(|line| line.trim_start_matches(is_margin)).collect::<Vec<_>>().join("\n")
}

/// RFC 2045, section 6.7. A `=` that begins no escape stays.
fn decode_quoted_printable(text: &str) -> String {
    let text = text.replace("=\n", "");
    let mut parts = text.split('=');
    let mut bytes = parts.next().unwrap_or("").as_bytes().to_vec();
    for part in parts.map(str::as_bytes) {
        let escaped = part.get(..2).and_then(|digits| hex::decode(digits).ok());
        let rest = if escaped.is_some() { &part[2..] } else { part };
        bytes.extend(escaped.unwrap_or_else(|| vec![b'=']));
        bytes.extend(rest);
    }
    String::from_utf8_lossy(&bytes).replace('\r', "")
}

fn is_invisible(c: char) -> bool {
    matches!(c, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

fn plain_typography(text: &str) -> String {
    let plain = |c| match c {
        '“' | '”' | '„' | '«' | '»' => '"',
        '\u{a0}' | '\u{2007}' | '\u{202f}' => ' ',
        other => other,
    };
    text.chars().filter(|&c| !is_invisible(c)).map(plain).collect()
}

/// With each line that continues an entry put back on it. Keys, signatures and addresses may have
/// been cut anywhere. A client's name is the one value with words, and is cut at a space.
fn rejoined(text: &str) -> String {
    let (mut joined, mut glue, mut reached) = (String::new(), "", 0);
    for (number, line) in text.lines().map(str::trim).enumerate().filter(|it| !it.1.is_empty()) {
        match entry_name(line) {
            Some(name) => {
                glue = if name == "name" { " " } else { "" };
                joined.push_str(&"\n".repeat(number - reached));
                reached = number;
            }
            None => joined.push_str(glue),
        }
        joined.push_str(line);
    }
    joined
}

/// The name in a table's heading, or before the `=` of an entry's first line.
fn entry_name(line: &str) -> Option<&str> {
    let name = match line.strip_prefix('[') {
        Some(heading) => heading.trim_end().strip_suffix(']')?.trim_matches(['[', ']']),
        None => line.split_once('=')?.0.trim(),
    };
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_.".contains(c);
    (!name.is_empty() && name.chars().all(is_plain)).then_some(name)
}
