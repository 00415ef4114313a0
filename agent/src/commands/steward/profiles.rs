//! Issues the profiles that the plan lists, each into a Secret of its own.
//!
//! Objects are named under their writer's key, so a profile keeps its key for good: a new role, new
//! limits or new scopes are a new credential for the same key.

use rota_core::files::{ClusterFile, ProfileFile};
use rota_core::{ClusterVersion, Grant, Limits, PublicKey, Role, Scope};
use serde::Deserialize;
use serde_json::Value;

use super::founding::{self, PROFILE};
use super::report::Report;
use crate::authority::{Authority, Validity};
use crate::cli::{Steward, parse_rate, parse_size};
use crate::failure::{Failure, Result};
use crate::files::{Access, KeyFile};
use crate::place::Place;

/// One of the chart's `clients`. A field that this release does not know may narrow the client's rights,
/// so an entry with one is refused, and not issued without it.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Entry {
    secret: String,
    /// `None` is a writer, except for a gateway that has the admin's key.
    role: Option<Role>,
    quota: Option<String>,
    rate: Option<String>,
    /// The scopes. `None` leaves the role to hold everywhere.
    allow: Option<Vec<Scope>>,
    #[serde(default)]
    revoked: bool,
    /// Whether the chart's gateway uses the profile.
    #[serde(default)]
    is_gateway: bool,
}

impl Entry {
    fn limits(&self) -> std::result::Result<Limits, &'static str> {
        Ok(Limits {
            quota_bytes: self.quota.as_deref().map(parse_size).transpose()?,
            bytes_per_second: self.rate.as_deref().map(parse_rate).transpose()?,
        })
    }

    /// The scopes to sign for a cluster at `version`; none if the role holds everywhere.
    fn scopes(&self, version: u16) -> std::result::Result<&[Scope], &'static str> {
        match self.allow.as_deref() {
            None => Ok(&[]),
            Some([]) => Err("its `allow` is empty; list some scopes, or set `revoked`"),
            // Such a profile would not work, and may be replacing one that does.
            Some(_) if ClusterVersion(version) < ClusterVersion::V2 => {
                Err("`allow` needs cluster version 2; set settings.version=2")
            }
            Some(scopes) => Ok(scopes),
        }
    }
}

/// A key's earlier credentials hold for good, and can be copied from what it has signed. So a key with
/// scopes must never have had a credential without them, and must not get one.
fn check_same_kind(issued: &Grant, scopes: &[Scope]) -> std::result::Result<(), &'static str> {
    match (issued.credential().is_some_and(|it| it.scopes.is_some()), scopes) {
        (false, [_, ..]) => {
            Err("its key has a credential without scopes, which `allow` cannot take back")
        }
        (true, []) => Err("its key has scopes, and without `allow` would get every store for good"),
        _ => Ok(()),
    }
}

/// Makes the Secret of the client `name` hold what `entry` asks for. Returns its key, if that is to be revoked.
pub fn issue(
    (name, entry): (&str, &Value),
    (authority, cluster): (&Authority, &ClusterFile),
    version: u16,
    args: &Steward,
    report: &Report,
) -> Result<Option<PublicKey>> {
    let entry = Entry::deserialize(entry).map_err(Failure::bad_input)?;
    let place: Place = format!("secret:{}", entry.secret).parse().map_err(Failure::bad_input)?;
    let issued = place.read::<ProfileFile>(PROFILE)?;
    let admins_key = args.admin.read::<ProfileFile>(PROFILE)?.map(|admin| admin.secret_key);
    let is_admins = |key| admins_key.as_ref().is_some_and(|admins| admins.public() == key);
    if entry.revoked {
        let key = issued.map(|profile| profile.secret_key.public());
        if key.is_some_and(is_admins) {
            return Err(Failure::bad_input(format!(
                "it has the key of {}, which the steward does not revoke",
                args.admin
            )));
        }
        return Ok(key);
    }

    let scopes = entry.scopes(version).map_err(Failure::bad_input)?;
    let secret_key = match (&issued, &admins_key) {
        (Some(issued), _) => issued.secret_key.clone(),
        (None, Some(admins))
            if entry.is_gateway && scopes.is_empty() && founding::gateway_was_admin(args)? =>
        {
            admins.clone()
        }
        (None, _) => KeyFile::generate().secret_key,
    };
    let key = secret_key.public();
    if let Some(issued) = &issued {
        check_same_kind(&issued.credential.body.grant, scopes).map_err(|cause| {
            Failure::bad_input(format!(
                "{cause}; delete {place}, and it gets a new key. The old one, {key}, keeps its rights \
                 until it is revoked"
            ))
        })?;
    }
    let role = entry.role.unwrap_or(if is_admins(key) { Role::Admin } else { Role::Writer });
    let limits = entry.limits().map_err(Failure::bad_input)?;
    let grant = Authority::credential(key, name, role, limits, scopes)?;
    let is_current = |old: &ProfileFile| {
        old.cluster.id == cluster.id
            && old.credential.signer == authority.public_key()
            && old.credential.body.grant == grant
    };
    if issued.as_ref().is_some_and(is_current) {
        return Ok(None);
    }
    let credential = authority.sign(cluster, Validity::FOR_EVER, grant).certificate;
    let profile = ProfileFile { secret_key, cluster: cluster.clone(), credential };
    // The first write replaces nothing, or two stewards could hand out two keys.
    if issued.is_none() {
        place.write(PROFILE, &profile, Access::Secret)?;
    } else {
        place.replace_secret(PROFILE, &profile)?;
    }
    let mut text =
        format!("{place} has the profile of {name}, with the role {role} and the key {key}");
    if !scopes.is_empty() {
        let scopes: Vec<_> = scopes.iter().map(Scope::to_string).collect();
        text += &format!(", within {}", scopes.join(" "));
        if issued.is_some() {
            text += "; its earlier credential keeps its rights until that key is revoked";
        }
    }
    report.did("Issued", text);
    Ok(None)
}

#[cfg(test)]
mod tests {
    use rota_core::fixtures;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_key_has_credentials_with_scopes_or_without_and_never_both() {
        let plain = fixtures::client(9, Role::Writer, Limits::default());
        let scoped = fixtures::scoped_client(9, Role::Writer, &["write:kv:a"]);
        let allow = ["read:kv:b".parse().unwrap()];
        assert!(check_same_kind(&plain, &[]).is_ok() && check_same_kind(&scoped, &allow).is_ok());
        assert!(check_same_kind(&plain, &allow).is_err() && check_same_kind(&scoped, &[]).is_err());
    }

    #[test]
    fn an_entrys_allow_is_signed_as_it_is_or_refused_and_never_left_out() {
        for (allow, version, expected) in [
            (Value::Null, 1, Ok(0)),
            (json!(["write:kv:app", "read:blob"]), 2, Ok(2)),
            (json!(["write:kv:app"]), 1, Err("version 2")),
            (json!([]), 2, Err("is empty")),
            (json!(["write:keyspace"]), 2, Err("KIND is kv")),
        ] {
            let entry = Entry::deserialize(json!({ "secret": "app", "allow": allow }));
            let count = entry
                .map_err(|error| error.to_string())
                .and_then(|it| Ok(it.scopes(version)?.len()));
            match (count, expected) {
                (Err(text), Err(cause)) => assert!(text.contains(cause), "{text}"),
                (count, expected) => assert_eq!(count.ok(), expected.ok(), "{allow}"),
            }
        }
    }
}
