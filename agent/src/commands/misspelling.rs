//! Finds domains whose names differ by a slip of the finger. An organisation that is signed into
//! both has twice the places, and nothing else would show it.

use std::collections::BTreeSet;

use super::note;

/// Every two of them are compared.
const MAX_COMPARED: usize = 1000;
const MAX_WARNINGS: usize = 5;
/// Shorter names are all alike.
const MIN_LENGTH: usize = 3;

pub fn warn<'a>(domains: impl IntoIterator<Item = &'a str>) {
    let names: Vec<_> = BTreeSet::from_iter(domains).into_iter().take(MAX_COMPARED).collect();
    let pairs =
        names.iter().enumerate().flat_map(|(n, a)| names[n + 1..].iter().map(move |b| (a, b)));
    for (a, b) in pairs.filter(|(a, b)| are_alike(a.as_bytes(), b.as_bytes())).take(MAX_WARNINGS) {
        note(format!(
            "warning: the domains {a} and {b} are nearly the same name. If they are one \
             organisation or zone, it has twice the places, and its failure is not tolerated"
        ));
    }
}

/// Whether one character is added or changed, or two are swapped. Zones are told apart by a digit,
/// or by a letter at the edge of a word, as eu-west-1a and eu-west-1b are, so that is no slip.
fn are_alike(a: &[u8], b: &[u8]) -> bool {
    let start = a.iter().zip(b).take_while(|(a, b)| a == b).count();
    let ends = a[start..].iter().rev().zip(b[start..].iter().rev());
    let end = ends.take_while(|(a, b)| a == b).count();
    let (of_a, of_b) = (&a[start..a.len() - end], &b[start..b.len() - end]);
    if a.len().min(b.len()) < MIN_LENGTH || of_a.iter().chain(of_b).any(u8::is_ascii_digit) {
        return false;
    }
    let is_letter = |it: Option<&u8>| it.is_some_and(u8::is_ascii_alphabetic);
    match (of_a, of_b) {
        ([], [_]) | ([_], []) => true,
        ([_], [_]) => is_letter(a[..start].last()) && is_letter(a.get(start + 1)),
        ([first, second], swapped) => swapped == [*second, *first],
        _ => false,
    }
}
