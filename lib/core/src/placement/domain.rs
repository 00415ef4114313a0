//! Failure domains: the organisation or the zone that a member belongs to.

use std::fmt;
use std::str::FromStr;

use compact_str::CompactString;
use serde::{Deserialize, Serialize};

/// As long as a Kubernetes label's value, from which a zone's name comes.
const MAX_DOMAIN_BYTES: usize = 63;

/// The name of a set of members that may all fail, or turn hostile, together.
///
/// It is ASCII in lower case. Two spellings of one name would count as two domains, and so double
/// that domain's places.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Domain(CompactString);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "{0}; a domain has from 1 to {MAX_DOMAIN_BYTES} ASCII letters, digits, dots, hyphens and \
     underscores, and begins and ends with a letter or a digit, such as acme or eu-west-1a"
)]
pub struct InvalidDomain(&'static str);

impl Domain {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl FromStr for Domain {
    type Err = InvalidDomain;

    fn from_str(text: &str) -> Result<Self, InvalidDomain> {
        let name = text.trim_start_matches('\u{feff}').trim();
        let is_punctuation = |c: char| ".-_".contains(c);
        if name.is_empty() {
            Err(InvalidDomain("the name is empty"))
        } else if !name.chars().all(|c| c.is_ascii_alphanumeric() || is_punctuation(c)) {
            Err(InvalidDomain("the name has a space or another character that is not allowed"))
        } else if name.len() > MAX_DOMAIN_BYTES {
            Err(InvalidDomain("the name is too long"))
        } else if name.starts_with(is_punctuation) || name.ends_with(is_punctuation) {
            Err(InvalidDomain("the name begins or ends with punctuation"))
        } else {
            Ok(Self(CompactString::new(name.to_ascii_lowercase())))
        }
    }
}

impl TryFrom<String> for Domain {
    type Error = InvalidDomain;

    fn try_from(text: String) -> Result<Self, InvalidDomain> {
        text.parse()
    }
}

impl fmt::Display for Domain {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}
