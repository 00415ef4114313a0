//! Scopes: the keyspaces, volumes, tables and other stores that a credential is confined to.
//!
//! A scope is written `ACCESS:KIND[:NAME]`, in files and on the wire alike. What a request asks for
//! is a [`Need`], which borrows its names, so a check allocates nothing.

use std::fmt;
use std::str::FromStr;

use compact_str::{CompactString, format_compact};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use crate::codec;

const MAX_SCOPES: usize = 32;
/// The limit on the text of one credential's scopes, which travels with all that its holder signs.
const MAX_SCOPES_BYTES: usize = 2 << 10;

/// What a request does to a store. The right to write includes the right to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Access {
    Read,
    Write,
}

impl Access {
    fn word(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
        }
    }
}

/// A kind of store.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StoreKind {
    Kv,
    Volume,
    Table,
    /// A credential may name buckets, though no request needs one yet.
    Bucket,
    /// An item of any service that has no kind of its own.
    Item,
    Blob,
    Object,
    Attested,
    Register,
}

impl StoreKind {
    pub const ALL: [Self; 9] = [
        Self::Kv,
        Self::Volume,
        Self::Table,
        Self::Bucket,
        Self::Item,
        Self::Blob,
        Self::Object,
        Self::Attested,
        Self::Register,
    ];

    fn word(self) -> &'static str {
        match self {
            Self::Kv => "kv",
            Self::Volume => "volume",
            Self::Table => "table",
            Self::Bucket => "bucket",
            Self::Item => "item",
            Self::Blob => "blob",
            Self::Object => "object",
            Self::Attested => "attested",
            Self::Register => "register",
        }
    }
}

/// The right that one request takes. It displays as the narrowest scope that gives it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Need<'a> {
    pub access: Access,
    kind: StoreKind,
    /// Empty unless the kind is [`StoreKind::Item`].
    service: &'a str,
    /// `None` if any scope of the kind will do.
    name: Option<&'a str>,
}

impl<'a> Need<'a> {
    /// For the store of this kind and name.
    pub fn named(access: Access, kind: StoreKind, name: &'a str) -> Self {
        Self { access, kind, service: "", name: Some(name) }
    }

    /// For what has no name: a blob's chunk, or the state of attested storage.
    pub fn any(access: Access, kind: StoreKind) -> Self {
        Self { access, kind, service: "", name: None }
    }

    /// For an item of a replicated service. The kind follows from the service's name alone, so
    /// replicas agree on it whichever services they run.
    pub fn item(access: Access, service: &'a str, item: &'a str) -> Self {
        match service {
            "kv" => Self::named(access, StoreKind::Kv, item),
            "fs" => Self::named(access, StoreKind::Volume, item),
            _ => Self { service, ..Self::named(access, StoreKind::Item, item) },
        }
    }

    /// For the same name in another kind of store.
    #[must_use]
    pub fn in_store(self, kind: StoreKind) -> Self {
        Self { kind, name: self.name.or(Some("")), ..self }
    }
}

impl fmt::Display for Need<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}:{}", self.access.word(), self.kind.word())?;
        match (self.kind, self.name) {
            (_, None) => Ok(()),
            (StoreKind::Item, Some(item)) => write!(f, ":{}/{item}", self.service),
            (_, Some(name)) => write!(f, ":{name}"),
        }
    }
}

/// Why a text is no scope, or a list of scopes fits no credential.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidScope {
    #[error("a scope is ACCESS:KIND[:NAME], such as write:kv:default, and ACCESS is read or write")]
    Access,
    #[error(
        "a scope is ACCESS:KIND[:NAME], and KIND is kv, volume, table, bucket, item, blob, object, \
         attested or register"
    )]
    Kind,
    #[error("a scope's NAME is empty; for every name, leave out the last colon too")]
    EmptyName,
    #[error("a scope's NAME must have no control characters")]
    ControlCharacter,
    #[error("blobs have no names, so their scope is read:blob or write:blob")]
    NamedBlob,
    #[error(
        "a credential has at most {MAX_SCOPES} scopes, of {MAX_SCOPES_BYTES} bytes in all; let one \
         that ends with * stand for several"
    )]
    TooMany,
}

/// The right to read, or to write, the stores of one kind whose names match a pattern.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Scope {
    access: Access,
    kind: StoreKind,
    /// The whole scope in its one spelling, which is what the authority signs.
    text: CompactString,
}

/// Whether `name` is `pattern`, or begins with what comes before the pattern's last `*`.
fn matches(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
}

impl Scope {
    pub fn access(&self) -> Access {
        self.access
    }

    fn pattern(&self) -> &str {
        self.text.get(self.access.word().len() + self.kind.word().len() + 2..).unwrap_or("*")
    }

    fn covers(&self, need: Need) -> bool {
        let is_named = |name| match (self.kind, self.pattern()) {
            (StoreKind::Item, pattern) if let Some((service, item)) = pattern.split_once('/') => {
                service == need.service && matches(item, name)
            }
            (_, pattern) => matches(pattern, name),
        };
        self.kind == need.kind && self.access >= need.access && need.name.is_none_or(is_named)
    }
}

impl FromStr for Scope {
    type Err = InvalidScope;

    fn from_str(text: &str) -> Result<Self, InvalidScope> {
        let mut parts = text.splitn(3, ':').map(str::trim);
        let (access, kind) = (parts.next().unwrap_or(""), parts.next().unwrap_or(""));
        let access = [Access::Read, Access::Write]
            .into_iter()
            .find(|it| it.word().eq_ignore_ascii_case(access))
            .ok_or(InvalidScope::Access)?;
        let kind = StoreKind::ALL
            .into_iter()
            .find(|it| it.word().eq_ignore_ascii_case(kind))
            .ok_or(InvalidScope::Kind)?;
        let text = match parts.next() {
            None | Some("*") => format_compact!("{}", Need::any(access, kind)),
            // An unset variable in a script must not grant every name.
            Some("") => return Err(InvalidScope::EmptyName),
            Some(_) if kind == StoreKind::Blob => return Err(InvalidScope::NamedBlob),
            Some(name) if name.contains(char::is_control) => {
                return Err(InvalidScope::ControlCharacter);
            }
            Some(name) => format_compact!("{}:{name}", Need::any(access, kind)),
        };
        Ok(Self { access, kind, text })
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl Serialize for Scope {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_str(&self.text)
    }
}

impl<'de> Deserialize<'de> for Scope {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        CompactString::deserialize(from)?.parse().map_err(de::Error::custom)
    }
}

/// All the scopes of one credential. An empty list allows nothing.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(transparent)]
pub struct Scopes(Vec<Scope>);

impl Scopes {
    pub fn new(scopes: Vec<Scope>) -> Result<Self, InvalidScope> {
        let bytes: usize = scopes.iter().map(|scope| scope.text.len()).sum();
        let fits = scopes.len() <= MAX_SCOPES && bytes <= MAX_SCOPES_BYTES;
        fits.then_some(Self(scopes)).ok_or(InvalidScope::TooMany)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Scope> {
        self.0.iter()
    }

    pub fn cover(&self, need: Need) -> bool {
        self.0.iter().any(|scope| scope.covers(need))
    }
}

impl<'de> Deserialize<'de> for Scopes {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        Self::new(codec::at_most::<MAX_SCOPES, _, _>(from)?).map_err(de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::Access::{Read, Write};
    use super::*;

    #[test]
    fn a_scope_has_one_spelling_and_a_bad_one_names_its_fault() {
        for (text, expected) in [
            ("write:kv:default", Ok("write:kv:default")),
            (" Read : KV : Team A \r\n", Ok("read:kv:Team A")),
            ("read:kv:*", Ok("read:kv")),
            ("read:blob:*", Ok("read:blob")),
            ("write:bucket:a:b*", Ok("write:bucket:a:b*")),
            ("", Err(InvalidScope::Access)),
            ("admin:kv", Err(InvalidScope::Access)),
            ("read", Err(InvalidScope::Kind)),
            ("read:*", Err(InvalidScope::Kind)),
            ("read:kv: ", Err(InvalidScope::EmptyName)),
            ("read:kv:a\x1b[2J", Err(InvalidScope::ControlCharacter)),
            ("read:blob:0a1b", Err(InvalidScope::NamedBlob)),
        ] {
            let scope = text.parse::<Scope>();
            assert_eq!(scope.clone().map(|it| it.to_string()), expected.map(Into::into), "{text}");
            if let Ok(scope) = scope {
                assert_eq!(codec::unpack(&codec::pack(&scope)), Ok(scope));
            }
        }
    }

    #[test]
    fn a_scope_covers_its_own_kind_names_and_access() {
        let kv = |access, name| Need::item(access, "kv", name);
        for (scope, need, is_covered) in [
            ("write:kv:a", kv(Write, "a"), true),
            ("write:kv:a", kv(Read, "a"), true),
            ("read:kv:a", kv(Write, "a"), false),
            ("write:kv:a", kv(Read, "ab"), false),
            ("write:kv:a", kv(Read, "A"), false),
            ("write:kv:a*", kv(Read, "a"), true),
            ("write:kv:a*", kv(Read, "ab"), true),
            ("write:kv:a*", kv(Read, "ba"), false),
            ("write:kv:a*c", kv(Read, "abc"), false),
            ("write:kv:a/b", kv(Read, "a/b"), true),
            ("write:kv", kv(Write, "any"), true),
            ("write:kv", Need::item(Read, "fs", "a"), false),
            ("write:volume:a", Need::item(Write, "fs", "a"), true),
            ("write:item", kv(Read, "a"), false),
            ("write:item:kv/a", kv(Read, "a"), false),
            ("write:item:a", Need::item(Write, "ledger", "a"), true),
            ("write:item:ledger/a*", Need::item(Write, "ledger", "a/b"), true),
            ("write:item:ledger/*", Need::item(Read, "cache", "ledger/a"), false),
            ("write:item:ledger/a/b", Need::item(Read, "ledger/a", "b"), false),
            ("read:blob", Need::any(Read, StoreKind::Blob), true),
            ("write:object", Need::any(Read, StoreKind::Blob), false),
            ("read:attested:a", Need::any(Read, StoreKind::Attested), true),
            (
                "read:attested:a",
                Need::any(Read, StoreKind::Blob).in_store(StoreKind::Attested),
                false,
            ),
        ] {
            assert_eq!(scope.parse::<Scope>().unwrap().covers(need), is_covered, "{scope}: {need}");
        }
    }

    #[test]
    fn too_many_scopes_are_neither_made_nor_decoded() {
        let of_length =
            |bytes: usize| format!("read:kv:{}", "a".repeat(bytes - 8)).parse().unwrap();
        for (count, bytes, fits) in [(32, 64, true), (33, 9, false), (1, 2049, false)] {
            let scopes: Vec<Scope> = vec![of_length(bytes); count];
            assert_eq!(codec::unpack::<Scopes>(&codec::pack(&scopes)).is_ok(), fits);
            assert_eq!(Scopes::new(scopes).is_ok(), fits);
        }
    }
}
